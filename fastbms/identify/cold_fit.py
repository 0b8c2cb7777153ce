"""Fits what the cold does to a cell, on top of a model that was fitted warm."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from fastbms.arrays import Floats
from fastbms.battery.cold import GAS_CONSTANT, ColdLaw, cold_over
from fastbms.identify.circuit_fit import Record, robust_deviation
from fastbms.settings import ZERO_C_IN_K

_MOST_ROWS = 4000  # of each log, that are compared
_MOST_ENERGY, _MOST_CAPACITY = 150.0, 1.0

# The OCV and the overpotential of the warm model, given a record's SOC and current.
Voltages = Callable[[Record], tuple[Floats, Floats]]


class ColdModel(NamedTuple):
    """Named as a cell group's keys."""

    reference_c: float
    activation_energy_kj_mol: float = 0.0
    cold_capacity: float = 0.0

    def voltages(self, warm: Voltages, record: Record) -> tuple[Floats, Floats, Floats]:
        """The OCV, the overpotential, and the factor by which the errors grow."""
        if record.temperature_c is None or not self.activation_energy_kj_mol:
            return *warm(record), np.ones(record.soc.size)
        law = (1e3 * self.activation_energy_kj_mol / GAS_CONSTANT, self.reference_c + ZERO_C_IN_K, self.cold_capacity)
        factor, root, stretch = (each[0] for each in cold_over(ColdLaw(*np.array(law)[:, None]), record.temperature_c))
        place = record.soc + stretch * (record.soc - 1)
        return *warm(record._replace(current=factor * record.current, place=place)), root


def mean_c(record: Record) -> float:
    """Over its time."""
    assert record.temperature_c is not None
    return float(np.average(record.temperature_c, weights=record.elapsed_s))


def _compared(record: Record) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(record.voltage))
    return rows[:: -(-rows.size // _MOST_ROWS)]


def fit_cold(warm: Voltages, records: Sequence[Record], reference_c: float) -> ColdModel:
    """By least squares with Huber's loss, on residuals that are scaled as the errors are taken to grow."""
    rows = list(map(_compared, records))

    def misses(values: Sequence[float], scales: Sequence[Floats]) -> Floats:
        found = (ColdModel(reference_c, *values).voltages(warm, record) for record in records)
        each = zip(records, found, scales, rows, strict=True)
        return np.concatenate([((one.voltage - ocv - drop) / scale)[at] for one, (ocv, drop, _), scale, at in each])

    values, scales = [20.0, 0.02], [np.ones(record.soc.size) for record in records]
    for _ in range(3):
        huber = {"loss": "huber", "f_scale": 3 * robust_deviation(misses(values, scales))}
        bounds = ([1e-3, 0], [_MOST_ENERGY, _MOST_CAPACITY])
        values = least_squares(misses, values, bounds=bounds, x_scale=[10, 0.05], args=(scales,), **huber).x.tolist()
        scales = [ColdModel(reference_c, *values).voltages(warm, record)[2] for record in records]
    return ColdModel(reference_c, values[0], round(values[1], 4))
