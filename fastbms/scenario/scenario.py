"""A scenario with its files read: all that a trial depends on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curves import Curve
from fastbms.mixture import Mixture
from fastbms.parts import Duty
from fastbms.records import path_name
from fastbms.scenario import schema
from fastbms.scenario.assumptions import assumed_settings
from fastbms.settings import AmbientFile, Settings

# Notes that start with these are shown before a run.
DERIVED, WARNING = "derived: ", "warning: "
STOPPING = "stopping: "  # starts the note of a run whose own trials decided how many it has
_OF_SERVICES = ("price", "midnights", "clear")


@dataclass(frozen=True, eq=False)
class Scenario:
    """Made by `load_scenario`."""

    name: str
    settings: Settings
    curves: tuple[Curve, ...]  # one per cell group
    reference: Floats  # r[1..steps + horizon]
    load_kw: Floats | None = None  # per step, where the reference comes from a load profile
    notes: tuple[str, ...] = ()  # what the user should know about how the input was read
    point: Mapping[str, Any] = field(default_factory=dict)  # its place in a sweep
    folder: Path = Path()  # where its file names start from
    assumptions: Mapping[str, "Scenario"] = field(default_factory=dict)  # by arm, for those that have any
    command: Floats | None = None  # per step: the pack's A or kW, or under peak shaving the kW left below the peak
    derived: tuple[str, ...] = ()  # the keys that physical defaults filled in
    ambient_c: Floats | None = None  # per step, where it comes from a file. It repeats
    price: Floats | None = None  # these three as a `Duty` has them
    midnights: Integers | None = None
    clear: Integers | None = None
    forecasts: Mapping[str, Floats] = field(default_factory=dict)  # by arm, for those that read one from a file
    mixture: Mixture | None = None  # the noise of its trials, where a study has chosen them
    origin: "Scenario | None" = None  # the same but for its trials, from which its arms are prepared

    def to_dict(self) -> dict[str, Any]:
        """Every key with its value, as `load_scenario` takes them."""
        return self.settings.model_dump(mode="json", exclude_none=True)

    @property
    def duty(self) -> Duty:
        return Duty(
            self.reference, self.load_kw, self.command, price=self.price, midnights=self.midnights, clear=self.clear
        )

    @property
    def lowest_peak_kw(self) -> float | None:
        """The best that peak shaving can do, where that is the same for all trials."""
        if self.command is None or self.load_kw is None or not self.settings.has_reference:
            return None
        return float(self.command[0] + self.load_kw[0])

    def with_trials(self, trials: int, mixture: Mixture | None = None) -> "Scenario":
        settings = self.settings.model_copy(update={"trials": trials})
        return replace(self, settings=settings, mixture=mixture, origin=self.origin or self)

    def mixture_of(self, start: int, stop: int) -> Mixture | None:
        return self.mixture and self.mixture.part(start, stop)

    def assumed_by(self, arm: str) -> "Scenario":
        """What this arm's policy is built from. The reference would tell the future, so not every arm gets it."""
        view = self.assumptions.get(arm, self)
        if self.settings.arms[arm].forecast == "perfect":
            return view
        return replace(view, reference=np.broadcast_to(view.settings.initial_energy, view.reference.shape))

    def tables(self) -> dict[str, Floats]:
        """The curves and the demand, named by their path in a result file. An arm adds those that differ for it."""
        series = {"reference": self.reference, "load_kw": self.load_kw, "command": self.command}
        series |= {"ambient_c": self.ambient_c}
        own = {name: values for name, values in series.items() if values is not None}
        own |= {name: getattr(self, name) for name in _OF_SERVICES if getattr(self, name) is not None}
        own |= {f"forecasts/{path_name(arm)}": values for arm, values in self.forecasts.items()}
        for group, curve in enumerate(self.curves):
            own |= {f"ocv/{group}/knots": curve.knots, f"ocv/{group}/coefficients": curve.coefficients}
        tables = {f"inputs/{name}": values for name, values in own.items()}
        for arm, assumed in self.assumptions.items():
            for path, values in assumed.tables().items():
                if not np.array_equal(values, tables[path]):
                    tables[_arm_path(arm, path)] = values
        return tables | (self.mixture.tables() if self.mixture else {})

    def texts(self) -> dict[str, str]:
        """The rest, named as the root attributes of a result file."""
        parts = {"scenario": self.to_dict(), "notes": self.notes, "point": dict(self.point), "derived": self.derived}
        return {"name": self.name} | {name: json.dumps(part, default=str) for name, part in parts.items()}

    @classmethod
    def restore(cls, texts: Mapping[str, str], tables: Mapping[str, Floats]) -> "Scenario":
        """The inverse of `texts` and `tables`. Raises ValueError or KeyError if they do not fit together."""
        settings = schema.Settings.model_validate(json.loads(texts["scenario"]))
        assumptions = {
            name: _from_tables(
                texts["name"],
                assumed_settings(settings, name),
                {path: tables.get(_arm_path(name, path), values) for path, values in tables.items()},
            )
            for name, arm in settings.arms.items()
            if arm.assumes
        }
        notes, point = tuple(json.loads(texts["notes"])), json.loads(texts["point"])
        scenario, derived = _from_tables(texts["name"], settings, tables), tuple(json.loads(texts["derived"]))
        ambient = tables["inputs/ambient_c"] if isinstance(settings.ambient_c, AmbientFile) else None
        forecasts = {
            name: tables[f"inputs/forecasts/{path_name(name)}"]
            for name, arm in settings.arms.items()
            if isinstance(arm.forecast, dict)
        }
        scenario = replace(scenario, ambient_c=ambient, forecasts=forecasts, mixture=Mixture.stored_in(tables))
        return replace(scenario, notes=notes, point=point, assumptions=assumptions, derived=derived)


def _arm_path(arm: str, path: str) -> str:
    return f"inputs/arms/{path_name(arm)}/{path.removeprefix('inputs/')}"


def _from_tables(name: str, settings: Settings, tables: Mapping[str, Floats]) -> Scenario:
    distinct: dict[bytes, Curve] = {}
    curves = []
    for group in range(len(settings.cells)):
        knots, terms = (np.array(tables[f"inputs/ocv/{group}/{part}"], float) for part in ("knots", "coefficients"))
        if terms.ndim != 2 or knots.shape != (len(terms) + 1,):
            raise ValueError(f"the curve of cell group {group} is malformed")
        curves.append(distinct.setdefault(knots.tobytes() + terms.tobytes(), Curve(knots, terms)))
    reference = np.array(tables["inputs/reference"], float)
    spare = reference.size - settings.steps - settings.horizon
    if reference.ndim != 1 or spare < 0 or (spare and not settings.draw_hours):
        raise ValueError("the reference does not cover the steps")
    command = tables["inputs/command"] if settings.commanded else None
    more: dict[str, Any] = {each: tables.get(f"inputs/{each}") for each in _OF_SERVICES}
    return Scenario(name, settings, tuple(curves), reference, tables.get("inputs/load_kw"), command=command, **more)
