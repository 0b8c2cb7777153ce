"""The furthest that any cell's true SOC goes past its limits, under a command."""

from typing import ClassVar

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.maths import larger
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block, Duty


@brief_kernel
def _add_breach(soc: Floats, soc_min: Floats, soc_max: Floats, largest: Floats) -> None:
    for cell in range(soc.shape[0]):
        low, high = soc_min[cell], soc_max[cell]
        for lane in range(soc.shape[1]):
            largest[lane] = larger(largest[lane], larger(low - soc[cell, lane], soc[cell, lane] - high))


_call_add_breach = fixed_types(_add_breach)


class LimitBreach(Metric):
    scores: ClassVar = {"limit_breach": Score("past SOC limits", "% SOC", 100, tails=True)}

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return pack.settings.commanded

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._largest = self.new_sum()

    def step(self, step: int) -> None:
        _call_add_breach(self.block.soc, self.block.pack.soc_min, self.block.pack.soc_max, self._largest)

    def per_trial(self) -> dict[str, Floats]:
        return {"limit_breach": self._largest}
