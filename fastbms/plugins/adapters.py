"""Runs a user's own controller or estimator in the closed loop, and checks what it returns."""

import copy
import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.duty.forecast import Forecast
from fastbms.errors import InputError
from fastbms.estimators.base import EFFECTS, BatchEstimator, EstimatorKind
from fastbms.plugins.c_estimator import CEstimator
from fastbms.plugins.c_library import Firmware
from fastbms.plugins.options import parameters, taken_by
from fastbms.protocols import Controller, EstimatorFactory, Model, Plugins
from fastbms.settings import ROOM_C
from fastbms.signals import Readings, step_seconds
from fastbms.stopwatch import Stopwatch


def _frozen(values: Floats) -> Floats:
    values = values.copy()
    values.flags.writeable = False
    return values


def model_of(pack: Pack, reference: Floats) -> Model:
    """The pack as users' code is given it."""
    settings = pack.settings
    return Model(
        soc_per_amp=_frozen(pack.cells.gain),
        energy=_frozen(pack.cells.energy),
        current_min_a=_frozen(pack.current_min),
        current_max_a=_frozen(pack.current_max),
        soc_min=_frozen(pack.soc_min),
        soc_max=_frozen(pack.soc_max),
        initial_soc=_frozen(pack.initial_soc),
        initial_variance=_frozen(pack.initial_variance),
        process_variance=_frozen(pack.cells.process_variance),
        voltage_variance=_frozen(pack.cells.voltage_variance),
        reference=_frozen(reference),
        horizon=settings.horizon,
        step_hours=settings.step_hours,
        tracking_weight=settings.cost.tracking,
        current_weight=settings.cost.current,
        balance_weight=settings.cost.balance,
        string_of_cell=pack.string_of_cell.copy(),
        _curves=pack.curve_of_cell,
    )


def built(name: str, factory: Any, model: Model, trials: int, options: Mapping[str, Any], method: str) -> Any:
    """A user's class, with its own copy of the options that it takes."""
    own = factory(model, trials, **copy.deepcopy(taken_by(factory, options)))
    if not callable(getattr(own, method, None)):
        raise InputError(f"your {name!r} has no method {method}, which the arm needs of it")
    return own


def _own_copy(values: Floats) -> Floats:
    return values.T.copy()


