"""From a scenario's raw keys to all that a trial depends on: defaults derived, files read and demands planned."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.duty.stretches import main_series
from fastbms.errors import prefixed
from fastbms.scenario import physical
from fastbms.scenario.ambient import read_ambient
from fastbms.scenario.assumptions import assumed_settings, shadowed
from fastbms.scenario.cell_files import with_cell_files
from fastbms.scenario.cell_life import cell_life_warnings, check_ageing
from fastbms.scenario.checks import warnings_for
from fastbms.scenario.curves import read_curve
from fastbms.scenario.demand import Demand, build_demand, require_absolute
from fastbms.scenario.keys import join_key, with_values
from fastbms.scenario.scenario import DERIVED, STOPPING, WARNING, Scenario
from fastbms.scenario.series import FromSeries, Read, is_made_up, read_forecast, read_series
from fastbms.scenario.services import require_sound_keys
from fastbms.scenario.sources import Source
from fastbms.scenario.validation import validate
from fastbms.settings import AmbientFile, Frequency, Settings

_NO_BEARING_ON_SERIES = {"soc_band", "smoothing_hours", "billing_hours", "power_kw"}
_NO_BEARING_ON_SERIES |= {"reserve_kw", "recharge_kw", "reserve_minutes"}
_MOST_TRACED_STEPS = 1_000_000  # a longer trial has no traces unless it asks for them


def _demand_inputs(settings: Settings) -> str:
    groups = settings.cells if settings.commanded else [(g.size, g.energy, g.initial.soc) for g in settings.cells]
    return repr(
        (settings.reference, settings.steps, settings.horizon, settings.step_hours, settings.initial.soc, groups)
    )


def _series_inputs(settings: Settings, steps: int | None) -> str:
    reference = settings.reference
    options = reference.model_dump(
        exclude=_NO_BEARING_ON_SERIES | ({"positive"} if reference.kind != "frequency" else set())
    )
    whole_file = settings.draw_hours and not (isinstance(reference, FromSeries) and is_made_up(reference))
    return repr((options | {"draw_hours": bool(whole_file)}, None if whole_file else steps, settings.step_hours))


def _forecast_inputs(settings: Settings, arm: str) -> str:
    positive = getattr(settings.reference, "positive", None)
    return repr((settings.arms[arm].forecast, positive, _series_inputs(settings, settings.steps)))


def _ambient_inputs(settings: Settings) -> str:
    return repr((settings.ambient_c, _series_inputs(settings, settings.steps)))


def _spelled(value: float) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value).lower()


def _with_horizon(settings: Settings, horizon: int) -> Settings:
    return settings.model_copy(update={"horizon": horizon})


class Resolver:
    """Reads each file once, however many groups and points name it. A stored scenario's tables stand in for files."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._curves: dict[str, tuple[Curve, list[str]]] = {}
        self._series: dict[str, Read] = {}
        self._demands: dict[str, Demand] = {}
        self._ambients: dict[str, tuple[Floats, list[str]]] = {}
        if source.stored:
            self._remember(source.stored)

    def _remember(self, stored: Scenario) -> None:
        settings, reference = stored.settings, stored.settings.reference
        of_file = (f"{getattr(reference, 'file', '')}: ", f"{WARNING}{getattr(reference, 'file', '')}: ")
        notes = [
            note
            for note in stored.notes
            if note.startswith(of_file) or not note.startswith((DERIVED, STOPPING, WARNING, "arm "))
        ]
        for view in (stored, *stored.assumptions.values()):
            for group, curve in zip(view.settings.cells, view.curves, strict=True):
                self._curves.setdefault(repr((group.ocv, group.ocv_table)), (curve, []))
            key = _demand_inputs(_with_horizon(settings, view.settings.horizon))
            self._demands[key] = Demand(
                view.reference, view.load_kw, notes, view.command, view.price, view.midnights, view.clear
            )
        if isinstance(settings.ambient_c, AmbientFile) and stored.ambient_c is not None:
            of_ambient = [note for note in stored.notes if f"{settings.ambient_c.file}: " in note]
            self._ambients[_ambient_inputs(settings)] = stored.ambient_c, of_ambient
        if isinstance(reference, FromSeries):
            values = main_series(settings, stored.duty) if stored.load_kw is None else stored.load_kw
            if isinstance(reference, Frequency):
                values = values / reference.reserve_kw
            elif getattr(reference, "positive", "") == "discharge":
                values = -values
            own = [note for note in notes if note.startswith((reference.file, *of_file))]
            series = Read(values, own, stored.clear, stored.midnights)
            for arm, foretold in stored.forecasts.items():
                self._series[_forecast_inputs(settings, arm)] = Read(foretold, [])
            for steps in (settings.steps, None) if "steps" in stored.derived else (settings.steps,):
                self._series[_series_inputs(settings, steps)] = series

    def _curves_of(self, settings: Settings, notes: list[str]) -> tuple[Curve, ...]:
        keys = [repr((group.ocv, group.ocv_table)) for group in settings.cells]
        for index, (key, group) in enumerate(zip(keys, settings.cells, strict=True)):
            if key not in self._curves:
                with prefixed(f"cells.{index}.ocv"):
                    spell = f"cells.{index}.ocv_table.{{}}".format
                    curve, points = read_curve(group.ocv, group.ocv_table, self._source.folder, spell)
                self._curves[key] = curve, [f"{group.ocv}: {remark}" for remark in points.remarks] if points else []
            notes += self._curves[key][1]
        curves = tuple(self._curves[key][0] for key in keys)
        require_absolute(settings, curves)
        return curves

    def _series_of(self, settings: Settings, steps: int | None) -> Read | None:
        if not isinstance(settings.reference, FromSeries):
            return None
        if (key := _series_inputs(settings, steps)) not in self._series:
            series = read_series(settings.reference, steps, settings.step_hours, self._source.folder)
            self._series[key] = self._series[_series_inputs(settings, series[0].size)] = series
        return self._series[key]

    def _forecast_of(self, settings: Settings, arm: str, notes: list[str]) -> Floats:
        if (key := _forecast_inputs(settings, arm)) not in self._series:
            series, given = self._series_of(settings, settings.steps), settings.arms[arm].forecast
            assert series is not None
            place = join_key(("arms", arm, "forecast"))
            self._series[key] = read_forecast(settings, given, place, series.values.size, self._source.folder)
        notes += self._series[key].notes
        return self._series[key].values

    def _demand_of(self, settings: Settings, curves: tuple[Curve, ...]) -> Demand:
        if (key := _demand_inputs(settings)) not in self._demands:
            series = self._series_of(settings, settings.steps)
            self._demands[key] = build_demand(settings, curves, self._source.folder, series)
        return self._demands[key]

    def _ambient_of(self, settings: Settings, steps: int, notes: list[str]) -> Floats | None:
        if not isinstance(settings.ambient_c, AmbientFile):
            return None
        if (key := _ambient_inputs(settings)) not in self._ambients:
            self._ambients[key] = read_ambient(settings, settings.ambient_c, steps, self._source.folder)
        notes += self._ambients[key][1]
        return self._ambients[key][0]

    def _assumed_by(self, scenario: Scenario, arm: str, notes: list[str]) -> Scenario:
        """Every arm is given the same reference, as far ahead as its own horizon."""
        settings, assumed = scenario.settings, assumed_settings(scenario.settings, arm)
        notes += shadowed(settings, arm)
        reference, more = scenario.reference, max(assumed.horizon - settings.horizon, 0)
        if more and scenario.load_kw is None and scenario.command is None:
            reference = self._demand_of(_with_horizon(settings, assumed.horizon), scenario.curves).reference
        with prefixed(join_key(("arms", arm, "assumes"))):
            curves = self._curves_of(assumed, notes)
        reference = np.pad(reference, (0, more), mode="edge")[
            : scenario.reference.size - settings.horizon + assumed.horizon
        ]
        return replace(scenario, settings=assumed, curves=curves, reference=reference)

    def _derived(self, data: Mapping[str, Any], settings: Settings, curves: tuple[Curve, ...]) -> dict[str, Any]:
        """The values of the keys that physical defaults fill in."""
        values = physical.pack_values(settings, curves)
        if "steps" not in data and settings.draw_hours:
            values["steps"] = round(settings.draw_hours / settings.step_hours)
        elif "steps" not in data and (series := self._series_of(settings, None)):
            values["steps"] = series.values.size
        if (steps := values.get("steps", settings.steps)) > _MOST_TRACED_STEPS and "traces" not in data:
            values["traces"] = 0
        if settings.reference.kind == "arbitrage" and getattr(settings.prices, "unserved_per_kwh", None) is None:
            prices = self._series_of(settings, steps)
            assert prices is not None
            values["prices.unserved_per_kwh"] = physical.rounded(np.abs(prices.values).mean() / 1000)
        values |= physical.study_values(validate(with_values(data, values, {}), sizes=False))
        return values | physical.sensor_values(settings)

    def resolve(self, data: Mapping[str, Any], point: Mapping[str, Any]) -> Scenario:
        """Raises InputError for the first thing that is wrong."""
        data, notes = with_cell_files(data, self._source.folder)
        settings, derived = validate(data, sizes=False), {}
        require_sound_keys(settings)
        curves = self._curves_of(settings, notes)
        check_ageing(settings, curves)
        if settings.defaults == "physical" and (derived := self._derived(data, settings, curves)):
            notes.append(DERIVED + ", ".join(f"{key} = {_spelled(value)}" for key, value in derived.items()))
        settings, source = validate(with_values(data, derived, {})), self._source
        reference, load, demand_notes, command, price, midnights, clear = self._demand_of(settings, curves)
        capacity = settings.full_energy
        if command is None and (reference.min() < 0 or reference.max() > capacity * (1 + 1e-9)):
            span = f"{reference.min():.4g} to {reference.max():.4g}"
            notes.append(f"the reference runs from {span}, but the pack holds 0 to {capacity:.4g}")
        length = reference.size - settings.horizon if command is None else command.size
        scenario = Scenario(
            source.name, settings, curves, reference, load, point=point, folder=source.folder, command=command,
            derived=tuple(derived), ambient_c=self._ambient_of(settings, length, notes),
            price=price, midnights=midnights, clear=clear,
        )  # fmt: skip
        views = {name: self._assumed_by(scenario, name, notes) for name, arm in settings.arms.items() if arm.assumes}
        read = [name for name, arm in settings.arms.items() if isinstance(arm.forecast, dict)]
        forecasts = {name: self._forecast_of(settings, name, notes) for name in read}
        scenario = replace(scenario, assumptions=views, forecasts=forecasts)
        notes += demand_notes + [WARNING + each for each in (*warnings_for(scenario), *cell_life_warnings(scenario))]
        return replace(scenario, notes=tuple(dict.fromkeys(notes)))
