"""Stepping one real pack with an arm's estimator and controller."""

import sys
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastbms.arrays import Floats
from fastbms.compiled.jit import compiling
from fastbms.control.base import Predictive
from fastbms.engine.names import check_names
from fastbms.engine.policy import Policy, PreparedArm
from fastbms.errors import InputError, RunError
from fastbms.protocols import ControllerFactory, EstimatorFactory, Plugins
from fastbms.scenario.demand import endless_reference
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.sources import ScenarioLike
from fastbms.stopwatch import Stopwatch


class Step(NamedTuple):
    """One value per cell."""

    current_a: Floats  # to apply next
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
    scenario's reference. Bad input raises InputError and leaves the state as it was.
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
        self._settings, self._cells, self._step = loaded.assumed_by(arm).settings, settings.cell_count, 0
        with compiling(lambda message: print(message, file=sys.stderr)):  # so that no real step waits for a kernel
            prepared = PreparedArm(loaded, arm, plugins)
            rehearsal = Policy(prepared, 1, None, Stopwatch(), watchers=False)
            rehearsal.observe(
                rehearsal.controller.control(0, rehearsal.feedback),
                prepared.model.ocv(prepared.model.initial_soc)[:, None],
            )
        self._policy = Policy(prepared, 1, None, Stopwatch(), watchers=False)

    def start(self, *, targets: ArrayLike | None = None) -> Step:
        """The first currents, from the scenario's initial belief."""
        if self._step:
            raise InputError("this pack has already stepped; make a new LivePack to start again")
        return self._decide(self._targets(targets, 0))

    def step(self, voltage_v: ArrayLike, applied_current_a: ArrayLike, *, targets: ArrayLike | None = None) -> Step:
        """Take in the currents that flowed and the voltages read after them. NaN marks a missing reading."""
        voltage = _vector(voltage_v, "voltage_v", self._cells, missing_allowed=True)
        current = _vector(applied_current_a, "applied_current_a", self._cells)
        wanted = self._targets(targets, self._step + 1)
        self._policy.observe(current[:, None], voltage[:, None])
        self._step += 1
        return self._decide(wanted)

    def _targets(self, given: ArrayLike | None, step: int) -> Floats | None:
        settings = self._settings
        if given is not None:
            return _vector(given, "targets", settings.horizon)
        if step < settings.steps or not isinstance(self._policy.controller, Predictive):
            return None
        continued = endless_reference(settings, np.arange(step + 2, step + 2 + settings.horizon))
        if continued is None and step > settings.steps:
            raise InputError(f"the scenario's reference ends after {settings.steps} steps; pass targets to go on")
        return continued

    def _decide(self, targets: Floats | None) -> Step:
        controller, belief = self._policy.controller, self._policy.feedback
        current = controller.control(self._step, belief, targets)
        if self._policy.failed[0]:
            raise RunError(
                f"no optimal plan was found at step {self._step}; hold the pack at rest and make a new LivePack"
            )
        return Step(current[:, 0].copy(), belief.mean[:, 0].copy(), np.sqrt(belief.variance[:, 0]))
