"""`cells.N.cell`: a file that supplies a group's keys."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastbms.errors import InputError, prefixed
from fastbms.scenario.curves import built_in_name
from fastbms.scenario.scenario import WARNING
from fastbms.scenario.series import user_path
from fastbms.scenario.sources import read_toml
from fastbms.scenario.validation import validate

_PER_CAPACITY = ("resistance_ohm", "rc_resistance_ohm", "thermal_resistance_k_w")
_WITH_CAPACITY = (
    "energy",
    "current_min_a",
    "current_max_a",
    "bleed_a",
    "current_bias_a",
    "current_bias_spread_a",
    "current_noise_a",
    "current_step_a",
    "current_deadband_a",
)


def keys_in(written: str, folder: Path) -> dict[str, Any]:
    keys = read_toml(user_path(written, folder))
    if "cells" in keys or "cell" in keys:
        raise InputError(f"{written}: a cell file holds one group's keys at its top level, as `fastbms fit` writes it")
    if isinstance(keys.get("ocv"), str) and not built_in_name(keys["ocv"]):  # a table beside the cell file
        keys["ocv"] = str(user_path(keys["ocv"], user_path(written, Path()).parent))
    try:
        validate({"cells": [{"ocv": "nmc"} | keys]})
    except InputError as error:
        raise InputError(f"{written}: {str(error).replace('cells.0.', '')}") from None
    return keys


def _resized(keys: Mapping[str, Any], own: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """A cell of another capacity is so many of the file's cells in parallel."""
    before, after = keys.get("capacity_ah"), own.get("capacity_ah")
    if not before or type(after) not in (int, float) or not after or after < 0 or after == before:
        return {}
    ratio = after / before
    factors = dict.fromkeys(_PER_CAPACITY, 1 / ratio) | dict.fromkeys(_WITH_CAPACITY, ratio)
    scaled = {key: keys[key] * factor for key, factor in factors.items() if keys.get(key) and key not in own}
    if scaled:
        notes.append(f"{own['cell']} is a cell of {before:.4g} Ah, so {', '.join(scaled)} are scaled to {after:.4g} Ah")
    return scaled


def with_cell_files(data: Mapping[str, Any], folder: Path) -> tuple[Mapping[str, Any], list[str]]:
    """The keys themselves replace the file's name, so that a result needs no file. A group's own keys win."""
    notes: list[str] = []
    groups = data.get("cells")
    if not isinstance(groups, list) or not any(isinstance(group, dict) and "cell" in group for group in groups):
        return data, notes
    merged = []
    for index, group in enumerate(groups):
        if isinstance(group, dict) and isinstance(group.get("cell"), str):
            with prefixed(f"cells.{index}.cell"):
                keys = keys_in(group["cell"], folder)
            tables = {
                name: keys[name] | group[name]
                for name in ("initial", "noise")
                if name in keys and isinstance(group.get(name), dict)
            }
            if "ocv" in keys and group.get("ocv", keys["ocv"]) != keys["ocv"]:
                notes.append(
                    f"{WARNING}cells.{index}.ocv replaces the curve in {group['cell']}; delete it to use that curve"
                )
            keys |= _resized(keys, group, notes)
            group = keys | {key: value for key, value in group.items() if key != "cell"} | tables
        merged.append(group)
    return {"defaults": "physical", **data, "cells": merged}, notes
