"""The mean and covariance of one cell's filter, for a vector of trials.

`state` is [size + size^2, lanes]: the means, and then the covariance, of which the upper triangle is used.
"""

import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.compiled.jit import inline
from fastbms.compiled.maths import clip, larger
from fastbms.compiled.vector import Vector, fma, load, splat, store

# The states of `augmented`, and then those that `adaptive` adds.
PLACE, ERROR, OFFSET, BIAS, GAIN, LITHIUM, FAST_HYSTERESIS, SLOW_HYSTERESIS, RESISTANCE, CURVE_ERROR = range(10)
AUGMENTED_STATES, ADAPTIVE_STATES = GAIN + 1, CURVE_ERROR + 1

NODES, _WEIGHTS = (tuple(each) for each in np.polynomial.hermite_e.hermegauss(7))
_WEIGHTS = tuple(each / math.sqrt(2 * math.pi) for each in _WEIGHTS)


@inline
def at(size: int, i: int, j: int) -> int:
    """The row of a covariance."""
    return size + size * min(i, j) + max(i, j)


@inline
def relax(state: Floats, size: int, lane: int, index: int, kept: Vector, variance: float) -> None:
    """One step of a stationary Gauss-Markov state."""
    store(state, (index, lane), kept * load(state, (index, lane)))
    for j in range(size):
        entry = kept * load(state, (at(size, index, j), lane))
        store(
            state, (at(size, index, j), lane), fma(kept, entry, (1.0 - kept * kept) * variance) if j == index else entry
        )


@inline
def sample(curves: CurveSet, cell: int, centre: Vector, sigma: Vector, volts: Floats, lane: int) -> None:
    """The curve at the nodes of a Gaussian. Past a rail it is held flat."""
    for point in range(len(NODES)):
        there = clip(fma(NODES[point], sigma, centre), 0.0, 1.0)
        store(volts, (point, lane), curve_at(curves, curves.of_cell[cell], there)[0])


@inline
def regression(volts: Floats, lane: int) -> tuple[Vector, Vector, Vector]:
    """By Gauss-Hermite quadrature: the mean voltage, its rise over one sigma, and the variance that the line leaves."""
    mean = rise = spread = splat(0.0)
    for point in range(len(NODES)):
        mean = fma(_WEIGHTS[point], load(volts, (point, lane)), mean)
    for point in range(len(NODES)):
        offset = load(volts, (point, lane)) - mean
        rise, spread = fma(_WEIGHTS[point] * NODES[point], offset, rise), fma(_WEIGHTS[point] * offset, offset, spread)
    return mean, rise, larger(spread - rise * rise, 0.0)