def _checked(returned: Any, given: list[Floats], what: str, step: int) -> Floats:
    """As [cells, trials]. Trials that had already failed may stay NaN."""
    shape = given[0].shape[::-1]
    try:
        values = np.asarray(returned, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.shape != shape:
        found = f"shape {values.shape}" if values.ndim else f"a {type(returned).__name__}"
        raise InputError(
            f"{what} at step {step} came as {found}; it must be an array of shape {shape}: (trials, cells)"
        )
    bad = ~np.isfinite(values) & np.isfinite(np.sum(given, axis=(0, 1)))[:, None]
    if bad.any():
        lane, cell = np.argwhere(bad)[0]
        found = "NaN" if np.isnan(values[lane, cell]) else "infinite"
        raise InputError(f"{what} at step {step} is {found} for cell {cell}; it must be finite")
    return values.T


class UserController:
    """Gives it copies, and clips and counts currents past the limits."""

    def __init__(self, name: str, controller: Controller, model: Model, trials: int, clock: Stopwatch) -> None:
        self._name, self._controller, self._model, self._clock = name, controller, model, clock
        self._first = np.unique(model.string_of_cell, return_index=True)[1]
        self.events: dict[str, Integers] = {"currents_clipped": np.zeros(trials, np.int64)}
        self.takes_targets = "targets" in parameters(controller.control)

    def control(self, forecast: Forecast, belief: BatchEstimator) -> Floats:
        step, more = forecast.step, {}
        if self.takes_targets:
            more["targets"] = _own_copy(forecast.targets[:, : forecast.start.size])
        returned = self._controller.control(step, _own_copy(belief.mean), _own_copy(belief.variance), **more)
        wanted = _checked(returned, [belief.mean, belief.variance], f"the current from controller {self._name!r}", step)
        current = np.ascontiguousarray(
            np.clip(wanted, self._model.current_min_a[:, None], self._model.current_max_a[:, None])
        )
        self.events["currents_clipped"] += (np.abs(current - wanted) > 1e-9).sum(axis=0)
        by_string = current[self._first]
        if (np.abs(current - by_string[self._model.string_of_cell]) > 1e-9).any():
            raise InputError(
                f"controller {self._name!r} at step {step} gives the cells of one string different currents; "
                "model.string_of_cell says which must share one"
            )
        self._clock.lap(f"controller {self._name}")
        return by_string


class UserEstimator(BatchEstimator):
    """Gives it copies, and clips its mean to [0, 1] as the built-in ones do. That is counted."""

    def __init__(
        self,
        name: str,
        factory: EstimatorFactory,
        options: Mapping[str, Any],
        reference: Floats,
        pack: Pack,
        trials: int,
    ) -> None:
        super().__init__(pack, trials)
        self._name, self._step, self._clipped = name, 0, self.counter("estimates_clipped")
        self.model = model_of(pack, reference)
        self.own = built(name, factory, self.model, trials, options, "update")
        self.terminal = reads_terminals(name, factory, self.own)
        named = parameters(self.own.update)
        self.takes_any_step, self._takes_temperature = "step_s" in named, "temperature_c" in named

    def observe(self, readings: Readings, current: Floats, ocv: Floats) -> None:
        more: dict[str, Any] = {}
        if self.takes_any_step:
            more["step_s"] = step_seconds(readings, self.model.step_hours)
        if self._takes_temperature:
            given = readings.temperature
            more["temperature_c"] = np.full(current.shape[::-1], ROOM_C) if given is None else _own_copy(given)
        taken = (readings.current, readings.voltage) if self.terminal else (current, ocv)
        returned = self.own.update(*map(_own_copy, taken), **more)
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise InputError(f"estimator {self._name!r} returned a {type(returned).__name__}; return (mean, variance)")
        mean, variance = (
            _checked(values, [current], f"the {part} from estimator {self._name!r}", self._step)
            for part, values in zip(("mean", "variance"), returned, strict=True)
        )
        if (variance < 0).any():
            raise InputError(f"the variance from estimator {self._name!r} at step {self._step} is negative")
        if not self._step and (usual := np.median(mean)) > 2:
            raise InputError(f"estimator {self._name!r} gives an SOC of {usual:g}; it must be a fraction from 0 to 1")
        self._clipped += ((mean < 0) | (mean > 1)).sum(axis=0)
        self.mean[:], self.variance[:] = np.clip(mean, 0, 1), variance
        self._step += 1


def declared(factory: Any, attribute: str) -> Any:
    """An attribute of a user's class, also through functools.partial. None if it has none."""
    while isinstance(factory, functools.partial) and not hasattr(factory, attribute):
        factory = factory.func
    return getattr(factory, attribute, None)


def reads_terminals(name: str, *holders: Any) -> bool:
    """By the attribute `readings` of a class or its instance. One that is not text is the user's own data."""
    for readings in (declared(each, "readings") for each in holders):
        if isinstance(readings, str):
            if readings not in ("terminal", "ocv"):
                raise InputError(f'estimator {name!r}: readings is {readings!r}; it must be "terminal" or "ocv"')
            return readings == "terminal"
    return False


def accounted_for(name: str, factory: EstimatorFactory) -> frozenset[str]:
    effects = declared(factory, "accounts_for") or ()
    effects = [effects] if isinstance(effects, str) else effects
    if not isinstance(effects, Collection) or not all(isinstance(each, str) and each in EFFECTS for each in effects):
        raise InputError(f"estimator {name!r}: accounts_for is {effects!r}; list any of {', '.join(EFFECTS)}")
    return frozenset(effects)


def own_kinds(plugins: Plugins, reference: Floats, options: Mapping[str, Any]) -> dict[str, EstimatorKind]:
    """The user's estimators, as the built-in ones are listed."""
    return {
        name: EstimatorKind(functools.partial(CEstimator, factory, options))
        if isinstance(factory, Firmware)
        else EstimatorKind(
            functools.partial(UserEstimator, name, factory, options, reference), accounted_for(name, factory)
        )
        for name, factory in plugins.estimators.items()
    }
