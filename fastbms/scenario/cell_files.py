"""`cells.N.cell`: a file that supplies a group's keys."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastbms.errors import InputError, prefixed
from fastbms.scenario.curves import built_in_name
from fastbms.scenario.demand import user_path
from fastbms.scenario.sources import read_toml
from fastbms.scenario.validation import validate


def _keys_in(written: str, folder: Path) -> dict[str, Any]:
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


def with_cell_files(data: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """The keys themselves replace the file's name, so that a result needs no file. A group's own keys win."""
    groups = data.get("cells")
    if not isinstance(groups, list) or not any(isinstance(group, dict) and "cell" in group for group in groups):
        return data
    merged = []
    for index, group in enumerate(groups):
        if isinstance(group, dict) and isinstance(group.get("cell"), str):
            with prefixed(f"cells.{index}.cell"):
                keys = _keys_in(group["cell"], folder)
            tables = {
                name: keys[name] | group[name]
                for name in ("initial", "noise")
                if name in keys and isinstance(group.get(name), dict)
            }
            group = keys | {key: value for key, value in group.items() if key != "cell"} | tables
        merged.append(group)
    return {"defaults": "physical", **data, "cells": merged}
