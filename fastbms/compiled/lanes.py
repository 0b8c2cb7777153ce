"""Values across trials: whole rows of them, and small dense linear algebra on one vector of them.

A matrix is [rows, columns, WIDTH], which holds one matrix for each trial of the vector.
"""

import math

from fastbms.arrays import Flags, Floats, Integers
from fastbms.compiled.jit import inline
from fastbms.compiled.maths import larger, smaller
from fastbms.compiled.vector import (
    WIDTH,
    Vector,
    anywhere,
    fma,
    gather,
    in_lane,
    load,
    positions,
    rolled,
    splat,
    store,
    where,
)


@inline
def fill(target: Floats, value: float) -> None:
    for lane in range(target.size):
        target[lane] = value


@inline
def copy(target: Floats, source: Floats) -> None:
    for lane in range(target.size):
        target[lane] = source[lane]


@inline
def add_scaled(target: Floats, scale: float, source: Floats) -> None:
    for lane in range(target.size):
        target[lane] = fma(scale, source[lane], target[lane])


@inline
def read(row: Floats, lane: int) -> Vector:
    """As `load`, from a row that need not be padded. Lanes past its end repeat its last value."""
    return load(row, lane) if lane + WIDTH <= row.size else gather(row, smaller(positions() + lane, row.size - 1))


@inline
def write(row: Floats, lane: int, value: Vector) -> None:
    """As `store`, to a row that need not be padded."""
    if lane + WIDTH <= row.size:
        store(row, lane, value)
    else:
        for i in range(row.size - lane):
            row[lane + i] = in_lane(value, i)


@inline
def flags_at(flags: Flags, lane: int) -> Vector:
    """1 where a flag is set. Lanes past the end are 0."""
    values = splat(0.0)
    for i in range(min(WIDTH, flags.size - lane)):
        values = where(positions() == i, flags[lane + i], values)
        rolled()
    return values


@inline
def tally(counts: Integers, lane: int, events: Vector) -> None:
    if anywhere(events > 0.0):
        for i in range(min(WIDTH, counts.size - lane)):
            counts[lane + i] += int(in_lane(events, i))


@inline
def add_dot(total: Vector, left: Floats, i: int, right: Floats, j: int, count: int) -> Vector:
    """`total` plus the product of row i of `left` and row j of `right`, over their first `count` columns."""
    for k in range(count):
        total = fma(load(left, (i, k, 0)), load(right, (j, k, 0)), total)
    return total


@inline
def cholesky(matrix: Floats, root: Floats) -> Vector:
    """The lower triangle of `root`, with root root' = matrix. One more row of `root` gets the inverse of its diagonal.

    A pivot that is not positive gives a zero column, as if that direction were known exactly.
    Returns the number of clearly negative ones.
    """
    size, repaired = matrix.shape[1], splat(0.0)
    for j in range(size):
        diagonal = load(matrix, (j, j, 0))
        pivot, rounding = -add_dot(-diagonal, root, j, root, j, j), 1e-13 * abs(diagonal)
        repaired += where(pivot < -1e3 * rounding, 1.0, 0.0)
        pivot = where(pivot <= rounding, 0.0, math.sqrt(larger(pivot, 0.0)))
        inverse = where(pivot == 0.0, 0.0, 1.0 / pivot)
        store(root, (j, j, 0), pivot)
        store(root, (size, j, 0), inverse)
        for i in range(j + 1, size):
            store(root, (i, j, 0), -inverse * add_dot(-load(matrix, (i, j, 0)), root, i, root, j, j))
    return repaired


@inline
def forward_solve(root: Floats, rows: Floats) -> None:
    """Each row becomes inverse(root) row."""
    size = root.shape[1]
    for j in range(size):
        inverse = -load(root, (size, j, 0))
        for i in range(len(rows)):
            store(rows, (i, j, 0), inverse * add_dot(-load(rows, (i, j, 0)), rows, i, root, j, j))
