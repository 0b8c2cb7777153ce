"""Figures with one row of panels per run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from fastbms.arrays import Floats
from fastbms.figures.style import colours, legend, panels, wrapped
from fastbms.results.result import Result
from fastbms.scenario.loading import point_label

_MOST_GROUPS = 6


def title(result: Result) -> str:
    failed = sum(int(result.counts(arm).get("failed_trials", 0)) for arm in result.arms)
    label = point_label(result.scenario.point) or result.path.stem
    return f"{label} ({result.trials:,} trials" + (f"; {failed:,} failed and left out)" if failed else ")")


def arm_colours(results: Sequence[Result]) -> dict[str, str]:
    return colours([arm for result in results for arm in result.arms])


def arm_keys(colour: dict[str, str]) -> dict[str, Line2D]:
    return {arm: Line2D([], [], color=shade, linewidth=2.5) for arm, shade in colour.items()}


def _shade(panel: Axes, hours: ArrayLike, mean: Floats, deviation: Floats, colour: str, overlapping: int) -> None:
    low, high = mean - 2 * deviation, mean + 2 * deviation
    panel.fill_between(hours, low, high, color=colour, alpha=0.4 / overlapping, linewidth=0)


def histograms(results: Sequence[Result]) -> Figure:
    colour = arm_colours(results)
    figure, axes = panels(len(results), 2, 2.6 if len(results) == 1 else 1.6, sharex="col")
    for column, (metric, label) in enumerate(
        [("cost", "cost per step"), ("feedback_error", "SOC error of the feedback estimator")]
    ):
        ends = [
            np.quantile(values[np.isfinite(values)], [0.0005, 0.999])
            for result in results
            for values in (result.values(arm, metric) for arm in result.arms)
            if np.isfinite(values).any() and values.any()
        ]
        count = int(np.clip(2 * np.sqrt(min(result.trials for result in results)), 10, 70))
        bins = np.histogram_bin_edges(np.ravel(ends), count)
        for result, panel in zip(results, axes[:, column], strict=True):
            for arm in result.arms:
                values = result.values(arm, metric)
                values = values[np.isfinite(values)]
                if values.any():  # an arm that is fed the truth has no error to show
                    share = 100 * np.histogram(values.clip(bins[0], bins[-1]), bins)[0] / values.size
                    panel.stairs(share, bins, color=colour[arm], fill=True, alpha=0.5 / len(result.arms))
                    panel.stairs(share, bins, color=colour[arm])
                    panel.axvline(values.mean(), color=colour[arm], linestyle="--", linewidth=1)
            panel.set(title="" if column else wrapped(title(result)), ylabel="% of trials")
        axes[-1, column].set_xlabel(label)
    legend(figure, arm_keys(colour) | {"mean": Line2D([], [], color="grey", linestyle="--", linewidth=1)})
    return figure


def bands(results: Sequence[Result]) -> Figure:
    colour = arm_colours(results)
    figure, axes = panels(len(results), 1, 2.8 if len(results) == 1 else 1.8)
    for result, (panel,) in zip(results, axes, strict=True):
        settings = result.scenario.settings
        hours = np.arange(settings.steps) * settings.step_hours
        for arm in result.arms:
            mean, deviation = result.band(arm)
            _shade(panel, hours, mean, deviation, colour[arm], len(result.arms))
            panel.plot(hours, (mean + np.array([[-2], [2]]) * deviation).T, color=colour[arm], linewidth=0.4)
            panel.plot(hours, mean, color=colour[arm])
        panel.plot(hours, result.scenario.reference[: settings.steps], "k--", linewidth=1)
        plain = all(group.energy == 1 for group in settings.cells)
        panel.set(title=wrapped(title(result), 100), ylabel="total SOC" if plain else "stored energy")
    axes[-1, 0].set_xlabel("time (h)")
    extra = {
        "reference": Line2D([], [], color="k", linestyle="--", linewidth=1),
        "\u00b12\u03c3": Patch(color="grey", alpha=0.3),
    }
    legend(figure, arm_keys(colour) | extra)
    return figure


def _groups_by_curve(result: Result) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for index, curve in enumerate(result.scenario.curves):
        groups.setdefault(curve, []).append(index)
    return list(groups.values())


def occupancy(results: Sequence[Result]) -> Figure:
    colour, soc = arm_colours(results), np.linspace(0, 1, 500)
    figure, axes = panels(len(results), min(max(len(_groups_by_curve(result)) for result in results), _MOST_GROUPS))
    for result, row in zip(results, axes, strict=True):
        cells, kinds = result.scenario.settings.cells, _groups_by_curve(result)
        for panel, groups in zip(row, kinds, strict=False):
            for arm in result.arms:
                share = np.average(
                    result.occupancy(arm)[groups], axis=0, weights=[cells[group].count for group in groups]
                )
                panel.stairs(100 * share, np.linspace(0, 1, share.size + 1), color=colour[arm], linewidth=1.3)
            ocv = cells[groups[0]].ocv
            name = ocv if isinstance(ocv, str) else f"cell group {groups[0]}"
            heading = title(result) + (f"; first {len(row)} of {len(kinds)} curves" if len(kinds) > len(row) else "")
            panel.set(xlabel=wrapped(f"SOC of {name}", 34), xlim=(0, 1), ylabel="% of time" if panel is row[0] else "")
            if panel is row[0]:
                panel.set_title(heading, wrap=True)
            voltage = panel.twinx()
            voltage.plot(soc, result.scenario.curves[groups[0]](soc), "k", linewidth=1)
            voltage.spines.right.set_visible(True)
            voltage.set_ylabel("OCV (V)" if groups is kinds[: len(row)][-1] else "")
        for panel in row[len(kinds) :]:
            panel.set_axis_off()
    legend(figure, arm_keys(colour) | {"OCV": Line2D([], [], color="k", linewidth=1)})
    return figure


def load(results: Sequence[Result]) -> Figure:
    colour = arm_colours(results)
    figure, axes = panels(len(results), 1, 2.8)
    for result, (panel,) in zip(results, axes, strict=True):
        before, settings = result.scenario.load_kw, result.scenario.settings
        assert before is not None
        hours = (np.arange(settings.steps) + 0.5) * settings.step_hours
        panel.plot(hours, before, color="grey", linewidth=0.9)
        for arm in result.arms:
            mean, deviation = result.band(arm, "power")
            after = before + mean
            _shade(panel, hours, after, deviation, colour[arm], len(result.arms))
            panel.plot(hours, after, color=colour[arm], linewidth=1)
        synthetic = ", synthetic load" if settings.reference.kind == "synthetic-profile" else ""
        panel.set(title=wrapped(title(result) + synthetic, 100), xlabel="time (h)", ylabel="load on the grid (kW)")
    extra = {"without the pack": Line2D([], [], color="grey"), "\u00b12\u03c3": Patch(color="grey", alpha=0.3)}
    legend(figure, arm_keys(colour) | extra)
    return figure
