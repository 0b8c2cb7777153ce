"""The pack's power beside its duty: over all trials where they share one, and otherwise in one trial."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastbms.arrays import Floats
from fastbms.figures.over_time import REFERENCE, TWO_SIGMA, draw_band, draw_line, share_scale, time_axis, time_scale
from fastbms.figures.rows import Looks, Row, row_height
from fastbms.figures.style import legend, panels, wrapped
from fastbms.results.result import Result
from fastbms.scenario import synthetic
from fastbms.scenario.scenario import Scenario

Trace = Callable[[str], Floats]  # from a trace's name to its values by step
_SHOWN_STEPS, _SHOWN_HOURS = 1500, 96  # of one trial, unless it is peaks that matter


def draw_duty(
    panel: Axes, scenario: Scenario, time: Floats, arms: Mapping[str, tuple[Trace, dict[str, Any]]],
    left: bool = True, right: bool = True,
) -> dict[str, Any]:  # fmt: skip
    """What was asked, in grey, and each arm's power, with labels on these sides. Returns the legend's entry."""
    first, steps, grey = next(iter(arms.values()))[0], time.size, {"color": "0.6", "linewidth": 0.9, "zorder": 1.5}
    site, label, quantity = np.zeros(steps), "command", "power into the pack (kW)"
    if scenario.load_kw is not None:
        site, label, quantity = first("load_kw")[:steps], "without the pack", "load on the grid (kW)"
        draw_line(panel, time, site, **grey)
    elif scenario.price is not None or scenario.settings.reference.kind == "current":
        label, name, unit = ("price", "price", "per MWh") if scenario.price is not None else (label, "command", "A")
        other = panel.twinx()
        draw_line(other, time, first(name)[:steps], **grey)
        other.set_ylabel(f"{label} ({unit})", color="0.4")
        other.yaxis.set_visible(right)
        other.spines["right"].set_visible(right)
        panel.set(zorder=other.get_zorder() + 1, frame_on=True, facecolor="none")
    else:
        label = "asked by the frequency" if scenario.settings.reference.kind == "frequency" else label
        draw_line(panel, time, first("command")[:steps], **grey | {"linewidth": 2.0})
    for trace, look in arms.values():
        draw_line(panel, time, site + trace("power_kw")[:steps], **look | {"linewidth": 0.8})
    panel.set_ylabel(quantity.replace(" the ", "\nthe ") * left)
    return {label: Line2D([], [], color="0.6")}


def _first_trial(result: Result, arm: str) -> Trace:
    return lambda name: result.trace(arm, name)[0, :, 0]


def _one_trial(panel: Axes, row: Row, looks: Looks) -> dict[str, Any]:
    result, scenario, settings = row.result, row.result.scenario, row.result.scenario.settings
    few = min(settings.steps, _SHOWN_STEPS, max(round(_SHOWN_HOURS / settings.step_hours), 2))
    steps = few if scenario.load_kw is None else settings.steps
    scale, label = time_scale(steps * settings.step_hours)
    arms = {arm: (_first_trial(result, arm), looks.line(arm)) for arm in row.arms}
    keys = draw_duty(panel, scenario, np.arange(steps) * settings.step_hours * scale, arms)
    one_period = settings.billing_steps >= settings.steps - settings.warm_up_steps
    if one_period and "best_peak_reduction_kw" in result.metrics(row.arms[0]):
        highest = arms[row.arms[0]][0]("load_kw")[settings.warm_up_steps :].max()
        lowest = highest - result.values(row.arms[0], "best_peak_reduction_kw")[0]
        keys["best possible peak"] = panel.axhline(lowest, zorder=1.4, **REFERENCE)
    panel.set_xlabel(label + ", at the start of the trial" * (steps < settings.steps))
    return keys


def _all_trials(panel: Axes, row: Row, looks: Looks) -> dict[str, Any]:
    scenario, (time, label), keys = row.result.scenario, time_axis(row.result.scenario), dict[str, Any]()
    site, shared = np.zeros(time.size), not scenario.settings.draw_hours
    if shared and scenario.load_kw is not None:
        draw_line(panel, time, site := scenario.load_kw, color="grey", linewidth=0.9)
        keys["without the pack"] = Line2D([], [], color="grey")
    if scenario.lowest_peak_kw is not None:
        keys["best possible peak"] = panel.axhline(scenario.lowest_peak_kw, zorder=1.5, **REFERENCE)
    elif shared and scenario.command is not None and scenario.settings.reference.kind == "power":
        draw_line(panel, time, scenario.command, zorder=1.5, **REFERENCE)
        keys["command"] = Line2D([], [], **REFERENCE)
    for arm in row.arms:
        mean, deviation = row.result.band(arm, "power")
        draw_band(panel, time, site + mean, deviation, looks.line(arm), len(row.arms))
    quantity = "load on the grid (kW)" if "without the pack" in keys else "power into the pack (kW)"
    panel.set(xlabel=label, ylabel=wrapped(quantity, 26))
    return keys | TWO_SIGMA


def load(rows: Sequence[Row]) -> Figure:
    """The load on the grid, with and without the pack; or with no load, the pack's power against its duty."""
    looks, keys = Looks(rows), dict[str, Any]()
    figure, axes = panels(len(rows), 1, row_height(rows, 2.8, 2.4))
    share_scale(rows, axes)
    for row, (panel,) in zip(rows, axes, strict=True):
        settings, reference = row.result.scenario.settings, row.result.scenario.settings.reference
        alone = bool(settings.traces) and not settings.shares_reference
        keys |= _one_trial(panel, row, looks) if alone else _all_trials(panel, row, looks)
        made_up = reference.kind == "synthetic-profile" or getattr(reference, "file", "") in synthetic.NAMES
        panel.set_title(wrapped(row.title + ", synthetic" * made_up + ", trial 0" * alone, 100))
    legend(figure, looks.keys() | keys)
    return figure
