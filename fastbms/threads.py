"""Linear algebra on one thread, where results must not depend on the number of cores."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import numpy  # noqa: F401  its BLAS must be loaded before the controller looks for it
from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas")
