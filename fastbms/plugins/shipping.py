"""Packs a scenario and users' own code for workers."""

import contextlib
import sys
import sysconfig
import types

from fastbms.errors import InputError
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario


def is_installed(module: types.ModuleType | None) -> bool:
    """Whether it belongs to Python, to fastbms or to an installed package, and so is the same on every worker."""
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in (*sys.stdlib_module_names, "fastbms") and module.__spec__:
        file = getattr(module, "__file__", None) or sysconfig.get_path("stdlib")
        return module.__name__.startswith("fastbms") or file.startswith(sys.base_prefix)
    file = getattr(module, "__file__", None) or ""
    return "site-packages" in file or "dist-packages" in file


def pack_job(scenario: Scenario, plugins: Plugins) -> bytes:
    """A plug-in's own module travels by value unless it is installed, so workers need no copy of it."""
    import cloudpickle

    with contextlib.ExitStack() as stack:
        for factory in (
            *plugins.controllers.values(),
            *plugins.estimators.values(),
            *plugins.metrics.values(),
            plugins.plant,
        ):
            module = sys.modules.get(getattr(getattr(factory, "func", factory), "__module__", ""))
            own = module and getattr(module, "__file__", None) and not is_installed(module)
            if module and own and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps((scenario, plugins))
        except Exception as error:
            raise InputError(
                f"your own code cannot be sent to workers ({error}); use workers=1, and no C beside it"
            ) from error
