"""What a battery management system does around its controller: it derates, balances, and follows a command."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.circuit import Circuit
from fastbms.battery.curve_set import CurveSet, evaluate
from fastbms.battery.pack import Pack
from fastbms.battery.terminals import Rows, Terminals
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import add_scaled, copy, fill
from fastbms.compiled.maths import larger, smaller
from fastbms.control.day_ahead import DayAhead
from fastbms.control.reserve import Reserve
from fastbms.control.shaving import Shaver
from fastbms.control.thermal_limits import ThermalLimits
from fastbms.control.threshold import Threshold
from fastbms.duty.forecast import Forecast
from fastbms.duty.outlook import Outlook
from fastbms.settings import PeakShaving
from fastbms.signals import Request
from fastbms.stopwatch import Stopwatch

BLEED_LEAD = 0.01  # of SOC over the string's emptiest cell
_EMPTIEST, _FULLEST, _MEAN = range(3)
# By the kind of reference: what decides the command from the estimates, where no shared plan does.
_DISPATCH: dict[str, type[Reserve | DayAhead | Threshold]] = {
    "frequency": Reserve,
    "arbitrage": DayAhead,
    "peak-shaving": Threshold,
}


@kernel
def _three_cells(
    first: Integers, curves: CurveSet, mean: Floats, rc: Floats, hysteresis: Floats, rows: Rows, work: Floats
) -> None:
    """A string's cells share a model, so its emptiest and fullest set its limits, and its mean sets its voltage."""
    for s in range(first.size - 1):
        emptiest, fullest, average = rows.soc[3 * s + _EMPTIEST], rows.soc[3 * s + _FULLEST], rows.soc[3 * s + _MEAN]
        copy(emptiest, mean[first[s]])
        copy(fullest, mean[first[s]])
        fill(average, 0.0)
        for cell in range(first[s], first[s + 1]):
            for lane in range(average.size):
                emptiest[lane] = smaller(mean[cell, lane], emptiest[lane])
                fullest[lane] = larger(mean[cell, lane], fullest[lane])
            add_scaled(average, 1.0 / (first[s + 1] - first[s]), mean[cell])
        for row in range(3 * s, 3 * s + 3):
            evaluate(curves, first[s], rows.soc[row], rows.ocv[row], rows.slope[row], work)
            copy(rows.rc[row], rc[first[s]])
            copy(rows.hysteresis[row], hysteresis[first[s]])


@kernel
def _three_factors(first: Integers, of_cell: Floats, of_row: Floats) -> None:
    """On the resistance. The string's coldest cell sets its limits."""
    for s in range(first.size - 1):
        largest, average = of_row[3 * s + _EMPTIEST], of_row[3 * s + _MEAN]
        fill(largest, 0.0)
        fill(average, 0.0)
        for cell in range(first[s], first[s + 1]):
            for lane in range(average.size):
                largest[lane] = larger(of_cell[cell, lane], largest[lane])
            add_scaled(average, 1.0 / (first[s + 1] - first[s]), of_cell[cell])
        copy(of_row[3 * s + _FULLEST], largest)


@kernel
def _bleed(first: Integers, amperes: Floats, gain: Floats, mean: Floats, soc: Floats, bleed: Floats) -> None:
    """A cell bleeds for a whole step if it would still lead its string's emptiest by BLEED_LEAD after it."""
    for s in range(first.size - 1):
        for cell in range(first[s], first[s + 1]):
            lead = BLEED_LEAD + gain[cell] * amperes[cell]
            for lane in range(mean.shape[1]):
                bleed[cell, lane] = amperes[cell] if mean[cell, lane] - soc[3 * s + _EMPTIEST, lane] > lead else 0.0


_call_three_cells, _call_three_factors = fixed_types(_three_cells), fixed_types(_three_factors)
_call_bleed = fixed_types(_bleed)


class Supervisor:
    """Works only from the estimates, the sensors and the pack that the arm assumes."""

    def __init__(self, pack: Pack, circuit: Circuit, forecast: Forecast, clock: Stopwatch) -> None:
        commands, trials = forecast.expected.command, forecast.start.size
        self._pack, self._circuit, self._terminals = pack, circuit, Terminals(pack, trials, derating=True)
        first, count = pack.first_cell[:-1], pack.series.size
        weight = np.outer(pack.series, np.arange(3) == _MEAN).ravel()
        gain = np.repeat(np.repeat(pack.cells.gain[first], 3)[:, None], trials, axis=1)
        self._rows = Rows(3 * np.arange(count + 1), weight, *np.zeros((5, 3 * count, trials)), gain, np.ones_like(gain))  # type: ignore[call-arg]
        self._amperes = pack.values("bleed_a")
        self._bleed = np.zeros((pack.size, trials)) if self._amperes.any() else None
        self._current, self._work = np.zeros((count, trials)), np.zeros(trials)
        self._clock = clock
        self._read_c: Floats | None = None
        self._commanded, self._shaver, self._dispatch = commands is not None, None, None
        if isinstance(forecast, Outlook):
            kind = _DISPATCH.get(pack.settings.reference.kind)
            self._dispatch = kind(pack, forecast) if kind else None
            self._by_string = self._rows.soc.reshape(count, 3, trials)
        elif isinstance(pack.settings.reference, PeakShaving) and commands is not None:
            self._shaver = Shaver(pack, pack.settings.reference, commands)

    def derate_by(self, read_c: Floats, limits: ThermalLimits | None) -> None:
        """From now on, allow for the temperatures in this array [cells, trials]."""
        self._read_c, self._thermal_limits = read_c, limits

    def request(self, forecast: Forecast, mean: Floats, preferred: Floats) -> Request:
        """`preferred` [strings, trials] is the controller's choice."""
        pack, rows, terminals, offer = self._pack, self._rows, self._terminals, self._terminals.offer
        _call_three_cells(
            pack.first_cell, pack.curves, mean, self._circuit.rc, self._circuit.hysteresis, rows, self._work
        )
        if self._read_c is not None:
            _call_three_factors(pack.first_cell, self._circuit.state.resistance_factor, rows.resistance_factor)
        terminals.survey(rows)
        if self._read_c is not None and self._thermal_limits:
            self._thermal_limits.derate(self._read_c, self._circuit.state.resistance_factor, offer)
        if self._bleed is not None:
            _call_bleed(pack.first_cell, self._amperes, pack.cells.gain, mean, rows.soc, self._bleed)
        if not self._commanded:
            return Request(np.clip(preferred, offer.low, offer.high, out=self._current), self._bleed)
        command = forecast.command
        if self._dispatch:
            self._clock.lap("derating")
            command = self._dispatch.command(self._by_string)
            self._clock.lap("dispatch")
        elif self._shaver:
            command = self._shaver.command(forecast, rows.soc[_EMPTIEST::3], rows.soc[_MEAN::3])
        terminals.share(preferred, command, self._current)
        return Request(self._current, self._bleed, command, offer.low, offer.high)
