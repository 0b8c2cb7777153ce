"""Equivalent full cycles: half of the SOC travelled, as a mean over the cells."""

from typing import ClassVar

from fastbms.arrays import Floats
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block


@brief_kernel
def _add_cycles(gain: Floats, current: Floats, cycles: Floats) -> None:
    for cell in range(len(gain)):
        for lane in range(cycles.size):
            cycles[lane] += 0.5 * abs(gain[cell, lane] * current[cell, lane])


_call_add_cycles = fixed_types(_add_cycles)


class Cycles(Metric):
    scores: ClassVar = {"cycles": Score("cycles", "per cell")}

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._cycles = self.new_sum()

    def step(self, step: int) -> None:
        block = self.block
        _call_add_cycles(block.gain, block.pack.stored_current(block.flowing), self._cycles)

    def per_trial(self) -> dict[str, Floats]:
        return {"cycles": self._cycles / self.block.pack.size}
