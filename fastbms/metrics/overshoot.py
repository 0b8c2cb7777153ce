"""The share of cells that the request alone would take past a rail."""

from typing import ClassVar

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block

_ROUNDING = 1e-6  # a command that ends this close to a rail does not overshoot it


@brief_kernel
def _count_overshoots(first: Integers, share: Floats, soc: Floats, gain: Floats, aimed: Floats, count: Floats) -> None:
    for s in range(len(aimed)):
        down = 1.0 / share[first[s]]
        for cell in range(first[s], first[s + 1]):
            for lane in range(count.size):
                amperes = aimed[s, lane] if aimed[s, lane] > 0.0 else down * aimed[s, lane]
                count[lane] += 1.0 if abs(soc[cell, lane] + gain[cell, lane] * amperes - 0.5) > 0.5 + _ROUNDING else 0.0


_call_count_overshoots = fixed_types(_count_overshoots)


class Overshoot(Metric):
    scores: ClassVar = {"overshoot": Score("overshoot", "%", 100, tails=True)}

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._count = self.new_sum()
        self._arrays = (block.pack.first_cell, block.pack.discharge_share, block.soc, block.gain, block.aimed)

    def step(self, step: int) -> None:
        _call_count_overshoots(*self._arrays, self._count)

    def per_trial(self) -> dict[str, Floats]:
        return {"overshoot": self._count / self.steps / self.block.pack.size}
