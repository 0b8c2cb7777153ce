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
from fastbms.compiled.vector import WIDTH, Vector, fma, gather, gather_four, splat, where

_SPLINE, _SHORT, _LONG = 0, 10, 20  # polynomials are padded to a length that the compiler can unroll


class CurveSet(NamedTuple):
    of_cell: Integers  # [cells]: which curve
    terms: Integers  # [curves]: _SPLINE, _SHORT or _LONG
    domain: Floats  # [curves, 2]
    polynomial: Floats  # [curves, _LONG], rising powers
    piece_at: NDArray[np.int16]  # [curves, KNOT_LATTICE]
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
        piece_at=np.zeros((size, KNOT_LATTICE), np.int16),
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
def _polynomial(c: Floats, terms: int, x: Vector, clipped: bool) -> tuple[Vector, Vector, Vector]:
    inside = x if clipped else clip(x, 0.0, 1.0)
    half_curvature = c[terms - 1]
    value = fma(half_curvature, inside, c[terms - 2])
    value, slope = fma(value, inside, c[terms - 3]), fma(half_curvature, inside, value)
    bend = splat(half_curvature)
    for done in range(3, terms):
        bend = fma(bend, inside, slope)
        slope = fma(slope, inside, value)
        value = fma(value, inside, c[terms - 1 - done])
    if clipped:
        return value, slope, bend + bend
    return fma(slope, x - inside, value), slope, where(x == inside, 2.0 * bend, 0.0)


@inline
def _spline(curves: CurveSet, curve: int, x: Vector) -> tuple[Vector, Vector, Vector]:
    inside, pieces = clip(x, curves.domain[curve, 0], curves.domain[curve, 1]), curves.pieces[curve]
    row = 5.0 * gather(curves.piece_at[curve], indices_below(inside * KNOT_LATTICE, KNOT_LATTICE - 1))
    offset, (constant, linear, square, cubic) = inside - gather(pieces, row), gather_four(pieces, row, 1)
    square = fma(cubic, offset, square)
    linear = fma(square, offset, linear)
    square = fma(cubic, offset, square)
    slope = fma(square, offset, linear)
    voltage = fma(slope, x - inside, fma(linear, offset, constant))
    return voltage, slope, where(x == inside, 2.0 * fma(cubic, offset, square), 0.0)


@inline
def curve_at(curves: CurveSet, curve: int, soc: Vector, clipped: bool = False) -> tuple[Vector, Vector, Vector]:
    """h, h' and h'' at a vector of SOC. `curve` is from `of_cell`. It is faster if told that the SOC is within 0..1."""
    if curves.terms[curve] == _SHORT:
        return _polynomial(curves.polynomial[curve], _SHORT, soc, clipped)
    if curves.terms[curve] == _LONG:
        return _polynomial(curves.polynomial[curve], _LONG, soc, clipped)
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
