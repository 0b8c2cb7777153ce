"""What the policy is told of its duty, which need not be what will happen."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.lanes import fill
from fastbms.compiled.vector import aligned, padded
from fastbms.duty.reference import endless_reference, stored_by_command
from fastbms.errors import InputError
from fastbms.parts import Duty


@brief_kernel
def _look_ahead(reference: Floats, start: Integers, step: int, relative: bool, targets: Floats) -> None:
    """Past its end, the reference holds its last value."""
    last, shared = reference.size - 1, True
    for lane in range(start.size):
        shared &= start[lane] == start[0]
    for t in range(len(targets)):
        for lane in range(1 if shared else start.size):
            ahead = reference[min(start[lane] + step + 1 + t, last)]
            targets[t, lane] = ahead - reference[min(start[lane] + step, last)] if relative else ahead
        if shared:
            fill(targets[t], targets[t, 0])


_call_look_ahead = fixed_types(_look_ahead)


class Forecast:
    """The expected duty of a block of trials, as seen from one step.

    `targets` [moves, trials or more] is r[k+1..k+M], less r[k] under a command. `command` [trials] is the present one,
    which is measured and so is never wrong. While `scheduled`, all that lies further ahead is in `expected`, at
    `start + step` for each trial.
    """

    def __init__(self, pack: Pack, expected: Duty, start: Integers, command: Floats | None = None) -> None:
        self._pack, self._steps, self._relative = pack, pack.settings.steps, pack.settings.commanded
        self.expected, self.start = expected, start
        self._reference = np.require(expected.reference, float, ["C", "W"])
        self.targets = aligned(pack.settings.horizon * pack.settings.has_choice, padded(start.size))
        self.command = np.zeros(start.size) if command is None else command
        self.step, self.scheduled, self._ended = 0, True, False
        self._shares_reference = pack.settings.shares_reference

    @property
    def on_reference(self) -> bool:
        """Whether plans that were made along the reference, once for all trials, apply."""
        return self.scheduled and self._shares_reference

    def move_to(self, step: int) -> None:
        """A formula goes on for ever. Any other reference ends with a last plan, just after its last step."""
        self.step, self.scheduled, self._ended = step, step < self._steps, False
        if not self.scheduled:
            endless = endless_reference(self._pack.settings, np.arange(step + 2, step + 2 + len(self.targets)))
            if endless is not None:
                self.targets[:] = endless[:, None]
                return
            self._ended = step > self._steps
        if len(self.targets):
            _call_look_ahead(self._reference, self.start, min(step, self._steps), self._relative, self.targets)

    def seen_from(self, step: int) -> "Forecast":
        """Itself, or a new one for another step."""
        if step == self.step:
            return self
        other = Forecast(self._pack, self.expected, self.start, self.command)
        other.move_to(step)
        return other

    def replace(self, values: Floats) -> None:
        """Take the stored energy wanted after each of the next moves, or else the next commands or loads."""
        settings, load, commands = self._pack.settings, self.expected.load_kw, self.expected.command
        as_scheduled = commands is None and np.array_equal(values, self.targets[:, 0])
        self.scheduled, self._ended = self.scheduled and as_scheduled, False
        if commands is None:
            self.targets[:] = values[:, None]
            return
        given = values if load is None else commands[0] + load[0] - values  # the headroom below the planned peak
        self.command[:] = given[0]
        if len(self.targets):
            firm = given if load is None else np.minimum(given, 0)
            stored = stored_by_command(settings, self._pack.curve_of_group, firm)
            self.targets[:] = (stored[1:] - stored[0])[:, None]

    def require_reference(self) -> None:
        if self._ended:
            raise InputError(f"the scenario's reference ends after {self._steps} steps; pass targets to go on")
