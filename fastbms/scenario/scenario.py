"""A scenario with its files read: all that a trial depends on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.settings import Settings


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

    def to_dict(self) -> dict[str, Any]:
        """Every key with its value, as `load_scenario` takes them."""
        return self.settings.model_dump(mode="json", exclude_none=True)

    def tables(self) -> dict[str, Floats]:
        """The curves and the demand, named by their path in a result file."""
        tables = {"inputs/reference": self.reference}
        if self.load_kw is not None:
            tables["inputs/load_kw"] = self.load_kw
        for group, curve in enumerate(self.curves):
            tables[f"inputs/ocv/{group}/knots"] = curve.knots
            tables[f"inputs/ocv/{group}/coefficients"] = curve.coefficients
        return tables

    def texts(self) -> dict[str, str]:
        """The rest, named as the root attributes of a result file."""
        parts = {"scenario": self.to_dict(), "notes": self.notes, "point": dict(self.point)}
        return {"name": self.name} | {name: json.dumps(part, default=str) for name, part in parts.items()}

    @classmethod
    def restore(cls, texts: Mapping[str, str], tables: Mapping[str, Floats]) -> "Scenario":
        """The inverse of `texts` and `tables`. Raises ValueError or KeyError if they do not fit together."""
        settings = Settings.model_validate(json.loads(texts["scenario"]))
        distinct: dict[bytes, Curve] = {}
        curves = []
        for group in range(len(settings.cells)):
            knots, terms = (np.array(tables[f"inputs/ocv/{group}/{part}"], float) for part in ("knots", "coefficients"))
            if terms.ndim != 2 or knots.shape != (len(terms) + 1,):
                raise ValueError(f"the curve of cell group {group} is malformed")
            curves.append(distinct.setdefault(knots.tobytes() + terms.tobytes(), Curve(knots, terms)))
        reference = np.array(tables["inputs/reference"], float)
        if reference.shape != (settings.steps + settings.horizon,):
            raise ValueError("the reference does not cover the steps")
        notes, point = tuple(json.loads(texts["notes"])), json.loads(texts["point"])
        return cls(texts["name"], settings, tuple(curves), reference, tables.get("inputs/load_kw"), notes, point)
