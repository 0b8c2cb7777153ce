"""How the variance of a string's SOC changes over a span of steps, by where the string stands.

It is a scalar stand-in for the feedback's filter. The variance grows as the integral of a Gauss-Markov bias plus a
random walk does, from the age that would have given it. Readings shrink it as a Kalman filter would, on the curve's
regression line over the belief, but only down to where a lasting voltage error hides the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.battery.pack import Pack

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()
_AGES = np.append(0, np.geomspace(1e-3, 1e12, 600))  # in steps

# What `augmented` does that one variance cannot show. Tuned on seed 1000, over eleven LFP sites.
_UNLEARNT_BIAS, _UNLEARNT_ERROR = 0.3, 0.5  # shares of their variances; it learns the rest
_SWEPT = 0.85  # the share of those shares that a deep daily cycle takes away
_REPEATS = 100.0  # how many times it counts what the line misses


class Doubt(NamedTuple):
    """What the feedback knows of one string's errors, in SOC, volts and steps."""

    curve: Curve
    walk: float  # variance per step
    drift: float  # variance of the SOC that the bias moves in a step
    drift_steps: float  # how long the bias lasts
    noise: float  # variance of a reading
    error: float  # variance of the voltage error and the offset
    error_steps: float
    hiding: float  # the share of that variance which hides the SOC at rest
    repeats: float  # the weight of what the regression line misses, as noise

    def variance_at(self, age: Floats) -> Floats:
        """After this many steps without a reading, from a known SOC."""
        spans = age / self.drift_steps
        share = np.where(spans < 1e-4, 1.0, 2 * (spans + np.expm1(-spans)) / np.maximum(spans, 1e-4) ** 2)
        return self.walk * age + self.drift * age**2 * share

    def grown(self, variance: Floats, steps: int) -> Floats:
        known = self.variance_at(_AGES)
        age = np.interp(variance, known, _AGES)
        return variance + self.variance_at(age + steps) - self.variance_at(age)

    def after(self, soc: Floats, variance: Floats, steps: int) -> Floats:
        """[soc, variance]: the variance after this many steps there."""
        prior = self.grown(variance, steps)
        volts = self.curve(np.clip(soc[:, None, None] + np.sqrt(prior)[:, None] * _NODES, 0, 1))
        volts -= (volts * _WEIGHTS).sum(axis=2, keepdims=True)
        square_slope = (volts * _NODES * _WEIGHTS).sum(axis=2) ** 2 / prior + 1e-30
        missed = np.maximum((volts**2 * _WEIGHTS).sum(axis=2) - square_slope * prior, 0)
        hidden = np.minimum(self.hiding * self.error / square_slope, prior)
        seen = prior - hidden
        left = hidden + seen / (1 + seen * square_slope / (self.noise / steps + self.repeats * missed))
        if not self.error:
            return left
        # Over time the voltage error averages out, like white noise of the same power.
        return left / (1 + left * square_slope * steps / (self.noise + self.error * max(2 * self.error_steps, 1)))

    def read_by_duty(self, planned: Floats, steps: int) -> float:
        """From 0 to 1: how far following this mean SOC, for `steps` at each value, beats standing at its middle."""
        nodes, levels = np.linspace(0, 1, 101), np.geomspace(1e-7, 0.1, 40)
        table, totals = self.after(nodes, levels, steps), []
        for path in (planned, np.full(planned.size, planned.mean())):
            variance, total = levels[0], 0.0
            for node in np.rint(100 * path.clip(0, 1)).astype(int):
                total += (variance := float(np.interp(variance, levels, table[node])))
            totals.append(total)
        return float(np.clip(1 - 2 * totals[0] / totals[1], 0, 1))

    def after_sweeps(self, share: float) -> "Doubt":
        """A duty that sweeps the curve teaches the filter most of its bias and its voltage error."""
        return self._replace(drift=self.drift * (1 - _SWEPT * share), hiding=self.hiding * (1 - _SWEPT * share))


def doubt_of(pack: Pack, group_index: int, accounts_for: frozenset[str]) -> Doubt:
    settings, group, knows = pack.settings, pack.settings.cells[group_index], "voltage_error" in accounts_for
    cell = sum(each.size for each in settings.cells[:group_index])
    bias_variance = group.current_bias_a**2 + group.current_bias_spread_a**2
    return Doubt(
        curve=pack.curve_of_group[group_index],
        walk=float(pack.cells.process_variance[cell]),
        drift=("current_bias" in accounts_for) * _UNLEARNT_BIAS * float(pack.cells.gain[cell]) ** 2 * bias_variance,
        drift_steps=(group.current_bias_hours or math.inf) / settings.step_hours,
        noise=float(pack.cells.voltage_variance[cell]),
        error=knows * (group.voltage_error_v**2 + group.voltage_offset_spread_v**2),
        error_steps=group.voltage_error_hours / settings.step_hours,
        hiding=_UNLEARNT_ERROR,
        repeats=_REPEATS if knows else 1.0,
    )
