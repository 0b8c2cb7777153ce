"""`defaults = "physical"`: the keys that a scenario leaves out follow from its pack and its step.

docs/scenarios.md gives each rule. They are chosen so that the step and the unit of energy do not change the story.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastbms.battery.curves import Curve
from fastbms.battery.energy import mean_ocv
from fastbms.settings import Banded, Constant, Settings, Sine

_PROCESS_VARIANCE_PER_HOUR = 1e-7
_SENSOR_VARIANCE = 1e-6  # 1 mV on each reading, however often it is taken
_LASTING_ERROR_V = 0.003
_START_DEVIATION, _START_DEVIATION_IN_A_STRING = 0.05, 0.02
_RESPONSE_HOURS = 1 / 60
_BALANCE_SHARE = 0.05


def rounded(value: float) -> float:
    return float(f"{value:.6g}")


def usual_bias_a(capacity_ah: float) -> float:
    """Of a current sensor sized for such a cell: 0.1% of a range of 2 C."""
    return float(f"{0.002 * capacity_ah:.2g}")


def pack_values(settings: Settings, curves: Sequence[Curve]) -> dict[str, Any]:
    """The omitted keys of the cell groups."""
    values: dict[str, Any] = {}
    for index, (group, curve) in enumerate(zip(settings.cells, curves, strict=True)):
        rules = {
            "energy": rounded(group.capacity_ah * mean_ocv(curve) / 1000),
            "current_min_a": -group.capacity_ah,
            "current_max_a": group.capacity_ah,
        }
        values |= {f"cells.{index}.{key}": value for key, value in rules.items() if key not in group.model_fields_set}
    return values


def sensor_values(settings: Settings) -> dict[str, Any]:
    """Cells whose voltage noise is left out get a lasting error too, and the filters are told to allow for it."""
    groups = {index: group for index, group in enumerate(settings.cells) if group.noise.voltage_variance is None}
    if "voltage_variance" in settings.noise.model_fields_set or not groups:
        return {}
    values: dict[str, Any] = {
        f"cells.{index}.voltage_error_v": _LASTING_ERROR_V
        for index, group in groups.items()
        if "voltage_error_v" not in group.model_fields_set
    }
    return values | ({"noise.lasting_error_as_noise": True} if settings.noise.lasting_error_as_noise is None else {})


def _start(settings: Settings) -> float:
    """On the reference where a formula gives it, and otherwise half full, or as near to that as the limits allow."""
    reference, soc = settings.reference, 0.5
    if isinstance(reference, Sine | Constant):
        soc = (reference.mean if isinstance(reference, Sine) else reference.value) / settings.full_energy
    elif isinstance(reference, Banded):
        soc = min(max(soc, reference.soc_band[0]), reference.soc_band[1])
    low, high = max(group.soc_min for group in settings.cells), min(group.soc_max for group in settings.cells)
    return float(np.clip(soc, low, high))


def study_values(settings: Settings) -> dict[str, Any]:
    """The omitted weights, noise and initial belief, once the cell groups are complete."""
    groups, hours, given = settings.cells, settings.step_hours, settings.cost.model_fields_set
    energy_per_ah = sum(group.size * (group.energy / group.capacity_ah) ** 2 for group in groups)
    response = float(np.clip(_RESPONSE_HOURS, hours / 50, hours * settings.horizon))
    tracking = (100 / settings.full_energy) ** 2  # a miss of 1% costs 1
    if "tracking" in given and settings.cost.tracking:
        tracking = settings.cost.tracking
    elif "current" in given and "balance" not in given:  # keep the response, whatever scale the user's weight sets
        tracking = settings.cost.current / (response**2 * energy_per_ah)
    in_strings = any(group.series > 1 for group in groups)
    rules = {
        "initial.soc": _start(settings),
        "initial.variance": (_START_DEVIATION_IN_A_STRING if in_strings else _START_DEVIATION) ** 2,
        "noise.process_variance": _PROCESS_VARIANCE_PER_HOUR * hours,
        "noise.voltage_variance": _SENSOR_VARIANCE,
        "cost.tracking": tracking,
        "cost.current": max(tracking * response**2 * energy_per_ah, 1e-12),
        "cost.balance": _BALANCE_SHARE * tracking * (settings.full_energy / settings.cell_count) ** 2,
    }
    return {
        key: rounded(value)
        for key, value in rules.items()
        if key.partition(".")[2] not in getattr(settings, key.partition(".")[0]).model_fields_set
    }
