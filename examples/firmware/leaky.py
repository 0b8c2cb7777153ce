"""A filter with a parameter, for `--plugin leaky=examples/firmware/leaky.py:LeakyCounter`."""

import numpy as np

import fastbms


class LeakyCounter:
    """Counts charge, and leans on the terminal voltage while little current flows."""

    version = 1
    readings = "terminal"

    def __init__(self, model: fastbms.Model, trials: int, lean_hours: float = 20.0, rest_a: float = 2.0) -> None:
        self.model, self.lean_hours, self.rest_a = model, lean_hours, rest_a
        self.soc = np.tile(model.initial_soc, (trials, 1))
        self.grid = np.linspace(0, 1, 201)
        self.curves = model.ocv(np.tile(self.grid[:, None], self.soc.shape[1])).T

    def update(self, current: np.ndarray, voltage: np.ndarray, step_s: float) -> tuple[np.ndarray, np.ndarray]:
        hours = step_s / 3600
        self.soc += self.model.soc_per_amp * np.nan_to_num(current) * hours / self.model.step_hours
        read = np.transpose([np.interp(v, curve, self.grid) for v, curve in zip(voltage.T, self.curves, strict=True)])
        resting = (np.abs(current) < self.rest_a) & np.isfinite(voltage)
        self.soc += np.where(resting, -np.expm1(-hours / self.lean_hours) * (read - self.soc), 0)
        self.soc = self.soc.clip(0, 1)
        return self.soc, np.full_like(self.soc, 0.03**2)
