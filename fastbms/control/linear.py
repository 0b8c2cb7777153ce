"""The paper's Problem 1: treat the estimate as exact."""

from fastbms.arrays import Floats
from fastbms.control.base import Predictive
from fastbms.estimators.base import BatchEstimator


class Linear(Predictive):
    def plan(self, step: int, targets: Floats, belief: BatchEstimator) -> Floats:
        return self.solve(step, targets, belief.mean)
