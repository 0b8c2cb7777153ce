"""The moving horizon estimator. For each cell, over the states x_0..x_m of the window, it minimises

    (x_0 - prior)^2 / P + sum (x_t - x_(t-1) - b I)^2 / W_t + sum (y_t - h(x_t))^2 / V_t,   0 <= x_t <= 1.

The prior and P are its own filtered estimate from just before the window, predicted one step. Each state keeps the
variances of its own step, since real steps are uneven. The code works on the scenario's V times this cost, whose
Hessian is tridiagonal. Projected Newton steps run on all trials at once. A trial that has converged stands still, and
when half have, the others are copied side by side and go on there.
"""

import math

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.lanes import read, tally, write
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import (
    WIDTH,
    Vector,
    aligned,
    anywhere,
    fma,
    gather,
    load,
    padded,
    prefetch,
    splat,
    store,
    total,
    where,
)
from fastbms.estimators.base import BatchEstimator, EstimatorKind

_MAX_ITERATIONS = 200
_TOLERANCE = 2e-5  # on the Newton step, which is then taken
_LONGEST_STEP = 0.3
_EKF_ITERATIONS = 2
_LEAST_PROCESS_VARIANCE = 1e-11

# The work is [vectors, window + 1, _ROW]: the trials of each cell in turn, and then room for the copies.
_ROW = 6 * WIDTH
_SOC, _STEP, _MOVE, _READING, _PREDICTED, _WEIGHT = range(0, _ROW, WIDTH)  # oldest first; the weight is V / P
_PRIOR, _PRIOR_WEIGHT, _COST, _LENGTH, _SIZE, _SOURCE = range(0, _ROW, WIDTH)  # the last row
_TRIED, _RATIO, _FRESH = range(3)  # of the spare rows, for one vector
_STIFFNESS, _PRECISION = range(2)  # a cell's `weights` [2, window]: V / W_t and V / V_t


@inline
def _misfit(curves: CurveSet, curve: int, soc: Vector, reading: Vector) -> tuple[Vector, Vector, Vector]:
    """The residual and its two derivatives. A missing reading has no residual and no slope."""
    value, slope, curvature = curve_at(curves, curve, soc, True)
    return where(reading == reading, value - reading, 0.0), where(reading == reading, slope, 0.0), curvature


@inline
def _slide_weights(weights: Floats, step: int, stiffness: float, precision: float) -> None:
    newest = min(step, weights.shape[1] - 1)
    for t in range(newest if step > newest else 0):
        for kind in (_STIFFNESS, _PRECISION):
            weights[kind, t] = weights[kind, t + 1]
    weights[_STIFFNESS, newest], weights[_PRECISION, newest] = stiffness, precision


@inline
def _slide(rows: Floats, step: int, move: Vector, reading: Vector, mean: Vector, weight: Vector) -> None:
    """Take in one more state, with its prediction from the estimate before it, and begin a search."""
    own, newest = len(rows) - 1, min(step, len(rows) - 2)
    for t in range(newest if step > newest else 0):
        for layer in (_SOC, _MOVE, _READING, _PREDICTED, _WEIGHT):
            store(rows, (t, layer), load(rows, (t + 1, layer)))
            prefetch(rows, (t + 1 + len(rows), layer))
    store(rows, (newest, _MOVE), move)
    store(rows, (newest, _READING), reading)
    store(rows, (newest, _PREDICTED), mean + move)
    store(rows, (newest, _WEIGHT), weight)
    store(rows, (own, _PRIOR), load(rows, (0, _PREDICTED)))
    store(rows, (own, _PRIOR_WEIGHT), load(rows, (0, _WEIGHT)))
    store(rows, (own, _COST), math.inf)
    store(rows, (own, _LENGTH), 0.0)
    store(rows, (own, _SIZE), math.inf)


@inline
def _first_guess(curves: CurveSet, curve: int, weights: Floats, rows: Floats, newest: int) -> None:
    """An iterated EKF places the newest state, and a smoother (Rauch, Tung and Striebel 1965) moves the others."""
    predicted, weight = load(rows, (newest, _PREDICTED)), load(rows, (newest, _WEIGHT))
    weight *= 1.0 / weights[_PRECISION, newest]
    soc = clip(predicted, 0.0, 1.0)
    for _iteration in range(_EKF_ITERATIONS):
        residual, slope, _ = _misfit(curves, curve, soc, load(rows, (newest, _READING)))
        step = fma(residual, slope, weight * (soc - predicted)) / fma(slope, slope, weight)
        soc = clip(soc - clip(step, -_LONGEST_STEP, _LONGEST_STEP), 0.0, 1.0)
    store(rows, (newest, _SOC), soc)
    change = soc - predicted
    for t in range(newest - 1, -1, -1):
        change *= fma(-1.0 / weights[_STIFFNESS, t + 1], load(rows, (t + 1, _WEIGHT)), 1.0)
        store(rows, (t, _SOC), load(rows, (t, _SOC)) + change)


