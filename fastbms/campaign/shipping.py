"""Checks the names that a scenario uses, and packs users' own code for workers."""

import contextlib
import hashlib
import inspect
import re
import sys
import sysconfig
from typing import Any

from fastbms.errors import InputError
from fastbms.protocols import Plugins
from fastbms.scenario.keys import join_key
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.validation import suggestion

_RESERVED = ("feedback", "soc", "current", "voltage")  # these name other things in a result file


def check_names(scenario: Scenario, plugins: Plugins) -> None:
    from fastbms.control import CONTROLLERS
    from fastbms.estimators import ESTIMATORS

    for name in (*plugins.controllers, *plugins.estimators):
        taken = name in CONTROLLERS if name in plugins.controllers else name in ESTIMATORS or name in _RESERVED
        if taken or not re.fullmatch(r"\w[\w-]*", name):
            raise InputError(f"{name!r} cannot name your own code: use letters, digits, _ and -, and no built-in name")
    settings = scenario.settings
    controllers, estimators = [*CONTROLLERS, *plugins.controllers], [*ESTIMATORS, *plugins.estimators]
    uses = [("estimators", name, estimators) for name in settings.estimators]
    for name, arm in settings.arms.items():
        uses.append((join_key(("arms", name, "controller")), arm.controller, controllers))
        uses.append((join_key(("arms", name, "feedback")), arm.feedback, estimators))
    for key, name, known in uses:
        if name not in known:
            raise InputError(
                f"{scenario.name}: {key}: unknown name {name!r}; {suggestion(name, known)}. Your own runs from Python"
            )
    if settings.solver not in ("auto", "proxqp"):
        import qpsolvers

        if settings.solver not in qpsolvers.available_solvers:
            known = ["auto", *qpsolvers.available_solvers]
            raise InputError(
                f"{scenario.name}: solver: {settings.solver!r} is not installed; {suggestion(settings.solver, known)}"
            )


def _digest(factory: Any) -> str:
    """Of its own source and any bound arguments; not of what that source calls."""
    inner = getattr(factory, "func", factory)
    try:
        source = inspect.getsource(inner)
    except (OSError, TypeError):
        source = getattr(inner, "__qualname__", type(inner).__qualname__)
    arguments = re.sub(r" at 0x\w+", "", repr((getattr(factory, "args", ()), getattr(factory, "keywords", {}))))
    return hashlib.sha256((source + arguments).encode()).hexdigest()[:12]


def plugin_digests(scenario: Scenario, plugins: Plugins) -> dict[str, str]:
    """So that a resumed run does not mix two versions of a user's code."""
    arms = scenario.settings.arms.values()
    used = {arm.controller for arm in arms} | {name for arm in arms for name in scenario.settings.estimators_of(arm)}
    return {
        name: _digest(factory)
        for name, factory in (*plugins.controllers.items(), *plugins.estimators.items())
        if name in used
    }


def pack_job(scenario: Scenario, plugins: Plugins) -> bytes:
    """A plug-in's own module travels by value unless it is installed, so workers need no copy of it."""
    import cloudpickle

    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    with contextlib.ExitStack() as stack:
        for factory in (*plugins.controllers.values(), *plugins.estimators.values()):
            module = sys.modules.get(getattr(getattr(factory, "func", factory), "__module__", ""))
            file = getattr(module, "__file__", None)
            if (
                module
                and file
                and not file.startswith(installed)
                and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps((scenario, plugins))
        except Exception as error:
            raise InputError(
                f"your controller or estimator cannot be sent to workers ({error}); use workers=1"
            ) from error
