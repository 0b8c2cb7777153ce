"""Fits what the cold does to a cell, and how the cell heats itself, on top of a model that was fitted warm."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize_scalar

from fastbms.arrays import Floats
from fastbms.battery.cold import GAS_CONSTANT, ColdLaw, cold_over
from fastbms.identify.circuit_fit import Record, lagged, robust_deviation
from fastbms.settings import ZERO_C_IN_K

_MOST_ROWS = 4000  # of each log, that are compared
_MOST_ENERGY, _MOST_CAPACITY = 150.0, 1.0
_LEAST_RISE_K, _MOST_UNEXPLAINED = 1.0, 0.5  # for a log to show its heating: its range; the miss over its spread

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


class Lump(NamedTuple):
    """Named as a cell group's keys."""

    thermal_resistance_k_w: float
    thermal_time_constant_s: float

    def predicted(self, record: Record, overpotential: Floats) -> Floats:
        """The cell's temperature, if the air stays as warm as the cell began."""
        assert record.temperature_c is not None
        rise = lagged(record.elapsed_s, 1 / self.thermal_time_constant_s, _losses(record, overpotential))
        return record.temperature_c[0] + self.thermal_resistance_k_w * rise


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


def _losses(record: Record, overpotential: Floats) -> Floats:
    return np.maximum(record.current * overpotential, 0)


def _lump_of(logs: Sequence[tuple[Record, Floats]]) -> tuple[Lump, float]:
    """And its miss over the temperatures' spread. Each log has its own ambient. Only the time constant is searched."""

    def solved(log_seconds: float) -> tuple[float, float]:
        rises, measured, rate = [], [], np.exp(-log_seconds)
        for record, overpotential in logs:
            assert record.temperature_c is not None
            at, fading = _compared(record), np.exp(-rate * np.cumsum(record.elapsed_s))
            pair = np.array([lagged(record.elapsed_s, rate, _losses(record, overpotential)), record.temperature_c])
            ambient_and_start = np.array([1 - fading, fading])[:, at].T
            pair = pair[:, at].T - ambient_and_start @ np.linalg.lstsq(ambient_and_start, pair[:, at].T)[0]
            rises.append(pair[:, 0])
            measured.append(pair[:, 1])
        rise, target = np.concatenate(rises), np.concatenate(measured)
        resistance = max(float(rise @ target / (rise @ rise + 1e-300)), 0.0)
        return float(np.mean((target - resistance * rise) ** 2)), resistance

    longest = max(record.elapsed_s.sum() for record, _ in logs)
    grid = np.linspace(np.log(longest / 1000), np.log(2 * longest), 25)
    best = int(np.argmin([solved(each)[0] for each in grid]))
    if best in (0, grid.size - 1):
        return Lump(0.0, 0.0), np.inf
    found = minimize_scalar(lambda each: solved(each)[0], bounds=grid[[best - 1, best + 1]], method="bounded").x
    (square, resistance), spread = solved(found), np.mean([np.var(record.temperature_c) for record, _ in logs])
    return Lump(resistance, float(np.exp(found))), float(np.sqrt(square / spread)) if resistance else np.inf


def fit_lump(records: Sequence[Record], overpotentials: Sequence[Floats]) -> Lump | None:
    """On the logs whose temperature follows their losses, in air that stays as it is. None if there are none."""
    showing = []
    for record, overpotential in zip(records, overpotentials, strict=True):
        if record.temperature_c is not None and np.ptp(record.temperature_c) >= _LEAST_RISE_K:
            lump, unexplained = _lump_of([(record, overpotential)])
            if unexplained < _MOST_UNEXPLAINED:
                heating = np.ptp(lump.predicted(record, overpotential))
                showing += [(record, overpotential)] * bool(heating > 0.5 * np.ptp(record.temperature_c))
    lump, unexplained = _lump_of(showing) if showing else (None, np.inf)
    return lump if unexplained < _MOST_UNEXPLAINED else None
