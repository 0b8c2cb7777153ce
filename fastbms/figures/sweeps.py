"""Figures of metrics against the values that a sweep varies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from fastbms.errors import InputError
from fastbms.figures.rows import MOST_OVERLAID
from fastbms.figures.style import MARKERS, colours, error_bars, legend, panels, wrapped
from fastbms.metrics import score_of
from fastbms.results.result import Result
from fastbms.results.statistics import UNKNOWN, Estimate, direction, mean_of, paired
from fastbms.results.units import key_label
from fastbms.scenario.keys import flatten


def swept_values(results: Sequence[Result]) -> dict[str, list[Any]]:
    """The keys in which runs of the same arms differ: those of their sweep, or else any."""
    if any(result.arms != results[0].arms for result in results):
        return {}
    points = [dict(result.scenario.point) for result in results]
    if not points[0] or any(point.keys() != points[0].keys() for point in points):
        points = [flatten(result.scenario.to_dict() | {"trials": 0, "keep": 0}) for result in results]
    columns = {key: [point.get(key) for point in points] for point in points for key in point}
    return {key: values for key, values in columns.items() if any(value not in (values[0], {}) for value in values)}


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _mean(result: Result, arm: str, metric: str) -> Estimate:
    return mean_of(score_of(metric).scale * result.values(arm, metric)) if metric in result.metrics(arm) else UNKNOWN


def _change(result: Result, arm: str, metric: str) -> Estimate:
    both = (arm, result.arms[0])
    if arm == result.arms[0] or any(metric not in result.metrics(each) for each in both):
        return UNKNOWN
    return paired(result.values(arm, metric), result.values(result.arms[0], metric), direction(metric)).percent


def _across(panel: Axes, key: str, values: list[Any]) -> Any:
    """Sets up the horizontal axis, and returns each run's place on it."""
    panel.set_xlabel(wrapped(key_label(key), 44))
    if not _is_numeric(values):
        labels = list(dict.fromkeys(map(str, values)))
        panel.set_xticks(range(len(labels)), [wrapped(label, 14) for label in labels])
        return np.array([labels.index(str(value)) for value in values])
    if max(values) > 20 * min(values) > 0:
        panel.set_xscale("log")
        if len(set(values)) <= 8:
            panel.set_xticks(sorted(set(values)), [f"{value:g}" for value in sorted(set(values))])
            panel.minorticks_off()
    return np.array(values, dtype=float)


def _failures(results: Sequence[Result]) -> str:
    failed = sum(int(result.counts(arm)["failed_trials"]) for result in results for arm in result.arms)
    return f"; {failed:,} failed trials left out" if failed else ""


def sweep(results: Sequence[Result], metrics: Sequence[str]) -> Figure:
    """Each metric against the key with the most values, and below it the paired change. Other keys give more lines."""
    if not (swept := swept_values(results)):
        raise InputError("a sweep figure needs several runs of the same arms that differ in some key")
    key, arms = max(swept, key=lambda name: len(set(map(str, swept[name])))), results[0].arms
    others = [name for name in swept if name != key]
    rest = [", ".join(f"{name} = {swept[name][index]}" for name in others) for index in range(len(results))]
    lines = {f"{arm}, {held}".removesuffix(", "): (arm, held) for held in dict.fromkeys(rest) for arm in arms}
    if len(arms) > MOST_OVERLAID:
        rows = [(measure, [arm]) for arm, measure in zip(arms, [_mean] + [_change] * len(arms), strict=False)]
    else:
        rows = [(_mean, arms)] + [(_change, arms[1:])] * (len(arms) > 1)
    colour, keys = colours(list(lines)), {}
    figure, axes = panels(len(rows), len(metrics), (2.6 if len(rows) < 3 else 1.8) + 0.06 * len(lines) / len(rows))
    for (measure, drawn), line in zip(rows, axes, strict=True):
        for metric, panel in zip(metrics, line, strict=True):
            x = _across(panel, key, swept[key])
            for number, (label, (arm, held)) in enumerate(lines.items()):
                if arm in drawn:
                    chosen = [index for index in np.argsort(x) if rest[index] == held]
                    found = [measure(results[index], arm, metric) for index in chosen]
                    keys[wrapped(label, 80)] = panel.errorbar(
                        x[chosen], [each.value for each in found], error_bars(found), capsize=2, color=colour[label],
                        marker=MARKERS[number % len(MARKERS)], markersize=6, markerfacecolor="none",
                        linestyle=("-", "--", ":")[arms.index(arm) % 3] if _is_numeric(swept[key]) else "",
                    )  # fmt: skip
            if measure is _change:
                panel.axhline(0, color="grey", linewidth=0.8)
            change = f"change in {score_of(metric).name} from {arms[0]} (%)"
            panel.set_ylabel(wrapped(change if measure is _change else score_of(metric).label, 26))
        kind = "paired changes" if measure is _change else "means"
        line[0].set_title(f"{drawn[0]}: " * (len(arms) > MOST_OVERLAID) + f"{kind}, with 95% intervals")
    axes[0, -1].set_title(_failures(results).removeprefix("; "), loc="right")
    legend(figure, keys)
    return figure


def heatmap(results: Sequence[Result], metrics: Sequence[str]) -> Figure:
    """The mean of each metric over two swept keys, with a row for each arm and one colour scale for each metric."""
    if len(swept := swept_values(results)) != 2:
        raise InputError("a heat map needs runs of the same arms that differ in exactly two keys")
    levels, places = [], []
    for values in swept.values():
        ordered = list(dict.fromkeys(map(str, sorted(values) if _is_numeric(values) else values)))
        levels.append(ordered)
        places.append([ordered.index(str(value)) for value in values])
    arms, (down, across) = results[0].arms, swept
    figure, axes = panels(len(arms), len(metrics), 1.4 + 0.25 * min(len(levels[0]), 10))
    figure.set_figwidth(max(7.2, len(metrics) * (2.2 + 0.5 * min(len(levels[1]), 10))))
    for metric, column in zip(metrics, axes.T, strict=True):
        means = np.full((len(arms), *map(len, levels)), np.nan)
        means[:, places[0], places[1]] = [[_mean(result, arm, metric).value for result in results] for arm in arms]
        low, high = (np.nanmin(means), np.nanmax(means)) if np.isfinite(means).any() else (0, 1)
        scale = LogNorm(low, high) if high > 30 * low > 0 else Normalize(low, high)
        for arm, grid, panel in zip(arms, means, column, strict=True):
            image = panel.imshow(grid, norm=scale, cmap="viridis", origin="lower", aspect="auto")
            for axis, labels in ((panel.yaxis, levels[0]), (panel.xaxis, levels[1])):
                every = -(-len(labels) // 10)
                axis.set_ticks(range(0, len(labels), every), [wrapped(label, 12) for label in labels[::every]])
            for (row, place), value in np.ndenumerate(grid) if max(grid.shape) <= 10 else ():
                if np.isfinite(value):
                    ink = "k" if scale(value) > 0.55 else "w"
                    panel.text(place, row, f"{value:.3g}", ha="center", va="center", color=ink, fontsize=7)
            panel.set(xlabel=wrapped(key_label(across), 36), ylabel=wrapped(key_label(down), 30))
            panel.set_title(wrapped(arm + _failures(results), 40))
        figure.colorbar(image, ax=list(column), label=score_of(metric).label)
    return figure