@inline
def _fit_reading(curves: CurveSet, curve: int, rows: Floats, t: int, soc: Vector) -> tuple[Vector, Vector, Vector]:
    """Reading t's residual, and its part of the gradient and of the curvature at a precision of 1."""
    for layer in range(0, _PREDICTED, WIDTH):
        prefetch(rows, (t + len(rows), layer))  # of the next vector
    residual, slope, curvature = _misfit(curves, curve, soc, load(rows, (t, _READING)))
    return residual, residual * slope, fma(residual, curvature, slope * slope)


@inline
def _eliminate(
    curves: CurveSet, curve: int, weights: Floats, least: float, rows: Floats, states: int, spare: Floats
) -> Vector:
    """The forward elimination of the Newton system at the point on trial. Returns the cost there.

    A state that presses on a rail is held. A negative pivot is mirrored, which keeps the step downhill.
    """
    own = len(rows) - 1
    length, behind = load(rows, (own, _LENGTH)), load(rows, (own, _PRIOR_WEIGHT))
    for t in range(states):
        store(spare, (t, _TRIED, 0), clip(fma(length, load(rows, (t, _STEP)), load(rows, (t, _SOC))), 0.0, 1.0))
    offset = load(spare, (0, _TRIED, 0)) - load(rows, (own, _PRIOR))
    pull, inverse, fresh = behind * offset, splat(0.0), splat(0.0)
    cost = pull * offset
    for t in range(states):
        soc, after = load(spare, (t, _TRIED, 0)), min(t + 1, states - 1)
        stiffness, precision = weights[_STIFFNESS, np.uint64(t)], weights[_PRECISION, np.uint64(t)]
        ahead = weights[_STIFFNESS, np.uint64(after)] if after > t else 0.0
        residual, gradient, curvature = _fit_reading(curves, curve, rows, t, soc)
        offset = load(spare, (after, _TRIED, 0)) - soc - load(rows, (after, _MOVE))
        gradient, pull = fma(precision, gradient, pull - ahead * offset), ahead * offset
        cost = fma(pull, offset, fma(precision * residual, residual, cost))
        pivot = fma(-stiffness * stiffness, inverse, fma(precision, curvature, behind + ahead))
        inverse = where(soc == where(gradient < 0.0, 1.0, 0.0), 0.0, 1.0) / larger(abs(pivot), least)
        fresh, behind = fma(stiffness, fresh, -gradient) * inverse, splat(ahead)
        store(spare, (t, _FRESH, 0), fresh)
        store(spare, (t, _RATIO, 0), ahead * inverse)
    return cost


@inline
def _accept_or_shorten(new_cost: Vector, sensor: float, rows: Floats, states: int, spare: Floats) -> Vector:
    """Move to the point on trial if it is no worse. Otherwise shorten the step, first to the nearest rail.

    Returns 1 for the trials that go on.
    """
    own = len(rows) - 1
    cost, length, before = load(rows, (own, _COST)), load(rows, (own, _LENGTH)), load(rows, (own, _SIZE))
    going = before > _TOLERANCE
    better, step, size, room = where(going, new_cost, math.nan) <= cost, splat(0.0), splat(0.0), splat(math.inf)
    for t in range(states if anywhere(where(better, 0.0, before) > _TOLERANCE) else 0):
        old = load(rows, (t, _STEP))
        reach = (where(old > 0.0, 1.0, 0.0) - load(rows, (t, _SOC))) / old
        room = smaller(room, where(reach > 0.0, reach, math.inf))
    for t in range(states - 1, -1, -1):
        step = fma(load(spare, (t, _RATIO, 0)), step, load(spare, (t, _FRESH, 0)))
        size = larger(abs(step), size)
        store(rows, (t, _SOC), where(better, load(spare, (t, _TRIED, 0)), load(rows, (t, _SOC))))
        store(rows, (t, _STEP), where(better, step, load(rows, (t, _STEP))))
    shorter = where(room < 0.99 * length, room * (1.0 + 1e-12), 0.3 * length)
    store(rows, (own, _LENGTH), where(better, smaller(_LONGEST_STEP / size, 1.0), shorter))
    store(rows, (own, _COST), where(better, fma(new_cost + sensor, 1e-10, new_cost), cost))  # with the curve's rounding
    size = where(better, size, where(new_cost == new_cost, before, new_cost))  # a failed trial stops
    store(rows, (own, _SIZE), size)
    return where(size > _TOLERANCE, 1.0, 0.0)


@inline
def _copy_going(work: Floats, flat: Floats, first: int, end: int, target: int, states: int, places: Floats) -> int:
    """Copy the trials that go on from vectors first..end-1 to those from `target`. Returns the end of the copies."""
    own, count = work.shape[1] - 1, np.uint64(0)
    for vector in range(first, end):
        for i in range(WIDTH):
            places[count] = vector * (own + 1) * _ROW + i
            count += np.uint64(work[vector, own, _SIZE + i] > _TOLERANCE)
    store(places, count, places[0])  # spare lanes repeat a trial
    for lane in range(0, np.int64(count), WIDTH):
        rows, source = work[target], load(places, lane)
        for t in range(states):
            for layer in range(0, _PREDICTED, WIDTH):
                store(rows, (t, layer), gather(flat[t * _ROW + layer :], source))
        for layer in range(0, _SOURCE, WIDTH):
            store(rows, (own, layer), gather(flat[own * _ROW + layer :], source))
        store(rows, (own, _SOURCE), source)
        target += 1
    return target


