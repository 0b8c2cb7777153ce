"""Probability masses on evenly spaced SOC values: the pieces of the Bayes filter.

Masses live in `mass[first:last]`, and node j lies at origin + j * spacing. Buffers have room past both ends for
whole vectors.
"""

import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import helper, inline
from fastbms.compiled.maths import clip, exp, larger
from fastbms.compiled.vector import WIDTH, Vector, fma, greatest, load, positions, splat, store, total, where

BUFFER = 4096
REACH = 6.0  # standard deviations of a Gaussian that are kept
RESOLVED = 2 / 3  # sampling a Gaussian keeps its variance to 1e-4, down to this variance in nodes^2
_SUMS = 8
_LUMPED = 36.0  # a wider spread hides the detail of single nodes, so a third as many will do


@inline
def load_until(values: Floats, j: int, last: int) -> Vector:
    return where(positions() < last - j, load(values, j), 0.0)


@helper
def add_gaussian(mass: Floats, weight: float, centre: float, variance: float) -> None:
    """`centre` and `variance` are in nodes."""
    reach, scale = REACH * math.sqrt(variance), weight / math.sqrt(2.0 * math.pi * variance)
    first, rate = int(centre - reach), -0.5 / variance
    offset = positions() + (first - centre)
    value, ratio = scale * exp(offset * offset * rate), exp(fma(2.0 * WIDTH, offset, WIDTH**2) * rate)
    bend = exp(2.0 * WIDTH**2 * rate)  # from one vector to the next, the ratio changes by this
    for j in range(first, int(centre + reach) + 1, WIDTH):
        store(mass, j, value + load(mass, j))
        value, ratio = value * ratio, ratio * bend


@inline
def clear(mass: Floats, first: int, last: int) -> None:
    for j in range(first, last, WIDTH):
        store(mass, j, 0.0)


