"""An arm's controller and estimators: everything in the loop but the plant."""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from fastbms.arrays import Flags, Integers
from fastbms.battery.believable import Believable, believable_for, call_screen
from fastbms.battery.circuit import Circuit, has_circuit
from fastbms.battery.pack import Pack
from fastbms.battery.sensor_errors import with_sensor_noise
from fastbms.battery.uneven_steps import PerHour, per_hour, set_step
from fastbms.compiled.vector import aligned
from fastbms.control import CONTROLLERS
from fastbms.control.base import MpcDesign, Predictive
from fastbms.control.supervisor import Supervisor
from fastbms.duty.forecast import Forecast
from fastbms.duty.outlook import Outlook, needs_outlook
from fastbms.engine.current_faults import CurrentFaults
from fastbms.engine.temperatures import Temperatures
from fastbms.engine.voltage_faults import VoltageFaults
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.base import BatchEstimator
from fastbms.metrics import METRICS
from fastbms.metrics.kept import kept_metrics
from fastbms.parts import Block, Part, SomePart
from fastbms.plant import PLANT
from fastbms.plugins.adapters import UserController, built, model_of, own_kinds
from fastbms.plugins.c_library import Firmware
from fastbms.plugins.c_options import option_warnings
from fastbms.plugins.isolation import call_apart, is_apart
from fastbms.plugins.options import named_by_others, taken_by_built_in
from fastbms.plugins.own_metric import own_metrics
from fastbms.plugins.own_plant import plant_parts
from fastbms.plugins.shipping import pack_job
from fastbms.protocols import Model, Plugins
from fastbms.qp.solver import COUNTS
from fastbms.records import Arrays
from fastbms.scenario.keys import join_key
from fastbms.scenario.scenario import Scenario
from fastbms.signals import Readings, Request
from fastbms.stopwatch import Stopwatch
from fastbms.threads import one_thread


def _assumed_pack(assumed: Scenario) -> Pack:
    pack = Pack.build(assumed.settings, assumed.curves)
    for part in PLANT:
        if part.wanted(pack, assumed.duty):
            pack = part.as_assumed(pack)
    return pack


