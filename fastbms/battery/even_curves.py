"""Splines with evenly spaced knots over 0..1, for kernels that read several in a step and need no other kind."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import cubic_at
from fastbms.battery.curves import Curve
from fastbms.compiled.jit import inline
from fastbms.compiled.maths import clip, indices_below
from fastbms.compiled.vector import Vector, aligned, gather_four


class EvenCurves(NamedTuple):
    of_cell: Integers  # [cells]: which curve
    pieces: Floats  # [curves, pieces, 4], in rising powers. Their number is a power of two


def even_curves(curves: Sequence[Curve], counts: Sequence[int]) -> EvenCurves:
    """One curve per cell group. All come from `Curve.through`, or all from `energy_curve`."""
    distinct = list(dict.fromkeys(curves))
    pieces = aligned(len(distinct), *distinct[0].coefficients.shape)
    pieces[:] = [curve.coefficients for curve in distinct]
    return EvenCurves(np.repeat([distinct.index(curve) for curve in curves], counts).astype(np.int64), pieces)


@inline
def even_curve_at(pieces: Floats, x: Vector) -> tuple[Vector, Vector]:
    """The value and the slope of one curve, with straight lines past both ends."""
    inside, count = clip(x, 0.0, 1.0), len(pieces)
    piece = indices_below(inside * count, count - 1)
    value, slope, _ = cubic_at(gather_four(pieces, 4.0 * piece, 0), inside - piece * (1.0 / count), x - inside)
    return value, slope
