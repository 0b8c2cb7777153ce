"""The moving horizon estimator. For each cell, over the states x_0..x_m of the window, it minimises

    (x_0 - prior)^2 / P + sum (x_t - x_(t-1) - b I)^2 / W + sum (y_t - h(x_t))^2 / V,   0 <= x_t <= 1.

The prior and P are its own filtered estimate from just before the window, predicted one step. The Hessian is
tridiagonal. Projected Newton steps run on all trials at once, and a trial leaves the batch when it has converged.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, evaluate
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import helper, kernel
from fastbms.compiled.lanes import copy, fill
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import fma
from fastbms.estimators.base import BatchEstimator

_MAX_ITERATIONS = 200
_TOLERANCE = 2e-5  # on the Newton step, which is then taken
_LONGEST_STEP = 0.3
_LEAST_PROCESS_VARIANCE = 1e-11

# Rows of the workspace with one value per node and trial. The first five travel with a trial.
_SOC, _STEP, _MOVE, _READING, _WEIGHT, _TRIED, _GRADIENT, _DIAGONAL, _RATIO, _FRESH = range(10)
# Rows with one value per trial. The first five travel with it.
_PRIOR, _PRIOR_WEIGHT, _COST, _LENGTH, _LANE, _NEW_COST, _SIZE, _ROOM, _VALUE, _SLOPE, _CURVATURE, _ZERO = range(12)
_TRAVELLING = 5


class _Window(NamedTuple):
    """Rings [cells, window, trials], indexed by step modulo the window."""

    soc: Floats  # the last solution
    move: Floats  # b I into each state
    reading: Floats
    prior: Floats  # each state's prediction from the estimate before it
    prior_variance: Floats


@helper
def _assess(
    curves: CurveSet, cell: int, stiffness: float, nodes: Floats, lanes: Floats, length: int, count: int
) -> None:
    """The cost, gradient and Hessian diagonal at the point on trial."""
    cost, value, slope, curvature = lanes[_NEW_COST], lanes[_VALUE], lanes[_SLOPE], lanes[_CURVATURE]
    for t in range(length):
        tried, gradient, diagonal = nodes[_TRIED, t], nodes[_GRADIENT, t], nodes[_DIAGONAL, t]
        for lane in range(count):
            tried[lane] = clip(fma(lanes[_LENGTH, lane], nodes[_STEP, t, lane], nodes[_SOC, t, lane]), 0.0, 1.0)
        evaluate(curves, cell, tried[:count], value, slope, curvature)
        if t == 0:
            for lane in range(count):
                offset, weight = tried[lane] - lanes[_PRIOR, lane], lanes[_PRIOR_WEIGHT, lane]
                cost[lane], gradient[lane], diagonal[lane] = weight * offset * offset, weight * offset, weight
        else:
            before, gradient_before, move = nodes[_TRIED, t - 1], nodes[_GRADIENT, t - 1], nodes[_MOVE, t]
            for lane in range(count):
                offset = tried[lane] - before[lane] - move[lane]
                cost[lane] = fma(stiffness * offset, offset, cost[lane])
                gradient[lane] = stiffness * offset
                gradient_before[lane] -= stiffness * offset
            fill(diagonal[:count], 0.0)
        reading, weights = nodes[_READING, t], nodes[_WEIGHT, t]
        for lane in range(count):
            residual, weight, s = value[lane] - reading[lane], weights[lane], slope[lane]
            cost[lane] = fma(weight * residual, residual, cost[lane])
            gradient[lane] = fma(weight * residual, s, gradient[lane])
            diagonal[lane] = fma(weight, fma(residual, curvature[lane], s * s), diagonal[lane])


@helper
def _newton_step(stiffness: float, nodes: Floats, lanes: Floats, length: int, count: int) -> None:
    """Solve the tridiagonal system with nodes held where they press on a rail.

    A negative pivot is mirrored, which keeps the step downhill where the cost is not convex.
    """
    zero, size = lanes[_ZERO], lanes[_SIZE]
    for t in range(length):
        behind, ahead = (stiffness if t > 0 else 0.0), (stiffness if t < length - 1 else 0.0)
        ratio_before = nodes[_RATIO, t - 1] if t > 0 else zero
        step_before = nodes[_FRESH, t - 1] if t > 0 else zero
        tried, gradient, diagonal = nodes[_TRIED, t], nodes[_GRADIENT, t], nodes[_DIAGONAL, t]
        ratio, step = nodes[_RATIO, t], nodes[_FRESH, t]
        for lane in range(count):
            x, g = tried[lane], gradient[lane]
            held = ((x <= 0.0) & (g > 0.0)) | ((x >= 1.0) & (g < 0.0))
            pivot = diagonal[lane] + behind * (1.0 - ratio_before[lane]) + ahead
            inverse = 0.0 if held else 1.0 / larger(abs(pivot), 1e-6)
            step[lane] = fma(behind, step_before[lane], -g) * inverse
            ratio[lane] = ahead * inverse
    fill(size[:count], 0.0)
    for t in range(length - 1, -1, -1):
        step_after = nodes[_FRESH, t + 1] if t < length - 1 else zero
        ratio, step = nodes[_RATIO, t], nodes[_FRESH, t]
        for lane in range(count):
            step[lane] = fma(ratio[lane], step_after[lane], step[lane])
            size[lane] = larger(abs(step[lane]), size[lane])


@helper
def _accept_or_shorten(nodes: Floats, lanes: Floats, length: int, count: int) -> None:
    """Move to the point on trial if it is no worse. Otherwise shorten the step, first to the nearest rail."""
    cost, new_cost, room, size = lanes[_COST], lanes[_NEW_COST], lanes[_ROOM], lanes[_SIZE]
    fill(room[:count], math.inf)
    for t in range(length):
        soc, step, tried, fresh = nodes[_SOC, t], nodes[_STEP, t], nodes[_TRIED, t], nodes[_FRESH, t]
        for lane in range(count):
            better = new_cost[lane] <= cost[lane]
            x, d, next_x, next_d = soc[lane], step[lane], tried[lane], fresh[lane]
            reach = ((1.0 if d > 0.0 else 0.0) - x) / d
            room[lane] = smaller(room[lane], reach if reach > 0.0 else math.inf)
            soc[lane], step[lane] = (next_x if better else x), (next_d if better else d)
    step_length = lanes[_LENGTH]
    for lane in range(count):
        before, after, span, rail = cost[lane], new_cost[lane], step_length[lane], room[lane]
        better = after <= before
        shorter = rail * (1.0 + 1e-12) if rail < 0.99 * span else 0.3 * span
        step_length[lane] = smaller(_LONGEST_STEP / size[lane], 1.0) if better else shorter
        cost[lane] = fma(after + 1.0, 1e-10, after) if better else before  # the margin covers the curve's rounding
        size[lane] = size[lane] if better else (math.inf if after == after else after)


@helper
def _solve(
    curves: CurveSet, cell: int, stiffness: float, nodes: Floats, lanes: Floats, length: int,
    solution: Floats, oldest: int, unconverged: Integers,
) -> None:  # fmt: skip
    """Projected Newton (Bertsekas 1982) for one cell. The first `count` lanes hold the trials still iterating."""
    count, window = nodes.shape[2], solution.shape[0]
    for iteration in range(_MAX_ITERATIONS):
        _assess(curves, cell, stiffness, nodes, lanes, length, count)
        _newton_step(stiffness, nodes, lanes, length, count)
        _accept_or_shorten(nodes, lanes, length, count)
        for lane in range(count - 1, -1, -1):
            going = lanes[_SIZE, lane] > _TOLERANCE
            if going and iteration < _MAX_ITERATIONS - 1:
                continue
            trial, slot = int(lanes[_LANE, lane]), oldest
            unconverged[trial] += going
            count -= 1
            for t in range(length):
                last_step = 0.0 if going else nodes[_STEP, t, lane]
                solution[slot, trial] = clip(nodes[_SOC, t, lane] + last_step, 0.0, 1.0)
                slot = slot + 1 if slot + 1 < window else 0
            if lane < count:
                for row in range(_TRAVELLING):
                    lanes[row, lane] = lanes[row, count]
                    for t in range(length):
                        nodes[row, t, lane] = nodes[row, t, count]
        if count == 0:
            return


@kernel
def _update(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, mean: Floats, variance: Floats, steps: Integers,
    ring: _Window, nodes: Floats, lanes: Floats, unconverged: Integers,
) -> None:  # fmt: skip
    """Slide each cell's window on by one reading, and solve it again from the last solution."""
    window, trials, step = ring.soc.shape[1], ring.soc.shape[2], steps[0]
    steps[0] += 1
    length, newest = min(step + 1, window), step % window
    oldest = (step + 1 - length) % window
    for cell in range(mean.shape[0]):
        process, sensor = cells.process_variance[cell], cells.voltage_variance[cell]
        copy(ring.reading[cell, newest], voltage[cell])
        for lane in range(trials):
            move = cells.gain[cell] * current[cell, lane]
            ring.move[cell, newest, lane] = move
            ring.prior[cell, newest, lane] = ring.soc[cell, newest, lane] = mean[cell, lane] + move
            ring.prior_variance[cell, newest, lane] = variance[cell, lane] + process
        for t in range(length):
            slot = (oldest + t) % window
            copy(nodes[_SOC, t], ring.soc[cell, slot])
            copy(nodes[_MOVE, t], ring.move[cell, slot])
            fill(nodes[_STEP, t], 0.0)
            for lane in range(trials):
                reading = ring.reading[cell, slot, lane]
                nodes[_READING, t, lane] = 0.0 if math.isnan(reading) else reading
                nodes[_WEIGHT, t, lane] = 0.0 if math.isnan(reading) else 1.0 / sensor
        for lane in range(trials):
            lanes[_PRIOR, lane], lanes[_LANE, lane] = ring.prior[cell, oldest, lane], lane
            lanes[_PRIOR_WEIGHT, lane] = 1.0 / larger(ring.prior_variance[cell, oldest, lane], _LEAST_PROCESS_VARIANCE)
            lanes[_COST, lane], lanes[_LENGTH, lane] = math.inf, 0.0
        stiffness = 1.0 / larger(process, _LEAST_PROCESS_VARIANCE)
        _solve(curves, cell, stiffness, nodes, lanes, length, ring.soc[cell], oldest, unconverged)

        copy(mean[cell], ring.soc[cell, newest])
        evaluate(curves, cell, mean[cell], lanes[_VALUE], lanes[_SLOPE], lanes[_CURVATURE])
        for lane in range(trials):
            prior = ring.prior_variance[cell, newest, lane]
            slope = 0.0 if math.isnan(voltage[cell, lane]) else lanes[_SLOPE, lane]
            variance[cell, lane] = prior * sensor / (slope * slope * prior + sensor)


class Mhe(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        window = pack.settings.mhe.window
        self.window = _Window(*np.zeros((5, pack.size, window, trials)))
        work = (np.zeros((10, window, trials)), np.zeros((12, trials)), self.counter("mhe_unconverged"))
        self.runs(_update, self.mean, self.variance, np.zeros(1, np.int64), self.window, *work)
