"""An arm's controller and estimators: everything in the loop but the plant."""

import functools

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.circuit import Circuit, has_circuit
from fastbms.battery.pack import Pack
from fastbms.control import CONTROLLERS
from fastbms.control.base import MpcDesign, Predictive
from fastbms.engine.plugins import UserController, UserEstimator
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.base import BatchEstimator
from fastbms.protocols import Model, Plugins
from fastbms.scenario.scenario import Scenario
from fastbms.stopwatch import Stopwatch
from fastbms.threads import one_thread


def _frozen(values: Floats) -> Floats:
    values = values.copy()
    values.flags.writeable = False
    return values


class Setup:
    """What is worked out once for a scenario. It holds workspaces, so one thread uses it at a time."""

    def __init__(self, scenario: Scenario, plugins: Plugins) -> None:
        self.scenario, self.plugins = scenario, plugins
        self.pack = Pack.build(scenario.settings, scenario.curves)
        with one_thread():
            self.planning = {
                name: MpcDesign(self.pack, scenario.reference, arm)
                for name, arm in scenario.settings.arms.items()
                if arm.controller in CONTROLLERS
            }

    @functools.cached_property
    def model(self) -> Model:
        pack, settings = self.pack, self.scenario.settings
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
            reference=_frozen(self.scenario.reference),
            horizon=settings.horizon,
            step_hours=settings.step_hours,
            tracking_weight=settings.cost.tracking,
            current_weight=settings.cost.current,
            balance_weight=settings.cost.balance,
            _curves=pack.curve_of_cell,
        )


class Policy:
    def __init__(
        self, setup: Setup, arm_name: str, trials: int, first_trial: int | None, clock: Stopwatch, watchers: bool = True
    ) -> None:
        pack, plugins, arm = setup.pack, setup.plugins, setup.pack.settings.arms[arm_name]
        self.beliefs: dict[str, BatchEstimator] = {
            name: ESTIMATORS[name](pack, trials)
            if name in ESTIMATORS
            else UserEstimator(name, plugins.estimators[name], setup.model, pack, trials)
            for name in (pack.settings.estimators_of(arm) if watchers else [arm.feedback])
        }
        self.feedback = self.beliefs[arm.feedback]
        self.controller: Predictive | UserController = (
            CONTROLLERS[arm.controller](setup.planning[arm_name], trials, first_trial, clock)
            if arm.controller in CONTROLLERS
            else UserController(arm.controller, plugins.controllers[arm.controller], setup.model, trials, clock)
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

    def event_totals(self) -> dict[str, Integers]:
        sources = (self.controller, *self.beliefs.values())
        return {name: np.asarray(counts.sum()) for source in sources for name, counts in source.events.items()}
