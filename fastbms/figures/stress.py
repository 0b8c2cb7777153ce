"""Every arm on every wrong plant."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastbms.figures.style import MARKERS, colours, legend, panels, wrapped
from fastbms.metrics import score_of


def stress_figure(report: dict[str, Any]) -> Figure:
    """A row for each plant. Where the lines of two arms cross, their order changes."""
    plants, score = report["plants"], score_of(report["metric"])
    looks: dict[str, Any] = {
        arm: {"color": shade, "marker": MARKERS[index % len(MARKERS)], "markerfacecolor": "none", "linewidth": 0.7}
        for index, (arm, shade) in enumerate(colours(list(plants[0]["arms"])).items())
    }
    figure, ((means, coverage),) = panels(1, 2, 3.8, sharey=True, width_ratios=(2, 1))
    rows, drawn = np.arange(len(plants)), []
    for index, (arm, look) in enumerate(looks.items()):
        places = rows + 0.5 * ((index + 0.5) / len(looks) - 0.5)  # so that no interval hides another
        mean, low, high, covered = (
            np.array([row["arms"][arm][key] for row in plants], float) for key in ("mean", "low", "high", "coverage")
        )
        means.errorbar(score.scale * mean, places, xerr=score.scale * np.nan_to_num([mean - low, high - mean]), **look)
        coverage.plot(100 * covered, places, **look)
        drawn += list(mean[np.isfinite(mean)])
    if drawn and max(drawn) > 10 * min(drawn) > 0:
        means.set(xscale="log", xlim=(score.scale * min(drawn) / 1.5, score.scale * max(drawn) * 1.5))
    names = [row["plant"] + ("" if row["ranking"] == "holds" else f"\n({row['ranking']})") for row in plants]
    means.set_yticks(rows, names)
    means.set(title=wrapped(f"{report['scenario']}, {report['trials']:,} trials"), xlabel=score.label)
    means.set_ylim(len(plants) - 0.5, -0.5)
    coverage.axvline(95.45, color="grey", linestyle="--", linewidth=0.8)
    coverage.set(title="dashed: honest", xlabel="true SOC within 2\u03c3 (%)", xlim=(-3, 103))
    for panel in (means, coverage):
        panel.grid(axis="y", color="0.92")
    legend(figure, {arm: Line2D([], [], **look) for arm, look in looks.items()})
    return figure
