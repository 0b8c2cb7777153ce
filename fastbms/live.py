"""Stepping one real pack with an arm's estimator and controller."""

import contextlib
import math
import numbers
import sys
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastbms.arrays import Floats
from fastbms.battery.strings import to_cells
from fastbms.compiled.jit import compiling
from fastbms.engine.policy import Policy, PreparedArm
from fastbms.errors import InputError, RunError
from fastbms.plugins.adapters import UserController, UserEstimator
from fastbms.plugins.loading import given_plugins
from fastbms.plugins.names import check_names, own_code_warnings
from fastbms.plugins.rewind import rewound_on_error
from fastbms.protocols import ControllerFactory, EstimatorFactory, File
from fastbms.scenario.cell_life import outside_fit
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.sources import ScenarioLike
from fastbms.settings import COLDEST_C, HOTTEST_C, ROOM_C, in_celsius
from fastbms.signals import Readings
from fastbms.stopwatch import Untimed


class Step(NamedTuple):
    """One value per cell."""

    current_a: Floats  # to apply next: its string's current, less any bleeding
    soc: Floats
    soc_std: Floats


def _vector(values: ArrayLike, name: str, size: int, missing_allowed: bool = False) -> Floats:
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {size} numbers") from None
    if vector.shape != (size,):
        raise InputError(f"{name} has shape {vector.shape}; it must have shape ({size},)")
    if np.count_nonzero(np.isinf(vector) if missing_allowed else ~np.isfinite(vector)):
        raise InputError(f"{name} must be finite" + (", or NaN for a missing reading" if missing_allowed else ""))
    return vector


