"""The figure of a load file as it was read."""

import numpy as np
from matplotlib.figure import Figure

from fastbms.figures.over_time import draw_line, time_scale
from fastbms.figures.style import panels, wrapped
from fastbms.tables.load import Load
from fastbms.tables.window import extent, gaps_of

_DAY = 86_400
_MOST_SHADED = 300


def load_figure(load: Load, unit: str) -> Figure:
    """The whole series with its gaps shaded, and if it is long, the day of its peak."""
    (edges, means), (first, last), gaps = load.series, extent(load), gaps_of(load)
    peak = edges[np.nanargmax(means)]
    spans = [(first, last)]
    if last - first > 3 * _DAY and np.median(np.diff(edges)) < _DAY / 4:
        midnight = peak - (peak + load.clock.offset_at(peak)) % _DAY
        spans.append((midnight, midnight + _DAY))
    figure, axes = panels(len(spans), 1, 2.2)
    for (low, high), (panel,) in zip(spans, axes, strict=True):
        scale, label = time_scale((high - low) / 3600)
        inside, scale = np.flatnonzero((edges[1:] > low) & (edges[:-1] < high)), scale / 3600
        time = np.column_stack([edges[inside], edges[inside + 1]]).ravel()
        draw_line(panel, (time - low) * scale, np.repeat(means[inside], 2), color="#0072B2", linewidth=0.8)
        own = gaps[(gaps[:, 1] > low) & (gaps[:, 0] < high)]
        for gap in own[np.argsort(own[:, 0] - own[:, 1])[:_MOST_SHADED]]:
            panel.axvspan(*((gap - low) * scale), color="#D55E00", alpha=0.25, linewidth=0.5)
        panel.axhline(0, color="grey", linewidth=0.6)
        quantity = {"A": "current (A)", "kW": "power (kW)", "per MWh": "price (per MWh)"}.get(unit, unit)
        panel.set(xlabel=f"{label} from {load.clock.spell(low)}", ylabel=quantity, xlim=(0, (high - low) * scale))
        panel.set_title("the day of the peak")
    axes[0, 0].set_title(wrapped(load.table.path.name + "; gaps are shaded" * bool(gaps.size), 100))
    return figure
