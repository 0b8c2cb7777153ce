"""Figures of all trials against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fastbms.arrays import Floats
from fastbms.figures.rows import Looks, Row, row_height
from fastbms.figures.style import legend, panels, wrapped
from fastbms.scenario.scenario import Scenario

_MOST_POINTS = 2000
_MOST_ESTIMATORS = 4
_TIME_UNITS = (
    (2 * 8760, 1 / 8760, "years"),
    (24 * 5, 1 / 24, "days"),
    (2, 1, "h"),
    (0.05, 60, "min"),
    (0, 3600, "s"),
)  # from this many hours


def time_scale(hours: float) -> tuple[float, str]:
    """From hours to a unit that suits this span, and the axis's label."""
    return next((scale, f"time ({unit})") for least, scale, unit in _TIME_UNITS if hours >= least)


def time_axis(scenario: Scenario) -> tuple[Floats, str]:
    """The start of each step, and the axis's label."""
    scale, label = time_scale(scenario.settings.hours)
    return np.arange(scenario.settings.steps) * scenario.settings.step_hours * scale, label


def energy_label(scenario: Scenario) -> str:
    if scenario.duty.has_power:
        return "stored energy (kWh)"
    plain = all(group.energy == 1 for group in scenario.settings.cells)
    return "total SOC (full cells)" if plain else "stored energy (unit of `energy`)"


def _envelope(time: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """A long series in bins that keep its extremes."""
    starts = np.arange(0, time.size, -(-time.size // _MOST_POINTS))
    return time[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def draw_line(panel: Axes, time: Floats, values: Floats, **look: Any) -> None:
    if time.size > _MOST_POINTS:
        time, low, high = _envelope(time, values, values)
        time, values = np.repeat(time, 2), np.column_stack([low, high]).ravel()
    panel.plot(time, values, **look)


def draw_band(panel: Axes, time: Floats, mean: Floats, deviation: Floats, look: dict[str, Any], overlaid: int) -> None:
    edges = _envelope(time, mean - 2 * deviation, mean + 2 * deviation)
    panel.fill_between(*edges, color=look["color"], alpha=0.3 / overlaid**0.5, linewidth=0)
    draw_line(panel, time, mean, **look)


def share_scale(rows: Sequence[Row], axes: Any) -> None:
    """Among the rows of one run."""
    for index in range(1, len(rows)):
        if rows[index].result is rows[index - 1].result:
            for panel, above in zip(axes[index], axes[index - 1], strict=True):
                panel.sharey(above)


REFERENCE: Any = {"color": "k", "linewidth": 4.5, "alpha": 0.25}  # wide and beneath, so that it hides no arm
TWO_SIGMA = {"\u00b12\u03c3 over trials": Patch(color="grey", alpha=0.3)}


def bands(rows: Sequence[Row]) -> Figure:
    """The stored energy, against its reference."""
    looks, keys = Looks(rows), dict[str, Any]()
    figure, axes = panels(len(rows), 1, row_height(rows, 2.8, 2.0))
    share_scale(rows, axes)
    for row, (panel,) in zip(rows, axes, strict=True):
        scenario, (time, label) = row.result.scenario, time_axis(row.result.scenario)
        for arm in row.arms:
            draw_band(panel, time, *row.result.band(arm), looks.line(arm), len(row.arms))
        if scenario.settings.draw_hours:  # the trials lie too far apart for two sigma to stay within the pack
            panel.set_ylim(0, scenario.settings.full_energy)
        elif scenario.settings.shares_reference:
            draw_line(panel, time, scenario.reference[: time.size], zorder=1.5, **REFERENCE)
            keys["reference"] = Line2D([], [], **REFERENCE)
        panel.set(title=wrapped(row.title, 100), xlabel=label, ylabel=wrapped(energy_label(scenario), 16))
    legend(figure, looks.keys() | keys | TWO_SIGMA)
    return figure


def _estimators(row: Row) -> list[str | None]:
    """None stands for each arm's feedback. A watcher gets a panel unless it is that feedback throughout the row."""
    settings = row.result.scenario.settings
    feedback = {settings.arms[arm].feedback for arm in row.arms}
    return [None, *(name for name in settings.estimators if {name} != feedback)][:_MOST_ESTIMATORS]


def errors(rows: Sequence[Row]) -> Figure:
    """Each estimator's error, with the sigma that it claims shaded beneath. For an honest one they meet."""
    looks = Looks(rows)
    figure, axes = panels(len(rows), max(len(_estimators(row)) for row in rows), row_height(rows, 2.8, 2.2))
    for row, line in zip(rows, axes, strict=True):
        settings, (time, label) = row.result.scenario.settings, time_axis(row.result.scenario)
        for panel, estimator in zip(line, _estimators(row), strict=False):
            for arm in (arm for arm in row.arms if settings.arms[arm].feedback != estimator):
                error, sigma = 100 * np.array(row.result.error_over_time(arm, estimator))
                edges = _envelope(time, np.zeros_like(sigma), sigma)
                panel.fill_between(*edges, color=looks.colour[arm], alpha=0.3 / len(row.arms) ** 0.5, linewidth=0)
                draw_line(panel, time, sigma, color=looks.colour[arm], linewidth=0.5)
                draw_line(panel, time, error, **looks.line(arm))
            if settings.warm_up_steps:
                panel.axvline(time[settings.warm_up_steps], color="grey", linewidth=0.8)
            feedback = ", ".join(dict.fromkeys(settings.arms[arm].feedback for arm in row.arms))
            name = f"{estimator}, watching" if estimator else f"{feedback}, as feedback"
            panel.set(xlabel=label, title=f"{wrapped(row.title, 50)}\n{name}" if panel is line[0] else name)
        line[0].set_ylabel("RMS error (% SOC)")
        for panel in line[len(_estimators(row)) :]:
            panel.set_axis_off()
    for result in {row.result for row in rows}:
        own = [panel for row, line in zip(rows, axes, strict=True) if row.result is result for panel in line]
        top = max(panel.get_ylim()[1] for panel in own if panel.lines)
        for panel in own:
            panel.set_ylim(0, top)
    extra = {"lines: error over all trials": Line2D([], [], color="grey")}
    extra["shaded: claimed \u03c3"] = Patch(color="grey", alpha=0.3)  # type: ignore[assignment]
    if any(row.result.scenario.settings.warm_up_steps for row in rows):
        extra["end of the warm-up"] = Line2D([], [], color="grey", marker="|", markersize=9, linestyle="")
    legend(figure, looks.keys() | extra)
    return figure
