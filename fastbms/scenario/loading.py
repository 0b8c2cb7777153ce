"""Loads a scenario with some keys set anew, or each point of its sweep."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastbms.errors import InputError, prefixed
from fastbms.scenario.keys import join_key, split_key, with_values
from fastbms.scenario.resolver import Resolver
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.sources import ScenarioLike, Source, open_source
from fastbms.scenario.validation import REFERENCES
from fastbms.settings import Settings

MAX_POINTS = 10_000
_NO_BEARING_ON_DEFAULTS = ("arms", "trials", "seed", "estimators", "traces", "warm_up_steps", "solver")
_DEFAULT_TABLES = {"arms": {name: arm.model_dump() for name, arm in Settings.model_fields["arms"].default.items()}}


def _plain(value: Any) -> Any:
    """As TOML would give it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.__fspath__() if hasattr(value, "__fspath__") else value


def _without_derived(source: Source, values: Mapping[str, Any]) -> dict[str, Any]:
    """A loaded scenario's keys as they were given, if these values could change what was derived from them."""
    data = _plain(source.data)
    if source.stored and any(split_key(key)[0] not in _NO_BEARING_ON_DEFAULTS for key in values):
        for key in source.stored.derived:
            *tables, last = split_key(key)
            node = data
            for table in tables:
                node = node[int(table) if isinstance(node, list) else table]
            del node[last]
    return data


def _changed(data: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A new step replaces the old in either unit, and a new kind of reference drops the old kind's keys."""
    changed = with_values(_plain(data), _plain(values), _DEFAULT_TABLES)
    for key, other in (("step_s", "step_hours"), ("step_hours", "step_s")):
        if key in values and other not in values:
            changed.pop(other, None)
    before, after = data.get("reference"), changed.get("reference")
    kind = values.get("reference.kind")
    if isinstance(kind, str) and kind in REFERENCES and isinstance(before, Mapping) and isinstance(after, dict):
        for key in before.keys() - REFERENCES[kind].model_fields.keys():
            if f"reference.{key}" not in values:
                after.pop(key, None)
    return changed


def load_scenario(source: ScenarioLike = "paper", overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A validated scenario from a built-in name, a TOML file, a result file, a mapping or another scenario.

    `overrides` maps dotted keys to values, as `--set` does. Any [sweep] table is ignored.
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    opened = open_source(source)
    with prefixed(opened.label):
        data = _changed(_without_derived(opened, overrides or {}), overrides or {})
        data.pop("sweep", None)
        return Resolver(opened).resolve(data, {})


def _axes(table: Any, prefix: tuple[str, ...] = ()) -> dict[tuple[str, ...], list[Any]]:
    if isinstance(table, dict):  # an unquoted dotted key arrives as nested tables
        return {
            key: values
            for name, child in table.items()
            for key, values in _axes(child, prefix + split_key(name)).items()
        }
    key = join_key(("sweep", *prefix))
    if not prefix or not isinstance(table, list) or not table:
        raise InputError(f'{key}: give each key a list of values, such as "reference.mean" = [3.0, 5.0]')
    if any(value in table[:index] for index, value in enumerate(table)):
        raise InputError(f"{key}: a value occurs twice; remove one")
    return {prefix: table}


def load_sweep(source: ScenarioLike = "paper", overrides: Mapping[str, Any] | None = None) -> list[Scenario]:
    """Every point of the [sweep] grid, validated. Overriding a swept key fixes it."""
    opened, overrides = open_source(source), overrides or {}
    with prefixed(opened.label):
        own = {key: value for key, value in overrides.items() if split_key(key)[0] == "sweep"}
        data = _without_derived(opened, overrides)
        data = _changed(data, {key: value for key, value in overrides.items() if key not in own})
        axes = _axes(data.pop("sweep", {}))
        for key in overrides.keys() - own.keys():
            fixed = split_key(key)
            axes = {parts: values for parts, values in axes.items() if parts[: len(fixed)] != fixed}
        for key, value in _plain(own).items():
            inner = split_key(key)[1:]
            axes = (axes if inner else {}) | _axes(value, split_key(inner[0]) if len(inner) == 1 else inner)
        if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"sweep: {count:,} points, and the limit is {MAX_POINTS:,}; use fewer values")
        resolver, scenarios = Resolver(opened), []
        for values in itertools.product(*axes.values()):
            point = dict(zip(map(join_key, axes), values, strict=True))
            with prefixed(f"at {point_label(point)}") if point else contextlib.nullcontext():
                scenarios.append(resolver.resolve(_changed(data, point), point))
        return scenarios


def point_label(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())
