"""Takes back a live step in which a user's own code failed."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastbms.battery.pack import Pack
from fastbms.control.base import MpcDesign
from fastbms.duty.forecast import Forecast
from fastbms.plugins.adapters import UserEstimator
from fastbms.protocols import Model
from fastbms.qp.solver import SolverChain

_STATELESS = (Pack, MpcDesign, SolverChain, Model, Forecast)  # they carry nothing from one step to the next


def _refill(target: dict[Any, Any], saved: dict[Any, Any]) -> Callable[[], None]:
    def restore() -> None:
        target.clear()
        target.update(saved)

    return restore


def _restorers(value: Any, seen: set[int]) -> Iterator[Callable[[], None]]:
    """For each array and attribute that fastbms holds below `value`, and for the attributes of a user's estimator."""
    if id(value) in seen or isinstance(value, _STATELESS):
        return
    seen.add(id(value))
    inner: Any = ()
    if isinstance(value, np.ndarray) and value.flags.writeable:
        saved = value.copy()
        yield lambda: np.copyto(value, saved)
    elif isinstance(value, dict):
        yield _refill(value, dict(value))
        inner = value.values()
    elif isinstance(value, list | tuple):
        inner = value
    elif type(value).__module__.startswith("fastbms.") and hasattr(value, "__dict__"):
        inner = [vars(value)]
    if isinstance(value, UserEstimator):
        with contextlib.suppress(Exception):  # one that cannot be copied keeps what it took in
            shared = {id(each): each for each in (value.own, value.model)}
            yield _refill(vars(value.own), copy.deepcopy(vars(value.own), shared))
    for each in inner:
        yield from _restorers(each, seen)


@contextlib.contextmanager
def rewound_on_error(policy: object, *left_alone: object) -> Iterator[None]:
    restorers = list(_restorers(policy, set(map(id, left_alone))))
    try:
        yield
    except BaseException:
        for restore in restorers:
            restore()
        raise
