"""Today's practice: each string is charged full in turn, once in every period, while the others keep serving.

So that it is a fair baseline, a string takes the path of least current and imbalance that reaches full on time. For
the costs of `steering` that path is a sum of two exponentials (the Euler-Lagrange equation of a quadratic cost).
The charge ends on voltage: early if the estimate was too low, and late if it was too high.
"""

import numpy as np

from fastbms.arrays import Floats
from fastbms.control.base import MpcDesign
from fastbms.control.full_charge import charge_end, find_full, make_room
from fastbms.control.steering import Steering
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

_HOLD_HOURS = 0.5  # at full, for the filter to settle
_PACE = 0.8  # a string sets off in time to arrive at this share of its largest current
_SHORT_BY = 0.005  # of SOC, at which it counts as full
_MOST_EXTRA = 0.3  # of SOC past the time when it was due, after which a voltage that never comes is given up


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
        self._end = charge_end(self.pack, _SHORT_BY)
        self._reached, self._lowered = np.zeros(self.soc.shape, bool), np.zeros((self.pack.size, trials))
        arriving = np.minimum(self._rate * travel.highest / 4, _PACE * travel.most_up)  # about its last cheapest move
        self._top_up = arriving[:, None]
        self._patience = np.minimum(_MOST_EXTRA / np.maximum(self._top_up, 1e-300), self._period / 2)
        self._round = np.zeros((series.size, trials))
        self._full_since = np.full_like(self._round, np.inf)

    def _cheapest_move(self, left: Floats) -> Floats:
        """With this many moves until it must be full."""
        rate, top, most_up = self._rate[:, None], self.travel.highest[:, None], self.travel.most_up[:, None]
        decay, whole = np.exp(-rate * (left - 1)), -np.expm1(-2 * rate * left)
        kept, reached = np.exp(-rate) * (1 - decay**2) / whole, 2 * np.exp(-rate) * decay * np.sinh(rate) / whole
        cheapest = (kept - 1) * (self.soc - self.level) + reached * (top - self.level)
        return np.minimum(np.maximum(cheapest, top - self.soc - _PACE * most_up * (left - 1)), most_up)

    def choose_moves(self, forecast: Forecast, belief: BatchEstimator) -> None:
        left = self._due[:, None] + self._round * self._period - forecast.step
        find_full(self._end, self.ocv, belief.mean, self._reached)
        reached = self._reached & (left < self._period / 2)
        np.minimum(self._full_since, forecast.step, out=self._full_since, where=reached)
        leaving = (forecast.step + 1 - self._full_since >= self._hold) | (left < -self._patience)
        self._round += leaving
        self._full_since[leaving] = np.inf
        left, full = left + leaving * self._period, self._full_since < np.inf

        move, overdue = self._cheapest_move(np.maximum(left, 1)), (left <= 0) & ~full
        move = np.where(full, 0.0, np.where(overdue, np.maximum(move, self._top_up), move))
        make_room(self._end, self.ocv, belief.mean, overdue * move, self._lowered)
        self.soc_for_limits = self._lowered if overdue.any() else None
        home = (np.exp(-self._rate[:, None]) - 1) * (self.soc - self.level)
        self.wanted[:] = home + self._boost * (move - home)
