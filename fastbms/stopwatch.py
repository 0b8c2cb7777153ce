"""Time spent per kernel."""

from collections import defaultdict
from time import perf_counter


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._last = perf_counter()

    def lap(self, name: str) -> None:
        """Charge the time since the last lap to `name`."""
        now = perf_counter()
        self.seconds[name] += now - self._last
        self._last = now


class Untimed(Stopwatch):
    """Stands in where nobody reads the times."""

    def lap(self, name: str) -> None:
        pass
