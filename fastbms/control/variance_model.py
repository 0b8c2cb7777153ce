"""How the variance of a string's SOC changes over a span of steps, by where the string stands.

It is a scalar Kalman filter that stands in for the feedback. The variance grows as the integral of a Gauss-Markov bias
plus a random walk does, from the age that would have given it. Readings shrink it, on the curve's regression line over
the belief, but only down to where a lasting voltage error masks the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.battery.pack import Pack
from fastbms.battery.sensor_errors import bias_variance
from fastbms.estimators.base import EstimatorKind

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()
_AGES = np.append(0, np.geomspace(1e-3, 1e12, 600))  # in steps

# What a filter with error states does that one variance cannot show. Tuned on seed 1000, over LFP sites.
_UNLEARNT_BIAS, _UNLEARNT_ERROR = 0.3, 0.35  # shares of their variances; it learns the rest
_LEARNT_BY_CYCLING = 0.85  # the share of those shares that a deep daily cycle takes away
_RESIDUAL_WEIGHT = 100.0  # it takes the line's residual for an error that lasts this many readings


class VarianceModel(NamedTuple):
    """What the feedback knows of one string's errors, in SOC, volts and steps."""

    curve: Curve
    process_variance: float  # per step
    drift_variance: float  # of the SOC that the bias moves in a step
    drift_steps: float  # the bias's correlation time
    noise_variance: float  # of a reading
    error_variance: float  # of the voltage error and the offset
    error_steps: float
    unlearnt_error: float  # the share of that variance which masks the SOC at rest
    residual_weight: float
    curve_variance: float = 0.0  # of an error that stays while the string does

    def variance_at(self, age: Floats) -> Floats:
        """After this many steps without a reading, from a known SOC."""
        spans = age / self.drift_steps
        share = np.where(spans < 1e-4, 1.0, 2 * (spans + np.expm1(-spans)) / np.maximum(spans, 1e-4) ** 2)
        return self.process_variance * age + self.drift_variance * age**2 * share

    def predicted(self, variance: Floats, steps: int) -> Floats:
        age = np.interp(variance, self.variance_at(_AGES), _AGES)
        return variance + self.variance_at(age + steps) - self.variance_at(age)

    def corrected(self, soc: Floats, variance: Floats, steps: int) -> Floats:
        """[soc, variance]: the variance after this many steps there."""
        prior = self.predicted(variance, steps)
        volts = self.curve(np.clip(soc[:, None, None] + np.sqrt(prior)[:, None] * _NODES, 0, 1))
        volts -= (volts * _WEIGHTS).sum(axis=2, keepdims=True)
        square_slope = (volts * _NODES * _WEIGHTS).sum(axis=2) ** 2 / prior + 1e-30
        residual = np.maximum((volts**2 * _WEIGHTS).sum(axis=2) - square_slope * prior, 0)
        masked = np.minimum((self.unlearnt_error * self.error_variance + self.curve_variance) / square_slope, prior)
        noise = self.noise_variance / steps + self.residual_weight * residual
        left = masked + (prior - masked) / (1 + (prior - masked) * square_slope / noise)
        if not self.error_variance:
            return left
        # Over time the voltage error averages out, like white noise of the same power.
        white = self.noise_variance + self.error_variance * max(2 * self.error_steps, 1)
        stuck = np.minimum(self.curve_variance / square_slope, left)
        return stuck + (left - stuck) / (1 + (left - stuck) * square_slope * steps / white)

    def self_calibration(self, planned: Floats, steps: int) -> float:
        """From 0 to 1: how far following this mean SOC, for `steps` at each value, beats standing at its middle."""
        nodes, levels = np.linspace(0, 1, 101), np.geomspace(1e-7, 0.1, 40)
        table, totals = self.corrected(nodes, levels, steps), []
        for path in (planned, np.full(planned.size, planned.mean())):
            variance, total = levels[0], 0.0
            for node in np.rint(100 * path.clip(0, 1)).astype(int):
                total += (variance := float(np.interp(variance, levels, table[node])))
            totals.append(total)
        return float(np.clip(1 - 2 * totals[0] / totals[1], 0, 1))

    def under_cycling(self, self_calibration: float) -> "VarianceModel":
        """A duty that sweeps the curve teaches the filter most of its bias and its voltage error."""
        left = 1 - _LEARNT_BY_CYCLING * self_calibration
        return self._replace(drift_variance=self.drift_variance * left, unlearnt_error=self.unlearnt_error * left)


def variance_model(pack: Pack, cell: int, feedback: EstimatorKind) -> VarianceModel:
    hours, knows_error = pack.settings.step_hours, "voltage_error" in feedback.accounts_for
    group = pack.settings.cells[np.searchsorted(np.cumsum([each.size for each in pack.settings.cells]), cell, "right")]
    bias = ("current_bias" in feedback.accounts_for) * float(bias_variance(pack)[cell])
    return VarianceModel(
        curve=pack.curve_of_cell[cell],
        process_variance=float(pack.cells.process_variance[cell]),
        drift_variance=_UNLEARNT_BIAS * float(pack.cells.gain[cell]) ** 2 * bias,
        drift_steps=(group.current_bias_hours or math.inf) / hours,
        noise_variance=float((pack.sensor_variance if knows_error else pack.cells.voltage_variance)[cell]),
        error_variance=knows_error * (group.voltage_error_v**2 + group.voltage_offset_spread_v**2),
        error_steps=group.voltage_error_hours / hours,
        unlearnt_error=_UNLEARNT_ERROR,
        residual_weight=_RESIDUAL_WEIGHT if knows_error else 1.0,
        curve_variance=float(feedback.curve_error(pack)[cell]) ** 2 if feedback.curve_error else 0.0,
    )
