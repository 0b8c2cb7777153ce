"""Every JIT flag of the project.

Kernels are serial and never allocate: callers pass workspaces, so reference counting is off.
`fastmath` is off, so a trial gives the same bits in any lane of any batch, and NaN checks survive.
"""

import contextlib
import functools
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import caching, event, serialize

from fastbms.compiled.cache import cache_folder, entry_path, read_entry, write_entry
from fastbms.compiled.sharing import SHARING
from fastbms.compiled.sources import module_digest
from fastbms.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_FLAGS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "fastmath": False,
}
_INNER_FLAGS: dict[str, Any] = _FLAGS | {"no_cpython_wrapper": True}
# Numba's settings that leave the code as it is. Any other counts, so that a new one cannot be missed.
_NOT_ABOUT_CODE = re.compile(r"CACHE|CUDA|THREAD|^DUMP_|COLOR|WARNINGS|SHOW_HELP|DEVELOPER_MODE")


def _code_settings() -> list[tuple[str, str]]:
    return [
        (name, repr(value))
        for name, value in sorted(vars(numba.config).items())
        if name.isupper() and isinstance(value, int | float | str | None) and not _NOT_ABOUT_CODE.search(name)
    ]


_FIRST_SETTINGS = _code_settings()  # Numba reads some once, and others at each compilation


class _Cache(caching.NullCache):
    """Stands in for Numba's cache, whose index and data can fall out of step."""

    def __init__(self, *functions: Any) -> None:
        self._name = "-".join(f"{function.__module__}.{function.__name__}" for function in functions)
        self._source = [module_digest(function.__globals__["__file__"]) for function in functions]

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
        target = (codegen.magic_tuple(), _FIRST_SETTINGS, _code_settings())
        return entry_path(self._name, (self._source, tools, target, [repr(each) for each in signature]))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        content = read_entry(self._path(sig, target_context.codegen()))
        if content is None:
            return None
        from numba.core.compiler import CompileResult

        return CompileResult._rebuild(target_context, *pickle.loads(content))

    def save_overload(self, sig: Any, cres: Any) -> None:
        write_entry(self._path(sig, cres.codegen), serialize.dumps(cres._reduce()))


class _Uncompiled:
    """A kernel while Numba is switched off. Its vectors exist only in compiled code."""

    def __call__(self, *arguments: Any, **named: Any) -> NoReturn:
        raise InputError("NUMBA_DISABLE_JIT is set, but fastbms's kernels only run compiled; unset it")

    compile = __call__


def kernel(function: Function, around: Any = None, nogil: bool = True) -> Function:
    """Compile a function that Python calls, and cache it on disk. `around` is a kernel that it holds in its closure."""
    if vars(numba.config)["DISABLE_JIT"]:
        return cast(Function, _Uncompiled())
    dispatcher: Any = numba.njit(nogil=nogil, **_FLAGS)(function)
    dispatcher._cache = _Cache(function, around.py_func) if around else _Cache(function)
    return cast(Function, dispatcher)


def brief_kernel(function: Function) -> Function:
    """One that keeps the GIL, since with few trials releasing it would take as long as the work."""
    return kernel(function, nogil=False)


def fixed_types(compiled: Function) -> Function:
    """Call a kernel without working out its argument types again, which can take longer than the kernel.

    Nothing checks them after the first call, so every array must be one that the project allocated for it.
    """

    def first_call(*arguments: Any) -> Any:
        signature = tuple(map(numba.typeof, arguments))
        if SHARING.listed is not None:
            SHARING.listed[compiled, signature] = None
            return 0.0
        with SHARING.claim(compiled, signature, wait=True):
            entry = cast(Any, compiled).compile(signature)
        call.__setstate__((entry, (), {}, None))  # later calls pass through no Python frame
        return entry(*arguments)

    call: Any = functools.partial(first_call)
    return cast(Function, call)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INNER_FLAGS)(function))


def inline(function: Function) -> Function:
    """Compile a helper into its caller, so that the loop around it can vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_INNER_FLAGS)(function))


class _FirstCompilation(event.Listener):
    """On the first of fastbms's kernels that is not in the cache, says so and takes the cache's lock."""

    def __init__(self, announce: Callable[[str], None], held: contextlib.ExitStack, begun: Callable[[], None]) -> None:
        self._announce, self._held, self._begun = announce, held, begun
        self._started = False

    def on_start(self, event: Any) -> None:
        if self._started or not event.data["dispatcher"].py_func.__module__.startswith("fastbms."):
            return
        self._started = True
        self._announce("Compiling the kernels that this needs. It takes up to a minute; later runs load them.")
        # Without a lock (some network file systems) each process compiles for itself, which is only slower.
        from fastbms.locks import system_lock

        with contextlib.suppress(TimeoutError):
            self._held.enter_context(system_lock(cache_folder() / "compile.lock", timeout=180))
        self._begun()

    def on_end(self, event: Any) -> None:
        pass


@contextlib.contextmanager
def compiling(announce: Callable[[str], None], begun: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Announce a compilation inside this block. Processes that share a cache wait for the one that compiles."""
    with (
        contextlib.ExitStack() as held,
        event.install_listener("numba:compile", _FirstCompilation(announce, held, begun)),
    ):
        yield
