"""How processes that fill one cache together keep from compiling the same kernel."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_PATIENCE_SECONDS = 60  # with another process, after which this one compiles the kernel itself


class _Sharing:
    folder: Path | None = None  # of the claims, while several processes compile
    listed: dict[tuple[Any, Any], None] | None = None  # where set, kernels are listed with their types, and not run

    @contextlib.contextmanager
    def claim(self, kernel: Any, signature: Any, wait: bool) -> Iterator[bool]:
        """Yields False if another process is still at it."""
        with contextlib.ExitStack() as held:
            free = True
            if folder := self.folder:
                from fastbms.locks import system_lock

                name = hashlib.sha256(repr((kernel.__module__, kernel.__name__, signature)).encode()).hexdigest()[:24]
                try:
                    held.enter_context(system_lock(folder / name, timeout=_PATIENCE_SECONDS if wait else 0))
                except TimeoutError:
                    free = False
            yield free


SHARING = _Sharing()
