"""What the policy is told where no one reference holds for every trial and arm: only what its `forecast` gives."""

import copy
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.duty.actual import middle_of
from fastbms.duty.forecast import Forecast
from fastbms.duty.stretches import Stretches, look_up, main_series, stretches_of, value_at
from fastbms.errors import InputError
from fastbms.parts import NO_GAINS, Duty, Gains
from fastbms.settings import Arm, Settings

_LAG_DAYS = {"yesterday": 1, "last-week": 7}


class Sight(NamedTuple):
    """The series that an arm may read, and how far back it must."""

    series: Stretches
    lag: int  # steps. With 0 it reads the future
    day: int  # steps


@inline
def expected_at(sight: Sight, lane: int, now: int, step: int, otherwise: float) -> float:
    """The value expected for `step`. With a lag it reads no step after `now`.

    Until the series reaches a week back it goes a day back, and before that it gives `otherwise`.
    """
    if sight.lag == 0:
        return value_at(sight.series, lane, step)
    for lag in (sight.lag, sight.day):
        earlier = step - lag
        while earlier > now:
            earlier -= lag
        if sight.series.start[lane] + earlier >= 0:
            return value_at(sight.series, lane, earlier)
    return otherwise


@kernel
def _plan_targets(sight: Sight, step: int, stored_per_unit: float, command: Floats, targets: Floats) -> None:
    """The energy that the expected commands would store; or with a factor of 0, the expected stored energy itself."""
    for lane in range(command.size):
        stored = 0.0
        for t in range(len(targets)):
            expected = expected_at(sight, lane, step, step + t + (stored_per_unit == 0.0), command[lane])
            stored += stored_per_unit * (expected if t else command[lane])
            targets[t, lane] = stored if stored_per_unit else expected


_call_plan_targets = fixed_types(_plan_targets)


def needs_outlook(settings: Settings, arm: Arm) -> bool:
    """Otherwise the arm follows the scenario's reference, which it knows in full."""
    redrawn = settings.reference.kind == "synthetic-profile" and bool(settings.draw_hours)
    return redrawn or not settings.has_reference or arm.forecast != "perfect"


class Outlook(Forecast):
    """`present` [trials] is the load, the command or the price of this step, and `sight` all that is known of the rest.

    `metered` is the pack's power in the last step, as the site's meter read it. A real pack does not give it.
    """

    def __init__(
        self, pack: Pack, expected: Duty, start: Integers, command: Floats | None, arm: Arm, foretold: Floats | None,
        gains: Gains = NO_GAINS, metered: Floats | None = None,
    ) -> None:  # fmt: skip
        settings = pack.settings
        super().__init__(pack, expected._replace(reference=np.zeros(1)), start, command)
        self.expected, self.metered, self.perfect = expected, metered, arm.forecast == "perfect"
        self._kind, self._shares_reference = settings.reference.kind, False
        level = 0.0 if settings.commanded else middle_of(expected.reference)
        self._actual = stretches_of(main_series(settings, expected), start, gains, level)
        day, known = max(round(24 / settings.step_hours), 1), self._actual
        if foretold is not None:
            known = stretches_of(foretold, start, NO_GAINS)
        self.sight = self._scheduled_sight = Sight(known, day * _LAG_DAYS.get(str(arm.forecast), 0), day)
        self.present = np.zeros(start.size) if self._kind == "peak-shaving" else self.command
        self._stored_per_unit = float(settings.step_hours * settings.commanded)
        if self._kind == "current":
            self._stored_per_unit *= settings.full_energy / sum(g.count * g.capacity_ah for g in settings.cells)
        # Where the supervisor decides the command, the controller only moves charge between the strings.
        self._plans = bool(len(self.targets)) and self._kind not in ("peak-shaving", "frequency", "arbitrage")
        self._given = np.zeros(0)  # a real pack's own loads or commands, as a ring of the last week

    def move_to(self, step: int) -> None:
        self.step, self.scheduled, self._ended = step, step < self._steps, step > self._steps
        self.sight = self._scheduled_sight
        if self.present is not self.command:
            look_up(self._actual, step, self.present)
        if self._plans:
            _call_plan_targets(self.sight, step, self._stored_per_unit, self.command, self.targets)

    def seen_from(self, step: int) -> Forecast:
        """No later step shows more than is known now."""
        if step == self.step or self._pack.settings.commanded:
            return self
        other = copy.copy(self)
        other.targets = self.targets.copy()
        other.move_to(step)
        return other

    def replace(self, values: Floats) -> None:
        """For one real pack. An arm that goes by the past takes only the first value, and remembers it."""
        if self._kind == "arbitrage":
            raise InputError("day-ahead dispatch takes its prices from reference.file; leave out targets")
        self.scheduled, self._ended = False, False
        if not self._pack.settings.commanded:
            self.targets[:] = values[:, None]
            return
        self.present[:], lag, known = values[0], self.sight.lag, values
        if lag:
            self._given = self._given if self._given.size else np.full(lag, values[0])
            self._given[self.step % lag] = values[0]
            known = self._given.take(np.arange(max(self.step - lag + 1, 0), self.step + 1), mode="wrap")
        start = np.array([(known.size - 1 if lag else 0) - self.step], np.int64)
        self.sight = self.sight._replace(series=stretches_of(known, start, NO_GAINS))
        if self._plans:
            _call_plan_targets(self.sight, self.step, self._stored_per_unit, self.command, self.targets)
