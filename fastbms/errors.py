"""Errors whose message is meant for the user."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """A scenario, table, result file, option or plug-in cannot be used. The command line exits 2."""


class RunError(RuntimeError):
    """A run stopped for a reason outside its input, such as a full disk. The command line exits 1."""


@contextlib.contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Say where in the input an InputError arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}: {error}") from None
