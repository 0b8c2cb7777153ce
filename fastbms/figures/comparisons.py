"""Figures that set arms or runs against each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastbms.errors import InputError
from fastbms.figures.runs import arm_colours, title
from fastbms.figures.style import colours, legend, panels, wrapped
from fastbms.results.result import Result
from fastbms.results.statistics import Estimate, mean_of, paired
from fastbms.scenario.keys import flatten

_MARKERS = "osD^vP*Xh"


def _bars(estimates: Sequence[Estimate]) -> Any:
    return np.nan_to_num(
        [[each.value - each.low for each in estimates], [each.high - each.value for each in estimates]]
    )


def swept_values(results: Sequence[Result]) -> dict[str, list[Any]]:
    """The keys in which the runs differ: those of their sweep, or else any."""
    points = [dict(result.scenario.point) for result in results]
    if not points[0] or any(point.keys() != points[0].keys() for point in points):
        points = [flatten(result.scenario.to_dict() | {"trials": 0}) for result in results]
    columns = {key: [point.get(key) for point in points] for key in points[0]}
    return {key: values for key, values in columns.items() if any(value != values[0] for value in values)}


def is_sweep(results: Sequence[Result]) -> bool:
    return (
        len(results[0].arms) > 1
        and all(result.arms == results[0].arms for result in results)
        and bool(swept_values(results))
    )


def sweep(results: Sequence[Result]) -> Figure:
    if not is_sweep(results):
        raise InputError("a sweep figure needs several runs of the same two or more arms that differ in some key")
    swept, (baseline, *arms) = swept_values(results), results[0].arms
    key = max(swept, key=lambda name: len(set(map(str, swept[name]))))
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in swept[key])
    labels = list(dict.fromkeys(map(str, swept[key])))
    x = np.array(swept[key] if numeric else [labels.index(str(value)) for value in swept[key]], dtype=float)
    rest = [
        ", ".join(f"{name} = {values[index]}" for name, values in swept.items() if name != key)
        for index in range(x.size)
    ]
    lines = {f"{arm}, {others}".removesuffix(", "): (arm, others) for others in dict.fromkeys(rest) for arm in arms}
    colour, keys = colours(list(lines)) if len(lines) > len(arms) else arm_colours(results), {}
    figure, (axes,) = panels(1, 2, 2.8 + 0.08 * len(lines))
    for panel, (metric, name) in zip(axes, [("cost", "cost"), ("feedback_error", "SOC error")], strict=True):
        for number, (label, (arm, others)) in enumerate(lines.items()):
            chosen = [index for index in np.argsort(x) if rest[index] == others]
            changes = [
                paired(results[index].values(arm, metric), results[index].values(baseline, metric), 1).percent
                for index in chosen
            ]
            look = {
                "color": colour[label],
                "marker": _MARKERS[number // 3 % len(_MARKERS)],
                "markersize": 4,
                "linestyle": "-" if numeric else "",
            }
            keys[wrapped(label, 80)] = panel.errorbar(
                x[chosen], [change.value for change in changes], _bars(changes), capsize=2, **look
            )
        panel.axhline(0, color="grey", linewidth=0.8)
        panel.set(xlabel=wrapped(key), ylabel=wrapped(f"change in {name} from {baseline} (%)", 38))
        if not numeric:
            panel.set_xticks(range(len(labels)), [wrapped(label, 14) for label in labels])
        elif x.min() > 0 and x.max() > 20 * x.min():
            panel.set_xscale("log")
            panel.set_xticks(np.unique(x), [f"{value:g}" for value in np.unique(x)])
            panel.minorticks_off()
    axes[0].set_title("paired changes, with 95% intervals")
    legend(figure, keys)
    return figure


def tradeoff(results: Sequence[Result]) -> Figure:
    colour = arm_colours(results)
    look = {
        arm: {"color": shade, "marker": _MARKERS[index % len(_MARKERS)], "linestyle": ""}
        for index, (arm, shade) in enumerate(colour.items())
    }
    figure, axes = panels(len(results), 2, 3.2 if len(results) == 1 else 2.3, width_ratios=(3, 2))
    for result, (costs, coverage) in zip(results, axes, strict=True):
        names = [metric for arm in result.arms for metric in result.metrics(arm) if metric.endswith("_coverage")]
        names = [name for name in dict.fromkeys(names) if name != "truth_coverage"]
        for index, arm in enumerate(result.arms):
            error, cost = mean_of(result.values(arm, "feedback_error")), mean_of(result.values(arm, "cost"))
            if error.value == 0 and len(result.arms) > 1:  # a line, so that it does not squeeze the rest into a corner
                costs.axhline(cost.value, color=colour[arm], linestyle=":")
                costs.annotate(
                    f"{arm}: no error",
                    (0.02, cost.value),
                    (0, 3),
                    xycoords=("axes fraction", "data"),
                    textcoords="offset points",
                )
            else:
                costs.errorbar(error.value, cost.value, _bars([cost]), _bars([error]), markersize=5, **look[arm])
            for position, name in enumerate(names):
                if name in result.metrics(arm):
                    offset = 0.6 * ((index + 0.5) / len(result.arms) - 0.5)
                    coverage.plot(
                        position + offset, 100 * mean_of(result.values(arm, name)).value, markersize=4, **look[arm]
                    )
        costs.set(
            title=wrapped(title(result), 60), xlabel="SOC error of the feedback estimator", ylabel="cost per step"
        )
        coverage.axhline(95.45, color="grey", linestyle="--", linewidth=0.8)
        coverage.set_xticks(range(len(names)), [name.removesuffix("_coverage") for name in names])
        coverage.set(
            title="dashed: an honest Gaussian",
            xlabel="estimator",
            ylabel="true SOC within 2\u03c3 (%)",
            xlim=(-0.5, max(len(names), 1) - 0.5),
        )
    legend(figure, {arm: Line2D([], [], **style) for arm, style in look.items()})  # type: ignore[arg-type]
    return figure
