"""Recognises a user's own code, so that results are reused only for the code that gave them.

The digest covers bytecode and constants, and follows closures, defaults, base classes and the globals that the code
names, down to plain values. It stops at installed libraries, which count by name and version. Where the code could
depend on something that this walk cannot see, there is no digest.
"""

import dis
import functools
import hashlib
import importlib
import importlib.util
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario

UNRECOGNISED = "unrecognised"

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice)
_DESCRIPTORS = (types.MemberDescriptorType, types.GetSetDescriptorType, types.MethodDescriptorType)
_HIDDEN_INPUTS = frozenset(
    """open input eval exec globals __import__ import_module environ getenv load loadtxt genfromtxt fromfile memmap
    loadmat File CDLL read_text read_bytes read_csv read_excel read_json read_parquet read_pickle""".split()
)
_CLASS_BOOKKEEPING = frozenset(
    """__module__ __doc__ __dict__ __weakref__ __annotations__ __firstlineno__ __static_attributes__ __slotnames__
    __orig_bases__ __parameters__ __dataclass_fields__ __dataclass_params__ _abc_impl""".split()
)


class _Unrecognisable(Exception):
    pass


def is_installed(module: types.ModuleType | None) -> bool:
    """Whether it belongs to Python, to fastbms or to an installed package, and so is the same on every worker."""
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in (*sys.stdlib_module_names, "fastbms") and module.__spec__:
        file = getattr(module, "__file__", None) or sysconfig.get_path("stdlib")
        return module.__name__.startswith("fastbms") or file.startswith(sys.base_prefix)
    file = getattr(module, "__file__", None) or ""
    return "site-packages" in file or "dist-packages" in file


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


class _Walk:
    """`package` is the plug-in's own, which is followed even if it is installed."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id is not used again

    def digest(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return hashlib.sha256(repr(value).encode()).digest()
        if type(value) not in (tuple, frozenset, types.CodeType):
            if id(value) in self._seen:
                return self.digest(f"as number {self._seen[id(value)][0]}")
            self._seen[id(value)] = len(self._seen), value
        return hashlib.sha256(b"".join([type(value).__name__.encode(), *map(self.digest, self._parts(value))])).digest()

    def _library(self, module: types.ModuleType | None) -> tuple[str, str] | None:
        package = getattr(module, "__name__", "").partition(".")[0]
        own = package == self._package and package not in (*sys.stdlib_module_names, "fastbms")
        if module is None or own or not is_installed(module):
            return None
        return module.__name__, str(getattr(sys.modules.get(package), "__version__", ""))

    def _library_name(self, value: Any) -> tuple[Any, ...] | None:
        """Only for what can be imported under its own name; a library's closure over the user's values cannot."""
        module, name = sys.modules.get(getattr(value, "__module__", None) or ""), getattr(value, "__qualname__", "")
        if not isinstance(name, str) or not (library := self._library(module)):
            return None
        found = functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module)
        return (*library, name) if found is value or (isinstance(value, type) and "<locals>" not in name) else None

    def _parts(self, value: Any) -> Any:
        """The values that together determine this one."""
        kind = type(value)
        if kind in (tuple, list):
            return value
        if kind in (set, frozenset):
            return sorted(_Walk(self._package).digest(item) for item in value)
        if kind in (dict, types.MappingProxyType):
            return list(value.items())
        if isinstance(value, np.ndarray) and kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, types.ModuleType):
            return self._library(value) or [item for item in vars(value).items() if not item[0].startswith("__")]
        if isinstance(value, types.CodeType):
            shape = (value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames, value.co_freevars)
            return value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, shape
        return (callable(value) and self._library_name(value)) or self._parts_of_object(value)

    def _parts_of_object(self, value: Any) -> Any:
        """Functions, classes and their wrappers by what they hold, and anything else by what pickling would keep."""
        if isinstance(value, types.FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, type):
            members = sorted((name, member) for name, member in vars(value).items() if name not in _CLASS_BOOKKEEPING)
            return type(value), value.__bases__, members
        if isinstance(value, _DESCRIPTORS):
            return [value.__name__]
        if isinstance(value, property):
            return value.fget, value.fset, value.fdel
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
            return value.__wrapped__, repr(getattr(value, "targetoptions", None))
        if isinstance(value, staticmethod | classmethod | functools._lru_cache_wrapper):
            return [value.__wrapped__]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # its class decides what to raise
            raise _Unrecognisable(f"it uses a {type(value).__name__}, whose state cannot be read") from None
        if isinstance(reduced, str):
            if not self._library(sys.modules.get(getattr(value, "__module__", None) or type(value).__module__)):
                raise _Unrecognisable(f"it uses {reduced}, whose code cannot be read")
            return [reduced]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _parts_of_function(self, function: types.FunctionType) -> Iterator[Any]:
        """Its code and bound values, then each global and module that the code names."""
        yield function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # not assigned yet
                yield None
        before: list[Any] = [0, None]
        for instruction in _instructions(function.__code__):
            name, operation = instruction.argval, instruction.opname
            if operation in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                own_attribute = before[-1] == "self" and operation in ("LOAD_ATTR", "LOAD_METHOD")
                if name in _HIDDEN_INPUTS and not own_attribute and not self._is_users(function.__globals__.get(name)):
                    raise _Unrecognisable(f"it uses `{name}`, so it may read something outside itself")
            if operation in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                yield name, function.__globals__[name]
            elif operation == "IMPORT_NAME":
                yield self._imported("." * before[-2] + name, function)
            before = [before[-1], name] if operation != "EXTENDED_ARG" else before

    def _is_users(self, value: Any) -> bool:
        return value is not None and not self._library(sys.modules.get(getattr(value, "__module__", None) or ""))

    def _imported(self, name: str, function: types.FunctionType) -> types.ModuleType | None:
        try:
            return importlib.import_module(name, function.__globals__.get("__package__"))
        except ImportError:
            return None


def fingerprint(factory: Any) -> str:
    """A digest, or UNRECOGNISED and the reason."""
    package = str(getattr(getattr(factory, "func", factory), "__module__", "")).partition(".")[0]
    try:
        return _Walk(package).digest(factory).hex()[:16]
    except _Unrecognisable as reason:
        return f"{UNRECOGNISED}: {reason}"
    except RecursionError:
        return f"{UNRECOGNISED}: its values are nested too deeply"


def used_plugins(scenario: Scenario, plugins: Plugins) -> dict[str, list[Any]]:
    """By name. A controller and an estimator may share one."""
    arms, used = scenario.settings.arms.values(), dict[str, list[Any]]()
    controllers = {arm.controller for arm in arms}
    estimators = {name for arm in arms for name in scenario.settings.estimators_of(arm)}
    for names, factories in ((controllers, plugins.controllers), (estimators, plugins.estimators)):
        for name in sorted(names & factories.keys()):
            used.setdefault(name, []).append(factories[name])
    return used


def plugin_digests(scenario: Scenario, plugins: Plugins) -> dict[str, str]:
    return {name: " and ".join(map(fingerprint, found)) for name, found in used_plugins(scenario, plugins).items()}
