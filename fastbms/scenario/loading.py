"""Validates a scenario or each point of its sweep, and reads the files they name."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fastbms.battery.chemistries import CHEMISTRIES, built_in_curve
from fastbms.battery.curves import Curve
from fastbms.errors import InputError
from fastbms.scenario.demand import Demand, build_demand, user_path
from fastbms.scenario.keys import join_key, split_key, with_values
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.sources import ScenarioLike, Source, open_source
from fastbms.scenario.validation import REFERENCES, validate
from fastbms.settings import CellGroup, OcvOptions, Settings

MAX_POINTS = 10_000
_DEFAULT_TABLES = {"arms": {name: arm.model_dump() for name, arm in Settings.model_fields["arms"].default.items()}}


@contextlib.contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}: {error}") from None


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


class _Resolver:
    """Reads each file once, however many groups and points name it."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._curves: dict[str, tuple[Curve, list[str]]] = {}
        self._demands: dict[str, Demand] = {}
        if stored := source.stored:
            for group, curve in zip(stored.settings.cells, stored.curves, strict=True):
                self._curves[repr((group.ocv, group.ocv_table))] = curve, []
            self._demands[_demand_inputs(stored.settings)] = Demand(
                stored.reference, stored.load_kw, list(stored.notes)
            )

    def _read_curve(self, index: int, group: CellGroup) -> tuple[Curve, list[str]]:
        if isinstance(group.ocv, list):
            return Curve.from_polynomial(group.ocv), []
        if group.ocv in CHEMISTRIES:
            return built_in_curve(group.ocv), []
        from fastbms.battery.fitting import fit_curve
        from fastbms.tables.ocv_points import read_ocv_points
        from fastbms.tables.table import option_names

        path = user_path(group.ocv, self._source.folder)
        with (
            prefixed(f"cells.{index}.ocv"),
            option_names(OcvOptions.model_fields, f"cells.{index}.ocv_table.{{}}".format),
        ):
            if not path.suffix and not path.exists():
                raise InputError(f"{group.ocv!r} is neither a file nor a built-in curve ({', '.join(CHEMISTRIES)})")
            points = read_ocv_points(path, group.ocv_table)
        return fit_curve(points.soc, points.voltage), [f"{group.ocv}: {remark}" for remark in points.remarks]

    def resolve(self, data: Mapping[str, Any], point: Mapping[str, Any]) -> Scenario:
        settings, folder = validate(data), self._source.folder
        curves, notes = [], []
        for index, group in enumerate(settings.cells):
            key = repr((group.ocv, group.ocv_table))
            if key not in self._curves:
                self._curves[key] = self._read_curve(index, group)
            curves.append(self._curves[key][0])
            notes += self._curves[key][1]
        if (key := _demand_inputs(settings)) not in self._demands:
            self._demands[key] = build_demand(settings, folder)
        reference, load, demand_notes = self._demands[key]
        capacity = settings.full_energy
        if reference.min() < 0 or reference.max() > capacity * (1 + 1e-9):
            span = f"{reference.min():.4g} to {reference.max():.4g}"
            notes.append(f"the reference runs from {span}, but the pack holds 0 to {capacity:.4g}")
        unique_notes = tuple(dict.fromkeys(notes + demand_notes))
        return Scenario(self._source.name, settings, tuple(curves), reference, load, unique_notes, point, folder)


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
