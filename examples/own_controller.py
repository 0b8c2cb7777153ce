"""A controller in plain NumPy, tested against the built-in `linear`."""

import numpy as np

import fastbms


class Proportional:
    """Moves every cell part of the way to an equal share of the next target."""

    version = 1  # raise it after a change, so that no stored trial is reused

    def __init__(self, model: fastbms.Model, trials: int) -> None:
        self.model = model

    def control(self, step: int, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        model = self.model
        share = model.reference[step + 1] / model.energy.sum()
        return np.clip(0.7 * (share - mean) / model.soc_per_amp, model.current_min_a, model.current_max_a)


result = fastbms.run(
    "paper",
    overrides={"trials": 1000, "arms": {"linear": {}, "mine": {"controller": "proportional"}}},
    controllers={"proportional": Proportional},
)
change = fastbms.compare(result, "mine").percent
print(f"cost against linear: {change.value:+.1f}% [{change.low:+.1f}, {change.high:+.1f}]")
