"""What really happens: each trial's own place in the duty's series."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.parts import Block, Part


@kernel
def _look_up(series: Floats, start: Integers, step: int, values: Floats) -> None:
    """Past its end, a series holds its last value."""
    for lane in range(start.size):
        values[lane] = series[min(start[lane] + step, series.size - 1)]


_call_look_up = fixed_types(_look_up)


class Actual(Part):
    name = "duty"

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pairs = zip(block.duty, (block.target, block.load_kw, block.command), strict=True)
        self._series = [(np.require(series, float, ["C", "W"]), now) for series, now in pairs if series is not None]

    def step(self, step: int) -> None:
        for series, now in self._series:
            _call_look_up(series, self.block.start, step, now)
