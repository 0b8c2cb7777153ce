"""An arm's controller and estimators: everything in the loop but the plant."""

import functools

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.battery.circuit import Circuit, has_circuit
from fastbms.battery.converter import Request
from fastbms.battery.pack import Pack
from fastbms.control import CONTROLLERS
from fastbms.control.base import MpcDesign, Predictive
from fastbms.control.supervisor import Supervisor
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.base import BatchEstimator
from fastbms.plugins.adapters import UserController, UserEstimator, model_of
from fastbms.protocols import Model, Plugins
from fastbms.qp.solver import COUNTS
from fastbms.records import Arrays
from fastbms.scenario.scenario import Scenario
from fastbms.stopwatch import Stopwatch
from fastbms.threads import one_thread


class PreparedArm:
    """What is worked out once for an arm. It holds workspaces, so one thread uses it at a time.

    The plant and the score are built from `scenario` and `true_pack`; the policy from `assumed` and `assumed_pack`.
    """

    def __init__(self, scenario: Scenario, name: str, plugins: Plugins | None = None) -> None:
        self.scenario, self.name, self.plugins = scenario, name, plugins or Plugins()
        self.arm, self.assumed = scenario.settings.arms[name], scenario.assumed_by(name)
        self.true_pack = Pack.build(scenario.settings, scenario.curves)
        self.assumed_pack = (
            Pack.build(self.assumed.settings, self.assumed.curves) if self.arm.assumes else self.true_pack
        )

    @functools.cached_property
    def design(self) -> MpcDesign:
        with one_thread():
            return MpcDesign(self.assumed_pack, self.assumed.reference, self.arm)

    @functools.cached_property
    def model(self) -> Model:
        return model_of(self.assumed_pack, self.assumed.reference)


class Policy:
    """For one block of trials. `first_trial` places it in the audit's sample; None turns the audit off."""

    def __init__(
        self, prepared: PreparedArm, trials: int, first_trial: int | None, clock: Stopwatch, watchers: bool = True
    ) -> None:
        pack, plugins, arm = prepared.assumed_pack, prepared.plugins, prepared.arm
        self.beliefs: dict[str, BatchEstimator] = {
            name: ESTIMATORS[name](pack, trials)
            if name not in plugins.estimators
            else UserEstimator(name, plugins.estimators[name], prepared.model, pack, trials)
            for name in (pack.settings.estimators_of(arm) if watchers else [arm.feedback])
        }
        self.trials, self.feedback = trials, self.beliefs[arm.feedback]
        self.planners: list[Predictive] = []  # the controller, or those that a user's controller makes

        def new_planner(name: str, probing: float | None = None) -> Predictive:
            design = prepared.design if probing is None else prepared.design.with_probing(probing)
            self.planners.append(CONTROLLERS[name](design, trials, first_trial, clock))
            return self.planners[-1]

        self.controller: Predictive | UserController | None = None
        if pack.settings.has_choice and arm.controller not in plugins.controllers:
            self.controller = new_planner(arm.controller)
        elif pack.settings.has_choice:
            factory = plugins.controllers[arm.controller]
            self.controller = UserController(arm.controller, factory, prepared.model, trials, new_planner, clock)
        self._pack, self._clock, commands = pack, clock, prepared.assumed.command
        self._has_circuit = has_circuit(pack)
        self._supervisor = Supervisor(pack, self.circuit, commands, trials) if pack.settings.supervised else None
        self._at_rest = np.zeros((1, trials))

    @functools.cached_property
    def circuit(self) -> Circuit:
        return Circuit(self._pack, self.trials)

    def request(self, step: int, targets: Floats | None = None, command: float | None = None) -> Request:
        """`targets` and `command` stand in for the scenario's own."""
        preferred = self.controller.control(step, self.feedback, targets) if self.controller else self._at_rest
        if self._supervisor is None:
            return Request(preferred)
        request = self._supervisor.request(step, self.feedback.mean, preferred, command)
        self._clock.lap("derating")
        return request

    def observe(self, current: Floats, voltage: Floats) -> None:
        """Each cell's current as its sensor gave it, and the reading after it."""
        if self._has_circuit:
            voltage = self.circuit.advance(current, voltage, -1.0)
            self._clock.lap("overpotential")
        current = self._pack.stored_current(current)
        for name, belief in self.beliefs.items():
            belief.update(current, voltage)
            self._clock.lap(name)

    @property
    def failed(self) -> Flags:
        """The trials in which a QP could not be solved."""
        none = np.zeros(self.trials, bool)
        return functools.reduce(np.logical_or, (planner.solver.failed for planner in self.planners), none)

    def counts(self) -> Arrays:
        """Solver counts and numerical trouble, over all trials."""
        counts: dict[str, int] = {}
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
