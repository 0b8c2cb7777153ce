"""Today's practice: each string is charged full in turn, once in every period, while the others keep serving.

So that it is a fair baseline, a string takes the path of least current and imbalance that reaches full on time. For
the costs of `steering` that path is a sum of two exponentials (the Euler-Lagrange equation of a quadratic cost).
The charge ends on voltage: early if the estimate was too low, and late if it was too high.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import exp, larger, smaller
from fastbms.compiled.vector import aligned
from fastbms.control.base import MpcDesign
from fastbms.control.full_charge import charge_end, find_full, make_room
from fastbms.control.steering import Steering, Travel
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

_HOLD_HOURS = 0.5  # at full, for the filter to settle
_PACE = 0.8  # a string sets off in time to arrive at this share of its largest current
_SHORT_BY = 0.005  # of SOC, at which it counts as full
_MOST_EXTRA = 0.3  # of SOC past the time when it was due, after which a voltage that never comes is given up


class _Rota(NamedTuple):
    """One value per string, but for the first two. Times are in steps."""

    period: float
    hold: float
    due: Floats
    rate: Floats  # at which the cheapest path's exponentials grow and decay
    top_up: Floats  # the move of a string that is late
    patience: Floats
    boost: Floats  # a string's own move shifts the mean, of which `Steering` takes its share back


class _Progress(NamedTuple):
    """[strings, trials] each."""

    reached: Flags
    turns: Floats  # that are over
    full_since: Floats  # infinite while it is not full
    overdue_move: Floats  # 0 unless it is late


@inline
def _cheapest_move(rate: float, left: float, soc: float, level: float, top: float, most_up: float) -> float:
    """With `left` moves until it must be full."""
    step_decay, decay = exp(-rate), exp(-rate * (left - 1.0))
    whole = 1.0 - (decay * step_decay) ** 2
    kept, reached = step_decay * (1.0 - decay**2) / whole, decay * (1.0 - step_decay**2) / whole
    cheapest = (kept - 1.0) * (soc - level) + reached * (top - level)
    return smaller(larger(cheapest, top - soc - _PACE * most_up * (left - 1.0)), most_up)


@kernel
def _take_turn(
    rota: _Rota, travel: Travel, step: int, soc: Floats, level: Floats, state: _Progress, wanted: Floats
) -> None:
    for s in range(len(soc)):
        reached, turns, full_since, overdue_move = (
            state.reached[s],
            state.turns[s],
            state.full_since[s],
            state.overdue_move[s],
        )
        due, patience, rate, top_up, boost = rota.due[s], rota.patience[s], rota.rate[s], rota.top_up[s], rota.boost[s]
        top, most_up, homing = travel.highest[s], travel.most_up[s], exp(-rate) - 1.0
        for lane in range(level.size):
            left = due + turns[lane] * rota.period - step
            since = smaller(full_since[lane], step if reached[lane] & (left < rota.period / 2) else np.inf)
            leaving = (step + 1 - since >= rota.hold) | (left < -patience)
            turns[lane] += leaving
            full_since[lane] = np.inf if leaving else since
        for lane in range(level.size):
            left, full = due + turns[lane] * rota.period - step, full_since[lane] < np.inf
            move = _cheapest_move(rate, larger(left, 1.0), soc[s, lane], level[lane], top, most_up)
            overdue, home = (left <= 0.0) & ~full, homing * (soc[s, lane] - level[lane])
            move = 0.0 if full else larger(move, top_up) if overdue else move
            overdue_move[lane] = move if overdue else 0.0
            wanted[s, lane] = home + boost * (move - home)


_call_take_turn = fixed_types(_take_turn)


class Rota(Steering):
    """String s is due at (s + 1/2) / strings of each period."""

    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        hours, travel, series = self.pack.settings.step_hours, self.travel, self.pack.series
        period = float(max(self.arm.period / hours, 1.0))
        rate = np.maximum(np.arccosh(1 + travel.distance_cost / travel.move_cost / 2), 1e-7)
        arriving = np.minimum(rate * travel.highest / 4, _PACE * travel.most_up)  # about its last cheapest move
        self._rota = _Rota(
            period=period,
            hold=float(max(min(_HOLD_HOURS / hours, period / series.size), 1.0)),
            due=(np.arange(series.size) + 0.5) / series.size * period,
            rate=rate,
            top_up=arriving,
            patience=np.minimum(_MOST_EXTRA / np.maximum(arriving, 1e-300), period / 2),
            boost=self.pack.size / np.maximum(self.pack.size - series, 1),
        )
        shape = self.soc.shape
        self._progress = _Progress(
            np.zeros(shape, bool), aligned(*shape), aligned(*shape, value=np.inf), aligned(*shape)
        )
        self._end, self._lowered = charge_end(self.pack, _SHORT_BY), np.zeros((self.pack.size, trials))

    def choose_moves(self, forecast: Forecast, belief: BatchEstimator) -> None:
        progress = self._progress
        find_full(self._end, self.ocv, belief.mean, progress.reached)
        _call_take_turn(self._rota, self.travel, forecast.step, self.soc, self.level, progress, self.wanted)
        self.soc_for_limits = self._lowered if progress.overdue_move.any() else None
        if self.soc_for_limits is not None:
            make_room(self._end, self.ocv, belief.mean, progress.overdue_move, self._lowered)
