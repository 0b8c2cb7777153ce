"""Linear algebra on one thread, where results must not depend on the number of cores."""

from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import threadpool_limits


def one_thread() -> AbstractContextManager[Any]:
    return threadpool_limits(1, user_api="blas")
