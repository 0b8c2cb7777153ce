"""Coulomb counting with two resets, as most battery management systems do it.

It counts the sensor's current on the nominal capacity. A cell that reads full while the current has tapered is set to
full. After a rest, a cell is set to where the curve has its terminal voltage, with no allowance for hysteresis.

Its sigma takes no part in that. It adds up the doubt that the last reset left, the sensor's bias over the time since
then, and the error of the capacity over the net charge since then.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.believable import Believable, believable_for
from fastbms.battery.curve_set import CurveSet
from fastbms.battery.ocv_lookup import ocv_tables, soc_at, volts_at
from fastbms.battery.pack import Cells, Pack
from fastbms.battery.sensor_errors import bias_variance
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.maths import clip
from fastbms.compiled.vector import aligned, where
from fastbms.estimators.base import BatchEstimator, EstimatorKind
from fastbms.settings import NonNegative, Positive, Table

_FULL_MARGIN = 0.01  # of the curve's span
_FULL_C, _REST_C = 0.05, 0.01
_SLOPE_SPAN = 0.02  # of SOC either way
_RESTED, _DRIFT, _NET, _BASE = range(4)  # hours at rest; and since a reset, SOC per ampere, net SOC and white variance


class Options(Table):
    """Those that are left out follow from each cell."""

    full_v: Positive | None = None
    full_current_a: NonNegative | None = None
    rest_current_a: NonNegative | None = None
    rest_hours: Positive = 2.0
    rest_slope_v: NonNegative = 0.0


class _Rules(NamedTuple):
    """One value per cell, where it is an array."""

    full_v: Floats
    full_soc: Floats
    full_current: Floats
    rest_current: Floats
    rest_hours: float
    rest_slope: float
    discharge_share: Floats
    voltage_doubt: Floats
    bias_variance: Floats
    gain_variance: Floats
    limits: Believable
    string: Integers
    tables: Floats


@inline
def _reset(rules: _Rules, cell: int, volts: float, full: bool) -> tuple[float, float]:
    """The SOC and its variance, or NaN where this reading says too little."""
    table, reach = rules.tables[rules.string[cell]], 2.0 * rules.voltage_doubt[cell]
    if full:
        return rules.full_soc[cell], (0.5 * (rules.full_soc[cell] - soc_at(table, rules.full_v[cell] - reach))) ** 2
    soc = soc_at(table, volts)
    low, high = clip(soc - _SLOPE_SPAN, 0.0, 1.0), clip(soc + _SLOPE_SPAN, 0.0, 1.0)
    if volts_at(table, high) - volts_at(table, low) < rules.rest_slope * (high - low):
        return math.nan, math.nan
    return soc, (0.5 * max(soc_at(table, volts + reach) - soc, soc - soc_at(table, volts - reach))) ** 2


@kernel
def _update(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, mean: Floats, variance: Floats, rules: _Rules,
    history: Floats,
) -> None:  # fmt: skip
    """A missing current counts as none, and ends a rest."""
    hours, rest_hours = cells.step_hours[0], rules.rest_hours * (1.0 - 1e-9)
    for cell in range(len(mean)):
        soc, spread, amperes, volts = mean[cell], variance[cell], current[cell], voltage[cell]
        rested, drift, net, base = (
            history[cell, _RESTED],
            history[cell, _DRIFT],
            history[cell, _NET],
            history[cell, _BASE],
        )
        gain, process, at_rest = cells.gain[cell], cells.process_variance[cell], rules.rest_current[cell]
        down, bias, scale = gain / rules.discharge_share[cell], rules.bias_variance[cell], rules.gain_variance[cell]
        for lane in range(soc.size):
            move = where(
                amperes[lane] > 0.0, gain * amperes[lane], where(amperes[lane] < 0.0, down * amperes[lane], 0.0)
            )
            soc[lane] = clip(soc[lane] + move, 0.0, 1.0)
            net[lane] += move
        for lane in range(soc.size):
            rested[lane] = where(abs(amperes[lane]) <= at_rest, rested[lane] + hours, 0.0)
            drift[lane] += gain
            base[lane] += process
        full_v, tapered = rules.full_v[cell], rules.full_current[cell]
        lowest, highest = max(rules.limits.low[cell], rules.limits.dead[cell]), rules.limits.high[cell]
        for lane in range(soc.size):
            if (volts[lane] >= full_v or rested[lane] >= rest_hours) and lowest <= volts[lane] <= highest:
                full = volts[lane] >= full_v and -at_rest <= amperes[lane] <= tapered
                if full or rested[lane] >= rest_hours:
                    found, doubt = _reset(rules, cell, volts[lane], full)
                    rested[lane] = 0.0
                    if found == found:
                        soc[lane], base[lane], drift[lane], net[lane] = found, doubt, 0.0, 0.0
        for lane in range(soc.size):
            spread[lane] = base[lane] + bias * drift[lane] * drift[lane] + scale * net[lane] * net[lane]


def _rules(pack: Pack, options: Options) -> _Rules:
    def given(value: float | None, otherwise: Floats) -> Floats:
        return otherwise if value is None else np.full(pack.size, float(value))

    groups, tables, capacity = pack.settings.cells, ocv_tables(pack), pack.values("capacity_ah")
    empty, top = tables[pack.string_of_cell][:, [0, -1]].T
    limit = np.repeat([group.voltage_max_v or np.inf for group in groups], [group.size for group in groups])
    grid = np.linspace(0, 1, tables.shape[1])
    lasting = sum(pack.values(key) ** 2 for key in ("hysteresis_v", "voltage_error_v", "voltage_offset_spread_v"))
    return _Rules(
        full_v=given(options.full_v, np.minimum(top, limit) - _FULL_MARGIN * (top - empty)),
        full_soc=np.array([np.interp(limit[cell], tables[s], grid) for cell, s in enumerate(pack.string_of_cell)]),
        full_current=given(options.full_current_a, _FULL_C * capacity),
        rest_current=given(options.rest_current_a, _REST_C * capacity),
        rest_hours=float(options.rest_hours),
        rest_slope=float(options.rest_slope_v),
        discharge_share=pack.discharge_share,
        voltage_doubt=np.sqrt(lasting + pack.cells.voltage_variance),
        bias_variance=bias_variance(pack),
        gain_variance=pack.values("capacity_spread") ** 2 + pack.values("current_gain_spread") ** 2,
        limits=believable_for(pack),
        string=pack.string_of_cell,
        tables=tables,
    )


class Coulomb(BatchEstimator):
    terminal = True

    def __init__(self, pack: Pack, trials: int, **options: Any) -> None:
        super().__init__(pack, trials)
        history = aligned(pack.size, 4, trials)
        history[:, _BASE] = self.variance
        self.runs(_update, self.mean, self.variance, _rules(pack, Options(**options)), history)


KIND = EstimatorKind(Coulomb, frozenset({"current_bias", "voltage_error", "capacity"}), options=Options)
