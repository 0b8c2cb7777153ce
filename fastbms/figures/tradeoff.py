"""Cost against error for every arm, and how honest each estimator is."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastbms.figures.rows import title
from fastbms.figures.style import MARKERS, colours, error_bars, legend, panels, wrapped
from fastbms.metrics import score_of
from fastbms.results.result import Result
from fastbms.results.statistics import mean_of


def _costs(panel: Axes, result: Result, metrics: Sequence[str], looks: dict[str, Any]) -> None:
    at_zero = []
    for arm in result.arms:
        up, across = (mean_of(score_of(metric).scale * result.values(arm, metric)) for metric in metrics)
        if across.value == 0 and len(result.arms) > 1:  # a line, so that it does not squeeze the rest into a corner
            panel.axhline(up.value, color=looks[arm]["color"], linestyle=":")
            at_zero.append(arm)
        else:
            panel.errorbar(across.value, up.value, error_bars([up]), error_bars([across]), markersize=7, **looks[arm])
    label = score_of(metrics[1]).label + (f"\ndotted: {', '.join(at_zero)}, at zero" if at_zero else "")
    panel.set(title=wrapped(title(result), 60), ylabel=score_of(metrics[0]).label, xlabel=label)


def _coverage(panel: Axes, result: Result, looks: dict[str, Any]) -> None:
    names = [metric for arm in result.arms for metric in result.metrics(arm) if metric.endswith("_coverage")]
    names = [name for name in dict.fromkeys(names) if name != "truth_coverage"]
    for index, arm in enumerate(result.arms):
        offset = 0.6 * ((index + 0.5) / len(result.arms) - 0.5)
        for place, name in enumerate(names):
            if name in result.metrics(arm):
                panel.plot(place + offset, 100 * mean_of(result.values(arm, name)).value, markersize=4, **looks[arm])
    panel.axhline(95.45, color="grey", linestyle="--", linewidth=0.8)
    panel.set_xticks(range(len(names)), [name.removesuffix("_coverage") for name in names])
    panel.set(title="dashed: an honest Gaussian", xlabel="estimator", ylabel="true SOC within 2\u03c3 (%)")
    panel.set_xlim(-0.5, max(len(names), 1) - 0.5)


def tradeoff(results: Sequence[Result], metrics: Sequence[str]) -> Figure:
    """The first of two metrics against the second. Markers are hollow, so that none hides another."""
    looks: dict[str, Any] = {
        arm: {"color": shade, "marker": MARKERS[index % len(MARKERS)], "linestyle": "", "markerfacecolor": "none"}
        for index, (arm, shade) in enumerate(colours([arm for result in results for arm in result.arms]).items())
    }
    figure, axes = panels(len(results), 2, 3.2 if len(results) == 1 else 2.3, width_ratios=(3, 2))
    for result, (costs, coverage) in zip(results, axes, strict=True):
        _costs(costs, result, metrics, looks)
        _coverage(coverage, result, looks)
    legend(figure, {arm: Line2D([], [], **look) for arm, look in looks.items()})
    return figure
