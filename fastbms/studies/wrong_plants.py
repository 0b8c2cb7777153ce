"""A standard set of plants that differ from a scenario's, of which its arms are told nothing."""

from dataclasses import replace
from typing import Any, NamedTuple

from fastbms.battery.curves import Curve
from fastbms.battery.electrodes import has_plateau
from fastbms.battery.energy import mean_ocv
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.base import EFFECTS
from fastbms.scenario.keys import flatten, join_key
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.scenario import WARNING, Scenario

_HYSTERESIS_V = {True: 0.02, False: 0.01}  # on a curve with a plateau, and on any other
_DROP_AT_1C = 0.0515  # of the mean voltage: 0.6 milliohms for an LFP cell of 280 Ah
_RC_SECONDS = 600.0
_LEAST_BIAS_C, _LEAST_ERROR_V = 0.001, 0.003  # of worse sensors


class WrongPlant(NamedTuple):
    """How it differs. `hysteresis` and `resistance` are shares of the amounts above, which it adds."""

    name: str
    hysteresis: float = 0.0
    resistance: float = 0.0
    lithium_loss: float = 0.0
    capacity: float = 1.0  # all told
    worse_sensors: bool = False


AS_WRITTEN = "as written"
WRONG_PLANTS = (
    WrongPlant("a little more hysteresis", hysteresis=0.3),
    WrongPlant("more hysteresis", hysteresis=1.0),
    WrongPlant("more resistance", resistance=1.0),
    WrongPlant("10% less capacity", capacity=0.9),
    WrongPlant("a shifted curve", lithium_loss=0.05),
    WrongPlant("10% of the lithium lost", lithium_loss=0.1, capacity=0.9),
    WrongPlant("old in every way", hysteresis=1.0, resistance=1.3, lithium_loss=0.05, capacity=0.9),
    WrongPlant("worse sensors", worse_sensors=True),
)


def _group_keys(plant: WrongPlant, group: Any, curve: Curve, commanded: bool) -> dict[str, float]:
    """Those of one cell group that change."""
    ohms = plant.resistance * _DROP_AT_1C * mean_ocv(curve) / group.capacity_ah
    fade = plant.capacity / (1 - plant.lithium_loss)  # beyond what the lithium takes
    keys = {
        "hysteresis_v": group.hysteresis_v + plant.hysteresis * _HYSTERESIS_V[has_plateau(curve)],
        "resistance_ohm": group.resistance_ohm + ohms / 2,
        "rc_resistance_ohm": group.rc_resistance_ohm + ohms / 2,
        "lithium_loss": min(1 - (1 - group.lithium_loss) * (1 - plant.lithium_loss), 0.5),
        "capacity_ah": group.capacity_ah * fade,
        "energy": group.energy * (fade if commanded else 1),  # otherwise it is only the weight of the SOC
    }
    if ohms and not group.rc_resistance_ohm:
        keys["rc_time_constant_s"] = _RC_SECONDS
    if plant.worse_sensors:
        keys["current_bias_spread_a"] = max(2 * group.current_bias_spread_a, _LEAST_BIAS_C * group.capacity_ah)
        keys["voltage_error_v"] = max(2 * group.voltage_error_v, _LEAST_ERROR_V)
    return {key: float(f"{value:.6g}") for key, value in keys.items() if abs(value - getattr(group, key)) > 1e-12}


def _can_assume(scenario: Scenario, arm: str, key: str) -> bool:
    """The size of an error is read only by an estimator that accounts for it."""
    effects = {effect for effect, keys in EFFECTS.items() if key in keys}
    used = scenario.settings.estimators_of(scenario.settings.arms[arm])
    return not effects or any(name not in ESTIMATORS or effects & ESTIMATORS[name].accounts_for for name in used)


def on_plant(scenario: Scenario, plant: WrongPlant) -> Scenario:
    """Each arm keeps the model, the weights and the duty that it had."""
    settings, written = scenario.settings, flatten(scenario.to_dict())
    overrides = {key: written[key] for key in scenario.derived}
    assumes = {name: dict(arm.assumes) for name, arm in settings.arms.items()}
    for index, (group, curve) in enumerate(zip(settings.cells, scenario.curves, strict=True)):
        for key, value in _group_keys(plant, group, curve, settings.commanded).items():
            overrides[f"cells.{index}.{key}"] = value
            for arm in assumes:
                if key != "lithium_loss" and _can_assume(scenario, arm, key):
                    assumes[arm][f"cells.{index}.{key}"] = getattr(scenario.assumed_by(arm).settings.cells[index], key)
    overrides |= {join_key(("arms", arm, "assumes")): keys for arm, keys in assumes.items()}
    changed = load_scenario(scenario, overrides)
    views = {arm: replace(view, **scenario.assumed_by(arm).duty._asdict()) for arm, view in changed.assumptions.items()}
    notes = (*(note for note in scenario.notes if note.startswith(WARNING)), f"the plant is stressed: {plant.name}")
    return replace(changed, assumptions=views, notes=notes, **scenario.duty._asdict())
