"""What really happens: each trial's own place in the duty's series."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.errors import InputError
from fastbms.parts import Block, Part


@kernel
def _look_up(series: Floats, start: Integers, step: int, values: Floats) -> None:
    for lane in range(start.size):
        values[lane] = series[start[lane] + step]


_call_look_up = fixed_types(_look_up)


class Actual(Part):
    name = "duty"

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pairs = zip(block.duty, (block.target, block.load_kw, block.command), strict=True)
        self._series = [(np.require(series, float, ["C", "W"]), now) for series, now in pairs if series is not None]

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
                self._require_room(series)
            _call_look_up(series, self.block.start, step, now)
