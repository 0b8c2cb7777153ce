"""Each source's share of a variance."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fastbms.figures.style import legend, panels, wrapped

_LOOKS = {"first": ("alone (first order)", "#0072B2", -0.2), "total": ("with its interactions (total)", "#E69F00", 0.2)}


def sensitivity_figure(report: dict[str, Any]) -> Figure:
    sources = report["sources"]
    figure, ((panel,),) = panels(1, 1, 0.9 + 0.42 * len(sources))
    rows = np.arange(len(sources))
    for index, (_, colour, shift) in _LOOKS.items():
        value, low, high = 100 * np.array(
            [[each[index + end] for each in sources.values()] for end in ("", "_low", "_high")]
        )
        panel.barh(
            rows + shift, value, 0.38, xerr=[value - low, high - value], color=colour, error_kw={"linewidth": 0.8}
        )
    panel.set_yticks(rows, list(sources))
    title = f"{report['scenario']}, {report['arm']}: {report['of']}"
    panel.set(
        title=wrapped(title, 70), xlabel="share of the variance (%), with 95% intervals", ylim=(len(rows) - 0.5, -0.5)
    )
    panel.set_xlim(0, max(100, panel.get_xlim()[1]))
    legend(figure, {label: Patch(color=colour) for label, colour, _ in _LOOKS.values()})
    return figure
