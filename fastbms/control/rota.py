"""Today's practice: each string is charged full in turn, once in every period, while the others keep serving.

So that it is a fair baseline, a string takes the path of least current and imbalance that reaches full on time. For
the costs of `steering` that path is a sum of two exponentials (the Euler-Lagrange equation of a quadratic cost).
"""

import numpy as np

from fastbms.control.base import MpcDesign
from fastbms.control.steering import Steering
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

_HOLD_HOURS = 0.5  # at full, for the filter to settle
_PACE = 0.8  # a string sets off in time to arrive at this share of its largest current


class Rota(Steering):
    """String s is due at (s + 1/2) / strings of each period."""

    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        hours, travel, series = self.pack.settings.step_hours, self.travel, self.pack.series
        self._period = max(self.arm.period / hours, 1.0)
        self._hold = max(min(_HOLD_HOURS / hours, self._period / series.size), 1.0)
        self._due = (np.arange(series.size) + 0.5) / series.size * self._period
        self._rate = np.maximum(np.arccosh(1 + travel.distance_cost / travel.move_cost / 2), 1e-7)
        # A string's own move shifts the mean, of which `Steering` takes its share back.
        self._boost = (self.pack.size / np.maximum(self.pack.size - series, 1))[:, None]

    def choose_moves(self, forecast: Forecast, belief: BatchEstimator) -> None:
        until_leaving = (self._due + self._hold - (forecast.step + 1)) % self._period
        left = np.maximum(until_leaving - self._hold + 1, 1)[:, None]  # moves until it must be full
        rate, travel = self._rate[:, None], self.travel
        decay, whole = np.exp(-rate * (left - 1)), -np.expm1(-2 * rate * left)
        kept, reached = np.exp(-rate) * (1 - decay**2) / whole, 2 * np.exp(-rate) * decay * np.sinh(rate) / whole
        home = (np.exp(-rate) - 1) * (self.soc - self.level)
        cheapest = (kept - 1) * (self.soc - self.level) + reached * (travel.highest[:, None] - self.level)
        in_time = travel.highest[:, None] - self.soc - _PACE * travel.most_up[:, None] * (left - 1)
        move = np.minimum(np.maximum(cheapest, in_time), travel.most_up[:, None])
        self.wanted[:] = home + self._boost * (move - home)
