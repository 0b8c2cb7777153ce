"""Validates a scenario or each point of its sweep, and reads the files they name."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastbms.battery.curves import Curve
from fastbms.errors import InputError, prefixed
from fastbms.scenario.assumptions import assumed_settings, shadowed
from fastbms.scenario.curves import read_curve
from fastbms.scenario.demand import Demand, build_demand
from fastbms.scenario.keys import join_key, split_key, with_values
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.sources import ScenarioLike, Source, open_source
from fastbms.scenario.validation import REFERENCES, validate
from fastbms.settings import Settings

MAX_POINTS = 10_000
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


def _changed(data: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    changed = with_values(_plain(data), _plain(values), _DEFAULT_TABLES)
    before, after = data.get("reference"), changed.get("reference")
    kind = values.get("reference.kind")
    if isinstance(kind, str) and kind in REFERENCES and isinstance(before, Mapping) and isinstance(after, dict):
        for key in before.keys() - REFERENCES[kind].model_fields.keys():  # the old kind's keys go with it
            if f"reference.{key}" not in values:
                after.pop(key, None)
    return changed


def _demand_inputs(settings: Settings) -> str:
    groups = [(group.count, group.energy, group.initial.soc) for group in settings.cells]
    return repr(
        (settings.reference, settings.steps, settings.horizon, settings.step_hours, settings.initial.soc, groups)
    )


def _with_horizon(settings: Settings, horizon: int) -> Settings:
    return settings.model_copy(update={"horizon": horizon})


class _Resolver:
    """Reads each file once, however many groups and points name it."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._curves: dict[str, tuple[Curve, list[str]]] = {}
        self._demands: dict[str, Demand] = {}
        if stored := source.stored:
            for view in (stored, *stored.assumptions.values()):
                for group, curve in zip(view.settings.cells, view.curves, strict=True):
                    self._curves.setdefault(repr((group.ocv, group.ocv_table)), (curve, []))
                key = _demand_inputs(_with_horizon(stored.settings, view.settings.horizon))
                self._demands[key] = Demand(view.reference, view.load_kw, list(stored.notes))

    def _curves_of(self, settings: Settings, notes: list[str]) -> tuple[Curve, ...]:
        keys = [repr((group.ocv, group.ocv_table)) for group in settings.cells]
        for index, (key, group) in enumerate(zip(keys, settings.cells, strict=True)):
            if key not in self._curves:
                with prefixed(f"cells.{index}.ocv"):
                    spell = f"cells.{index}.ocv_table.{{}}".format
                    curve, points = read_curve(group.ocv, group.ocv_table, self._source.folder, spell)
                self._curves[key] = curve, [f"{group.ocv}: {remark}" for remark in points.remarks] if points else []
            notes += self._curves[key][1]
        return tuple(self._curves[key][0] for key in keys)

    def _demand_of(self, settings: Settings) -> Demand:
        if (key := _demand_inputs(settings)) not in self._demands:
            self._demands[key] = build_demand(settings, self._source.folder)
        return self._demands[key]

    def _assumed_by(self, settings: Settings, arm: str, notes: list[str]) -> Scenario:
        """Every arm is given the same reference, as far ahead as its own horizon."""
        assumed, demand = assumed_settings(settings, arm), self._demand_of(settings)
        notes += shadowed(settings, arm)
        if assumed.horizon > settings.horizon:
            demand = self._demand_of(_with_horizon(settings, assumed.horizon))
        with prefixed(join_key(("arms", arm, "assumes"))):
            curves = self._curves_of(assumed, notes)
        reference = demand.reference[: assumed.steps + assumed.horizon]
        return Scenario(self._source.name, assumed, curves, reference, demand.load_kw)

    def resolve(self, data: Mapping[str, Any], point: Mapping[str, Any]) -> Scenario:
        """Validate the keys, and read the files that they name."""
        settings, notes = validate(data), list[str]()
        curves = self._curves_of(settings, notes)
        reference, load, demand_notes = self._demand_of(settings)
        capacity = settings.full_energy
        if reference.min() < 0 or reference.max() > capacity * (1 + 1e-9):
            span = f"{reference.min():.4g} to {reference.max():.4g}"
            notes.append(f"the reference runs from {span}, but the pack holds 0 to {capacity:.4g}")
        views = {name: self._assumed_by(settings, name, notes) for name, arm in settings.arms.items() if arm.assumes}
        unique_notes, source = tuple(dict.fromkeys(notes + demand_notes)), self._source
        return Scenario(source.name, settings, curves, reference, load, unique_notes, point, source.folder, views)


def load_scenario(source: ScenarioLike = "paper", overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A validated scenario from a built-in name, a TOML file, a result file, a mapping or another scenario.

    `overrides` maps dotted keys to values, as `--set` does. Any [sweep] table is ignored.
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    opened = open_source(source)
    with prefixed(opened.label):
        data = _changed(opened.data, overrides or {})
        data.pop("sweep", None)
        return _Resolver(opened).resolve(data, {})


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
        data = _changed(opened.data, {key: value for key, value in overrides.items() if key not in own})
        axes = _axes(data.pop("sweep", {}))
        for key in overrides.keys() - own.keys():
            fixed = split_key(key)
            axes = {parts: values for parts, values in axes.items() if parts[: len(fixed)] != fixed}
        for key, value in _plain(own).items():
            inner = split_key(key)[1:]
            axes = (axes if inner else {}) | _axes(value, split_key(inner[0]) if len(inner) == 1 else inner)
        if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"sweep: {count:,} points, and the limit is {MAX_POINTS:,}; use fewer values")
        resolver, scenarios = _Resolver(opened), []
        for values in itertools.product(*axes.values()):
            point = dict(zip(map(join_key, axes), values, strict=True))
            with prefixed(f"at {point_label(point)}") if point else contextlib.nullcontext():
                scenarios.append(resolver.resolve(_changed(data, point), point))
        return scenarios


def point_label(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())
