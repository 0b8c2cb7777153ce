"""Packs a scenario and users' own code for workers."""

import contextlib
import sys

from fastbms.errors import InputError
from fastbms.plugins.versions import is_installed
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario


def pack_job(scenario: Scenario, plugins: Plugins) -> bytes:
    """A plug-in's own module travels by value unless it is installed, so workers need no copy of it."""
    import cloudpickle

    with contextlib.ExitStack() as stack:
        for factory in (*plugins.controllers.values(), *plugins.estimators.values()):
            module = sys.modules.get(getattr(getattr(factory, "func", factory), "__module__", ""))
            own = module and getattr(module, "__file__", None) and not is_installed(module)
            if module and own and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps((scenario, plugins))
        except Exception as error:
            raise InputError(
                f"your controller or estimator cannot be sent to workers ({error}); use workers=1"
            ) from error
