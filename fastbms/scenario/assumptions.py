"""What an arm assumes: the scenario as its controller and estimators see it."""

from collections.abc import Iterator

from fastbms.errors import InputError, prefixed
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.base import EFFECTS
from fastbms.scenario.keys import join_key, split_key, with_values
from fastbms.scenario.schema import PART_KEYS
from fastbms.scenario.validation import validate
from fastbms.settings import Arm, CellGroup, Settings

_POLICY_KEYS = ("horizon", "solver", "cost", "noise", "initial", "ukf", "mhe")
_PLANT_KEYS = ("count", "series", "ageing", "ageing_spread", "ageing_coefficients")
_EFFECT_OF_KEY = {key: effect for effect, keys in EFFECTS.items() for key in keys}


def _check_effect(key: str, effect: str, estimators: list[str]) -> None:
    """A user's own estimator may account for anything."""
    readers = [name for name, kind in ESTIMATORS.items() if effect in kind.accounts_for]
    if all(name in ESTIMATORS and name not in readers for name in estimators):
        named = " or ".join(f"`{name}`" for name in readers)
        raise InputError(f"{key}: only the plant reads it, and the estimator {named}, which this arm does not run")


def _check_key(key: str, estimators: list[str]) -> None:
    """Unknown keys pass, so that validation can suggest the right one."""
    head, *rest = split_key(key)
    if head in Arm.model_fields:
        raise InputError(f"{key}: this is a key of the arm itself; set it beside `assumes`")
    if head == "cells" and (len(rest) < 2 or rest[1] == "cell"):
        raise InputError(f"{key}: name one key of a group, such as cells.0.capacity_ah")
    if head == "cells" and rest[1] in _PLANT_KEYS:
        raise InputError(f"{key}: only the plant reads it, so an arm cannot assume another value")
    if head == "cells" and rest[1] in _EFFECT_OF_KEY:
        _check_effect(key, _EFFECT_OF_KEY[rest[1]], estimators)
    if head in Settings.model_fields and head not in (*_POLICY_KEYS, "cells"):
        raise InputError(
            f"{key}: it belongs to the plant, the score or the run, which all arms share. "
            f"An arm can assume {', '.join(_POLICY_KEYS)} and the model keys of cells"
        )


def _check_limits(index: int, true: CellGroup, assumed: CellGroup) -> None:
    """The plant carries whatever it is given, so a wider limit would be a gift to the arm."""
    for key, sign in (("current_min_a", -1), ("current_max_a", 1), ("bleed_a", 1)):
        if sign * getattr(assumed, key) > sign * getattr(true, key):
            raise InputError(
                f"cells.{index}.{key}: an arm may narrow the limit of {getattr(true, key):g} A, not widen it"
            )


def assumed_settings(settings: Settings, name: str) -> Settings:
    """The settings of a scenario with only this arm, in which all that it assumes is so."""
    arm = settings.arms[name]
    with prefixed(join_key(("arms", name, "assumes"))):
        for key in arm.assumes:
            _check_key(key, settings.estimators_of(arm))
        data = settings.model_dump(exclude_none=True, exclude={"arms": True, "cells": {"__all__": set(PART_KEYS)}})
        data["arms"] = {name: arm.model_dump(exclude={"assumes"})}
        if "noise.voltage_variance" in arm.assumes:  # then that is all the noise that the arm allows for
            data["noise"].pop("lasting_error_as_noise", None)
        assumed = validate(with_values(data, arm.assumes, {}))
        for index, groups in enumerate(zip(settings.cells, assumed.cells, strict=True)):
            _check_limits(index, *groups)
    return assumed


def shadowed(settings: Settings, name: str) -> Iterator[str]:
    """Notes on assumed values that a group's own value hides."""
    assumed = assumed_settings(settings, name)
    for table in ("initial", "noise"):
        for key, value in getattr(assumed, table):
            for index, (before, after) in enumerate(zip(settings.cells, assumed.cells, strict=True)):
                own = getattr(getattr(before, table), key, None)
                if own is not None and own == getattr(getattr(after, table), key):
                    if value != getattr(getattr(settings, table), key):
                        yield (
                            f"arm {name!r} assumes {table}.{key}, but cell group {index} keeps its own value; "
                            f"to change that too, assume cells.{index}.{table}.{key}"
                        )
