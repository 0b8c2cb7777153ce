"""Turns raw scenario data into settings, or into a message that names the key and the fix."""

import difflib
import json
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from fastbms.errors import InputError
from fastbms.scenario import schema
from fastbms.scenario.keys import join_key
from fastbms.settings import MAX_CELLS, AmbientFile, Reference, Settings

MAX_PLAN_VARIABLES = 200_000
MAX_FULL_COVARIANCE_CELLS = 300
MAX_CONSTRAINED_VARIABLES = 1000
MAX_DENSE_VARIABLES = 3000
MAX_TRACE_VALUES = 1_000_000_000
FREQUENCY_STEP_S = 10  # unless the scenario gives its own

REFERENCES: dict[str, type[BaseModel]] = {
    typing.get_args(model.model_fields["kind"].annotation)[0]: model
    for model in typing.get_args(typing.get_args(Reference)[0])
}
_EXPECTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in brackets",
    "dict_type": "a table",
    "model_type": "a table",
    "model_attributes_type": "a table",
}


def suggestion(name: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(name.lower(), known, n=1)
    return (f"did you mean {close[0]}? " if close else "") + f"Choose from: {', '.join(known)}"


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)


def _keys_beside(location: tuple[Any, ...]) -> list[str]:
    if location[0] == "reference" and len(location) > 2:
        return list(REFERENCES[location[1]].model_fields)
    if location[0] == "ambient_c" and len(location) > 2:
        return list(AmbientFile.model_fields)
    model: type[BaseModel] = schema.Settings
    named = (
        location[:1] + location[2:] if location[0] in ("arms", "cells", "faults") and len(location) > 2 else location
    )
    for part in named[:-1]:
        model = _model_in(model.model_fields[part].annotation) or model
    return list(model.model_fields)


def _homes(key: str) -> Iterator[str]:
    """Where a misplaced key belongs."""
    for name, field in schema.Settings.model_fields.items():
        model = _model_in(field.annotation)
        if name == key:
            yield f"{key}, above the first table"
        elif model and key in model.model_fields:
            yield name + {"cells": ".0.", "faults": ".0.", "arms": ".NAME."}.get(name, ".") + key


def _explain(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, in terms of scenario keys."""
    location, kind, given = error["loc"], error["type"], error["input"]
    key = join_key(
        location[:1] + location[2:]
        if location[0] in ("reference", "ambient_c")
        else tuple(part for part in location if part != "[key]")
    )
    if kind == "extra_forbidden":
        home = next(_homes(str(location[-1])), None)
        if home and location[0] == "arms":
            home += f"; for this arm alone, put it in {join_key((*location[:2], 'assumes'))}"
        return f"{key}: unknown key; " + (
            f"it belongs at {home}" if home else suggestion(str(location[-1]), _keys_beside(location))
        )
    if kind == "missing":
        return f"{key}: missing; add " + ("a [[cells]] table" if key == "cells" else "it")
    if kind.startswith("union_tag"):
        return f"reference.kind: {given.get('kind', 'missing')!r}; " + suggestion(str(given.get("kind")), REFERENCES)
    if kind == "list_type" and key in ("cells", "faults"):
        return f"{key}: write each {'group' if key == 'cells' else 'one'} as [[{key}]], with double brackets"
    need = f"must be {_EXPECTED[kind]}" if kind in _EXPECTED else error["msg"].removeprefix("Value error, ")
    need = need.replace("Input should", "must").replace("0.000000000001", "1e-12").replace("1000000000000", "1e12")
    return f"{key}: {need}" + ("" if isinstance(given, dict) else f" (got {json.dumps(given, default=str)[:60]})")


def _size_problems(settings: Settings) -> Iterator[str]:
    """Limits that involve several keys."""
    cells, arms = settings.cell_count, settings.arms.values()
    variables, joint = (
        settings.string_count * settings.horizon,
        settings.ukf.form == "joint" or settings.initial.correlation > 0,
    )
    if settings.warm_up_steps >= settings.steps:
        yield f"warm_up_steps: it leaves none of the {settings.steps:,} steps to score; lower it"
    if cells > MAX_CELLS:
        yield f"cells: {cells:,} in all, and the limit is {MAX_CELLS:,}; lower count or series"
    if variables > MAX_PLAN_VARIABLES:
        yield f"horizon: cells x horizon is {variables:,}, and the limit is {MAX_PLAN_VARIABLES:,}; lower one"
    if cells > MAX_FULL_COVARIANCE_CELLS:
        limit = f"a full covariance is limited to {MAX_FULL_COVARIANCE_CELLS} cells"
        if settings.initial.correlation > 0:
            yield f"initial.correlation: {limit}; set it to 0"
        elif joint and any("ukf" in settings.estimators_of(arm) for arm in arms):
            yield f'ukf.form: {limit}; set it to "per-cell", or leave ukf out of estimators'
    if settings.ukf.kappa is not None and settings.ukf.kappa <= -(cells if joint else 1):
        yield f"ukf.kappa: must be above {-(cells if joint else 1)}, minus the filter's dimension"
    if variables > MAX_DENSE_VARIABLES and settings.solver not in ("auto", "proxqp"):
        yield f'solver: {settings.solver} is limited to {MAX_DENSE_VARIABLES:,} cells x horizon; use "auto"'
    for name, arm in settings.arms.items():
        key = join_key(("arms", name))
        if arm.covariance_constraint and arm.controller != "dual":
            yield f'{key}.covariance_constraint: only controller = "dual" has it; remove it'
        if arm.period_hours and arm.controller in ("linear", "dual", "nonlinear", "belief", "calibrating"):
            yield f'{key}.period_hours: only controller = "rota" has it; remove it'
        if arm.covariance_constraint and cells * settings.horizon > MAX_CONSTRAINED_VARIABLES:
            yield f"{key}.covariance_constraint: limited to {MAX_CONSTRAINED_VARIABLES:,} cells x horizon; lower one"
    per_trace = settings.steps * sum(map(settings.traced_values, arms))
    if min(settings.traces, settings.trials) * per_trace > MAX_TRACE_VALUES:
        most = MAX_TRACE_VALUES // per_trace
        yield f"traces: they would pass the limit of {MAX_TRACE_VALUES:,} values; set it to {most} or less"


def validate(data: Mapping[str, Any], sizes: bool = True) -> Settings:
    """Without `sizes`, only key by key, since defaults that are still to be derived could change the rest."""
    if "step_s" in data and "step_hours" in data:
        raise InputError("step_s and step_hours say the same thing; give only one")
    try:
        settings: Settings = schema.Settings.model_validate(data)
        if settings.step_s:
            settings = settings.model_copy(update={"step_hours": settings.step_s / 3600, "step_s": None})
        if settings.reference.kind == "frequency" and not {"step_s", "step_hours"} & data.keys():
            settings = settings.model_copy(update={"step_hours": FREQUENCY_STEP_S / 3600})
        if settings.commanded and "defaults" not in data:
            settings = settings.model_copy(update={"defaults": "physical"})
        problems = list(_size_problems(settings)) if sizes else []
    except ValidationError as error:
        problems = [_explain(each) for each in error.errors()]
    if problems:
        raise InputError("\n  ".join(problems[:6]) + (f"\n  and {len(problems) - 6} more" if len(problems) > 6 else ""))
    return settings
