"""The forces that couple the strings: solves (J + Z' S Z) y = r for a vector of trials.

Z holds the strings' weights in the sums, J the sums' signs, and S the chains' inverse Hessians. The matrix is dense
over the moves, but its inverse is nearly banded. So it is factorised on overlapping windows, each conditioned on its
overlap with the one before (Vecchia 1988), and conjugate gradients remove what that leaves out. A short horizon is one
window, which is exact.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.compiled.jit import inline
from fastbms.compiled.maths import larger
from fastbms.compiled.vector import WIDTH, Vector, aligned, anywhere, fma, load, splat, store, where
from fastbms.qp.chains import FIRST_WEIGHT, Chains, clear, fill_band, push, respond

_WHOLE, _WINDOW, _OVERLAP = 16, 8, 4  # moves
_MOST_ITERATIONS = 60


class Coupling(NamedTuple):
    windows: Integers  # [windows, 3]: the first move, the first that the window before lacks, and the end
    ends: Integers  # [moves]: of the last window that holds each
    products: Floats  # [1 or 3, strings + 2]: of a string's weights
    band: Floats  # [1 or 3, moves, window, WIDTH]
    known: Flags  # [1]: whether the factors for no bounds have been worked out
    factors: (
        Floats  # [with or without bounds, windows, rows, rows, WIDTH]: L below the diagonal, 1 / D on it, and L D above
    )
    local: Floats  # [rows, WIDTH]. A window's rows run over its moves, and within each over the sums
    residual: Floats  # [2, moves, WIDTH] each
    solution: Floats
    direction: Floats
    spare: Floats


def empty_coupling(chains: Chains) -> Coupling:
    moves, count = chains.nodes.shape[1] - 1, chains.signs.size
    size = moves if moves <= _WHOLE else _WINDOW
    starts = np.arange(0, moves - _OVERLAP, size - _OVERLAP) if size < moves else np.zeros(1, np.int64)
    ends, rows = np.minimum(starts + size, moves), count * size
    first, second = np.pad(chains.constants[:, FIRST_WEIGHT:].T, ((0, 0), (0, 2)))
    products = np.array([first * first, first * second, second * second][: 2 * count - 1])
    return Coupling(
        np.column_stack([starts, np.append(0, ends[:-1]), ends]),
        ends[np.searchsorted(starts, np.arange(moves), side="right") - 1],
        products,
        aligned(len(products), moves, size, WIDTH),
        np.zeros(1, bool),
        aligned(2, starts.size, rows, rows, WIDTH),
        aligned(rows, WIDTH),
        *aligned(4, 2, moves, WIDTH),
    )


@inline
def _factorise(coupling: Coupling, factors: Floats, signs: Floats) -> None:
    """L D L' without pivoting, which is safe for a quasi-definite matrix (Vanderbei 1995)."""
    two = signs.size - 1
    for w in range(len(factors)):
        start = coupling.windows[w, 0]
        size = (coupling.windows[w, 2] - start) << two
        for j in range(size):
            inverse = splat(0.0)
            for i in range(j, size):
                entry = load(coupling.band, ((i & two) + (j & two), start + (j >> two), (i >> two) - (j >> two), 0))
                for k in range(j):
                    entry = fma(-load(factors, (w, i, k, 0)), load(factors, (w, k, j, 0)), entry)
                if i == j:
                    inverse = 1.0 / (entry + signs[j & two])
                store(factors, (w, j, i, 0), entry)
                store(factors, (w, i, j, 0), entry * inverse if i > j else inverse)


@inline
def _precondition(coupling: Coupling, factors: Floats, two: int, given: Floats, result: Floats) -> None:
    local = coupling.local
    for w in range(len(factors)):
        start = coupling.windows[w, 0]
        shared, size = (coupling.windows[w, 1] - start) << two, (coupling.windows[w, 2] - start) << two
        for i in range(size):
            value = load(given, (i & two, start + (i >> two), 0))
            for k in range(i):
                value = fma(-load(factors, (w, i, k, 0)), load(local, (k, 0)), value)
            store(local, (i, 0), value)
        for i in range(size - 1, -1, -1):
            value = load(local, (i, 0)) * load(factors, (w, i, i, 0)) if i >= shared else splat(0.0)
            for k in range(size - 1, i, -1):
                value = fma(-load(factors, (w, k, i, 0)), load(local, (k, 0)), value)
            store(local, (i, 0), value)
            at = (i & two, start + (i >> two), 0)
            store(result, at, value if i >= shared else value + load(result, at))


@inline
def dot(left: Floats, right: Floats, count: int) -> Vector:
    result = splat(0.0)
    for i in range(count):
        for t in range(left.shape[1]):
            result = fma(load(left, (i, t, 0)), load(right, (i, t, 0)), result)
    return result


@inline
def combine(result: Floats, base: Floats, scale: Vector, other: Floats, count: int) -> None:
    """result = base + scale other."""
    for i in range(count):
        for t in range(base.shape[1]):
            store(result, (i, t, 0), fma(scale, load(other, (i, t, 0)), load(base, (i, t, 0))))


@inline
def solve_coupling(coupling: Coupling, chains: Chains, unbounded: bool, share: Vector, enough: Vector) -> None:
    """From `residual` to `solution`, until the residual's square has fallen to that `share`, or to `enough`.

    Where all trials are `unbounded` the matrix is always the same, and its factors are kept.
    """
    residual, solution, direction, spare = coupling.residual, coupling.solution, coupling.direction, coupling.spare
    count, exact = chains.signs.size, len(coupling.windows) == 1
    factors = coupling.factors[1 if unbounded else 0]
    if not (unbounded and coupling.known[0]):
        fill_band(chains, coupling.products, coupling.ends, coupling.band)
        _factorise(coupling, factors, chains.signs)
        coupling.known[0] |= unbounded
    clear(solution, count)
    clear(direction, count)
    goal, before = larger(share * dot(residual, residual, count), enough), splat(1.0)
    for _ in range(_MOST_ITERATIONS):
        going = dot(residual, residual, count) > goal
        if not (exact or anywhere(going)):
            return
        _precondition(coupling, factors, count - 1, residual, solution if exact else spare)
        if exact:
            return
        product = dot(residual, spare, count)
        combine(direction, spare, where(going, product / before, 0.0), direction, count)
        push(chains, direction)
        respond(chains, spare)
        for i in range(count):
            combine(spare[i:], spare[i:], splat(chains.signs[i]), direction[i:], 1)
        length, before = where(going, product / dot(direction, spare, count), 0.0), product
        combine(solution, solution, length, direction, count)
        combine(residual, residual, -length, spare, count)
