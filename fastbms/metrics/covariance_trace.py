"""The variance that the feedback claims, summed over the cells."""

from typing import ClassVar

from fastbms.arrays import Floats
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.lanes import add_scaled
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block


@brief_kernel
def _add_trace(variance: Floats, total: Floats) -> None:
    for cell in range(len(variance)):
        add_scaled(total, 1.0, variance[cell])


_call_add_trace = fixed_types(_add_trace)


class CovarianceTrace(Metric):
    scores: ClassVar = {"covariance_trace": Score("covariance trace", "SOC squared")}

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._variance, self._total = next(iter(block.beliefs.values())).variance, self.new_sum()

    def step(self, step: int) -> None:
        _call_add_trace(self._variance, self._total)

    def per_trial(self) -> dict[str, Floats]:
        return {"covariance_trace": self._total / self.steps}
