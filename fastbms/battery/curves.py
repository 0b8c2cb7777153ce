"""An open-circuit voltage (OCV) curve as plain data."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from fastbms.arrays import Floats

KNOT_LATTICE = 4096  # inner knots lie on multiples of 1/4096, so a kernel finds a piece with one look-up


@dataclass(frozen=True, eq=False)
class Curve:
    """Polynomial pieces between `knots`, continued by straight lines past the first and last knot.

    Row p of `coefficients` holds rising powers of (soc - knots[p]). With several pieces, each is cubic.
    """

    knots: Floats
    coefficients: Floats

    @classmethod
    def from_polynomial(cls, rising_from_linear: ArrayLike) -> "Curve":
        return cls(np.array([0.0, 1.0]), np.append(0.0, rising_from_linear)[None, :])

    @classmethod
    def through(cls, voltages: ArrayLike) -> "Curve":
        """Rising voltages at evenly spaced SOC: the cubic spline through them, unless that would fall somewhere."""
        from scipy.interpolate import CubicHermiteSpline, CubicSpline, PchipInterpolator

        soc, knots = np.linspace(0, 1, np.size(voltages)), np.linspace(0, 1, 513)
        smooth = CubicSpline(soc, voltages)
        if smooth(np.linspace(0, 1, 2 * KNOT_LATTICE + 1), 1).min() < 0:
            smooth = PchipInterpolator(soc, voltages)
        return cls(knots, np.ascontiguousarray(CubicHermiteSpline(knots, smooth(knots), smooth(knots, 1)).c[::-1].T))

    def __call__(self, soc: ArrayLike, derivative: int = 0) -> Floats:
        soc = np.asarray(soc, dtype=float)
        inside = np.clip(soc, self.knots[0], self.knots[-1])
        piece = np.searchsorted(self.knots[1:-1], inside, side="right")

        def at(order: int) -> Floats:
            terms = polynomial.polyder(self.coefficients.T, order)
            return polynomial.polyval(inside - self.knots[piece], terms[:, piece], tensor=False)

        if derivative == 0:
            return at(0) + at(1) * (soc - inside)
        return at(1) if derivative == 1 else np.where(soc == inside, at(derivative), 0.0)
