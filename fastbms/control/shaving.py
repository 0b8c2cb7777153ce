"""The command under peak shaving: hold the grid at the planned peak, and refill the pack below it.

A pack that runs out just before a peak ends loses most of its gain. So when the estimate shows too little energy for
the load ahead, the peak is raised to the lowest that can still be held. That spreads the shortfall over all the load.
"""

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.energy import energy_curve, mean_ocv, soc_range
from fastbms.battery.pack import Pack
from fastbms.battery.store import SOC, store_of
from fastbms.duty.forecast import Forecast
from fastbms.settings import PeakShaving

_TOP_UP_HOURS = 0.05  # at least, so that short steps do not chase each flicker of the estimate
_RAISES = np.array([1, 0.7, 0.45, 0.25, 0.12, 0.06, 0.03, 0.01, 0])  # as shares of the planned reduction
_NOISE_MARGIN = 3.0  # standard deviations of one step's process noise, kept above the SOC limit


class Shaver:
    """`headroom` is the planned peak less the expected load, for every step."""

    def __init__(self, pack: Pack, shaving: PeakShaving, headroom: Floats) -> None:
        settings, store = pack.settings, store_of(pack.settings, pack.curve_of_group)
        self._hours, self._raises = settings.step_hours, max(-headroom.min(), 0) * _RAISES
        self._groups = []  # its strings; over SOC, what one needs from the grid to be refilled, and what it can give
        edges = np.cumsum([0, *(group.count for group in settings.cells)])
        for group, curve, first, last in zip(settings.cells, pack.curve_of_group, edges, edges[1:], strict=False):
            cell, integral = pack.first_cell[first], energy_curve(curve)
            top, scale = max(shaving.soc_band[1], pack.initial_soc[cell]), group.series * group.energy / mean_ocv(curve)
            bottom = max(group.soc_min, soc_range(group, curve)[0])
            bottom += _NOISE_MARGIN * np.sqrt(pack.cells.process_variance[cell])
            lacking = scale * (integral(top) - integral(SOC)) / (group.efficiency * group.converter_efficiency)
            self._groups.append(
                (slice(first, last), lacking, np.maximum(scale * (integral(SOC) - integral(bottom)), 0))
            )

        # The reserve for a peak is the largest net draw from this step to any later one.
        self._reserves = np.empty((headroom.size + 1, _RAISES.size))
        most_charge, volts = (
            np.interp(np.mean(shaving.soc_band), SOC, store.most_charge),
            store.volts(*shaving.soc_band),
        )
        for reserve, extra in zip(self._reserves.T, self._raises, strict=True):
            power = np.clip(headroom + extra, -store.most_discharge.max(), most_charge)
            stored = np.append(0, np.cumsum(self._hours * store.stored_power(power, volts)))
            reserve[:] = stored - np.minimum.accumulate(stored[::-1])[::-1]
        self._reserves.flags.writeable = False

    def command(self, forecast: Forecast, emptiest: Floats, mean: Floats) -> Floats:
        """For each trial, from its strings' estimates [strings, trials]."""
        lacking, available = np.zeros((2, mean.shape[1]))
        for strings, needs, gives in self._groups:  # running sums add in one order for any number of trials
            lacking += np.cumsum(np.interp(mean[strings], SOC, needs), axis=0)[-1]
            available += np.cumsum(np.interp(emptiest[strings], SOC, gives), axis=0)[-1]
        headroom = forecast.command.copy()
        for start in set(forecast.start.tolist()) if forecast.scheduled else ():
            reserves = self._reserves[min(start + forecast.step, len(self._reserves) - 1)]
            extra = np.interp(available + 1e-300, reserves, self._raises)
            np.add(headroom, extra, out=headroom, where=forecast.start == start)
        return np.minimum(headroom, np.maximum(lacking, 0) / max(self._hours, _TOP_UP_HOURS))
