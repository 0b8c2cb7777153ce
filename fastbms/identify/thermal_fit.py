"""Fits a cell's lumped thermal model to its measured losses and temperatures.

    T = ambient + (T0 - ambient) exp(-t / tau) + Rth lag(losses)

This is linear in all but tau, so only that is searched. A cell that has rested starts at the ambient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fastbms.arrays import Floats
from fastbms.identify.circuit_fit import Record, lagged

_MOST_ROWS = 4000  # of each log, that are compared
_LEAST_RISE_K, _MOST_UNEXPLAINED = 1.0, 0.5  # for a log to show its heating: its range; the miss over its spread
_SETTLED_K = 1.5  # a log that seems to start this near its ambient is taken to start at it


class Heating(NamedTuple):
    """One log's."""

    elapsed_s: Floats
    losses_w: Floats
    temperature_c: Floats
    settled: bool = False

    @classmethod
    def of(cls, record: Record, ocv: Floats) -> "Heating":
        """The losses are the current times all that the voltage lies off the warm curve."""
        assert record.temperature_c is not None
        read, rows = np.isfinite(record.voltage), np.arange(ocv.size)
        losses = record.current * np.interp(rows, rows[read], (record.voltage - ocv)[read])
        return cls(record.elapsed_s, losses, record.temperature_c)

    def terms(self, seconds: float) -> Floats:
        """[3, rows]: the rise, the lagged losses, and the share of the way to the ambient."""
        closed = -np.expm1(-np.cumsum(self.elapsed_s) / seconds)
        rise = self.temperature_c - self.temperature_c[0]
        return np.array([rise, lagged(self.elapsed_s, 1 / seconds, self.losses_w), closed])


class Lump(NamedTuple):
    """Named as a cell group's keys."""

    thermal_resistance_k_w: float
    thermal_time_constant_s: float

    def start_below_ambient(self, log: Heating) -> float:
        """In K, as suits this log best."""
        rise, heat, closed = log.terms(self.thermal_time_constant_s)
        return float(closed @ (rise - self.thermal_resistance_k_w * heat) / (closed @ closed))

    def predicted(self, log: Heating) -> Floats:
        _, heat, closed = log.terms(self.thermal_time_constant_s)
        gap = 0.0 if log.settled else self.start_below_ambient(log)
        return log.temperature_c[0] + self.thermal_resistance_k_w * heat + gap * closed

    def settles(self, log: Heating) -> Heating:
        return log._replace(settled=abs(self.start_below_ambient(log)) < _SETTLED_K)


def _at(logs: Sequence[Heating], seconds: float) -> tuple[float, float]:
    """The mean squared miss, and the best resistance."""
    pairs = []
    for log in logs:
        terms = log.terms(seconds)[:, :: -(-log.elapsed_s.size // _MOST_ROWS)]
        pair, closed = terms[:2], terms[2]
        pairs.append(pair if log.settled else pair - np.outer(pair @ closed, closed) / (closed @ closed))
    rise, heat = np.concatenate(pairs, axis=1)
    resistance = max(float(heat @ rise / (heat @ heat + 1e-300)), 0.0)
    return float(np.mean((rise - resistance * heat) ** 2)), resistance


def _lump_of(logs: Sequence[Heating]) -> Lump | None:
    """None if the logs do not determine it, or it does not explain them."""
    longest = max(log.elapsed_s.sum() for log in logs)
    grid = np.geomspace(longest / 1000, 2 * longest, 25)
    if (best := int(np.argmin([_at(logs, each)[0] for each in grid]))) in (0, grid.size - 1):
        return None
    seconds = minimize_scalar(lambda each: _at(logs, each)[0], bounds=grid[[best - 1, best + 1]], method="bounded").x
    (square, resistance), spread = _at(logs, seconds), np.mean([log.temperature_c.var() for log in logs])
    return Lump(resistance, float(seconds)) if resistance and square < _MOST_UNEXPLAINED**2 * spread else None


def _shows_heating(log: Heating) -> bool:
    """Whether its own losses explain most of its temperature, and not air that warms or cools."""
    if (reach := np.ptp(log.temperature_c)) < _LEAST_RISE_K or not (lump := _lump_of([log])):
        return False
    return bool(np.ptp(lump.predicted(log._replace(settled=True))) > 0.5 * reach)


def fit_lump(logs: Sequence[Heating]) -> Lump | None:
    showing = list(filter(_shows_heating, logs))
    rough = _lump_of(showing) if showing else None
    return rough and (_lump_of(list(map(rough.settles, showing))) or rough)
