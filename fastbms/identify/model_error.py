"""What a fitted model misses, in the plant's own terms, from its held-out residual."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.identify.circuit_fit import robust_deviation

# One duty cannot show how far the voltage shifts on another, since the fit absorbs its own shift.
_OFFSET_PER_ERROR, _LARGEST_OFFSET_V = 2.5, 0.007
_BLOCKS = 20

# Where nothing shows the hysteresis. An allowance for an offset serves a sloping curve, but on LFP's plateau a filter
# takes the change of branch for a change of SOC however wide that is, so the height itself is assumed.
UNSEEN_HYSTERESIS_V, LFP_HYSTERESIS_V = 0.015, 0.02


class ModelError(NamedTuple):
    voltage_error_v: float
    voltage_error_hours: float
    voltage_variance: float  # the white part
    resistance_spread: float

    @property
    def voltage_offset_spread_v(self) -> float:
        return min(_OFFSET_PER_ERROR * self.voltage_error_v, _LARGEST_OFFSET_V)


def _autocovariance(values: Floats) -> Floats:
    return np.fft.irfft(np.abs(np.fft.rfft(values, 2 * values.size)) ** 2)[: values.size] / values.size


def _lasting(covariance: Floats) -> float:
    """The variance that is not white, from the first two lags."""
    return float(np.clip(2 * covariance[1] - covariance[2], 1e-12, covariance[0] + 1e-12))


def model_error(residual: Floats, overpotential: Floats, step_s: float) -> ModelError:
    """Matches a Gauss-Markov error and white noise to the autocovariance. `step_s` lies between the rows.

    The correlation time is the area under the autocorrelation until that falls to a tenth, which for an exponential is
    nine tenths of the whole. For that and for the white part, extremes are drawn in to three robust deviations.
    """
    limit = 3 * robust_deviation(residual)
    covariance = _autocovariance(residual.clip(-limit, limit))
    correlation = np.append(1, covariance[1:] / _lasting(covariance))
    area = correlation[: np.argmax(np.append(correlation, 0) < 0.1)].sum() - 0.5
    slopes = [
        errors @ (drops - drops.mean()) / (drops.size * drops.var())
        for errors, drops in zip(np.array_split(residual, _BLOCKS), np.array_split(overpotential, _BLOCKS), strict=True)
        if drops.std() > 0.3 * overpotential.std() > 0
    ]
    spread = min(robust_deviation(np.array(slopes)), 1.0) if slopes else 0.0
    white = max(float(covariance[0]) - _lasting(covariance), 1e-8)
    return ModelError(_lasting(_autocovariance(residual)) ** 0.5, float(area / 0.9 * step_s / 3600), white, spread)
