"""The compiled evaluation of a pack's OCV curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Floats, Integers
from fastbms.battery.curves import KNOT_LATTICE, Curve
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.maths import clip, index_below
from fastbms.compiled.vector import fma

_SPLINE, _SHORT, _LONG = 0, 10, 20  # polynomials are padded to a length that the compiler can unroll


class CurveSet(NamedTuple):
    of_cell: Integers  # [cells]: which curve
    terms: Integers  # [curves]: _SPLINE, _SHORT or _LONG
    domain: Floats  # [curves, 2]
    polynomial: Floats  # [curves, _LONG], rising powers
    piece_at: NDArray[np.uint16]  # [curves, KNOT_LATTICE]
    pieces: Floats  # [curves, pieces, 5]: left knot, then rising powers


def curve_set(curves: Sequence[Curve], counts: Sequence[int]) -> CurveSet:
    """Lay out one curve per cell group for the kernels. Groups that share a curve share its tables."""
    distinct = list(dict.fromkeys(curves))
    size = len(distinct)
    tables = CurveSet(
        of_cell=np.repeat([distinct.index(curve) for curve in curves], counts).astype(np.int64),
        terms=np.zeros(size, np.int64),
        domain=np.array([curve.knots[[0, -1]] for curve in distinct]),
        polynomial=np.zeros((size, _LONG)),
        piece_at=np.zeros((size, KNOT_LATTICE), np.uint16),
        pieces=np.zeros((size, max(len(curve.coefficients) for curve in distinct), 5)),
    )
    centres = (np.arange(KNOT_LATTICE) + 0.5) / KNOT_LATTICE
    for index, curve in enumerate(distinct):
        pieces, terms = curve.coefficients.shape
        if pieces == 1 and curve.knots[0] == 0:
            tables.terms[index] = _SHORT if terms <= _SHORT else _LONG
            tables.polynomial[index, :terms] = curve.coefficients[0]
        else:
            tables.piece_at[index] = np.searchsorted(curve.knots[1:-1], centres)
            tables.pieces[index, :pieces] = np.column_stack([curve.knots[:-1], curve.coefficients])
    return tables


@inline
def _horner(c: Floats, terms: int, x: float) -> tuple[float, float, float]:
    value, slope, half_curvature = c[terms - 1], 0.0, 0.0
    for done in range(1, terms):
        half_curvature = fma(half_curvature, x, slope)
        slope = fma(slope, x, value)
        value = fma(value, x, c[terms - 1 - done])
    return value, slope, 2.0 * half_curvature


@inline
def _polynomial(c: Floats, terms: int, soc: Floats, voltage: Floats, slope: Floats, curvature: Floats) -> None:
    for lane in range(soc.size):
        x = soc[lane]
        inside = clip(x, 0.0, 1.0)
        value, first, second = _horner(c, terms, inside)
        voltage[lane] = fma(first, x - inside, value)
        slope[lane] = first
        curvature[lane] = second if x == inside else 0.0


@kernel
def evaluate(curves: CurveSet, cell: int, soc: Floats, voltage: Floats, slope: Floats, curvature: Floats) -> None:
    """h, h' and h'' of one cell at each of `soc`."""
    curve = curves.of_cell[cell]
    if curves.terms[curve] == _SHORT:
        _polynomial(curves.polynomial[curve], _SHORT, soc, voltage, slope, curvature)
    elif curves.terms[curve] == _LONG:
        _polynomial(curves.polynomial[curve], _LONG, soc, voltage, slope, curvature)
    else:
        low, high = curves.domain[curve, 0], curves.domain[curve, 1]
        piece_at, pieces = curves.piece_at[curve], curves.pieces[curve]
        for lane in range(soc.size):
            x = soc[lane]
            inside = clip(x, low, high)
            piece = piece_at[np.uint32(index_below(inside * KNOT_LATTICE, KNOT_LATTICE - 1))]
            offset = inside - pieces[piece, 0]
            cubic = pieces[piece, 4]
            square = fma(cubic, offset, pieces[piece, 3])
            linear = fma(square, offset, pieces[piece, 2])
            square = fma(cubic, offset, square)
            first = fma(square, offset, linear)
            voltage[lane] = fma(first, x - inside, fma(linear, offset, pieces[piece, 1]))
            slope[lane] = first
            curvature[lane] = 2.0 * fma(cubic, offset, square) if x == inside else 0.0
