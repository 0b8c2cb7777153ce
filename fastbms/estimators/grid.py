"""The Bayes filter under wide process noise, where one fixed grid resolves every belief, so trials can share vectors.

A belief is a mass on each node j / N, and the end nodes also hold the mass on the rails. Integrals over the grid use
Gregory's end corrections. A prediction lumps the masses on every third node, as `lattice` does, and spreads the lumps
by the Gaussian that is left of the noise.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curves import Curve
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import clip, exp, larger, normal_tail
from fastbms.compiled.vector import WIDTH, Vector, aligned, fma, load, padded, splat, store, where

_SIZES = range(48, 97, 12)  # N
_NOISE_NODES, _START_NODES = 6.0, 3.0  # the least standard deviations of the noise and of the first belief
_STEEPEST = 1.05  # the most that the voltage may change from node to node, in the sensor's standard deviations
_END_WEIGHTS = (3 / 8, 7 / 6, 23 / 24)
_CENTRE = _SIZES[-1] + 3  # the row of the Gaussian for a distance of zero


class Grid(NamedTuple):
    intervals: Integers  # [cells]: N
    least_noise: Floats  # [cells]: the process variance below which the grid is too coarse
    voltage: Floats  # [cells, nodes]
    weight: Floats  # [cells, nodes], of the quadrature
    voltage_range: Floats  # [cells, 2]
    mass: Floats  # [cells, vectors of trials, nodes, WIDTH]
    lumps: Floats  # [lumps, WIDTH]; lump i lies on node 3 i - 3
    gaussian: Floats  # [distances, WIDTH]


@functools.lru_cache(maxsize=64)
def _slope(curve: Curve) -> float:
    """The steepest, or twice the mean: where the whole curve is steep, every belief is narrow."""
    slopes = np.abs(curve(np.linspace(0, 1, 1025), 1))
    return float(max(slopes.max(), 2 * slopes.mean()))


def grid_for(pack: Pack, trials: int) -> Grid | None:
    """The first belief on the coarsest grid that resolves each cell, or None if some cell needs too fine a one."""
    process, start = pack.cells.process_variance, pack.initial_variance
    if (process * _SIZES[-1] ** 2 < _NOISE_NODES**2).any() or (start * _SIZES[-1] ** 2 < _START_NODES**2).any():
        return None
    by_slope = [_slope(curve) for curve in pack.curve_of_cell] / (_STEEPEST * np.sqrt(pack.cells.voltage_variance))
    needed = np.max([_NOISE_NODES / np.sqrt(process), _START_NODES / np.sqrt(start), by_slope], axis=0)
    if not needed.max() <= _SIZES[-1]:
        return None
    intervals = np.array(_SIZES, np.int64)[np.searchsorted(_SIZES, needed)]
    voltage, weight = np.zeros((2, pack.size, intervals.max() + 1))
    ranges, mass = np.zeros((pack.size, 2)), aligned(pack.size, padded(trials) // WIDTH, voltage.shape[1], WIDTH)
    for cell, count in enumerate(intervals):
        soc, nodes, deviation = np.linspace(0, 1, count + 1), slice(count + 1), math.sqrt(start[cell])
        voltage[cell, nodes] = volts = pack.curve_of_cell[cell](soc)
        weight[cell, nodes] = [*_END_WEIGHTS, *np.ones(count - 5), *_END_WEIGHTS[::-1]]
        ranges[cell], z = (volts.min(), volts.max()), (soc - pack.initial_soc[cell]) / deviation
        first = (
            weight[cell, nodes]
            * [math.exp(-0.5 * each**2) for each in z]
            / (math.sqrt(2 * math.pi) * deviation * count)
        )
        first[[0, -1]] += [0.5 * math.erfc(each / math.sqrt(2)) for each in (-z[0], z[-1])]
        mass[cell, :, nodes] = first[:, None] / first.sum()
    work = aligned(_SIZES[-1] // 3 + 3, WIDTH), aligned(2 * _CENTRE + 1, WIDTH)
    return Grid(intervals, 0.999 * (_NOISE_NODES / intervals) ** 2, voltage, weight, ranges, mass, *work)


@inline
def _lump(mass: Floats, intervals: int, lumps: Floats) -> None:
    """With weights that keep the mean and add a variance of exactly 2 nodes^2."""
    below = here = splat(0.0)
    for i in range(intervals // 3):
        a, b, c = load(mass, (3 * i, 0)), load(mass, (3 * i + 1, 0)), load(mass, (3 * i + 2, 0))
        store(lumps, (i, 0), fma(1 / 9, a, below))
        below = fma(7 / 9, a, fma(6 / 9, b, fma(3 / 9, c, here)))
        here = fma(1 / 9, a, fma(3 / 9, b, 6 / 9 * c))
    last = load(mass, (intervals, 0))
    store(lumps, (intervals // 3, 0), fma(1 / 9, last, below))
    store(lumps, (intervals // 3 + 1, 0), fma(7 / 9, last, here))
    store(lumps, (intervals // 3 + 2, 0), 1 / 9 * last)


@inline
def _tabulate(gaussian: Floats, reach: int, shift: Vector, variance: float) -> None:
    """The density of N(shift, variance) at each whole distance up to `reach`, by the ratios of neighbours."""
    rate = -0.5 / variance
    up = down = exp(shift * shift * rate) * (1.0 / math.sqrt(2.0 * math.pi * variance))
    rise, fall, bend = exp(fma(-2.0, shift, 1.0) * rate), exp(fma(2.0, shift, 1.0) * rate), exp(2.0 * rate)
    for distance in range(reach + 1):
        store(gaussian, (_CENTRE + distance, 0), up)
        store(gaussian, (_CENTRE - distance, 0), down)
        up, down, rise, fall = up * rise, down * fall, rise * bend, fall * bend


@inline
def _past_rail(grid: Grid, intervals: int, side: int, shift: Vector, variance: float) -> Vector:
    """The mass that lands past the upper (+1) or lower (-1) rail. Simpson's 3/8 rule adds up each lump's share."""
    gaussian, count = grid.gaussian, intervals // 3 + 3
    share, mass = normal_tail((intervals + 3 - side * shift) * (1.0 / math.sqrt(variance))), splat(0.0)
    for i in range(count):
        mass = fma(load(grid.lumps, (i if side > 0 else count - 1 - i, 0)), share, mass)
        at = _CENTRE + side * (intervals + 3 - 3 * i)
        inner = load(gaussian, (at - side, 0)) + load(gaussian, (at - 2 * side, 0))
        share = fma(3 / 8, fma(3.0, inner, load(gaussian, (at, 0)) + load(gaussian, (at - 3 * side, 0))), share)
    return mass


@inline
def _spread(grid: Grid, intervals: int, prior: Floats) -> None:
    """Four nodes, three apart, at a time: from one lump to the next they share all but one value of the Gaussian."""
    gaussian, lumps, count = grid.gaussian, grid.lumps, intervals // 3 + 3
    for block in range(0, intervals, 12):
        for j in range(block, block + 3):
            at = _CENTRE + j + 3
            second, third, fourth = (
                load(gaussian, (at + 3, 0)),
                load(gaussian, (at + 6, 0)),
                load(gaussian, (at + 9, 0)),
            )
            a = b = c = d = splat(0.0)
            for i in range(count):
                lump, first = load(lumps, (i, 0)), load(gaussian, (at - 3 * i, 0))
                a, b, c, d = fma(lump, first, a), fma(lump, second, b), fma(lump, third, c), fma(lump, fourth, d)
                second, third, fourth = first, second, third
            store(prior, (j, 0), a)
            store(prior, (j + 3, 0), b)
            store(prior, (j + 6, 0), c)
            store(prior, (j + 9, 0), d)
    last = splat(0.0)
    for i in range(count):
        last = fma(load(lumps, (i, 0)), load(gaussian, (_CENTRE + intervals + 3 - 3 * i, 0)), last)
    store(prior, (intervals, 0), last)


@kernel
def update_on_grid(cells: Cells, current: Floats, voltage: Floats, mean: Floats, variance: Floats, grid: Grid) -> None:
    """Predict and correct a vector of trials at a time. A move that is not finite gives NaN from then on."""
    for cell in range(len(mean)):
        intervals, weight = grid.intervals[cell], grid.weight[cell]
        noise = cells.process_variance[cell] * intervals**2 - 2.0
        furthest = intervals + 8.0 * math.sqrt(noise)  # a longer move also leaves all the mass on a rail
        for lane in range(0, mean.shape[1], WIDTH):
            mass, move = grid.mass[cell, lane // WIDTH], cells.gain[cell] * read(current[cell], lane)
            shift = clip(intervals * move, -furthest, furthest) + 0.0 * move
            _lump(mass, intervals, grid.lumps)
            _tabulate(grid.gaussian, intervals + 3, shift, noise)
            _spread(grid, intervals, mass)
            for j, side in ((0, -1), (intervals, 1)):
                rail = _past_rail(grid, intervals, side, shift, noise)
                store(mass, (j, 0), fma(rail, 1.0 / _END_WEIGHTS[0], load(mass, (j, 0))))

            reading = read(voltage[cell], lane)
            rate = where(reading == reading, -0.5 / cells.voltage_variance[cell], 0.0)
            reading = where(reading == reading, reading, 0.0)
            beyond = reading - clip(reading, grid.voltage_range[cell, 0], grid.voltage_range[cell, 1])
            whole = first = second = splat(0.0)
            for j in range(intervals + 1):
                miss = reading - grid.voltage[cell, j]
                likelihood = exp(larger(rate * fma(miss, miss, -beyond * beyond), -300.0))
                posterior = weight[j] * load(mass, (j, 0)) * likelihood
                store(mass, (j, 0), posterior)
                whole, first, second = whole + posterior, fma(j, posterior, first), fma(j * j, posterior, second)
            scale = 1.0 / whole
            for j in range(intervals + 1):
                store(mass, (j, 0), scale * load(mass, (j, 0)))
            first *= scale
            write(mean[cell], lane, clip(first * (1.0 / intervals), 0.0, 1.0))
            write(variance[cell], lane, larger(fma(second, scale, -first * first), 0.0) * (1.0 / intervals**2))
