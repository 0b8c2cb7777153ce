"""The moving horizon estimator. For each cell, over the states x_0..x_m of the window, it minimises

    (x_0 - prior)^2 / P + sum (x_t - x_(t-1) - b I)^2 / W + sum (y_t - h(x_t))^2 / V,   0 <= x_t <= 1.

The prior and P are its own filtered estimate from just before the window, predicted one step. The Hessian is
tridiagonal. Projected Newton steps run on all trials at once, and a trial leaves the batch when it has converged.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import WIDTH, Vector, aligned, fma, greatest, load, padded, positions, splat, store, where
from fastbms.estimators.base import BatchEstimator

_MAX_ITERATIONS = 200
_TOLERANCE = 2e-5  # on the Newton step, which is then taken
_LONGEST_STEP = 0.3
_LEAST_PROCESS_VARIANCE = 1e-11

# The work is [vectors of trials, window + 1, _ROW]. The rows of a state hold the first four; the last row the rest.
_ROW = 6 * WIDTH
_SOC, _STEP, _MOVE, _READING = range(0, 4 * WIDTH, WIDTH)
_PRIOR, _PRIOR_WEIGHT, _COST, _LENGTH, _TRIAL, _SIZE = range(0, _ROW, WIDTH)
_TRIED, _RATIO, _FRESH = range(3)  # of the spare rows, for one vector


class _Window(NamedTuple):
    """Rings [cells, window, trials], indexed by step modulo the window."""

    soc: Floats  # the last solution
    move: Floats  # b I into each state
    reading: Floats
    prior: Floats  # each state's prediction from the estimate before it
    prior_variance: Floats


@inline
def _tried(rows: Floats, t: int, length: Vector) -> Vector:
    return clip(fma(length, load(rows, (t, _STEP)), load(rows, (t, _SOC))), 0.0, 1.0)


@inline
def _assess(
    curves: CurveSet, curve: int, stiffness: float, precision: float, rows: Floats, states: int, spare: Floats
) -> Vector:
    """The cost at the point on trial, and the forward elimination of the Newton system there.

    A state that presses on a rail is held. A negative pivot is mirrored, which keeps the step downhill.
    """
    own = len(rows) - 1
    length, behind = load(rows, (own, _LENGTH)), load(rows, (own, _PRIOR_WEIGHT))
    soc, carried, inverse = _tried(rows, 0, length), splat(0.0), splat(0.0)
    pull = behind * (soc - load(rows, (own, _PRIOR)))
    cost = pull * (soc - load(rows, (own, _PRIOR)))
    for t in range(states):
        ahead, following, offset = 0.0, soc, splat(0.0)
        if t < states - 1:
            ahead, following = stiffness, _tried(rows, t + 1, length)
            offset = following - soc - load(rows, (t + 1, _MOVE))
        value, slope, curvature = curve_at(curves, curve, soc)
        reading, next_pull = load(rows, (t, _READING)), ahead * offset
        residual, weight = where(reading == reading, value - reading, 0.0), where(reading == reading, precision, 0.0)
        cost = fma(next_pull, offset, fma(weight * residual, residual, cost))
        gradient = fma(weight * residual, slope, pull - next_pull)
        held = ((soc <= 0.0) & (gradient > 0.0)) | ((soc >= 1.0) & (gradient < 0.0))
        diagonal = where(held, math.inf, fma(weight, fma(residual, curvature, slope * slope), behind + ahead))
        inverse = 1.0 / larger(abs(fma(-stiffness * stiffness, inverse, diagonal)), 1e-6)
        step, ratio = (carried - gradient) * inverse, ahead * inverse
        store(spare, (t, _TRIED, 0), soc)
        store(spare, (t, _RATIO, 0), ratio)
        store(spare, (t, _FRESH, 0), step)
        soc, pull, carried, behind = following, next_pull, ahead * step, splat(ahead)
    return cost


@inline
def _accept_or_shorten(new_cost: Vector, rows: Floats, states: int, spare: Floats) -> None:
    """Move to the point on trial if it is no worse. Otherwise shorten the step, first to the nearest rail."""
    own = len(rows) - 1
    cost, length = load(rows, (own, _COST)), load(rows, (own, _LENGTH))
    better, step, size, room = new_cost <= cost, splat(0.0), splat(0.0), splat(math.inf)
    for t in range(states if greatest(where(better, 0.0, 1.0)) > 0.0 else 0):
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
    store(rows, (own, _COST), where(better, fma(new_cost + 1.0, 1e-10, new_cost), cost))  # with the curve's rounding
    store(rows, (own, _SIZE), where(better, size, where(new_cost == new_cost, math.inf, new_cost)))


@inline
def _retire(
    work: Floats, count: int, states: int, last: bool, solution: Floats, oldest: int, unconverged: Integers
) -> int:
    """Hand in the trials that are done, and fill their lanes from the end. Returns how many go on."""
    own, window = work.shape[1] - 1, len(solution)
    for vector in range((count - 1) // WIDTH, -1, -1):
        rows, limit = work[vector], math.inf if last else _TOLERANCE
        lanes = positions() + WIDTH * vector
        done = where((load(rows, (own, _SIZE)) > limit) | (lanes >= count), -1.0, positions())
        while greatest(done) >= 0.0:
            i = np.uint64(greatest(done))
            done = where(done == i, -1.0, done)
            going, trial = rows[own, _SIZE + i] > _TOLERANCE, np.uint64(rows[own, _TRIAL + i])
            unconverged[trial] += going
            count -= 1
            source, j = work[np.uint64(count) // WIDTH], np.uint64(count) % WIDTH
            for t in range(states):
                slot = np.uint64(oldest + t - window * (oldest + t >= window))
                solution[slot, trial] = clip(rows[t, _SOC + i] + (0.0 if going else rows[t, _STEP + i]), 0.0, 1.0)
                for layer in range(0, _READING + 1, WIDTH):
                    rows[t, np.uint64(layer) + i] = source[t, np.uint64(layer) + j]
            for layer in range(0, _SIZE, WIDTH):
                rows[own, np.uint64(layer) + i] = source[own, np.uint64(layer) + j]
    return count


@kernel
def _update(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, mean: Floats, variance: Floats, steps: Integers,
    ring: _Window, work: Floats, spare: Floats, unconverged: Integers,
) -> None:  # fmt: skip
    """Slide each cell's window on by one reading, and solve it from the last solution (Bertsekas 1982)."""
    window, trials, step = ring.soc.shape[1], mean.shape[1], steps[0]
    steps[0] += 1
    states, newest = min(step + 1, window), step % window
    oldest = (step + 1 - states) % window
    for cell in range(mean.shape[0]):
        process, sensor, curve = cells.process_variance[cell], cells.voltage_variance[cell], curves.of_cell[cell]
        for lane in range(0, trials, WIDTH):
            rows, move, at = work[lane // WIDTH], cells.gain[cell] * read(current[cell], lane), (cell, newest, lane)
            store(ring.move, at, move)
            store(ring.reading, at, read(voltage[cell], lane))
            store(ring.prior, at, read(mean[cell], lane) + move)
            store(ring.soc, at, load(ring.prior, at))
            store(ring.prior_variance, at, read(variance[cell], lane) + process)
            for t in range(states):
                at = (cell, oldest + t - window * (oldest + t >= window), lane)
                store(rows, (t, _SOC), load(ring.soc, at))
                store(rows, (t, _STEP), 0.0)
                store(rows, (t, _MOVE), load(ring.move, at))
                store(rows, (t, _READING), load(ring.reading, at))
            arrival = larger(load(ring.prior_variance, (cell, oldest, lane)), _LEAST_PROCESS_VARIANCE)
            store(rows, (window, _PRIOR), load(ring.prior, (cell, oldest, lane)))
            store(rows, (window, _PRIOR_WEIGHT), 1.0 / arrival)
            store(rows, (window, _COST), math.inf)
            store(rows, (window, _LENGTH), 0.0)
            store(rows, (window, _TRIAL), positions() + lane)

        count, stiffness = trials, 1.0 / larger(process, _LEAST_PROCESS_VARIANCE)
        for left in range(_MAX_ITERATIONS - 1, -1, -1):
            for vector in range((count + WIDTH - 1) // WIDTH):
                cost = _assess(curves, curve, stiffness, 1.0 / sensor, work[vector], states, spare)
                _accept_or_shorten(cost, work[vector], states, spare)
            count = _retire(work, count, states, left == 0, ring.soc[cell], oldest, unconverged)
            if count == 0:
                break

        for lane in range(0, trials, WIDTH):
            at = (cell, newest, lane)
            soc, prior, reading = load(ring.soc, at), load(ring.prior_variance, at), load(ring.reading, at)
            slope = where(reading == reading, curve_at(curves, curve, soc)[1], 0.0)
            write(mean[cell], lane, soc)
            write(variance[cell], lane, prior * sensor / (slope * slope * prior + sensor))


class Mhe(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        window, lanes = pack.settings.mhe.window, padded(trials)
        self.window = _Window(*aligned(5, pack.size, window, lanes))
        work = (aligned(lanes // WIDTH, window + 1, _ROW), aligned(window, 3, WIDTH), self.counter("mhe_unconverged"))
        self.runs(_update, self.mean, self.variance, np.zeros(1, np.int64), self.window, *work)
