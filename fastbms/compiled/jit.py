"""Every JIT flag of the project.

Kernels are serial, release the GIL and never allocate: callers pass workspaces, so reference counting is off.
`fastmath` is off, so a trial gives the same bits in any lane of any batch, and NaN checks survive.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import filelock
import numba
from numba.core import caching, config, event

from fastbms.compiled.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "fastmath": False,
}
_INNER_FLAGS: dict[str, Any] = _FLAGS | {"no_cpython_wrapper": True}


class _Cache(caching.FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Without first importing the rest of Numba's compiler, which takes longer than a small run."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only a later compilation
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    dispatcher: Any = numba.njit(**_FLAGS)(function)
    # Numba reads the folder as it makes a cache; the user's own kernels keep their setting.
    settings = vars(config)
    previous, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(cache_folder())
    try:
        dispatcher._cache = _Cache(function)
    finally:
        settings["CACHE_DIR"] = previous
    return cast(Function, dispatcher)


def fixed_types(compiled: Function) -> Function:
    """Call a kernel without working out its argument types again, which can take longer than the kernel.

    Nothing checks them after the first call, so every array must be one that the project allocated for it.
    """
    entry: list[Any] = []

    def call(*arguments: Any) -> Any:
        if not entry:
            entry.append(cast(Any, compiled).compile(tuple(map(numba.typeof, arguments))))
        return entry[0](*arguments)

    return cast(Function, call)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INNER_FLAGS)(function))


def inline(function: Function) -> Function:
    """Compile a helper into its caller, so that the loop around it can vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_INNER_FLAGS)(function))


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[str], None], held: contextlib.ExitStack) -> None:
        self._announce, self._held = announce, held
        self._started = False

    def on_start(self, event: Any) -> None:
        if self._started or not event.data["dispatcher"].py_func.__module__.startswith("fastbms."):
            return
        self._started = True
        self._announce("Compiling the kernels that this needs. It takes up to a minute; later runs load them.")
        # Without a lock (some network file systems) each process compiles for itself, which is only slower.
        with contextlib.suppress(OSError, NotImplementedError):
            self._held.enter_context(filelock.FileLock(cache_folder() / "compile.lock", timeout=180))

    def on_end(self, event: Any) -> None:
        pass


@contextlib.contextmanager
def compiling(announce: Callable[[str], None]) -> Iterator[None]:
    """Announce a compilation inside this block. Processes that share a cache wait for the one that compiles."""
    with contextlib.ExitStack() as held, event.install_listener("numba:compile", _FirstCompilation(announce, held)):
        yield
