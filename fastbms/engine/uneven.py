"""A real cell's readings: steps of any length, and values that no cell could have given."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.circuit import Circuit, CircuitState, Parts, advance
from fastbms.battery.curve_set import CurveSet
from fastbms.battery.pack import Cells, Pack, per_cell
from fastbms.compiled.jit import kernel
from fastbms.compiled.maths import exp
from fastbms.estimators.base import BatchEstimator


class PerHour(NamedTuple):
    """What grows with a step's length, one value per cell."""

    gain: Floats
    process_variance: Floats
    rc_decay_rate: Floats


def per_hour(pack: Pack) -> PerHour:
    hours, rates = pack.settings.step_hours, per_cell(pack.settings, lambda group: 3600 / group.rc_time_constant_s)
    return PerHour(pack.cells.gain / hours, pack.cells.process_variance / hours, rates)


@kernel
def set_step(rates: PerHour, hours: float, cells: Cells, parts: Parts, state: CircuitState) -> None:
    """Make the pack and its nominal circuit those of a step this long, in place. For one trial."""
    cells.step_hours[0] = hours
    for cell in range(rates.gain.size):
        cells.gain[cell] = state.gain[cell, 0] = rates.gain[cell] * hours
        cells.process_variance[cell] = rates.process_variance[cell] * hours
        parts.rc_decay[cell] = exp(-rates.rc_decay_rate[cell] * hours)


def believable_voltages(pack: Pack) -> tuple[Floats, Floats]:
    """Per cell, the readings less their overpotential that are near enough to its curve to be believed."""
    grid = np.linspace(0, 1, 101)
    ends = np.array([(np.min(curve(grid)), np.max(curve(grid))) for curve in pack.curve_of_group])
    lowest, highest = np.repeat(ends, [group.size for group in pack.settings.cells], axis=0).T
    errors = per_cell(pack.settings, lambda group: group.voltage_error_v**2 + group.voltage_offset_spread_v**2)
    margin = 0.4 * (highest - lowest) + 6 * np.sqrt(pack.cells.voltage_variance + errors)
    # A lost sensor reads zero, which no real cell's margin should reach.
    return np.where(lowest > 0.5, np.maximum(lowest - margin, lowest / 4), lowest - margin), highest + margin


class Rows(NamedTuple):
    """A log of one cell, and then what is estimated for it; [rows] each."""

    hours: Floats
    current: Floats
    stored_current: Floats
    voltage: Floats
    voltage_variance: Floats
    overpotential: Floats
    mean: Floats
    variance: Floats
    believed: Floats


@functools.cache
def _over_rows(update: Callable[..., None]) -> Callable[..., None]:
    """The steps of `Policy.observe` for one estimator, as one compiled loop."""

    def over_rows(
        rows: Rows, low: float, high: float, rates: PerHour, cells: Cells, curves: CurveSet, parts: Parts,
        circuit: CircuitState, mean: Floats, variance: Floats, one: Floats, state: Any,
    ) -> None:  # fmt: skip
        current, voltage = one[0], one[1]
        for row in range(rows.hours.size):
            set_step(rates, rows.hours[row], cells, parts, circuit)
            current[0, 0], voltage[0, 0], cells.voltage_variance[0] = rows.current[row], 0.0, rows.voltage_variance[row]
            advance(parts, circuit, current, 1.0, voltage, voltage)
            rows.overpotential[row], reading = voltage[0, 0], rows.voltage[row] - voltage[0, 0]
            rows.believed[row] = low <= reading <= high
            current[0, 0], voltage[0, 0] = rows.stored_current[row], reading if low <= reading <= high else math.nan
            update(cells, curves, current, voltage, *state)
            rows.mean[row], rows.variance[row] = mean[0, 0], variance[0, 0]

    return kernel(over_rows, around=update)


def filter_rows(estimator: BatchEstimator, rows: Rows) -> None:
    """Fill in the estimates of a pack of one cell, in one call. It leaves the pack as of the last step."""
    estimator.expect_any_step()
    pack = estimator.pack
    circuit, (low, high) = Circuit(pack, 1), believable_voltages(pack)
    _over_rows(estimator.kernel)(
        rows, low[0], high[0], per_hour(pack), pack.cells, pack.curves, circuit.parts, circuit.state,
        estimator.mean, estimator.variance, np.zeros((2, 1, 1)), estimator.state,
    )  # fmt: skip