class LivePack:
    """Call `start` for the first currents, then `step` after each step of the real pack.

    Both take optional `targets`: the stored energy wanted after each of the next `horizon` moves, in place of the
    scenario's reference. Under a command they are the next `horizon` commands or loads.
    Bad input raises InputError and leaves the state as it was.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        arm: str,
        *,
        controllers: Mapping[str, ControllerFactory | File] | None = None,
        estimators: Mapping[str, EstimatorFactory | File] | None = None,
    ) -> None:
        loaded, plugins = load_scenario(scenario), given_plugins(controllers, estimators)
        settings = loaded.settings
        check_names(loaded, plugins)
        if arm not in settings.arms:
            raise InputError(f"{loaded.name}: no arm {arm!r}; it has {', '.join(settings.arms)}")
        self._prepared = PreparedArm(loaded, arm, plugins)
        if self._prepared.estimators[settings.arms[arm].feedback].sees_truth:
            raise InputError(f"arm {arm!r} is fed the true SOC, which a real pack does not give; choose another")
        for warning in own_code_warnings(loaded, plugins):
            warnings.warn(warning, stacklevel=2)
        self._settings, self._cells, self._step = self._prepared.assumed.settings, settings.cell_count, 0
        with compiling(lambda message: print(message, file=sys.stderr)):
            for warning in self._prepared.option_warnings():
                warnings.warn(warning, stacklevel=2)
            self._rehearse(PreparedArm(loaded, arm, plugins))
        self._policy, self.rejected_readings = self._new_policy(self._prepared), 0
        self._range_read, self._doubts_given = np.full((2, self._cells), np.nan), set[str]()

    def _new_policy(self, prepared: PreparedArm) -> Policy:
        return Policy(prepared, prepared.forecast(np.zeros(1, np.int64)), None, Untimed(), live=True)

    def _rehearse(self, prepared: PreparedArm) -> None:
        """So that no real step waits for a kernel."""
        self._policy = self._new_policy(prepared)
        self._look_ahead(0, None)
        if self._policy.temperatures:
            self._policy.temperatures.read(np.full((self._cells, 1), ROOM_C))
        voltage = prepared.model.ocv(prepared.model.initial_soc)
        readings = Readings(self._decide().current_a[:, None].copy(), voltage[:, None].copy())
        self._policy.observe(readings)
        self._policy.feedback.expect_any_step()
        self._policy.observe(readings._replace(hours=np.array([self._settings.step_hours])))

    @property
    def counts(self) -> dict[str, float]:
        """The QPs solved and the numerical trouble met so far, as a run counts them."""
        return {name: value.item() for name, value in self._policy.counts().items()}

    @property
    def learnt(self) -> dict[str, Floats]:
        """What the estimator has learnt of each cell, such as `capacity_ah`. Empty unless it does that."""
        belief = self._policy.feedback
        return {name: values[:, 0] for name, values in belief.describe(belief.learnt).items()}

    def start(self, *, targets: ArrayLike | None = None, temperature_c: ArrayLike | None = None) -> Step:
        """The first currents, from the scenario's initial belief."""
        if self._step:
            raise InputError("this pack has already stepped; make a new LivePack to start again")
        temperature = self._temperature(temperature_c)
        self._look_ahead(0, targets)
        with self._all_or_nothing():
            if self._policy.temperatures and temperature is not None:
                self._policy.temperatures.read(temperature)
            decided = self._decide()
        self._doubt(temperature)
        return decided

    def step(
        self,
        voltage_v: ArrayLike,
        applied_current_a: ArrayLike,
        *,
        targets: ArrayLike | None = None,
        elapsed_s: float | None = None,
        temperature_c: ArrayLike | None = None,
    ) -> Step:
        """Take in the currents that flowed and the voltages read after them. NaN marks a missing reading.

        `elapsed_s` is how long they flowed, if not for the scenario's step. The plan still looks ahead in whole steps.
        """
        voltage = _vector(voltage_v, "voltage_v", self._cells, missing_allowed=True)
        current = _vector(applied_current_a, "applied_current_a", self._cells)
        hours, temperature = self._hours(elapsed_s), self._temperature(temperature_c)
        readings = Readings(current.reshape(-1, 1), voltage.reshape(-1, 1), hours, temperature)
        self._look_ahead(self._step + 1, targets)
        rejected_before = self._policy.rejected[0]
        with self._all_or_nothing():
            self._policy.observe(readings)
            decided = self._decide()
        self._step += 1
        self._doubt(temperature)
        if rejected := int(self._policy.rejected[0] - rejected_before):
            self.rejected_readings += rejected
            cell = (np.isnan(self._policy.believed_ocv[:, 0]) > np.isnan(voltage)).argmax()
            warnings.warn(
                f"cell {cell} reads {voltage[cell]:g} V, far outside its curve; that reading is not believed",
                stacklevel=2,
            )
        return decided

    def _temperature(self, given: ArrayLike | None) -> Floats | None:
        """As [cells, 1]. One number stands for every cell."""
        known = self._policy.temperatures
        if given is None:
            if known and known.limits:
                raise InputError("this pack has limits on its temperature; pass temperature_c")
            if known:
                warnings.warn("the cells' model depends on their temperature; pass temperature_c", stacklevel=3)
            return None
        each: Any = [given] * self._cells if isinstance(given, numbers.Real) else given
        values = _vector(each, "temperature_c", self._cells, missing_allowed=True)
        for value in values[(values < COLDEST_C) | (values > HOTTEST_C)]:
            try:
                in_celsius(value)
            except ValueError as error:
                raise InputError(f"temperature_c: {error}. NaN marks a missing reading") from None
        return values.reshape(-1, 1)

    def _doubt(self, temperature: Floats | None) -> None:
        """Warns once of each of these. A reading inside the range that has been read cannot bring a new one."""
        if temperature is None:
            return
        read, (coldest, warmest) = temperature[:, 0], self._range_read
        if not (np.isnan(coldest) | (read < coldest) | (read > warmest)).any():
            return
        coldest[:], warmest[:] = np.fmin(coldest, read), np.fmax(warmest, read)
        doubts, end = dict[str, str](), 0
        for index, group in enumerate(self._settings.cells):
            first, end = end, end + group.size
            unread = np.isnan(coldest[first:end])
            if unread.any() and (group.has_temperature_limits or group.activation_energy_kj_mol):
                doubts[f"unread {index}"] = (
                    f"cell {first + unread.argmax()} has had no temperature yet, so its model and its limits take it "
                    f"to be at {group.reference_c:.3g} C"
                )
            if not unread.all() and (group.resistance_ohm or group.rc_resistance_ohm):
                span = np.nanmin(coldest[first:end]), np.nanmax(warmest[first:end])
                if problem := outside_fit(group, *span):
                    doubts[f"range {index}"] = f"cell group {index} {problem}"
        for kind, doubt in doubts.items():
            if kind not in self._doubts_given:
                self._doubts_given.add(kind)
                warnings.warn(doubt, stacklevel=3)

    def _hours(self, elapsed_s: float | None) -> Floats | None:
        if elapsed_s is None:
            return None
        if not (isinstance(elapsed_s, numbers.Real) and 0 < elapsed_s < math.inf):
            raise InputError(f"elapsed_s must be a positive number of seconds (got {elapsed_s!r})")
        if isinstance(self._policy.feedback, UserEstimator) and not self._policy.feedback.takes_any_step:
            raise InputError("your own estimator takes whole steps only; leave out elapsed_s, or let it take step_s")
        return np.array([float(elapsed_s) / 3600])

    def _all_or_nothing(self) -> contextlib.AbstractContextManager[None]:
        """Only a user's own code can fail once the input has been checked."""
        policy = self._policy
        if (
            isinstance(policy.controller, UserController)
            or self._prepared.arm.feedback in self._prepared.plugins.estimators
        ):
            return rewound_on_error(policy, self._prepared)
        return contextlib.nullcontext()

    def _look_ahead(self, step: int, targets: ArrayLike | None) -> None:
        """Nothing of one step's forecast lasts to the next, so an error here changes nothing."""
        policy, commanded = self._policy, self._settings.commanded
        forecast, commands = policy.forecast, policy.forecast.expected.command
        forecast.move_to(step)
        takes_targets = isinstance(policy.controller, UserController) and policy.controller.takes_targets
        if targets is not None:
            if not (commanded or policy.planners or takes_targets):
                name = self._prepared.arm.controller
                raise InputError(
                    f"controller {name!r} reads the scenario's reference; it cannot be given another, "
                    "unless its control method takes targets"
                )
            forecast.replace(_vector(targets, "targets", self._settings.horizon))
        elif commands is not None:
            forecast.command[:] = commands[step] if forecast.scheduled else 0.0
        if commanded or takes_targets or not isinstance(policy.controller, UserController):
            forecast.require_reference()

    def _decide(self) -> Step:
        request, belief = self._policy.request(), self._policy.feedback
        if any(planner.solver.failed[0] for planner in self._policy.planners):
            raise RunError(
                f"no optimal plan was found at step {self._policy.forecast.step}; "
                "hold the pack at rest and make a new LivePack"
            )
        current = to_cells(belief.pack, request.current, request.bleed, np.empty((self._cells, 1)))
        return Step(current[:, 0], belief.mean[:, 0].copy(), np.sqrt(belief.variance[:, 0]))
