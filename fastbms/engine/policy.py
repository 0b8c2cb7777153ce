"""An arm's controller and estimators: everything in the loop but the plant."""

import functools

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.battery.circuit import Circuit, has_circuit
from fastbms.battery.pack import Pack
from fastbms.control import CONTROLLERS
from fastbms.control.base import MpcDesign, Predictive
from fastbms.engine.plugins import UserController, UserEstimator, model_of
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.base import BatchEstimator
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
            if name in ESTIMATORS
            else UserEstimator(name, plugins.estimators[name], prepared.model, pack, trials)
            for name in (pack.settings.estimators_of(arm) if watchers else [arm.feedback])
        }
        self.trials, self.feedback = trials, self.beliefs[arm.feedback]
        self.planners: list[Predictive] = []  # the controller, or those that a user's controller makes

        def new_planner(name: str, probing: float | None = None) -> Predictive:
            design = prepared.design if probing is None else prepared.design.with_probing(probing)
            self.planners.append(CONTROLLERS[name](design, trials, first_trial, clock))
            return self.planners[-1]

        self.controller: Predictive | UserController = (
            new_planner(arm.controller)
            if arm.controller in CONTROLLERS
            else UserController(
                arm.controller, plugins.controllers[arm.controller], prepared.model, trials, new_planner, clock
            )
        )
        self._circuit = Circuit(pack, trials) if has_circuit(pack) else None
        self._clock = clock

    def observe(self, current: Floats, voltage: Floats) -> None:
        if self._circuit:
            voltage = voltage - self._circuit.advance(current)
            self._clock.lap("overpotential")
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
        for source in dict.fromkeys((self.controller, *self.planners, *self.beliefs.values())):
            for name, events in source.events.items():
                counts[name] = counts.get(name, 0) + int(events.sum())
        arrays = {name: np.asarray(count, np.int64) for name, count in counts.items()}
        if self.planners:
            for name in COUNTS:
                arrays[f"qp_{name}"] = np.asarray(sum(each.solver.counts[name] for each in self.planners), np.int64)
            arrays["qp_audit_largest_difference_a"] = np.asarray(
                max(each.solver.largest_disagreement * each.condenser.unit for each in self.planners)
            )
        return arrays
