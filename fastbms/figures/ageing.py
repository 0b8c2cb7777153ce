"""What each arm costs in life, beside what it gains in accuracy."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fastbms.arrays import Floats
from fastbms.figures.over_time import draw_band, draw_line, time_axis
from fastbms.figures.rows import Looks, Row, row_height
from fastbms.figures.style import legend, panels, wrapped

_BINS = 120


def _binned_rms(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Over years, each trip to full would hide the trend."""
    starts = np.linspace(0, time.size, min(_BINS, time.size), endpoint=False).astype(int)
    counts = np.diff(starts, append=time.size)
    return np.add.reduceat(time, starts) / counts, np.sqrt(np.add.reduceat(values**2, starts) / counts)


def ageing(rows: Sequence[Row]) -> Figure:
    """The capacity lost, that less the baseline's, and the feedback's SOC error."""
    looks = Looks(rows)
    figure, axes = panels(len(rows), 3, row_height(rows, 2.8, 2.2))
    for row, (lost, extra, error) in zip(rows, axes, strict=True):
        result, (time, label) = row.result, time_axis(row.result.scenario)
        baseline = result.band(result.arms[0], "capacity_loss")[0]
        for arm in row.arms:
            mean, deviation = result.band(arm, "capacity_loss")
            draw_band(lost, time, 100 * mean, 100 * deviation, looks.line(arm), len(row.arms))
            draw_line(extra, time, 100 * (mean - baseline), **looks.line(arm))
            error.plot(*_binned_rms(time, 100 * result.error_over_time(arm)[0]), **looks.line(arm))
        lost.set(title=wrapped(row.title, 40), xlabel=label, ylabel="capacity lost (%)")
        extra.set(xlabel=label, ylabel=wrapped(f"more than {result.arms[0]} (points)", 26))
        error.set(xlabel=label, ylabel="RMS error (% SOC)", ylim=(0, None))
    legend(figure, looks.keys() | {"\u00b12\u03c3 over trials": Patch(color="grey", alpha=0.3)})
    return figure
