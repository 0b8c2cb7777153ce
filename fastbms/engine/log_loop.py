"""Runs one estimator over a whole log of one cell, in a single call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.believable import Believable, believable_for, screen
from fastbms.battery.circuit import Circuit, CircuitState, Elements, advance
from fastbms.battery.cold import Cold, mild
from fastbms.battery.curve_set import CurveSet
from fastbms.battery.pack import Cells
from fastbms.battery.uneven_steps import PerHour, per_hour, set_step
from fastbms.battery.warm_readings import RisingCurves, as_if_warm, rising_curves
from fastbms.compiled.jit import kernel
from fastbms.estimators.base import BatchEstimator
from fastbms.signals import Readings


class Filtered(NamedTuple):
    """[rows] each, but for the last."""

    overpotential: Floats
    believed_ocv: Floats  # NaN where the reading is missing or was not believed
    mean: Floats
    variance: Floats
    learnt: Floats  # the estimator's, with the rows in place of its trials


class _Cell(NamedTuple):
    """What the policy holds of it, and room for one row."""

    cells: Cells
    curves: CurveSet
    rates: PerHour
    elements: Elements
    circuit: CircuitState
    limits: Believable
    cold: Cold
    rising_curve: RisingCurves
    warm_only: bool  # whether its estimator knows nothing of the cold
    row: Floats  # [4, 1, 1]
    rejected: Integers
    terminal: bool  # whether its estimator takes the readings as they are


@functools.cache
def _over_rows(update: Callable[..., None]) -> Callable[..., None]:
    """The steps of `Policy.observe`, on the same kernels, as one compiled loop."""

    def over_rows(
        log: Readings, stored_current: Floats, voltage_variance: Floats, cold: Cold, cell: _Cell, belief: Any,
        state: Any, found: Filtered,
    ) -> None:  # fmt: skip
        current, voltage, overpotential, ocv = cell.row[0], cell.row[1], cell.row[2], cell.row[3]
        for row in range(stored_current.size):
            set_step(cell.rates, log.hours[row], cell.cells, cell.elements, cell.circuit)  # type: ignore[index]
            cell.cells.voltage_variance[0] = voltage_variance[row]
            current[0, 0], voltage[0, 0] = log.current[0, row], log.voltage[0, row]
            cell.cold.factor[0, 0], cell.cold.root[0, 0] = cold.factor[0, row], cold.root[0, row]
            cell.cold.stretch[0, 0] = cold.stretch[0, row]
            advance(cell.elements, cell.circuit, current, overpotential)
            screen(cell.limits, voltage, overpotential, ocv, cell.rejected)
            current[0, 0] = stored_current[row]
            found.overpotential[row], found.believed_ocv[row] = overpotential[0, 0], ocv[0, 0]
            if cell.warm_only and cold.stretch[0, row]:
                as_if_warm(cell.rising_curve, cell.cold.stretch, ocv, ocv)
            update(cell.cells, cell.curves, current, voltage if cell.terminal else ocv, *state)
            found.mean[row], found.variance[row] = belief[0][0, 0], belief[1][0, 0]
            for value in range(len(found.learnt)):
                for moment in range(2):
                    found.learnt[value, moment, 0, row] = belief[2][value, moment, 0, 0]

    return kernel(over_rows, around=update)


def filter_log(
    estimator: BatchEstimator, log: Readings, stored_current: Floats, voltage_variance: Floats, cold: Cold
) -> Filtered:
    """The last three go by row. It leaves the estimator's pack as of the last row."""
    estimator.expect_any_step()
    pack, circuit = estimator.pack, Circuit(estimator.pack, 1)
    now = mild(1, 1)._replace(factor=circuit.state.resistance_factor)
    curve, warm_only = rising_curves(pack), not estimator.follow(now)
    cell = _Cell(
        pack.cells, pack.curves, per_hour(pack), circuit.elements, circuit.state, believable_for(pack), now, curve,
        warm_only, np.zeros((4, 1, 1)), np.zeros(1, np.int64), estimator.terminal,
    )  # fmt: skip
    rows, belief = stored_current.size, (estimator.mean, estimator.variance, estimator.learnt)
    found = Filtered(*np.empty((4, rows)), learnt=np.empty((len(estimator.learnt), 2, 1, rows)))  # type: ignore[misc]
    _over_rows(estimator.kernel)(log, stored_current, voltage_variance, cold, cell, belief, estimator.state, found)
    return found
