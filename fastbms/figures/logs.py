"""Figures of a real cell: its model against its logs, and its estimated SOC."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fastbms.arrays import Floats
from fastbms.figures.over_time import draw_band, draw_line, time_scale
from fastbms.figures.style import legend, panels, wrapped
from fastbms.identify.cell_fit import CellFit

_MEASURED, _MODELLED = {"color": "0.6", "linewidth": 0.8}, {"color": "#0072B2", "linewidth": 0.6}


def _time(seconds: Floats) -> tuple[Floats, str]:
    scale, label = time_scale(float(np.ptp(seconds)) / 3600)
    return (seconds - seconds[0]) / 3600 * scale, label


def fit_figure(fit: CellFit) -> Figure:
    """A row for each log: the voltage against time, and what the model misses against SOC.

    With a thermal model, the temperature too.
    """
    logs = [("fitted", each) for each in fit.fitted] + [("held out", each) for each in fit.tested]
    columns = 2 + any(log.modelled_c is not None for _, log in logs)
    figure, axes = panels(len(logs), columns, 2.1, width_ratios=(3, 2, 2)[:columns])
    for (role, log), (voltage, error, *heat) in zip(logs, axes, strict=True):
        (time, label), every = _time(log.time_s), -(-log.soc.size // 20_000)
        draw_line(voltage, time, log.measured_v, **_MEASURED)
        draw_line(voltage, time, log.modelled_v, **_MODELLED)
        title = f"{log.file.name}, {role}: {1e3 * log.facts()['voltage_rmse_v']:.1f} mV RMSE"
        voltage.set(title=wrapped(title, 60), xlabel=label, ylabel="voltage (V)")
        error.plot(100 * log.soc[::every], 1e3 * (log.measured_v - log.modelled_v)[::every], **_MODELLED)
        error.axhline(0, color="k", linewidth=0.6)
        error.set(xlabel="SOC (%)", ylabel="measured - modelled (mV)", xlim=(0, 100))
        for panel in heat:
            for degrees, look in ((log.measured_c, _MEASURED), (log.modelled_c, _MODELLED)):
                if degrees is not None:
                    draw_line(panel, time, degrees, **look)
            panel.set(xlabel=label, ylabel="temperature (C)")
    legend(figure, {"measured": Line2D([], [], color="0.6"), "modelled": Line2D([], [], color="#0072B2")})
    return figure


def estimate_figure(
    title: str, seconds: Floats, series: Sequence[Floats], truth: Floats | None, capacity: Sequence[Floats] = ()
) -> Figure:
    """`series` holds the SOC, its sigma, and the measured and modelled voltage, in order of time.

    `capacity` holds that and its sigma, if they were learnt.
    """
    (soc, sigma, measured, modelled), (time, label) = series, _time(seconds)
    figure, axes = panels(2 + (truth is not None) + bool(capacity), 1, 1.9, sharex=True)
    draw_band(axes[0, 0], time, 100 * soc, 100 * sigma, {"color": "#0072B2"}, 1)
    axes[0, 0].set(title=wrapped(title, 100), ylabel="SOC (%)", ylim=(0, 100))
    keys = {"estimate or model": Line2D([], [], color="#0072B2"), "\u00b12\u03c3": Patch(color="#0072B2", alpha=0.3)}
    if truth is not None:
        draw_line(axes[0, 0], time, 100 * truth, color="k", linewidth=0.8)
        draw_band(axes[1, 0], time, 100 * (soc - truth), 100 * sigma, {"color": "#0072B2"}, 1)
        keys["true"] = axes[1, 0].axhline(0, color="k", linewidth=0.8)
        reach = 120 * np.nanmax((np.abs(soc - truth) + 2 * sigma)[soc.size // 10 :]) + 0.01
        axes[1, 0].set(ylabel="error (% SOC)", ylim=(-reach, reach))
    if capacity:
        draw_band(axes[-2, 0], time, capacity[0], capacity[1], {"color": "#0072B2"}, 1)
        axes[-2, 0].set_ylabel("capacity (Ah)")
    draw_line(axes[-1, 0], time, measured, **_MEASURED)
    draw_line(axes[-1, 0], time, modelled, **_MODELLED)
    axes[-1, 0].set(xlabel=label, ylabel="voltage (V)")
    legend(figure, keys | {"measured": Line2D([], [], color="0.6")})
    return figure