@inline
def _lump(source: Floats, count: int, lumps: Floats) -> int:
    """Gather the masses on nodes -3, 0, 3, ... with weights that keep the mean and add a variance of exactly 2."""
    below = here = source[count] = source[count + 1] = 0.0
    for lump in range((count + 2) // 3):
        j = 3 * lump
        a, b, c = source[np.uint64(j)], source[np.uint64(j + 1)], source[np.uint64(j + 2)]
        lumps[lump] = (below + a) * (1 / 9)
        below, here = here + 7.0 * a + 6.0 * b + 3.0 * c, a + 3.0 * b + 6.0 * c
    lumps[(count + 2) // 3], lumps[(count + 2) // 3 + 1] = below * (1 / 9), here * (1 / 9)
    return (count + 2) // 3 + 2


@inline
def diffuse(
    source: Floats,
    count: int,
    variance: float,
    kernel: Floats,
    spare: Floats,
    mass: Floats,
    at: int,
    low: int,
    high: int,
) -> tuple[int, int, float, float]:
    """Spread source[:count] by exactly `variance` nodes^2, with its node 0 at mass[at].

    Returns the range of nodes that it filled. A wide spread stops at `low` and `high`, and the masses beyond them come
    back as two sums. `kernel` keeps the last Gaussian: its variance at index 0, and its running sum from _SUMS on.
    """
    centre, stride, parts, apart, start, wide = BUFFER // 2, 3 * WIDTH, count, 1, 0, variance > _LUMPED
    if wide:
        parts, apart, start, variance, source = _lump(source, count, spare), 3, -3, variance - 2.0, spare
    reach = 2 if variance < RESOLVED else int(REACH * math.sqrt(variance)) + 1
    if variance < RESOLVED:
        clear(kernel, centre - reach - 2 * stride, centre + reach + 2 * stride)
        side, kernel[0] = 0.25 * variance, 0.0  # two passes of (side, 1 - 2 side, side)
        kernel[centre - 2] = kernel[centre + 2] = side * side
        kernel[centre - 1] = kernel[centre + 1] = 2.0 * side * (1.0 - 2.0 * side)
        kernel[centre] = (1.0 - 2.0 * side) ** 2 + 2.0 * side * side
    elif kernel[0] != variance:
        clear(kernel, centre - reach - 2 * stride, centre + reach + 2 * stride)
        add_gaussian(kernel, 1.0, float(centre), variance)
        kernel[0], kernel[_SUMS] = variance, 0.0
        for k in range(2 * reach + 1 if variance > _LUMPED - 2.0 else 0):
            kernel[_SUMS + k + 1] = kernel[_SUMS + k] + kernel[centre - reach + k]
    first, last, below, above = -reach, count + reach, 0.0, 0.0
    if wide and max(first, low - at) < min(last, high - at):
        first, last = max(first, low - at), min(last, high - at)
        for i in range(parts):
            node = start + apart * i
            below = fma(source[i], kernel[np.uint64(_SUMS + min(max(first - node + reach, 0), 2 * reach + 1))], below)
            above = fma(
                source[i], kernel[np.uint64(_SUMS + min(max(node - last + reach + 1, 0), 2 * reach + 1))], above
            )
        below, above = below if first > -reach else 0.0, above if last < count + reach else 0.0
    for j in range(first, last, stride):
        a = b = c = splat(0.0)
        nearest, furthest = max(j - reach - start, 0), j + stride + reach - start
        for i in range(nearest // 3 if wide else nearest, min((furthest // 3 if wide else furthest) + 1, parts)):
            weight, k = source[np.uint64(i)], centre + j - start - apart * i
            a, b = fma(weight, load(kernel, k), a), fma(weight, load(kernel, k + WIDTH), b)
            c = fma(weight, load(kernel, k + 2 * WIDTH), c)
        store(mass, at + j, a)
        store(mass, at + j + WIDTH, b)
        store(mass, at + j + 2 * WIDTH, c)
    return at + first, at + last, below, above


@helper
def coarsen(mass: Floats, count: int) -> tuple[int, float]:
    """Double the spacing of mass[:count], keeping node 0 and the mean.

    Returns the new count and the variance that this adds, in old nodes^2.
    """
    whole = odd = carried = 0.0
    for j in range(count // 2 + 1):
        kept = mass[2 * j] if 2 * j < count else 0.0
        split = mass[2 * j + 1] if 2 * j + 1 < count else 0.0
        mass[j] = kept + 0.5 * (carried + split)
        whole, odd, carried = whole + kept + split, odd + split, split
    return count // 2 + 1, odd / whole


@helper
def refine(mass: Floats, first: int, last: int, spare: Floats) -> tuple[int, int]:
    """Halve the spacing, by cubic interpolation of the logarithm, which is exact for a Gaussian."""
    count, start = last - first, BUFFER // 2 - (last - first)
    for j in range(count):
        spare[j + 1] = larger(0.5 * mass[first + j], 1e-140)
    spare[0], spare[count + 1] = spare[1], spare[count]
    for j in range(count):
        inner = spare[j + 1] * spare[j + 2]
        bend = clip(inner / (spare[j] * spare[j + 3]), 0.02, 50.0) if 0 < j < count - 2 else 1.0
        mass[start + 2 * j] = spare[j + 1]
        mass[start + 2 * j + 1] = math.sqrt(inner * math.sqrt(math.sqrt(math.sqrt(bend))))
    return start, start + 2 * count - 1


@inline
def moments(mass: Floats, first: int, last: int) -> tuple[float, float, float]:
    """The largest mass, and the mean and variance in nodes."""
    peak = whole = offset_sum = square_sum = splat(0.0)
    for j in range(first, last, WIDTH):
        weight, offset = load_until(mass, j, last), positions() + (j - first)
        peak, whole = larger(peak, weight), whole + weight
        offset_sum, square_sum = fma(weight, offset, offset_sum), fma(weight * offset, offset, square_sum)
    mean = total(offset_sum) / total(whole)
    return greatest(peak), first + mean, total(square_sum) / total(whole) - mean * mean


@inline
def trim(mass: Floats, first: int, last: int, level: float) -> tuple[int, int]:
    while first < last and not mass[first] > level:
        first += 1
    while first < last and not mass[last - 1] > level:
        last -= 1
    return first, last


@helper
def grow_tail(
    mass: Floats, end: int, limit: int, direction: int, centre: float, variance: float, cap: float, level: float
) -> int:
    """Continue past node `end` as a Gaussian would, below `cap`, until `level` or node `limit`. Returns the new end."""
    ratio, bend = exp(-(abs(end - centre) + 0.5) / variance), exp(-1.0 / variance)
    value, inner, innermost = mass[end], mass[end - direction], mass[end - 2 * direction]
    if 0.0 < value < inner < innermost:  # follow the tail's own shape where that is roughly Gaussian
        bend = clip(value * innermost / (inner * inner), bend * bend, math.sqrt(bend))
        ratio = clip(bend * value / inner, ratio * ratio, math.sqrt(ratio))
    while value > level and direction * (limit - end) > 0:
        end += direction
        mass[end] = value = min(value * ratio, cap)
        ratio *= bend
    return end
