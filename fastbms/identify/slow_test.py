"""A cell's capacity and OCV curve, from a slow discharge and perhaps a slow charge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.fitting import fit_curve
from fastbms.errors import InputError
from fastbms.tables.log import Log

SOC = np.linspace(0, 1, 4097)
_FASTEST_HOURS = 4.0
_FULL_CHARGE = 0.95  # of the discharge's amp-hours


class Branch(NamedTuple):
    """Voltages over SOC, and what they still hold besides the OCV."""

    name: str
    voltage: Floats
    current_a: float = 0.0
    hysteresis: float = 0.0  # from -1 after a discharge to +1 after a charge


class SlowTest(NamedTuple):
    capacity_ah: float
    branches: list[Branch]  # the first is the plain choice
    warnings: list[str]


class _Sweep(NamedTuple):
    log: Log
    rows: np.ndarray
    amp_hours: Floats  # moved so far, positive


def _longest_sweep(logs: Sequence[Log], sign: int) -> _Sweep | None:
    """The stretch that moves the most charge one way. Rests within it are passed over."""
    best = None
    for log in logs:
        moved = sign * log.current_a * log.elapsed_s / 3600
        if not (moved > 0).any():
            continue
        level = 0.05 * np.average(sign * log.current_a[moved > 0], weights=moved[moved > 0])
        stretch = np.cumsum(sign * log.current_a < -level)
        flowing = (sign * log.current_a > level) & (stretch == np.bincount(stretch, np.maximum(moved, 0)).argmax())
        sweep = _Sweep(log, np.flatnonzero(flowing), np.cumsum(moved[flowing]))
        best = sweep if best is None or sweep.amp_hours[-1] > best.amp_hours[-1] else best
    return best


def _current(sweep: _Sweep) -> float:
    return float(np.average(sweep.log.current_a[sweep.rows], weights=np.diff(sweep.amp_hours, prepend=0)))


def _voltage(sweep: _Sweep) -> Floats:
    """Readings that lie far from their neighbours are left out."""
    share, voltage = sweep.amp_hours / sweep.amp_hours[-1], sweep.log.voltage_v[sweep.rows]
    share, voltage = share[np.isfinite(voltage)], voltage[np.isfinite(voltage)]
    if not voltage.size:
        raise InputError(f"{sweep.log.path}: its slow sweep has no readings")
    # Not by SciPy's median_filter, which can crash the process in 1.15.0.
    nearby = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(voltage, 3, "reflect"), 7), axis=1)
    good = np.abs(voltage - nearby) < 0.25 * np.median(voltage)
    if good.sum() < 10:
        raise InputError(f"{sweep.log.path}: its slow sweep has only {good.sum()} readings, and needs at least 10")
    soc, voltage = (share[good], voltage[good]) if _current(sweep) > 0 else (1 - share[good][::-1], voltage[good][::-1])
    if voltage[-1] <= voltage[0]:
        raise InputError(f"{sweep.log.path}: its voltage does not rise with the SOC, so this is no slow test")
    return fit_curve(soc, voltage)(SOC)


def read_slow_test(logs: Sequence[Log]) -> SlowTest:
    """The capacity is that of the discharge."""
    discharge, charge = _longest_sweep(logs, -1), _longest_sweep(logs, 1)
    if discharge is None or (charge and discharge.amp_hours[-1] < 0.5 * charge.amp_hours[-1]):
        raise InputError("--slow: no slow test holds a whole discharge, which is what defines the capacity and the SOC")
    capacity, current, warnings = float(discharge.amp_hours[-1]), _current(discharge), []
    if capacity / -current < _FASTEST_HOURS:
        warnings.append(
            f"the discharge in {discharge.log.path} takes only {capacity / -current:.2g} h, so its voltage is far from "
            "the OCV. A slow test should take 20 h or more"
        )
    branches = [Branch("the slow discharge", _voltage(discharge), current, -1.0)]
    if charge and _FULL_CHARGE < charge.amp_hours[-1] / capacity < 1 / _FULL_CHARGE:
        mean = (branches[0].voltage + _voltage(charge)) / 2
        branches.append(Branch("the mean of the slow charge and discharge", mean, (current + _current(charge)) / 2))
    return SlowTest(capacity, branches, warnings)
