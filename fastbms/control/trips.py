"""When one string should leave the pack for a place where it can be read, where to, and for how long.

Dynamic programming (Bellman 1957) over the string's SOC x and its variance P, backwards along the pack's planned mean
SOC m[t]. With d = x - m, a stage costs R' (d+ - d)^2 + Q' d+^2 + price P+. The value is S d^2 + U(x, P), where S solves
the Riccati equation of the first two terms. What is left of a stage is

    U(x, P) = min over x+ of (R' + Q' + S) (d+ - a d)^2 + price P+ + U+(x+, P+),   a = R' / (R' + Q' + S).

U is linear between the nodes of a grid, so the minimum on each interval is exact. Where knowledge is the same
everywhere, the answer is d+ = a d, as without probing. The tables hold the *pull*: d+ - a d.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.maths import clip, index_below, larger, log, smaller
from fastbms.compiled.vector import WIDTH, fma, greatest, load, splat, store, where
from fastbms.control.variance_model import VarianceModel

_INTERVALS, _LEVELS = 100, 32
_SOC, _VARIANCE = np.linspace(0, 1, _INTERVALS + 1), np.geomspace(0.001, 0.3, _LEVELS) ** 2
_LOG_LEAST, _PER_LOG = math.log(_VARIANCE[0]), 1 / math.log(_VARIANCE[1] / _VARIANCE[0])
_MARGIN = 2.0  # sigmas that a trip keeps from the SOC limits
_STAGES_PER_APPROACH, _SHORTEST_STRIDE = 6, 0.05  # a stage is as long as either allows
_FEWEST_AHEAD, _MOST_AHEAD = 64, 768  # stages

Pulls = NDArray[np.float32]  # [stages, soc, variance]


class StringModel(NamedTuple):
    """One kind of string. The last six are those of `Travel`."""

    price: float  # of its variance, per step
    variance: VarianceModel
    top_legible: bool  # whether the voltage shows when it is full, so that a trip needs no margin there
    move_cost: float
    distance_cost: float
    most_down: float
    most_up: float
    lowest: float
    highest: float


class _Stage(NamedTuple):
    stiffness: float  # R' + Q' + S
    kept: float  # a
    most_down: float
    most_up: float
    lowest: Floats  # [variance]: the SOC limits, less the margin
    highest: Floats
    cost: Floats  # [soc, variance]: price P+
    below: Integers  # the node of the variance below P+
    share: Floats  # how far P+ lies towards the next


@inline
def _arrival_values(stage: _Stage, value: Floats, arrival: Floats) -> None:
    """price P+ + U+ at each node. The last row gets the longest pull that can pay, from the steepest slope in that."""
    for node in range(_INTERVALS + 1):
        for level in range(_LEVELS):
            below = np.uint64(stage.below[node, level])
            low, high = value[node, below], value[node, below + np.uint64(1)]
            arrival[node, level] = stage.cost[node, level] + fma(stage.share[node, level], high - low, low)
    for level in range(0, _LEVELS, WIDTH):
        steepest = splat(0.0)
        for node in range(_INTERVALS):
            steepest = larger(steepest, abs(load(arrival, (node + 1, level)) - load(arrival, (node, level))))
        store(arrival, (_INTERVALS + 1, level), steepest * (0.5 * _INTERVALS / stage.stiffness))


@kernel
def _solve_backwards(stage: _Stage, mean: Floats, value: Floats, arrival: Floats, pulls: Pulls) -> None:
    """From U = 0 after the last of `mean`. Fills `pulls` for the first stages."""
    stiffness, found = stage.stiffness, value[_INTERVALS + 1]
    for t in range(mean.size - 2, -1, -1):
        _arrival_values(stage, value, arrival)
        for node in range(_INTERVALS + 1):
            soc = node / _INTERVALS
            down, up = max(soc + stage.most_down, 0.0), min(soc + stage.most_up, 1.0)
            centre = mean[t + 1] + stage.kept * (soc - mean[t])
            for level in range(0, _LEVELS, WIDTH):
                low = clip(smaller(load(stage.lowest, level), mean[t + 1]), down, up)
                high = clip(larger(load(stage.highest, level), mean[t + 1]), down, up)
                nearest, radius = clip(splat(centre), low, high), load(arrival, (_INTERVALS + 1, level))
                best, chosen = splat(math.inf), nearest
                first = index_below(-greatest(-larger(nearest - radius, low)) * _INTERVALS - 1e-9, _INTERVALS - 1)
                last = index_below(greatest(smaller(nearest + radius, high)) * _INTERVALS + 1e-9, _INTERVALS - 1)
                for interval in range(first, last + 1):
                    left, start = interval / _INTERVALS, load(arrival, (interval, level))
                    slope = (load(arrival, (interval + 1, level)) - start) * _INTERVALS
                    begins, ends = larger(low, left), smaller(high, (interval + 1) / _INTERVALS)
                    there = clip(fma(slope, -0.5 / stiffness, centre), begins, ends)
                    cost = fma(stiffness * (there - centre), there - centre, fma(slope, there - left, start))
                    better = (cost < best) & (begins <= ends)
                    best, chosen = where(better, cost, best), where(better, there, chosen)
                store(value, (node, level), best)
                store(found, level, chosen - centre)
            for level in range(_LEVELS if t < len(pulls) else 0):
                pulls[t, node, level] = found[level]


@inline
def pull_at(pulls: Pulls, soc: float, variance: float) -> float:
    """Bilinear in one stage's table [soc, variance]."""
    across, height = soc * _INTERVALS, (log(larger(variance, 1e-30)) - _LOG_LEAST) * _PER_LOG
    node, level = index_below(across, _INTERVALS - 1), index_below(height, _LEVELS - 2)
    right, up = across - node, clip(height - level, 0.0, 1.0)
    here = fma(up, pulls[node, level + 1] - pulls[node, level], pulls[node, level])
    further = fma(up, pulls[node + 1, level + 1] - pulls[node + 1, level], pulls[node + 1, level])
    return fma(right, further - here, here)