@inline
def _take_last_step(rows: Floats, states: int) -> None:
    going = load(rows, (len(rows) - 1, _SIZE)) > _TOLERANCE
    for t in range(states):
        store(rows, (t, _SOC), clip(load(rows, (t, _SOC)) + where(going, 0.0, load(rows, (t, _STEP))), 0.0, 1.0))
        store(rows, (t, _STEP), 0.0)


@inline
def _copy_back(work: Floats, flat: Floats, vector: int, states: int) -> None:
    own = work.shape[1] - 1
    for i in range(WIDTH):
        source = np.uint64(work[vector, own, _SOURCE + i])
        flat[source + np.uint64(own * _ROW + _SIZE)] = work[vector, own, _SIZE + i]
        for t in range(states):
            flat[source + np.uint64(t * _ROW + _SOC)] = work[vector, t, _SOC + i]


@kernel
def _update(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, mean: Floats, variance: Floats, steps: Integers,
    scales: Floats, cell_weights: Floats, work: Floats, flat: Floats, spare: Floats, places: Floats,
    unconverged: Integers,
) -> None:  # fmt: skip
    """Slide each cell's window on by one reading, and solve it from the last solution (Bertsekas 1982)."""
    window, vectors, step = work.shape[1] - 1, (mean.shape[1] + WIDTH - 1) // WIDTH, steps[0]
    steps[0] += 1
    states, copies = min(step + 1, window), len(mean) * vectors
    for cell in range(len(mean)):
        process, sensor, curve = cells.process_variance[cell], scales[cell], curves.of_cell[cell]
        weights, precision, home = cell_weights[cell], sensor / cells.voltage_variance[cell], cell * vectors
        _slide_weights(weights, step, sensor / larger(process, _LEAST_PROCESS_VARIANCE), precision)
        first, end, free = home, home + vectors, copies
        for iteration in range(_MAX_ITERATIONS):
            going = splat(0.0)
            for vector in range(first, end):
                rows, lane = work[vector], (vector - home) * WIDTH
                if iteration == 0:
                    move, widened = cells.gain[cell] * read(current[cell], lane), read(variance[cell], lane) + process
                    weight = sensor / larger(widened, _LEAST_PROCESS_VARIANCE)
                    _slide(rows, step, move, read(voltage[cell], lane), read(mean[cell], lane), weight)
                    _first_guess(curves, curve, weights, rows, states - 1)
                cost = _eliminate(curves, curve, weights, 1e-6 * sensor, rows, states, spare)
                going += _accept_or_shorten(cost, sensor, rows, states, spare)
            if total(going) == 0.0:
                break
            if total(going) <= (end - first) // 2 * WIDTH:
                first, end = free, _copy_going(work, flat, first, end, free, states, places)
                free = end

        for vector in range(copies, free):
            _take_last_step(work[vector], states)
        for vector in range(home, home + vectors):
            _take_last_step(work[vector], states)
        for vector in range(free - 1, copies - 1, -1):
            _copy_back(work, flat, vector, states)
        for lane in range(0, mean.shape[1], WIDTH):
            rows = work[home + lane // WIDTH]
            soc, reading = load(rows, (states - 1, _SOC)), load(rows, (states - 1, _READING))
            slope = _misfit(curves, curve, soc, reading)[1]
            write(mean[cell], lane, soc)
            write(variance[cell], lane, sensor / fma(precision * slope, slope, load(rows, (states - 1, _WEIGHT))))
            tally(unconverged, lane, where(load(rows, (window, _SIZE)) > _TOLERANCE, 1.0, 0.0))


class Mhe(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        window, lanes = pack.settings.mhe.window, padded(trials)
        self._work = aligned((pack.size + 1) * lanes // WIDTH, window + 1, _ROW)
        spare = (aligned(window, 3, WIDTH), aligned(lanes + WIDTH), self.counter("mhe_unconverged"))
        history = (np.zeros(1, np.int64), pack.cells.voltage_variance.copy(), np.zeros((pack.size, 2, window)))
        self.runs(_update, self.mean, self.variance, *history, self._work, self._work.reshape(-1), *spare)

    def solution(self, cell: int, trial: int) -> Floats:
        """The states of the window, oldest first. Those past the readings so far are zero."""
        return self._work[cell * padded(self.mean.shape[1]) // WIDTH + trial // WIDTH, :-1, _SOC + trial % WIDTH]


KIND = EstimatorKind(Mhe, values_per_cell=lambda settings: 6 * (settings.mhe.window + 1))
