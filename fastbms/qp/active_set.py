"""The active rows of one QP, with the inverse of their Gram matrix kept up to date by rank-one changes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Floats
from fastbms.compiled.jit import helper, inline
from fastbms.compiled.vector import WIDTH, fma, load, padded, positions, splat, store, where

Rows = NDArray[np.uint32]


class ActiveSet(NamedTuple):
    row: Rows
    side: Floats  # +1 at the upper bound, -1 at the lower
    price: Floats
    overlap: Floats  # Gram entries against the entering row
    give: Floats  # inverse @ overlap: how fast each price falls as the entering one rises
    inverse: Floats


def empty_active_set(variables: int) -> ActiveSet:
    size = padded(variables + 1)
    side, price, overlap, give = np.zeros((4, size))
    return ActiveSet(np.zeros(size, np.uint32), side, price, overlap, give, np.zeros((size, size)))


@inline
def apply_inverse(active: ActiveSet, count: int) -> None:
    """Fill `give`, with zeros up to the end of its last vector."""
    for block in range(0, count, WIDTH):
        give = splat(0.0)
        for j in range(count):
            give = fma(active.overlap[j], load(active.inverse, (j, block)), give)
        store(active.give, block, where(positions() < count - block, give, 0.0))


@inline
def _rank_one(active: ActiveSet, scale: float, count: int) -> None:
    for block in range(0, count, WIDTH):
        scaled = scale * load(active.give, block)
        for j in range(count):
            store(active.inverse, (j, block), fma(active.give[j], scaled, load(active.inverse, (j, block))))


@inline
def add_row(active: ActiveSet, count: int, row: int, side: float, price: float, independent: float) -> None:
    """`independent` is the row's squared length outside the span of the others."""
    scale = 1.0 / independent
    _rank_one(active, scale, count)
    for j in range(count):
        active.inverse[count, j] = active.inverse[j, count] = -active.give[j] * scale
    active.inverse[count, count] = scale
    active.row[count], active.side[count], active.price[count] = row, side, price


@helper
def closes_loop(rows: Rows, count: int, row: int, cells: int, size: int) -> bool:
    """Whether the active rows already fix this move or level. Exact, where a numerical test would need a tolerance.

    A level is fixed if active moves link it to an active level or to the start; a move, if both of its ends are.
    """
    index = row % size
    for end in range(index - cells if row < size else index, index + 1, cells):
        first = last = end
        while first >= 0 and _holds(rows, count, first):
            first -= cells
        while last + cells < size and _holds(rows, count, last + cells):
            last += cells
        fixed = first < 0
        for level in range(first, last + 1, cells):
            fixed = fixed or _holds(rows, count, size + level)
        if not fixed:
            return False
    return True


@inline
def _holds(rows: Rows, count: int, row: int) -> bool:
    found = False
    for j in range(count):
        found |= rows[j] == row
    return found


@inline
def drop_row(active: ActiveSet, count: int, leaving: int) -> None:
    inverse, last = active.inverse, count - 1
    for block in range(0, count, WIDTH):
        store(active.give, block, where(positions() < count - block, load(inverse, (leaving, block)), 0.0))
    _rank_one(active, -1.0 / active.give[leaving], count)
    for block in range(0, count, WIDTH):
        store(inverse, (leaving, block), load(inverse, (last, block)))
    for j in range(count):
        inverse[j, leaving] = inverse[j, last]
    active.row[leaving], active.side[leaving] = active.row[last], active.side[last]
    active.price[leaving] = active.price[last]
