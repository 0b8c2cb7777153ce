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

    def __init__(self) -> None:
        super().__init__()
        self.lap = len  # type: ignore[method-assign, assignment]  # as idle as `pass`, without the cost of a Python frame
