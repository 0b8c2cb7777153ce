"""The paper's Problem 1: treat the estimate as exact."""

from fastbms.arrays import Floats
from fastbms.control.base import Predictive
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator


class Linear(Predictive):
    def plan(self, forecast: Forecast, belief: BatchEstimator) -> Floats:
        return self.solve(forecast, belief.mean)
