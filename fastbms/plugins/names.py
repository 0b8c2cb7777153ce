"""Checks the names of controllers, estimators and solvers that a scenario uses."""

import inspect
import re
from collections.abc import Iterator, Sequence

from fastbms.battery.circuit import CIRCUIT_KEYS
from fastbms.control import CONTROLLERS
from fastbms.errors import InputError
from fastbms.estimators import ESTIMATORS
from fastbms.metrics import SCORES
from fastbms.metrics.errors import ESTIMATOR_SCORES
from fastbms.plugins.adapters import declared, own_kinds
from fastbms.plugins.options import check_options, full_voltage_warnings, taken_by_built_in
from fastbms.plugins.own_metric import own_score
from fastbms.plugins.versions import used_plugins
from fastbms.protocols import Plugins
from fastbms.qp.installed import outside_package
from fastbms.scenario.checks import blind_feedback
from fastbms.scenario.keys import join_key
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.validation import suggestion
from fastbms.sensors.fault_timing import timing_warnings

# Built-in names of later releases are not reserved: a user's own code of such a name takes their place.
_RESERVED_CONTROLLERS = ("linear", "dual", "nonlinear", "belief")
_RESERVED = ("ekf", "ukf", "mhe", "bayes", "truth", "feedback", "soc", "current", "voltage")
_FOLDERS = ("trace", "totals", "counts", "flags", "bands")  # beside the metrics in a result file


def check_own_names(plugins: Plugins) -> None:
    for name in (*plugins.controllers, *plugins.estimators):
        taken = name in _RESERVED_CONTROLLERS if name in plugins.controllers else name in _RESERVED
        if taken or not re.fullmatch(r"\w[\w-]*", name):
            raise InputError(f"{name!r} cannot name your own code: use letters, digits, _ and -, and no built-in name")
    if plugins.plant is not None and not callable(plugins.plant):
        raise InputError("plant must be a class or a function, which is called as plant(model, trial, soc)")
    for name in plugins.estimators:
        if name.endswith("_max") and name.removesuffix("_max") in (*ESTIMATORS, *plugins.estimators, "feedback"):
            raise InputError(f"{name!r} cannot name your estimator, since {name}_error is another one's metric")


def _check_metric_names(plugins: Plugins) -> None:
    taken = {name + ending for name in (*ESTIMATORS, *plugins.estimators, "feedback") for ending in ESTIMATOR_SCORES}
    for name, factory in plugins.metrics.items():
        if name in (*SCORES, *taken, *_FOLDERS) or not re.fullmatch(r"\w[\w-]*", name):
            raise InputError(f"{name!r} cannot name your metric: use letters, digits, _ and -, and no built-in name")
        own_score(name, factory)


def _check_solver(scenario: Scenario) -> None:
    solver = scenario.settings.solver
    if outside_package() != "proxsuite" and solver == "proxqp":
        raise InputError(f"{scenario.name}: solver: 'proxqp' needs ProxSuite, which is not installed here; use 'auto'")
    if solver not in ("auto", "proxqp"):
        import qpsolvers

        if solver not in qpsolvers.available_solvers:
            known = ["auto", *qpsolvers.available_solvers]
            raise InputError(f"{scenario.name}: solver: {solver!r} is not installed; {suggestion(solver, known)}")


def check_names(scenario: Scenario, plugins: Plugins, spare_options: bool = False) -> None:
    """Every name must be built in, installed or among the user's own. So must an option's, without `spare_options`."""
    check_own_names(plugins)
    _check_metric_names(plugins)
    settings = scenario.settings
    controllers, estimators = [*CONTROLLERS, *plugins.controllers], [*ESTIMATORS, *plugins.estimators]
    uses = [("estimators", name, estimators) for name in settings.estimators]
    for name, arm in settings.arms.items():
        uses.append((join_key(("arms", name, "controller")), arm.controller, controllers))
        uses.append((join_key(("arms", name, "feedback")), arm.feedback, estimators))
    for key, name, known in uses:
        if name not in known and name in (*plugins.controllers, *plugins.estimators, *plugins.metrics):
            role = (
                "a controller, with a method control" if known is controllers else "an estimator, with a method update"
            )
            raise InputError(f"{scenario.name}: {key}: your {name!r} is not {role}")
        if name not in known:
            raise InputError(
                f"{scenario.name}: {key}: unknown name {name!r}; {suggestion(name, known)}. "
                f"If it is your own, add --plugin {name}=FILE.py:Class or {name}=FILE.c, or pass it from Python"
            )
    for name, arm in () if spare_options else settings.arms.items():
        used = settings.estimators_of(arm)
        own: list[tuple[str, object]] = [
            (each, plugins.estimators[each]) for each in used if each in plugins.estimators
        ]
        own += [(each, plugins.controllers[each]) for each in [arm.controller] if each in plugins.controllers]
        built_in = {each: ESTIMATORS[each] for each in used if each not in plugins.estimators}
        check_options(f"{scenario.name}: {join_key(('arms', name, 'options'))}", arm.options, built_in, own)
    for view in (scenario, *scenario.assumptions.values()):
        _check_solver(view)


def own_code_warnings(scenario: Scenario, plugins: Plugins) -> list[str]:
    """Those that loading the scenario could not give."""
    advice = 'If it does allow for one, give its class accounts_for = ["current_bias", "voltage_error"]'
    found = list(blind_feedback(scenario, own_kinds(plugins, scenario.reference, {}), advice))
    for name, arm in scenario.settings.arms.items():
        built_in = [ESTIMATORS[each] for each in scenario.settings.estimators_of(arm) if each not in plugins.estimators]
        if any(taken_by_built_in(kind, arm.options).get("full_v") for kind in built_in):
            key = join_key(("arms", name, "options", "full_v"))
            found += full_voltage_warnings(key, arm.options["full_v"], scenario.assumed_by(name))
    return [*found, *timing_warnings(scenario.settings)]


def own_code_notes(scenario: Scenario, plugins: Plugins) -> Iterator[str]:
    """Of each class that is helped by the model, and does not say that it means to be."""
    for arm, keys in scenario.settings.arms.items():
        groups, factory = scenario.assumed_by(arm).settings.cells, plugins.estimators.get(keys.feedback)
        helped = scenario.settings.faults or any(getattr(group, key) for group in groups for key in CIRCUIT_KEYS)
        if helped and inspect.isclass(factory) and declared(factory, "readings") is None:
            yield (
                f"arm {arm!r} gives {keys.feedback} checked voltages with the nominal overpotential taken off, which "
                'no sensor reads. For real readings, give its class readings = "terminal"; to keep this, "ocv"'
            )


def unused_warnings(scenarios: Sequence[Scenario], plugins: Plugins) -> list[str]:
    used = {name for scenario in scenarios for name in used_plugins(scenario, plugins)}
    keys = dict.fromkeys(plugins.controllers, "controller") | dict.fromkeys(plugins.estimators, "feedback")
    return [
        f"no arm uses the plug-in {name!r}, so it is not run. To give it one, add --set arms.{name}.{key}={name}"
        for name, key in keys.items()
        if name not in used
    ]
