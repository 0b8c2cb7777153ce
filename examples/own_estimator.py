"""An estimator with a Numba kernel, feeding the built-in `linear` controller."""

import numba
import numpy as np

import fastbms


@numba.njit
def correct(
    mean: np.ndarray, variance: np.ndarray, innovation: np.ndarray, slope: np.ndarray, noise: np.ndarray
) -> None:
    for trial, cell in np.ndindex(mean.shape):
        if not np.isnan(innovation[trial, cell]):
            prior, s = variance[trial, cell], slope[trial, cell]
            gain = prior * s / (s * s * prior + noise[cell])
            mean[trial, cell] = min(max(mean[trial, cell] + gain * innovation[trial, cell], 0.0), 1.0)
            variance[trial, cell] = prior * (1 - gain * s)


class SecantFilter:
    """A Kalman filter that takes the curve's slope across the belief, not at its mean."""

    version = 1  # raise it after a change to `correct`, so that no stored trial is reused

    def __init__(self, model: fastbms.Model, trials: int) -> None:
        self.model = model
        self.mean = np.tile(model.initial_soc, (trials, 1))
        self.variance = np.tile(model.initial_variance, (trials, 1))

    def update(self, current: np.ndarray, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        self.mean += model.soc_per_amp * current
        self.variance += model.process_variance
        deviation = np.sqrt(self.variance)
        low, high = model.ocv((self.mean - deviation).clip(0, 1)), model.ocv((self.mean + deviation).clip(0, 1))
        correct(
            self.mean, self.variance, voltage - (low + high) / 2, (high - low) / (2 * deviation), model.voltage_variance
        )
        return self.mean, self.variance


result = fastbms.run(
    "paper",
    overrides={"trials": 1000, "estimators": [], "arms": {"ekf": {}, "mine": {"feedback": "secant"}}},
    estimators={"secant": SecantFilter},
)
for metric in ("cost", "feedback_error"):
    change = fastbms.compare(result, "mine", metric=metric).percent
    print(f"{metric} against the EKF: {change.value:+.1f}% [{change.low:+.1f}, {change.high:+.1f}]")