class PreparedArm:
    """What is worked out once for an arm. It holds workspaces, so one thread uses it at a time.

    The plant and the score are built from `scenario` and `true_pack`; the policy from `assumed` and `assumed_pack`.
    """

    def __init__(self, scenario: Scenario, name: str, plugins: Plugins | None = None) -> None:
        self.scenario, self.name, self.plugins = scenario, name, plugins or Plugins()
        self.arm, self.assumed = scenario.settings.arms[name], scenario.assumed_by(name)
        self.estimators = ESTIMATORS | own_kinds(self.plugins, self.assumed.reference, self.arm.options)
        self.true_pack = Pack.build(scenario.settings, scenario.curves)
        self.assumed_pack = with_sensor_noise(_assumed_pack(self.assumed) if self.arm.assumes else self.true_pack)
        self.plant = plant_parts(self.plugins.plant)
        self.metrics = [*METRICS, *own_metrics(self.plugins.metrics)]
        own = map(self.plugins.estimators.get, scenario.settings.estimators_of(self.arm))
        self.firmwares = [each for each in own if isinstance(each, Firmware)]
        self._wanted: dict[tuple[type[Part], ...], Any] = {}

    @property
    def runs_apart(self) -> bool:
        """Whether its trials should go through `apart`, since they call a user's C."""
        return bool(self.firmwares) and not is_apart()

    def apart(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(self, *arguments) in a second process, where the arm is prepared anew."""
        job = pack_job(self.scenario, self.plugins)
        return call_apart(self.firmwares, functools.partial(_on_arm, function, job, self.name), *arguments)

    def option_warnings(self) -> list[str]:
        """Of its estimators in C, which this starts."""
        if not self.firmwares:
            return []
        used = self.scenario.settings.estimators_of(self.arm)
        others, key = (
            named_by_others(self.plugins, self.estimators, used, self.arm),
            join_key(("arms", self.name, "options")),
        )
        return option_warnings(self.firmwares, self.assumed_pack, self.arm.options, others, key)

    def metric_names(self) -> list[str]:
        """Of the values that each of its trials can have, whatever `keep` says."""
        names = [name for kind in self.wanted(METRICS) for name in kind.names(self.scenario.settings, self.arm)]
        return [*names, *self.plugins.metrics]

    def kept(self, names: Iterable[str]) -> list[str]:
        return kept_metrics(self.scenario.settings, self.arm, names, self.plugins.metrics)

    def wanted(self, parts: Sequence[type[SomePart]]) -> list[type[SomePart]]:
        if (key := tuple(parts)) not in self._wanted:
            self._wanted[key] = [part for part in parts if part.wanted(self.true_pack, self.scenario.duty)]
        return self._wanted[key]

    @functools.cached_property
    def design(self) -> MpcDesign:
        with one_thread():
            pack = self.assumed_pack.with_white_noise_only
            return MpcDesign(pack, self.assumed.reference, self.arm, self.estimators[self.arm.feedback])

    @functools.cached_property
    def model(self) -> Model:
        return model_of(self.assumed_pack.with_white_noise_only, self.assumed.reference)

    @functools.cached_property
    def believable(self) -> Believable:
        return believable_for(self.assumed_pack, self.true_pack)

    @functools.cached_property
    def per_hour(self) -> PerHour:
        return per_hour(self.assumed_pack)

    def new_estimator(self, name: str, trials: int) -> BatchEstimator:
        kind, pack = self.estimators[name], self.assumed_pack
        pack = pack if "voltage_error" in kind.accounts_for else pack.with_white_noise_only
        return kind.build(pack, trials, **taken_by_built_in(kind, self.arm.options))

    def forecast(self, start: Integers, block: Block | None = None) -> Forecast:
        """For trials that start at these places in the duty. A real pack has no block."""
        command = block.command if block else None
        if needs_outlook(self.scenario.settings, self.arm):
            known = (self.scenario.forecasts.get(self.name), *((block.gains, block.power) if block else ()))
            return Outlook(self.assumed_pack, self.assumed.duty, start, command, self.arm, *known)  # type: ignore[arg-type]
        return Forecast(self.assumed_pack, self.assumed.duty, start, command)


@functools.lru_cache(maxsize=10)
def _unpacked(job: bytes, name: str) -> PreparedArm:
    scenario, plugins = pickle.loads(job)
    return PreparedArm(scenario, name, plugins)


def _on_arm(function: Callable[..., Any], job: bytes, name: str, *arguments: Any) -> Any:
    return function(_unpacked(job, name), *arguments)


class Policy:
    """For the trials of `forecast`. `first_trial` places them in the audit's sample; None turns the audit off.

    A `live` one runs only its feedback, and believes the currents, since a real pack need not follow its requests.
    """

    def __init__(
        self,
        prepared: PreparedArm,
        forecast: Forecast,
        first_trial: int | None,
        clock: Stopwatch,
        live: bool = False,
    ) -> None:
        pack, arm, trials = prepared.assumed_pack, prepared.arm, forecast.start.size
        self._prepared, self._first_trial, self._clock = prepared, first_trial, clock
        self.forecast, self.trials = forecast, trials
        names = [arm.feedback] if live else pack.settings.estimators_of(arm)
        self.beliefs = {name: prepared.new_estimator(name, trials) for name in names}
        for belief in self.beliefs.values():
            belief.begin(first_trial or 0)
        self.feedback = self.beliefs[arm.feedback]
        self._overpotential, self.believed_ocv = aligned(2, pack.size, trials)
        self.believed_ocv[:] = np.nan
        self.planners: list[Predictive] = []  # the controller, or those that a user's controller makes
        self.controller = self._new_controller(arm.controller) if pack.settings.has_choice else None
        self._at_rest = np.zeros((1, trials))
        self._asked = Request(self._at_rest)

        self._has_circuit, self._believable = has_circuit(pack), prepared.believable
        needed = any(group.needs_temperature for group in pack.settings.cells)
        self.temperatures = known = Temperatures(pack, self._circuit, trials) if needed else None
        self._warm_only = {name for name, belief in self.beliefs.items() if known and not belief.follow(known.cold)}
        self._supervisor = Supervisor(pack, self._circuit, forecast, clock) if pack.settings.supervised else None
        if self._supervisor and known:
            self._supervisor.derate_by(known.believed, known.limits)
        self.rejected = np.zeros(trials, np.int64)  # readings that were not believed
        self._voltage_faults = VoltageFaults(pack, trials) if pack.settings.has_faults("voltage") else None
        self._current_faults = CurrentFaults(pack, trials) if pack.settings.has_faults("current") and not live else None

    @functools.cached_property
    def _circuit(self) -> Circuit:
        return Circuit(self._prepared.assumed_pack, self.trials)

    def _new_controller(self, name: str) -> Predictive | UserController:
        if (factory := self._prepared.plugins.controllers.get(name)) is None:
            return self.new_planner(name)
        model = dataclasses.replace(self._prepared.model, _policy=self)
        own = built(name, factory, model, self.trials, self._prepared.arm.options, "control")
        return UserController(name, own, model, self.trials, self._clock)

    def new_planner(self, name: str, probing: float | None = None) -> Predictive:
        """A built-in controller whose QPs count as this policy's."""
        design = self._prepared.design if probing is None else self._prepared.design.with_probing(probing)
        self.planners.append(CONTROLLERS[name](design, self.trials, self._first_trial, self._clock))
        self.planners[-1].ocv = self.believed_ocv
        return self.planners[-1]

    def request(self) -> Request:
        """For the step that the forecast stands at."""
        preferred = self.controller.control(self.forecast, self.feedback) if self.controller else self._at_rest
        if self._supervisor is None:
            if preferred is not self._asked.current:
                self._asked = Request(preferred)
            return self._asked
        overruled = self.planners[0].soc_for_limits if self.planners else None
        self._asked = self._supervisor.request(
            self.forecast, self.feedback.mean if overruled is None else overruled, preferred
        )
        self._clock.lap("derating")
        return self._asked

    def observe(self, readings: Readings) -> None:
        """Only a policy of one trial takes a step of another length."""
        if readings.hours is None:
            return self.take_in(readings)
        self._set_step(float(readings.hours[0]))
        try:
            self.take_in(readings)
        finally:
            self._set_step(self._prepared.assumed.settings.step_hours)

    def _set_step(self, hours: float) -> None:
        prepared = self._prepared
        set_step(prepared.per_hour, hours, prepared.assumed_pack.cells, self._circuit.elements, self._circuit.state)

    def take_in(self, readings: Readings) -> None:
        """Of a step of the usual length. The estimators get the believed readings, less the nominal overpotential."""
        current, known = readings.current, self.temperatures
        if self._current_faults:
            current = self._current_faults.believed(self._asked, readings)
            self._clock.lap("fault checks")
        if known and readings.temperature is not None:
            known.read(readings.temperature)
        if known and known.limits:
            known.limits.observe(current, self._circuit.mean_over_step(current))
        if self._has_circuit:
            self._circuit.advance(current, self._overpotential)
        call_screen(self._believable, readings.voltage, self._overpotential, self.believed_ocv, self.rejected)
        current = self._prepared.assumed_pack.stored_current(current)
        if self._voltage_faults:
            self._clock.lap("readings")
            self._voltage_faults.check(current, readings.voltage, self._overpotential, self.believed_ocv)
            self._clock.lap("fault checks")
        warm_ocv = known.as_if_warm(self.believed_ocv) if known and self._warm_only else self.believed_ocv
        self._clock.lap("readings")
        for name, belief in self.beliefs.items():
            belief.observe(readings, current, warm_ocv if name in self._warm_only else self.believed_ocv)
            self._clock.lap(name)

    @property
    def failed(self) -> Flags:
        """The trials in which a QP could not be solved."""
        none = np.zeros(self.trials, bool)
        return functools.reduce(np.logical_or, (planner.solver.failed for planner in self.planners), none)

    def counts(self) -> Arrays:
        """Solver counts and numerical trouble, over all trials."""
        counts = {"readings_rejected": int(self.rejected.sum())}
        for check in (self._voltage_faults, self._current_faults):
            counts |= check.counts() if check else {}
        counts |= {"temperatures_missed": int(self.temperatures.missed.sum())} if self.temperatures else {}
        for source in filter(None, dict.fromkeys((self.controller, *self.planners, *self.beliefs.values()))):
            for name, events in source.events.items():
                counts[name] = counts.get(name, 0) + int(events.sum())
        arrays = {name: np.asarray(count, np.int64) for name, count in counts.items()}
        if self.planners or not self.controller:
            for name in COUNTS:
                arrays[f"qp_{name}"] = np.asarray(sum(each.solver.counts[name] for each in self.planners), np.int64)
            arrays["qp_audit_largest_difference_a"] = np.asarray(
                max(
                    (each.solver.largest_disagreement * each.condenser.amps_per_unit.max() for each in self.planners),
                    default=0.0,
                )
            )
        return arrays
