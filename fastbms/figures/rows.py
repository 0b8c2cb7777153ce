"""Which arms share a row of panels, and how they are told apart there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.lines import Line2D

from fastbms.figures.style import colours
from fastbms.results.result import Result
from fastbms.scenario.loading import point_label

MOST_OVERLAID = 3
_ROWS_PER_PAGE = 12  # a row of overlaid arms counts twice
# Later arms are thinner and broken, so that one that coincides with another still shows.
_LINES = (
    {"linewidth": 2.4, "alpha": 0.75},
    {"linewidth": 1.3, "dashes": (4, 2)},
    {"linewidth": 1.3, "dashes": (1, 1.2)},
)


class Row(NamedTuple):
    result: Result
    arms: list[str]

    @property
    def alone(self) -> bool:
        """Whether it holds one of a run's many arms."""
        return len(self.arms) < len(self.result.arms)

    @property
    def title(self) -> str:
        return f"{self.arms[0]}: {title(self.result, self.arms)}" if self.alone else title(self.result)


def title(result: Result, arms: Sequence[str] = ()) -> str:
    failed = sum(int(result.counts(arm).get("failed_trials", 0)) for arm in arms or result.arms)
    label = point_label(result.scenario.point) or result.path.stem
    return f"{label} ({result.trials:,} trials" + (f"; {failed:,} failed and left out)" if failed else ")")


def rows_of(results: Sequence[Result]) -> list[Row]:
    return [
        Row(result, arms)
        for result in results
        for arms in ([result.arms] if len(result.arms) <= MOST_OVERLAID else [[arm] for arm in result.arms])
    ]


def pages_of(results: Sequence[Result]) -> list[list[Row]]:
    """A run starts a new page rather than run over the end of one."""
    pages: list[list[Row]] = [[]]
    for result in results:
        rows = rows_of([result])
        if pages[-1] and sum(1 if row.alone else 2 for row in pages[-1] + rows) > _ROWS_PER_PAGE:
            pages.append([])
        pages[-1] += rows[:_ROWS_PER_PAGE]
        pages += [rows[first : first + _ROWS_PER_PAGE] for first in range(_ROWS_PER_PAGE, len(rows), _ROWS_PER_PAGE)]
    return pages


def family(result: Result) -> object:
    """Equal for the points of one sweep, which may share axes."""
    scenario = result.scenario
    return (scenario.name, *scenario.point) if scenario.point else result.path


def row_height(rows: Sequence[Row], single: float, several: float) -> float:
    return single if len(rows) == 1 else 0.7 * several if all(row.alone for row in rows) else several


class Looks:
    """Each arm's colour and line."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.colour = colours([arm for row in rows for arm in row.result.arms])
        self._overlaid = list(dict.fromkeys(arm for row in rows if not row.alone for arm in row.arms))

    def line(self, arm: str) -> dict[str, Any]:
        shared = arm in self._overlaid and len(self._overlaid) > 1
        return {"color": self.colour[arm], **(_LINES[self._overlaid.index(arm) % len(_LINES)] if shared else {})}

    def keys(self) -> dict[str, Any]:
        """For the legend. An arm with a row of its own is named in that row's title."""
        return {arm: Line2D([], [], **self.line(arm)) for arm in self._overlaid}
