"""Loads the code that a command line or a caller names. No scenario or result file ever reaches this."""

import hashlib
import inspect
import os
import re
import sys
import traceback
import types
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fastbms.errors import InputError, prefixed
from fastbms.plugins.c_library import Firmware, read_firmware
from fastbms.plugins.shipping import is_installed
from fastbms.protocols import Plugins

_FORMS = "NAME=FILE.py:Class, NAME=FILE.c or NAME=LIBRARY"
_METHODS = {"controllers": "control", "estimators": "update", "metrics": "value", "plant": "step"}


def _run_file(path: Path) -> types.ModuleType:
    """It may import the files beside it. They travel to the workers with it."""
    import cloudpickle

    source, folder = path.read_bytes(), path.resolve().parent
    name = "fastbms_plugin_" + hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    module, before = types.ModuleType(name), set(sys.modules)
    module.__file__, sys.modules[name] = str(path.resolve()), module
    sys.path.insert(0, str(folder))
    try:
        exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        frames = error.__traceback__ and error.__traceback__.tb_next
        told = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
        raise InputError(f"importing it failed:\n{told}") from None
    finally:
        sys.path.remove(str(folder))
    for new in map(sys.modules.__getitem__, sys.modules.keys() - before):
        file = getattr(new, "__file__", None)
        if new is module or (file and Path(file).is_relative_to(folder) and not is_installed(new)):
            cloudpickle.register_pickle_by_value(new)
    return module


def _named_code(name: str, target: str) -> Any:
    found = re.fullmatch(r"(.+\.py)(?::(\w*))?", target)
    path = Path(found[1] if found else target).expanduser()
    try:
        if not path.is_file():
            raise InputError(f"there is no file {path}; write it as {_FORMS}")
        if not found:
            return read_firmware(name, path)
        module = _run_file(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not callable(factory := getattr(module, found[2] or "", None)):
        classes = [
            key for key, each in vars(module).items() if inspect.isclass(each) and each.__module__ == module.__name__
        ]
        problem = f"it has no class {found[2]}" if found[2] else f"add the class, as in {name}={path}:Class"
        raise InputError(f"{problem}. It defines {', '.join(classes) or 'none'}")
    return factory


def _roles(factory: Any) -> list[str]:
    """A class shows them by its methods. What a function returns is not known, so the arm decides."""
    if isinstance(factory, Firmware):
        return ["estimators"]
    if not inspect.isclass(factory):
        return ["controllers", "estimators"]
    roles = [role for role, method in _METHODS.items() if callable(getattr(factory, method, None))]
    if not roles:
        raise InputError(
            "its class needs the method update (an estimator), control, value (a metric) or step (a plant)"
        )
    return [role for role in roles if role in ("controllers", "estimators")] or roles[:1]


def load_plugins(assignments: Sequence[str]) -> Plugins:
    """From the values of --plugin."""
    found: dict[str, dict[str, Any]] = {role: {} for role in _METHODS}
    for text in assignments:
        name, _, target = text.partition("=")
        with prefixed(f"--plugin {text}"):
            if not (name and target):
                raise InputError(f"write it as {_FORMS}")
            factory = _named_code(name, target)
            for role in _roles(factory):
                if name in found[role] or (role == "plant" and found[role]):
                    raise InputError("there can be only one plant" if role == "plant" else f"{name!r} is given twice")
                found[role][name] = factory
    return Plugins(
        found["controllers"], found["estimators"], next(iter(found["plant"].values()), None), found["metrics"]
    )


def given_plugins(
    controllers: Mapping[str, Any] | None, estimators: Mapping[str, Any] | None, plant: Any = None,
    metrics: Mapping[str, Any] | None = None,
) -> Plugins:  # fmt: skip
    """From a function's keywords. In place of a class, each may name a file as --plugin does."""

    def loaded(keyword: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
        if not isinstance(given or {}, Mapping):
            raise InputError(f'{keyword} must map names to classes, as in {keyword}={{"mine": Mine}}')
        factories = dict(given or {})
        for name, each in factories.items():
            with prefixed(f"{keyword}[{name!r}]"):
                factories[name] = _named_code(name, os.fspath(each)) if isinstance(each, str | os.PathLike) else each
                if not callable(factories[name]) or (isinstance(factories[name], Firmware) and keyword != "estimators"):
                    raise InputError("give a class, or for an estimator a .c file or a library")
        return factories

    return Plugins(
        loaded("controllers", controllers), loaded("estimators", estimators), plant, loaded("metrics", metrics)
    )
