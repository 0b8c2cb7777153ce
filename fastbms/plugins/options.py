"""Shares out an arm's `options`: each of its classes gets those that its constructor names."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from fastbms.errors import InputError
from fastbms.estimators.base import EstimatorKind
from fastbms.plugins.c_library import Firmware
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.validation import suggestion
from fastbms.settings import Arm

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_PAST_FULL = 0.2  # of the curve's span: how far a charging cell without a limit may read above it
_PAST_LIMIT_V = 0.01  # by which a sensor's errors may take a reading past a limit


def parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    """None, where Python cannot tell."""
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def keywords(factory: Any) -> dict[str, inspect.Parameter]:
    """Those that it names after the model and the trials."""
    listed = list(parameters(factory).values())
    first = [each.name for each in listed if each.kind <= each.POSITIONAL_OR_KEYWORD][:2]
    return {each.name: each for each in listed if each.kind in _BY_NAME and each.name not in first}


def taken_by(factory: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    takes_all = any(each.kind == each.VAR_KEYWORD for each in parameters(factory).values())
    return {name: value for name, value in options.items() if takes_all or name in keywords(factory)}


def taken_by_built_in(kind: EstimatorKind, options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in kind.options.model_fields}


def check_options(
    key: str, options: Mapping[str, Any], built_in: Mapping[str, EstimatorKind], own: list[tuple[str, Any]]
) -> None:
    """Each option must have a taker, and each class all that it needs. `key` says where the options stand."""
    known, taken = list[str](), set[str]()
    for kind in built_in.values():
        known += kind.options.model_fields
        taken |= set(given := taken_by_built_in(kind, options))
        try:
            kind.options(**given)
        except ValidationError as error:
            problem = error.errors()[0]
            need = problem["msg"].replace("Input should", "must").replace("0.000000000001", "1e-12")
            raise InputError(f"{key}.{problem['loc'][0]}: {need} (got {problem['input']!r})") from None
    for name, factory in own:
        known += keywords(factory)
        taken |= set(taken_by(factory, options))
        for option, parameter in keywords(factory).items():
            if parameter.default is parameter.empty and option not in options:
                raise InputError(f"{key}.{option}: missing, and {name!r} has no default for it; add it")
    for option in options:
        if option not in taken:
            advice = suggestion(option, known) if known else "they take no options"
            raise InputError(f"{key}.{option}: neither the controller nor an estimator takes it; {advice}")


def full_voltage_warnings(key: str, full_v: float, assumed: Scenario) -> Iterator[str]:
    """Of a threshold that the cells never reach, or pass while they are half empty."""
    for at, (group, curve) in enumerate(zip(assumed.settings.cells, assumed.curves, strict=True)):
        empty, half, top = curve(np.array([0.0, 0.5, 1.0]))
        if full_v > (most := group.voltage_max_v or top + _PAST_FULL * (top - empty)) + _PAST_LIMIT_V:
            yield f"{key} is {full_v:g} V, but a cell of cells.{at} stops by {most:.3g} V, and is never set to full"
        elif full_v < half:
            yield f"{key} is {full_v:g} V, so a cell of cells.{at} is set to full when half empty, at {half:.3g} V"


def named_by_others(plugins: Plugins, kinds: Mapping[str, EstimatorKind], estimators: list[str], arm: Arm) -> set[str]:
    """The options that an arm's classes take, apart from its C."""
    own = [plugins.controllers.get(arm.controller), *map(plugins.estimators.get, estimators)]
    taken = [taken_by(each, arm.options) for each in own if each and not isinstance(each, Firmware)]
    return set().union(*taken, *(taken_by_built_in(kinds[name], arm.options) for name in estimators))