def _steps_ahead(string: StringModel, steps: int) -> float:
    """Twice the time in which a growing variance costs as much as a trip over half the range, and at most `steps`."""
    travel_steps = 0.5 / max(min(string.most_up, -string.most_down), 1e-300)
    trip = 0.5 * math.sqrt(string.move_cost * string.distance_cost) + 0.25 * string.distance_cost * max(travel_steps, 1)
    ages = np.geomspace(1, max(steps, 2), 200)
    spent = string.price * np.cumsum(string.variance.variance_at(ages) * np.diff(ages, prepend=0))
    return min(2 * float(np.interp(trip, spent, ages)), steps) if spent[-1] > trip else steps


class Trips:
    """Solves a window of stages at a time, looking `ahead` stages past its end. A stage is `stride` steps long."""

    def __init__(self, string: StringModel, steps: int) -> None:
        ahead = _steps_ahead(string, steps)
        approach = math.sqrt(string.move_cost / string.distance_cost) if string.distance_cost else math.inf
        crossing = _SHORTEST_STRIDE / max(string.most_up, -string.most_down, 1e-300)
        stride = min(
            max(approach / _STAGES_PER_APPROACH, crossing), max(ahead, crossing * _FEWEST_AHEAD) / _FEWEST_AHEAD
        )
        self.stride = max(round(min(stride, steps)), math.ceil(ahead / _MOST_AHEAD))
        self.ahead = max(math.ceil(ahead / self.stride), _FEWEST_AHEAD)
        self.window = min(max(self.ahead, 256), steps // self.stride + 1)

        move_cost, distance_cost = string.move_cost / self.stride, string.distance_cost * self.stride
        stiffness = move_cost + distance_cost / 2 + math.sqrt(distance_cost**2 / 4 + move_cost * distance_cost)
        self.kept, margin = move_cost / stiffness, _MARGIN * np.sqrt(_VARIANCE) + 1 / _INTERVALS
        after = string.variance.corrected(_SOC, _VARIANCE, self.stride).clip(_VARIANCE[0], _VARIANCE[-1])
        below = (np.searchsorted(_VARIANCE, after) - 1).clip(0, _LEVELS - 2)
        self._stage = _Stage(
            stiffness=stiffness,
            kept=self.kept,
            most_down=string.most_down * self.stride,
            most_up=string.most_up * self.stride,
            lowest=string.lowest + margin,
            highest=string.highest - margin * (not string.top_legible),
            cost=string.price * self.stride * after,
            below=below,
            share=(after - _VARIANCE[below]) / np.diff(_VARIANCE)[below],
        )

    def pulls(self, mean: Floats, stages: int) -> Pulls:
        """For the first `stages`, where the pack's mean SOC at the start of each stage is `mean`."""
        pulls = np.zeros((stages, _SOC.size, _LEVELS), np.float32)
        value, arrival = np.zeros((2, _SOC.size + 1, _LEVELS))
        _solve_backwards(self._stage, mean.clip(0, 1), value, arrival, pulls)
        return pulls
