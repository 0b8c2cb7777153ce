"""Checks of the keys on temperature and ageing."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastbms.battery.curves import Curve
from fastbms.battery.electrodes import has_plateau
from fastbms.battery.energy import is_absolute
from fastbms.errors import InputError
from fastbms.scenario.scenario import Scenario
from fastbms.settings import ROOM_C, CellGroup, Settings

_NEAR_K, _PAST_THE_FIT_K = 10.0, 5.0
_COLDEST_MEASURED_C = 5.0  # below this, charging plates lithium, which neither law has
_MOST_EV, _KJ_MOL_PER_EV = 1.5, 96.485


def outside_fit(group: CellGroup, coldest: float, warmest: float) -> str | None:
    """Why the cell's model may not hold at these temperatures. It follows the name of what has them."""
    span = f"is at {coldest:.3g} C" if warmest - coldest < 1 else f"runs from {coldest:.3g} to {warmest:.3g} C"
    low, high = group.fitted_range_c or (group.reference_c, group.reference_c)
    if group.activation_energy_kj_mol:
        if group.fitted_range_c and (coldest < low - _PAST_THE_FIT_K or warmest > high + _PAST_THE_FIT_K):
            return f"{span}, but the cell was fitted only from {low:.3g} to {high:.3g} C, so its model is a guess there"
    elif coldest < min(low, group.reference_c - _NEAR_K) or warmest > max(high, group.reference_c + _NEAR_K):
        return (
            f"{span}, but the cell has no temperature model, and its resistances are those at "
            f"{group.reference_c:.3g} C. Fit it on logs at several temperatures, or set activation_energy_kj_mol"
        )
    return None


def check_ageing(settings: Settings, curves: Sequence[Curve]) -> None:
    groups: list[Any] = settings.cells
    for index, (group, curve) in enumerate(zip(groups, curves, strict=True)):
        if group.ageing == "nmc-schmalstieg" and has_plateau(curve):
            raise InputError(
                f"cells.{index}.ageing: nmc-schmalstieg is a law for NMC cells, but this curve has a plateau like "
                "LFP's. Use lfp-naumann"
            )
        if not group.ageing and (group.ageing_spread or group.ageing_coefficients):
            raise InputError(f'cells.{index}.ageing: missing; its other keys need "lfp-naumann" or "nmc-schmalstieg"')


def cell_life_warnings(scenario: Scenario) -> Iterator[str]:
    settings, groups = scenario.settings, list[Any](scenario.settings.cells)
    given = settings.ambient_c if scenario.ambient_c is None else scenario.ambient_c
    ambient = np.array(ROOM_C if given is None else given, float)
    coldest, warmest = float(ambient.min()), float(ambient.max())
    for index, (group, curve) in enumerate(zip(groups, scenario.curves, strict=True)):
        resistive = group.resistance_ohm or group.rc_resistance_ohm
        if resistive and given is not None and (problem := outside_fit(group, coldest, warmest)):
            yield f"for cell group {index}, the ambient {problem}"
        if group.cold_capacity and not group.activation_energy_kj_mol:
            yield f"cells.{index}.cold_capacity does nothing without activation_energy_kj_mol"
        if group.thermal_resistance_k_w and not (resistive or group.hysteresis_v):
            yield f"cell group {index} has a thermal model, but no resistance that could heat it"
        if group.ageing == "lfp-naumann" and is_absolute(curve) and not has_plateau(curve):
            yield f"cells.{index}.ageing is a law for LFP cells, but its curve has no such plateau"
        if group.ageing and coldest < _COLDEST_MEASURED_C and group.charge_min_c is None:
            yield (
                f"cell group {index} may charge at {coldest:.3g} C. That plates lithium, which its ageing law leaves "
                "out, so the loss is too small. Set charge_min_c"
            )
        if group.temperature_max_c is not None and coldest >= group.temperature_max_c:
            yield f"the ambient is never below cells.{index}.temperature_max_c, so those cells carry no current"
        if group.temperature_min_c is not None and warmest < group.temperature_min_c:
            yield f"the ambient never reaches cells.{index}.temperature_min_c, so those cells carry no current"
        elif group.charge_min_c is not None and warmest < group.charge_min_c:
            when = "only while their own losses warm them" if group.thermal_resistance_k_w else "at no time"
            yield f"the ambient never reaches cells.{index}.charge_min_c, so those cells can be charged {when}"
        for key, owner in (("", group), ("ageing_coefficients.", group.ageing_coefficients)):
            if owner and 0 < (energy := owner.activation_energy_kj_mol or 0) < _MOST_EV:
                yield (
                    f"cells.{index}.{key}activation_energy_kj_mol is {energy:g}, which has almost no effect. "
                    f"If that is in eV, give {energy * _KJ_MOL_PER_EV:.3g}"
                )
