"""A smooth, rising curve through measured points.

The curve is a cubic spline with knots that crowd towards both ends. The fit's unknowns are the logarithms of its
slope coefficients, and it penalises their differences (after Ramsay 1998). So the slope is always positive, a
straight line costs nothing, and a steep end is cheap and cannot ring. The penalty's weight minimises the Bayesian
information criterion at the table's own noise level, which keeps noise out of the curvature.
"""

import numpy as np
from scipy.interpolate import BSpline

from fastbms.arrays import Floats
from fastbms.battery.curves import KNOT_LATTICE, Curve
from fastbms.threads import one_thread

_PIECES = 110
_BINS = 4 * _PIECES
_NOISE_FLOOR = 1e-4  # of the voltage: 0.3 mV for a lithium cell
_SOC_ERROR = 1e-4  # what the SOC of a row may be off by, which loosens the fit where the curve is steep


def _distinct(soc: Floats, voltage: Floats) -> tuple[Floats, Floats]:
    values, group, counts = np.unique(soc, return_inverse=True, return_counts=True)
    return values, np.bincount(group, voltage) / counts


def noise_level(soc: Floats, voltage: Floats) -> float:
    """A robust standard deviation, from how far points lie off the cubic through their four neighbours.

    In a short table that distance is shape, not noise, so it gives 0.
    """
    soc, voltage = _distinct(soc, voltage)
    if soc.size < 25:
        return 0.0
    x, y = (np.lib.stride_tricks.sliding_window_view(values, 5) for values in (soc, voltage))
    weights = 1 / np.prod(x[:, :, None] - x[:, None, :] + np.eye(5), axis=2)
    return float(1.4826 * np.median(np.abs((weights * y).sum(axis=1)) / np.linalg.norm(weights, axis=1)))


def _crowded(low: float, high: float, pieces: int) -> Floats:
    x = np.linspace(0, 1, 20_001)
    warp = x + 0.06 * np.log((x + 0.001) / (1.001 - x))
    return low + (high - low) * np.interp(np.linspace(warp[0], warp[-1], pieces + 1), warp, x)


class _Problem:
    """Weighted least squares in (first voltage, log slopes)."""

    def __init__(self, knots: Floats, soc: Floats, voltage: Floats, deviation: Floats) -> None:
        self.knots = np.pad(knots, 3, mode="edge")
        self.widths = (self.knots[4:-1] - self.knots[1:-4]) / 3
        basis = BSpline.design_matrix(soc, self.knots, 3).toarray()
        self._rises = np.cumsum(basis[:, ::-1], axis=1)[:, ::-1] * np.append(1, self.widths) / deviation[:, None]
        self._target = voltage / deviation
        logs = np.eye(self.widths.size + 1)[1:]
        self._bends, self._tilts = np.diff(logs, 2, axis=0), 0.1 * np.diff(logs, axis=0)
        self.loosen(np.zeros(self.widths.size + 1))

    def loosen(self, unknowns: Floats) -> None:
        """Ease the penalty where this fit bends far more than elsewhere, so one jump does not roughen the rest."""
        bending = np.convolve((self._bends @ unknowns) ** 2, np.ones(5) / 5, mode="same")
        firmness = 1 / np.sqrt(1 + bending / (4 * np.median(bending) + 0.01))[:, None]
        differences = np.vstack([firmness * self._bends, firmness * self._tilts[1:]])
        self._penalty = differences.T @ differences

    def _residual(self, unknowns: Floats) -> Floats:
        return self._rises @ np.append(unknowns[0], np.exp(unknowns[1:].clip(-40, 40))) - self._target

    def solve(self, unknowns: Floats, weight: float) -> tuple[Floats, float]:
        """Gauss-Newton from `unknowns`. Returns the fit and its information criterion."""

        def cost(point: Floats) -> float:
            return float(np.sum(self._residual(point) ** 2) + weight * point @ self._penalty @ point)

        for _ in range(60):
            jacobian = self._rises * np.append(1, np.exp(unknowns[1:].clip(-40, 40)))
            normal = jacobian.T @ jacobian
            system = normal + weight * self._penalty + 1e-9 * np.eye(unknowns.size)
            step = -np.linalg.solve(system, jacobian.T @ self._residual(unknowns) + weight * self._penalty @ unknowns)
            step /= max(1.0, np.abs(step).max() / 2)
            before = cost(unknowns)
            while cost(unknowns + step) > before and np.abs(step).max() > 1e-9:
                step /= 2
            unknowns = unknowns + step
            if before - cost(unknowns) < 1e-7 * (1 + before):
                break
        freedom = np.trace(np.linalg.solve(system, normal))
        return unknowns, float(np.sum(self._residual(unknowns) ** 2) + np.log(self._target.size) * freedom)


def fit_curve(soc: Floats, voltage: Floats) -> Curve:
    """`soc` is sorted. Rows outside [0, 1] only serve to place the ends."""
    floor, noise = _NOISE_FLOOR * float(np.abs(np.median(voltage))) + 1e-9, noise_level(soc, voltage)
    low, high = max(float(soc[0]), 0.0), min(float(soc[-1]), 1.0)
    inside = (soc >= low) & (soc <= high)
    ends = np.array([end for end in (low, high) if end not in soc])
    soc, voltage = np.append(soc[inside], ends), np.append(voltage[inside], np.interp(ends, soc, voltage))

    # A long table is averaged in narrow bins, so that neither its length nor correlated noise buys detail.
    _, group, counts = np.unique(np.digitize(soc, _crowded(low, high, _BINS)), return_inverse=True, return_counts=True)
    soc, voltage = (np.bincount(group, soc) / counts).clip(low, high), np.bincount(group, voltage) / counts
    deviation = np.sqrt(floor**2 + noise**2 / counts + (_SOC_ERROR * np.gradient(voltage, soc)) ** 2)

    inner = np.unique(np.round(_crowded(low, high, _PIECES)[1:-1] * KNOT_LATTICE)) / KNOT_LATTICE
    knots = np.concatenate([[low], inner[(inner > low + 1e-4) & (inner < high - 1e-4)], [high]])
    problem = _Problem(knots, soc, voltage, deviation)
    best = np.append(voltage[0], np.full(problem.widths.size, np.log(np.ptp(voltage) / (high - low))))
    with one_thread():
        for _ in range(3):
            fits = []
            for weight in np.logspace(11, 0, 23):
                best, criterion = problem.solve(best, weight)
                fits.append((criterion, best))
            best = min(fits, key=lambda fit: fit[0])[1]
            problem.loosen(best)
    spline = BSpline(problem.knots, np.cumsum(np.append(best[0], np.exp(best[1:]) * problem.widths)), 3)
    return Curve(
        knots, np.column_stack([spline(knots[:-1], order) / scale for order, scale in enumerate((1, 1, 2, 6))])
    )
