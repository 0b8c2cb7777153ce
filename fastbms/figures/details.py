"""Figures of a single thing: one OCV curve, or one trial."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.figures.duties import Trace, draw_duty
from fastbms.figures.over_time import draw_band, draw_line, energy_label, time_axis
from fastbms.figures.style import colours, legend, panels, wrapped
from fastbms.metrics import lead_metric, score_of
from fastbms.records import Arrays
from fastbms.results.comparison import amount
from fastbms.scenario.scenario import Scenario
from fastbms.tables.ocv_points import OcvPoints

_MOST_CELLS = 4


def ocv_figure(name: str, curve: Curve, points: OcvPoints | None) -> Figure:
    """The curve and its slope, and for a table its points and their distance from the curve."""
    figure, axes = panels(3 if points else 2, 1, 1.8, sharex=True)
    voltage, slope, soc = axes[0, 0], axes[1, 0], np.linspace(0, 1, 4001)
    if points:
        inside = np.abs(points.soc - 0.5) <= 0.5 + 1e-9
        voltage.plot(points.soc[inside], points.voltage[inside], ".", color="#E69F00", markersize=4, label="table")
        axes[2, 0].plot(
            points.soc[inside], 1e3 * (points.voltage - curve(points.soc))[inside], ".", color="#E69F00", markersize=3
        )
        axes[2, 0].set_ylabel("table - curve (mV)")
    voltage.plot(soc, curve(soc), color="#0072B2", label="curve")
    voltage.set(title=wrapped(name, 100), ylabel="OCV (V)")
    voltage.legend(loc="lower right")
    slopes = curve(soc, 1)
    slope.plot(soc, slopes, color="#0072B2")
    slope.set_ylabel("slope (V per unit SOC)")
    if slopes.max() > 20 * slopes.min() > 0:
        slope.set_yscale("log")
        slope.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        slope.yaxis.set_minor_formatter(NullFormatter())
    else:
        slope.set_ylim(min(0, 1.1 * slopes.min()), 1.1 * slopes.max())
    axes[-1, 0].set_xlabel("SOC (fraction of full)")
    return figure


def _traces_of(arrays: Arrays) -> Trace:
    return lambda name: arrays[f"trace/{name}"][0, :, 0]


def _draw_reference(panel: Axes, scenario: Scenario, time: Floats, arrays: Arrays) -> dict[str, Any]:
    """Returns the legend's entry, if the trial has a reference."""
    if not scenario.settings.has_reference:
        return {}
    own = arrays["trace/target"][0, :, 0] if "trace/target" in arrays else scenario.reference[: time.size]
    draw_line(panel, time, own, linestyle="--", color="grey")
    return {"reference": Line2D([], [], color="grey", linestyle="--")}


def _headline(scenario: Scenario, arrays: Arrays) -> str:
    lead = lead_metric(scenario.settings)
    score = score_of(lead := lead if lead in arrays else "cost")
    return f"{score.name} {amount(score.scale * arrays[lead][0])} {score.unit * (lead != 'cost')}"


def trial_figure(scenario: Scenario, trial: int, arms: dict[str, Arrays]) -> Figure:
    """The pack, its own duty if it has one, the currents, and the first cell of the first few groups."""
    settings, colour = scenario.settings, colours(list(arms))
    counts, keys = [group.size for group in settings.cells], {"true": Line2D([], [], color="k")}
    shown, own_duty = np.cumsum([0, *counts[:-1]])[:_MOST_CELLS], "trace/power_kw" in next(iter(arms.values()))
    energy, (time, time_label) = np.repeat([group.energy for group in settings.cells], counts), time_axis(scenario)
    figure, axes = panels(own_duty + 2 + shown.size, len(arms), 1.4, sharex=True, sharey="row")
    for column, ((arm, arrays), line) in enumerate(zip(arms.items(), axes.T, strict=True)):
        stored, currents, *cells = line[int(own_duty) :]
        names = ("soc", "current", f"{settings.arms[arm].feedback}/mean", f"{settings.arms[arm].feedback}/variance")
        soc, current, mean, variance = (arrays[f"trace/{name}"][0] for name in names)
        if own_duty:
            duty = {arm: (_traces_of(arrays), {"color": colour[arm]})}
            keys |= draw_duty(line[0], scenario, time, duty, left=column == 0, right=column == len(arms) - 1)
        keys |= _draw_reference(stored, scenario, time, arrays)
        draw_line(stored, time, soc @ energy, color="k", linewidth=1)
        draw_line(stored, time, mean @ energy, color=colour[arm], linewidth=1)
        line[0].set_title(wrapped(f"{arm}, trial {trial}: {_headline(scenario, arrays)}", 30))
        for amperes in current.T[:50]:
            draw_line(currents, time, amperes, color=colour[arm], linewidth=0.5, alpha=0.6)
        for cell, panel in zip(shown, cells, strict=True):
            draw_line(panel, time, 100 * soc[:, cell], color="k", linewidth=1)
            look = {"color": colour[arm], "linewidth": 1}
            draw_band(panel, time, 100 * mean[:, cell], 100 * np.sqrt(variance[:, cell]), look, 2)
        cells[-1].set_xlabel(time_label)
    for panel, label in zip(
        axes[int(own_duty) :, 0],
        [wrapped(energy_label(scenario), 16), "currents (A)", *(f"cell {cell} (% SOC)" for cell in shown)],
        strict=True,
    ):
        panel.set_ylabel(label)
    for panel in axes[-shown.size :, 0]:
        panel.set_ylim(*np.clip(panel.get_ylim(), -2, 102))
    legend(figure, keys | {"in colour: estimate \u00b12\u03c3": Patch(color=next(iter(colour.values())), alpha=0.4)})
    return figure
