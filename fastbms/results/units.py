"""How metrics and keys are shown to people. Files, JSON and CSV keep the plain values."""

from typing import NamedTuple


class Shown(NamedTuple):
    name: str
    unit: str = ""
    scale: float = 1.0

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


_METRICS = {
    "cost": Shown("cost", "per step"),
    "tracking_cost": Shown("tracking cost", "per step"),
    "covariance_trace": Shown("covariance trace", "SOC squared"),
    "overshoot": Shown("overshoot", "%", 100),
    "cycles": Shown("cycles", "per cell"),
    "peak_reduction_kw": Shown("peak reduction", "kW"),
    "unserved_kwh": Shown("unserved", "kWh"),
    "limit_breach": Shown("past SOC limits", "% SOC", 100),
}
_ESTIMATOR_METRICS = {
    "_rmse": Shown("RMSE", "% SOC", 100),
    "_max_error": Shown("largest error", "% SOC", 100),
    "_error": Shown("error", "norm over cells, SOC"),
    "_coverage": Shown("coverage", "%", 100),
}
_KEY_UNITS = {
    **{"_a": "A", "_ah": "Ah", "_v": "V", "_ohm": "ohm", "_s": "s", "_hours": "h", "_kw": "kW"},
    **{"voltage_variance": "V squared", "variance": "SOC squared", "horizon": "steps", "period": "steps"},
}


def shown(metric: str) -> Shown:
    for ending, form in _ESTIMATOR_METRICS.items():
        if metric.endswith(ending):
            return form._replace(name=f"{metric.removesuffix(ending)} {form.name}")
    return _METRICS.get(metric, Shown(metric))


def key_label(key: str) -> str:
    return Shown(key, next((unit for ending, unit in _KEY_UNITS.items() if key.endswith(ending)), "")).label
