"""What one step does to a whole belief, tabulated for the `belief` controller.

For a predicted SOC of clip(N(mu, s^2)), the tables hold the expected variance after a reading and the variance
before it (both over s^2), and how far the rails shift the mean (over s).
"""

import functools
import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.compiled.jit import inline
from fastbms.compiled.maths import clip, index_below, larger, log

AFTER, BEFORE, SHIFT = range(3)

_INTERVALS = 128  # in mu, with one more node past each end
_LEVELS, _LOG_NARROWEST, _LOG_WIDEST = 24, math.log(1e-4), math.log(1.0)


def _clipped_moments(mu: Floats, s: float) -> tuple[Floats, Floats]:
    from scipy.special import ndtr

    low, high = -mu / s, (1 - mu) / s
    at_low, at_high = (np.exp(-0.5 * edge**2) / math.sqrt(2 * math.pi) for edge in (low, high))
    shift = low * ndtr(low) + high * ndtr(-high) + at_low - at_high
    square = low**2 * ndtr(low) + high**2 * ndtr(-high) + ndtr(high) - ndtr(low) + low * at_low - high * at_high
    return square - shift**2, shift


def _share_left(curve: Curve, sensor: float, mu: Floats, s: float) -> Floats:
    """E[variance after the reading] / variance before it.

    The belief is a sum of narrow Gaussians, each with its own Kalman update, so a sharp sensor needs no fine grid.
    """
    nodes = np.linspace(-3.6, 3.6, 25)
    weights, half = np.exp(-0.5 * nodes**2) / np.exp(-0.5 * nodes**2).sum(), 0.6 * (nodes[1] - nodes[0])
    low, high = (np.clip(mu[:, None] + s * (nodes + side * half), 0, 1) for side in (-1, 1))
    soc, width = (low + high) / 2, (high - low) / 2
    voltage, swing = curve(soc), (curve(high) - curve(low)) / 2
    spread = swing**2 + sensor
    soc -= (weights * soc).sum(axis=1, keepdims=True)
    left = np.zeros_like(mu)
    for offset, chance in zip(*np.polynomial.hermite_e.hermegauss(3), strict=True):
        residual = (voltage + offset * np.sqrt(spread))[:, None, :] - voltage[:, :, None]  # [mu, part, reading]
        posterior = (weights / np.sqrt(spread))[:, :, None] * np.exp(-0.5 * residual**2 / spread[:, :, None])
        posterior /= posterior.sum(axis=1, keepdims=True)
        means = soc[:, :, None] + (width * swing / spread)[:, :, None] * residual
        squares = (posterior * (means**2 + (width**2 * sensor / spread)[:, :, None])).sum(axis=1)
        left += (
            chance / math.sqrt(2 * math.pi) * (weights * (squares - (posterior * means).sum(axis=1) ** 2)).sum(axis=1)
        )
    return left / (weights * (soc**2 + width**2)).sum(axis=1)


@functools.lru_cache(maxsize=64)
def _table(knots: bytes, coefficients: bytes, sensor: float) -> Floats:
    edges = np.frombuffer(knots)
    curve, mu = Curve(edges, np.frombuffer(coefficients).reshape(edges.size - 1, -1)), np.linspace(0, 1, _INTERVALS + 1)
    table = np.empty((_LEVELS, mu.size, 3))
    for level, s in zip(table, np.exp(np.linspace(_LOG_NARROWEST, _LOG_WIDEST, _LEVELS)), strict=True):
        level[:, BEFORE], level[:, SHIFT] = _clipped_moments(mu, s)
        level[:, AFTER] = level[:, BEFORE] * _share_left(curve, sensor, mu, s)
    return np.pad(table, ((0, 0), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")


def variance_table(curve: Curve, voltage_variance: float) -> Floats:
    """[levels of s, mu, 3]."""
    return _table(curve.knots.tobytes(), curve.coefficients.tobytes(), voltage_variance)


@inline
def look_up(table: Floats, mu: float, variance: float, out: Floats) -> None:
    """Fill `out` [3 tables; value, slope in mu, slope in log s]: a quadratic B-spline in mu, linear in log s."""
    per_log = (_LEVELS - 1) / (_LOG_WIDEST - _LOG_NARROWEST)
    height = (0.5 * log(larger(variance, 1e-30)) - _LOG_NARROWEST) * per_log
    level, node = np.uint32(index_below(height, _LEVELS - 2)), np.uint32(index_below(mu * _INTERVALS + 0.5, _INTERVALS))
    up, x = clip(height - level, 0.0, 1.0), mu * _INTERVALS - node
    lower, upper, tilt = table[level], table[level + 1], per_log if 0.0 < up < 1.0 else 0.0
    w0, w1, w2 = 0.5 * (0.5 - x) ** 2, 0.75 - x * x, 0.5 * (0.5 + x) ** 2
    for part in range(3):
        a, b, c = lower[node, part], lower[node + 1, part], lower[node + 2, part]
        da, db, dc = upper[node, part] - a, upper[node + 1, part] - b, upper[node + 2, part] - c
        a, b, c = a + up * da, b + up * db, c + up * dc
        out[part, 0] = w0 * a + w1 * b + w2 * c
        out[part, 1] = _INTERVALS * ((x - 0.5) * a - 2.0 * x * b + (x + 0.5) * c)
        out[part, 2] = tilt * (w0 * da + w1 * db + w2 * dc)
