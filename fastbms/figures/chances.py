"""The chance of passing each level of a metric, on a scale that shows the nines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import betaincinv

from fastbms.figures.style import colours, legend, panels, wrapped
from fastbms.metrics import score_of
from fastbms.results.reader import Reader
from fastbms.results.requirements import Condition, Requirement

_POINTS = 400


def _nines(panel: Axes, least: float) -> None:
    powers = range(int(np.ceil(-np.log10(least))) + 1)
    panel.set(yscale="log", ylim=(10.0 ** -powers[-1] / 1.5, 1.3))
    panel.set_yticks(
        [10.0**-power for power in powers], [f"1 in {10**power:,}" if power else "all" for power in powers]
    )
    panel.minorticks_off()
    panel.grid(axis="y", color="0.92")
    passing = panel.secondary_yaxis("right")
    passing.set_yticks(panel.get_yticks(), [f"{100 - 100 * 10.0**-power:.12g}%" for power in powers])
    passing.minorticks_off()
    passing.set_ylabel("trials that pass")


def _draw_arm(panel: Axes, values: Any, condition: Condition, colour: str) -> None:
    """The k-th worst value is missed by k trials, and that share has a beta distribution. Failed trials come first."""
    sign, scale = 1 if condition.relation.startswith("<") else -1, score_of(condition.metric).scale
    worst = np.sort(sign * values)[::-1]
    ranks = np.unique(np.geomspace(1, worst.size, _POINTS).round().astype(int))
    ranks = ranks[np.isfinite(worst[ranks - 1])]
    levels = sign * scale * worst[ranks - 1]
    low, high = (betaincinv(ranks, worst.size - ranks + 1, end) for end in (0.025, 0.975))
    panel.fill_between(levels, low, high, color=colour, alpha=0.2, linewidth=0, step="post")
    panel.plot(
        levels,
        ranks / worst.size,
        color=colour,
        drawstyle="steps-post",
        marker="." * int(np.ptp(levels) == 0) if ranks.size else "",
    )


def chances_figure(result: Reader, requirement: Requirement, report: dict[str, Any]) -> Figure:
    """A panel for each condition. A curve that passes on the good side of the cross meets that condition."""
    arms, missing = colours(result.arms), 1 - report["required_share"]
    figure, axes = panels(len(requirement.conditions), 1, 3.4)
    checked = [row["arm"] for row in report["checks"]]
    for (panel,), condition in zip(axes, requirement.conditions, strict=True):
        for arm in checked:
            _draw_arm(panel, result.values(arm, condition.metric), condition, arms[arm])
        score = score_of(condition.metric)
        panel.plot(score.scale * condition.level, missing, "k+", markersize=14, markeredgewidth=1.6)
        _nines(panel, min(1 / result.trials, missing))
        title = f"{result.scenario.name}, {result.trials:,} trials: {condition}"
        if len(requirement.conditions) > 1:
            title += f" alone (all together: {report['verdict']})"
        panel.set(title=wrapped(title, 90), xlabel=f"level of {score.label}", ylabel="trials that miss the level")
    keys: dict[str, Any] = {arm: Line2D([], [], color=arms[arm]) for arm in checked}
    cross = Line2D([], [], color="k", marker="+", markersize=10, linestyle="")
    legend(figure, keys | {"95% interval": Patch(color="grey", alpha=0.2), "required": cross})
    return figure


def tail_figure(report: dict[str, Any]) -> Figure:
    """The chance of reaching each level of the search, and of passing the last. The two differ where trials tie."""
    score, levels = score_of(report["metric"]), report["levels"]
    figure, ((panel,),) = panels(1, 1, 3.4)
    places, chances = [score.scale * each["level"] for each in levels], [each["probability"] for each in levels]
    found = report["probability"]
    ends = ([score.scale * report["level"]], [found]) if found else ([], [])
    panel.plot(places + ends[0], chances + ends[1], color="#0072B2")
    keys: dict[str, Any] = {
        f"at or {report['side']}": panel.plot(places, chances, "o", color="#0072B2", markersize=4)[0]
    }
    if found:
        keys[f"{report['side']}, with its 95% interval"] = panel.errorbar(
            *ends, yerr=[[found - report["low"]], [report["high"] - found]], fmt="ko", markersize=4, capsize=4
        )
    legend(figure, keys)
    panel.axvline(score.scale * report["level"], color="grey", linestyle="--", linewidth=0.8)
    _nines(panel, min([0.1, *chances, report["low"] or 1]))
    title = f"{report['scenario']}, {report['arm']}, {report['trials']:,} trials" + (
        "" if found else f": {report['status']}"
    )
    panel.set(title=wrapped(title, 90), xlabel=f"level of {score.label}", ylabel="trials that get so far")
    return figure
