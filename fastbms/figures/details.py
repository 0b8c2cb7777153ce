"""Figures of a single thing: one OCV curve, or one trial."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from fastbms.battery.curves import Curve
from fastbms.figures.over_time import energy_label, time_axis
from fastbms.figures.style import colours, legend, panels, wrapped
from fastbms.records import Arrays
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


def trial_figure(scenario: Scenario, trial: int, arms: dict[str, Arrays]) -> Figure:
    """The pack, the currents, and the first cell of the first few groups."""
    settings, colour = scenario.settings, colours(list(arms))
    counts = [group.size for group in settings.cells]
    shown = np.cumsum([0, *counts[:-1]])[:_MOST_CELLS]
    energy, (time, time_label) = np.repeat([group.energy for group in settings.cells], counts), time_axis(scenario)
    figure, axes = panels(2 + shown.size, len(arms), 1.4, sharex=True, sharey="row")
    for (arm, arrays), (stored, currents, *cells) in zip(arms.items(), axes.T, strict=True):
        names = ("soc", "current", f"{settings.arms[arm].feedback}/mean", f"{settings.arms[arm].feedback}/variance")
        soc, current, mean, variance = (arrays[f"trace/{name}"][0] for name in names)
        stored.plot(time, scenario.reference[: settings.steps], "--", color="grey")
        stored.plot(time, soc @ energy, "k", linewidth=1)
        stored.plot(time, mean @ energy, color=colour[arm], linewidth=1)
        stored.set_title(wrapped(f"{arm}, trial {trial}: cost {arrays['cost'][0]:.4g}", 36))
        currents.plot(time, current[:, :50], color=colour[arm], linewidth=0.5, alpha=0.6)
        for cell, panel in zip(shown, cells, strict=True):
            low, high = 100 * np.clip(mean[:, cell] + np.array([[-2], [2]]) * np.sqrt(variance[:, cell]), 0, 1)
            panel.fill_between(time, low, high, color=colour[arm], alpha=0.2, linewidth=0)
            panel.plot(time, 100 * soc[:, cell], "k", linewidth=1)
            panel.plot(time, 100 * mean[:, cell], color=colour[arm], linewidth=1)
        cells[-1].set_xlabel(time_label)
    for panel, label in zip(
        axes[:, 0],
        [wrapped(energy_label(scenario), 16), "currents (A)", *(f"cell {cell} (% SOC)" for cell in shown)],
        strict=True,
    ):
        panel.set_ylabel(label)
    keys = {"true": Line2D([], [], color="k"), "reference": Line2D([], [], color="grey", linestyle="--")}
    legend(figure, keys | {"in colour: estimate \u00b12\u03c3": Patch(color=next(iter(colour.values())), alpha=0.4)})
    return figure
