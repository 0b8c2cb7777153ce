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
from fastbms.compiled.maths import clip, indices_below, larger, log
from fastbms.compiled.vector import Vector, fma, gather_four, where

AFTER, BEFORE, SHIFT = range(3)
Place = tuple[Vector, Vector, Vector, Vector]  # in a table: the row, the offsets in mu and log s, and the latter's rate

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
    nodes = np.pad(table, ((0, 0), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    before, here, after = nodes[:, :-2], nodes[:, 1:-1], nodes[:, 2:]
    spline = [(before + 6 * here + after) / 8, (after - before) / 2, (before + after) / 2 - here, 0 * here]
    return np.stack(spline, axis=-1).astype(np.float32)  # so that the tables stay in the cache


def variance_table(curve: Curve, voltage_variance: float) -> Floats:
    """[levels of s, mu, 3 tables, 4]: the quadratic B-spline in mu, by rising powers about each node."""
    return _table(curve.knots.tobytes(), curve.coefficients.tobytes(), voltage_variance)


@inline
def locate(mu: Vector, variance: Vector) -> Place:
    per_log = (_LEVELS - 1) / (_LOG_WIDEST - _LOG_NARROWEST)
    height = fma(0.5 * per_log, log(larger(variance, 1e-30)), -_LOG_NARROWEST * per_log)
    level, node = indices_below(height, _LEVELS - 2), indices_below(fma(mu, _INTERVALS, 0.5), _INTERVALS)
    up = clip(height - level, 0.0, 1.0)
    return (
        12.0 * fma(level, _INTERVALS + 1, node),
        fma(mu, _INTERVALS, -node),
        up,
        where((up > 0.0) & (up < 1.0), per_log, 0.0),
    )


@inline
def look_up(table: Floats, place: Place, part: int) -> tuple[Vector, Vector, Vector]:
    """One table's value, and its slopes in mu and in log s. It is linear in log s."""
    start, x, up, tilt = place
    a, b, c, _ = gather_four(table, start, 4 * part)
    next_a, next_b, next_c, _ = gather_four(table, start, 4 * part + 12 * (_INTERVALS + 1))
    da, db, dc = next_a - a, next_b - b, next_c - c
    a, b, c = fma(up, da, a), fma(up, db, b), fma(up, dc, c)
    return fma(fma(c, x, b), x, a), _INTERVALS * fma(2.0 * c, x, b), tilt * fma(fma(dc, x, db), x, da)
