"""The compiled evaluation of a pack's OCV curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Floats, Integers
from fastbms.battery.curves import KNOT_LATTICE, Curve
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import clip, indices_below
from fastbms.compiled.vector import WIDTH, Vector, fma, gather, gather_four, rolled, splat, where

_MOST_TERMS = 20


class CurveSet(NamedTuple):
    of_cell: Integers  # [cells]: which curve
    terms: Integers  # [curves]: of the polynomial, or 0 for a spline
    domain: Floats  # [curves, 3]: the first knot, the last, and the number of pieces if they split 0..1 evenly, or 0
    polynomial: Floats  # [curves, _MOST_TERMS], rising powers
    piece_at: NDArray[np.int16]  # [curves, KNOT_LATTICE]
    pieces: Floats  # [curves, pieces, 5]: left knot, then rising powers


def _even_pieces(curve: Curve) -> int:
    count = len(curve.coefficients)
    return count * (KNOT_LATTICE % count == 0 and np.array_equal(curve.knots, np.linspace(0, 1, count + 1)))


def curve_set(curves: Sequence[Curve], counts: Sequence[int]) -> CurveSet:
    """Lay out one curve per cell group for the kernels. Groups that share a curve share its tables."""
    distinct = list(dict.fromkeys(curves))
    size = len(distinct)
    tables = CurveSet(
        of_cell=np.repeat([distinct.index(curve) for curve in curves], counts).astype(np.int64),
        terms=np.zeros(size, np.int64),
        domain=np.array([[*curve.knots[[0, -1]], _even_pieces(curve)] for curve in distinct]),
        polynomial=np.zeros((size, _MOST_TERMS)),
        piece_at=np.zeros((size, KNOT_LATTICE), np.int16),
        pieces=np.zeros((size, max(len(curve.coefficients) for curve in distinct), 5)),
    )
    centres = (np.arange(KNOT_LATTICE) + 0.5) / KNOT_LATTICE
    for index, curve in enumerate(distinct):
        pieces, terms = curve.coefficients.shape
        if pieces == 1 and curve.knots[0] == 0:
            tables.terms[index] = max(terms, 3)
            tables.polynomial[index, :terms] = curve.coefficients[0]
        else:
            tables.piece_at[index] = np.searchsorted(curve.knots[1:-1], centres)
            tables.pieces[index, :pieces] = np.column_stack([curve.knots[:-1], curve.coefficients])
    return tables


@inline
def _polynomial(c: Floats, terms: int, x: Vector, clipped: bool) -> tuple[Vector, Vector, Vector]:
    inside = x if clipped else clip(x, 0.0, 1.0)
    bend = splat(c[np.uint64(terms - 1)])
    value = fma(bend, inside, c[np.uint64(terms - 2)])
    value, slope = fma(value, inside, c[np.uint64(terms - 3)]), fma(bend, inside, value)
    for power in range(terms - 4, -1, -1):
        bend = fma(bend, inside, slope)
        slope = fma(slope, inside, value)
        value = fma(value, inside, splat(c[np.uint64(power)]))
        rolled()
    if clipped:
        return value, slope, bend + bend
    return fma(slope, x - inside, value), slope, where(x == inside, 2.0 * bend, 0.0)


@inline
def cubic_at(terms: tuple[Vector, ...], offset: Vector, beyond: Vector) -> tuple[Vector, Vector, Vector]:
    """The value and both derivatives at `offset` from the knot. The value goes on along the tangent by `beyond`."""
    constant, linear, square, cubic = terms
    square = fma(cubic, offset, square)
    linear = fma(square, offset, linear)
    square = fma(cubic, offset, square)
    slope = fma(square, offset, linear)
    return fma(slope, beyond, fma(linear, offset, constant)), slope, 2.0 * fma(cubic, offset, square)


@inline
def _spline(curves: CurveSet, curve: int, x: Vector) -> tuple[Vector, Vector, Vector]:
    inside, pieces = clip(x, curves.domain[curve, 0], curves.domain[curve, 1]), curves.pieces[curve]
    count = curves.domain[curve, 2]
    if count > 0.0:
        piece = indices_below(inside * count, int(count) - 1)
        knot = piece * (1.0 / count)
    else:
        piece = gather(curves.piece_at[curve], indices_below(inside * KNOT_LATTICE, KNOT_LATTICE - 1))
        knot = gather(pieces, 5.0 * piece)
    voltage, slope, bend = cubic_at(gather_four(pieces, 5.0 * piece, 1), inside - knot, x - inside)
    return voltage, slope, where(x == inside, bend, 0.0)


@inline
def curve_at(curves: CurveSet, curve: int, soc: Vector, clipped: bool = False) -> tuple[Vector, Vector, Vector]:
    """h, h' and h'' at a vector of SOC. `curve` is from `of_cell`. It is faster if told that the SOC is within 0..1."""
    if curves.terms[curve]:
        return _polynomial(curves.polynomial[curve], curves.terms[curve], soc, clipped)
    return _spline(curves, curve, soc)


@kernel
def evaluate(curves: CurveSet, cell: int, soc: Floats, voltage: Floats, slope: Floats, curvature: Floats) -> None:
    """h, h' and h'' of one cell at each of `soc`."""
    curve, size = curves.of_cell[cell], soc.size
    for lane in range(0, size, WIDTH):
        value, first, second = curve_at(curves, curve, read(soc, lane))
        write(voltage[:size], lane, value)
        write(slope[:size], lane, first)
        write(curvature[:size], lane, second)
