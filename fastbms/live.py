"""Stepping one real pack with an arm's estimator and controller."""

import math
import numbers
import sys
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastbms.arrays import Floats
from fastbms.battery.converter import to_cells
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import compiling
from fastbms.control.base import Predictive
from fastbms.engine.policy import Policy, PreparedArm
from fastbms.engine.uneven import believable_voltages, per_hour, set_step
from fastbms.errors import InputError, RunError
from fastbms.plugins.adapters import UserEstimator
from fastbms.plugins.names import check_names
from fastbms.protocols import ControllerFactory, EstimatorFactory, Plugins
from fastbms.scenario.demand import endless_reference, stored_by_command
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.sources import ScenarioLike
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
        controllers: Mapping[str, ControllerFactory] | None = None,
        estimators: Mapping[str, EstimatorFactory] | None = None,
    ) -> None:
        loaded, plugins = load_scenario(scenario), Plugins(controllers or {}, estimators or {})
        settings = loaded.settings
        check_names(loaded, plugins)
        if arm not in settings.arms:
            raise InputError(f"{loaded.name}: no arm {arm!r}; it has {', '.join(settings.arms)}")
        if settings.arms[arm].feedback == "truth":
            raise InputError(f"arm {arm!r} is fed the true SOC, which a real pack does not give; choose another")
        self._scenario, self._cells, self._step = loaded.assumed_by(arm), settings.cell_count, 0
        with compiling(lambda message: print(message, file=sys.stderr)):  # so that no real step waits for a kernel
            prepared = PreparedArm(loaded, arm, plugins)
            self._pack, self._policy = prepared.assumed_pack, Policy(prepared, 1, None, Untimed(), watchers=False)
            rehearsed = self._decide(None, None).current_a
            readings = rehearsed[:, None], prepared.model.ocv(prepared.model.initial_soc)[:, None]
            self._policy.observe(*readings)
            self._policy.feedback.expect_any_step()
            self._policy.observe(*readings)
            spare = Pack.build(self._scenario.settings, self._scenario.curves)
            set_step(per_hour(spare), 1.0, spare.cells, self._policy.circuit.parts, self._policy.circuit.state)
        self._rates, self._believable, self.rejected_readings = per_hour(self._pack), believable_voltages(self._pack), 0
        self._policy = Policy(prepared, 1, None, Untimed(), watchers=False)

    @property
    def counts(self) -> dict[str, float]:
        """The QPs solved and the numerical trouble met so far, as a run counts them."""
        return {name: value.item() for name, value in self._policy.counts().items()}

    def start(self, *, targets: ArrayLike | None = None) -> Step:
        """The first currents, from the scenario's initial belief."""
        if self._step:
            raise InputError("this pack has already stepped; make a new LivePack to start again")
        return self._decide(*self._targets(targets, 0))

    def step(
        self,
        voltage_v: ArrayLike,
        applied_current_a: ArrayLike,
        *,
        targets: ArrayLike | None = None,
        elapsed_s: float | None = None,
    ) -> Step:
        """Take in the currents that flowed and the voltages read after them. NaN marks a missing reading.

        `elapsed_s` is how long they flowed, if not for the scenario's step. The plan still looks ahead in whole steps.
        """
        voltage = _vector(voltage_v, "voltage_v", self._cells, missing_allowed=True)
        current = _vector(applied_current_a, "applied_current_a", self._cells)
        wanted = self._targets(targets, self._step + 1)
        if elapsed_s is not None and not (isinstance(elapsed_s, numbers.Real) and 0 < elapsed_s < math.inf):
            raise InputError(f"elapsed_s must be a positive number of seconds (got {elapsed_s!r})")
        if elapsed_s is not None and isinstance(self._policy.feedback, UserEstimator):
            raise InputError("your own estimator takes whole steps only; leave out elapsed_s")
        self._observe(current, self._believed(voltage, current), elapsed_s)
        self._step += 1
        return self._decide(*wanted)

    def _believed(self, voltage: Floats, current: Floats) -> Floats:
        """With NaN for each reading that is further from the curve than this current could take it."""
        (low, high), parts = self._believable, self._policy.circuit.parts
        reach = (parts.resistance + parts.rc_resistance) * np.abs(current) + np.abs(self._policy.circuit.rc[:, 0])
        absurd = (voltage < np.where(low > 0, np.maximum(low - reach, low / 4), low - reach)) | (voltage > high + reach)
        if not absurd.any():
            return voltage
        cell = absurd.argmax()
        warnings.warn(
            f"cell {cell} reads {voltage[cell]:g} V, far outside its curve; that reading is not believed", stacklevel=3
        )
        self.rejected_readings += int(absurd.sum())
        return np.where(absurd, np.nan, voltage)

    def _observe(self, current: Floats, voltage: Floats, elapsed_s: float | None) -> None:
        circuit = self._policy.circuit
        changed = (self._pack.cells, circuit.parts, circuit.state)
        if elapsed_s is not None:
            set_step(self._rates, float(elapsed_s) / 3600, *changed)
        self._policy.observe(current[:, None], voltage[:, None])
        if elapsed_s is not None:
            set_step(self._rates, self._scenario.settings.step_hours, *changed)

    def _commands(self, given: Floats | None, step: int) -> tuple[Floats | None, float | None]:
        scenario, settings = self._scenario, self._scenario.settings
        if given is None:
            if step > settings.steps:
                raise InputError(f"the scenario's reference ends after {settings.steps} steps; pass targets to go on")
            return None, None if step < settings.steps else 0.0
        commands = given if scenario.lowest_peak_kw is None else scenario.lowest_peak_kw - given
        if not isinstance(self._policy.controller, Predictive):
            return None, commands[0]
        firm = commands if scenario.lowest_peak_kw is None else np.minimum(commands, 0)
        stored = stored_by_command(settings, scenario.curves, firm)
        return stored[1:] - stored[0], commands[0]

    def _targets(self, given: ArrayLike | None, step: int) -> tuple[Floats | None, float | None]:
        """What stands in for the scenario's reference, and for its command."""
        settings = self._scenario.settings
        targets = None if given is None else _vector(given, "targets", settings.horizon)
        if settings.commanded:
            return self._commands(targets, step)
        if targets is None and step >= settings.steps and isinstance(self._policy.controller, Predictive):
            targets = endless_reference(settings, np.arange(step + 2, step + 2 + settings.horizon))
            if targets is None and step > settings.steps:
                raise InputError(f"the scenario's reference ends after {settings.steps} steps; pass targets to go on")
        return targets, None

    def _decide(self, targets: Floats | None, command: float | None) -> Step:
        request, belief = self._policy.request(self._step, targets, command), self._policy.feedback
        if any(planner.solver.failed[0] for planner in self._policy.planners):
            raise RunError(
                f"no optimal plan was found at step {self._step}; hold the pack at rest and make a new LivePack"
            )
        current = to_cells(self._pack, request.current, request.bleed, np.empty((self._cells, 1)))
        return Step(current[:, 0], belief.mean[:, 0].copy(), np.sqrt(belief.variance[:, 0]))
