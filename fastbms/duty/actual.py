"""What really happens: each trial's own place in the duty's series."""

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.duty.mains import Mains
from fastbms.duty.stretches import look_up, stretches_of
from fastbms.errors import InputError
from fastbms.parts import Block, Duty, Part


def middle_of(reference: Floats) -> float:
    """A drawn stored-energy reference swings about this."""
    return float(reference.min() + reference.max()) / 2


class Actual(Part):
    name = "duty"

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return not Mains.wanted(pack, duty)

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        duty, place = block.duty, (block.start, block.gains)
        pairs = [(duty.load_kw, block.load_kw), (duty.command, block.command), (duty.price, block.price)]
        self._series = [(stretches_of(series, *place), now) for series, now in pairs if series is not None]
        if block.settings.has_reference:
            level = middle_of(duty.reference) if len(block.gains.knots) else 0.0
            self._series.append((stretches_of(duty.reference, *place, level), block.target))

    def _require_room(self, series: Floats) -> None:
        start, steps = self.block.start, self.block.settings.steps
        if start.min() < 0 or start.max() + steps > series.size:
            raise InputError(
                f"trials of {steps:,} steps start at steps {start.min():,} to {start.max():,} of a duty that has only "
                f"{series.size:,}"
            )

    def step(self, step: int) -> None:
        for series, now in self._series:
            if step == 0:
                self._require_room(series.values)
            look_up(series, step, now)
