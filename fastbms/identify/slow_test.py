"""A cell's capacity, OCV curve and hysteresis gap, from a slow discharge and perhaps a slow charge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.fitting import fit_curve
from fastbms.errors import InputError
from fastbms.tables.log import Log

SOC = np.linspace(0, 1, 4097)
_FASTEST_HOURS = 4.0
_SHORTEST_CHARGE, _LONGEST_CHARGE = 0.3, 1.2  # of the discharge's amp-hours
_INNER = (SOC >= 0.1) & (SOC <= 0.9)  # nearer the ends, a small error of SOC swamps the gap


class Gap(NamedTuple):
    """Half the distance from the slow discharge up to the slow charge, at some inner SOC values."""

    soc: Floats
    voltage: Floats
    current_a: float  # half the distance between their currents
    charged: tuple[float, float]  # the SOC range of the charge
    stretched: bool = False  # whether the charge was counted wrongly, and placed by its voltage
    assumed: bool = False  # whether there was no charge at all

    def nearest(self, soc: Floats) -> Floats:
        """The nearest SOC where the charge shapes the mean. One that starts part of the way up must settle first."""
        return soc.clip(self.soc[0] if self.charged[0] else 0.0, self.charged[1])


class Branch(NamedTuple):
    """Voltages over SOC, and what they still hold besides the OCV."""

    name: str
    voltage: Floats
    current_a: float = 0.0
    hysteresis: float = 0.0  # from -1 after a discharge to +1 after a charge
    gap: Gap | None = None  # for the mean of two branches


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


def _mean_branch(discharge: Branch, charge: _Sweep, share: float) -> Branch | None:
    """`share` is the charge's amp-hours over the capacity. None if its voltage ties it to neither end of the SOC.

    A charge that ties to both may have stopped short, or been counted wrongly. The placing with the evenest gap wins.
    Where the charge did not reach, the mean runs parallel to the discharge.
    """
    voltage = _voltage(charge)
    near_empty, near_full = np.interp([0.1, 0.99], SOC, discharge.voltage)
    # A charge on a plateau lies above the discharge all along, so it must also have climbed the last knee.
    from_empty, to_full = voltage[0] < near_empty, voltage[-1] > max(near_full, voltage[-SOC.size // 20] + 0.02)
    spans = [(0.0, 1.0)] * int(from_empty and to_full)
    spans += [(0.0, share)] * int(from_empty and share < 0.99) + [(1 - share, 1.0)] * int(to_full and share < 0.99)
    placed = []
    for low, high in spans:
        half = (np.interp(SOC, low + (high - low) * SOC, voltage) - discharge.voltage) / 2
        settled = (SOC >= low + 0.1) & (SOC <= high) & _INNER
        placed.append((half[settled].std(), (low, high), half, np.flatnonzero(settled)))
    if not placed:
        return None
    _, (low, high), half, rows = min(placed, key=lambda each: each[0])
    if np.median(half[rows]) < -0.002:
        return None
    current = _current(charge)
    stretched = (low, high) == (0, 1) and abs(share - 1) > 0.05
    gap = Gap(SOC[rows[::32]], half[rows[::32]], (current - discharge.current_a) / 2, (low, high), stretched)
    mean = discharge.voltage + np.interp(gap.nearest(SOC), SOC, half)
    return Branch("the mean of the slow charge and discharge", mean, (current + discharge.current_a) / 2, gap=gap)


def raised(discharge: Branch, hysteresis_v: float) -> Branch:
    """The mean branch of a cell with this discharge, if it has this much hysteresis."""
    soc = SOC[_INNER][::32]
    gap = Gap(soc, np.full(soc.size, hysteresis_v), 0.0, (0.0, 1.0), assumed=True)
    name = f"{discharge.name} raised by {1e3 * hysteresis_v:g} mV"
    return Branch(name, discharge.voltage + hysteresis_v, discharge.current_a, gap=gap)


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
    share = float(charge.amp_hours[-1]) / capacity if charge else 0.0
    if charge and share > _SHORTEST_CHARGE:
        mean = _mean_branch(branches[0], charge, share) if share < _LONGEST_CHARGE else None
        branches += [mean] if mean else []
        said = f"the slow charge in {charge.log.path} moves {share:.0%} of the capacity"
        if not (mean and mean.gap):
            warnings.append(f"{said}, and its voltage does not place it beside the discharge, so it was left out")
        elif (span := mean.gap.charged) != (0, 1):
            warnings.append(f"{said}, so it shows the hysteresis only from an SOC of {span[0]:.2f} to {span[1]:.2f}")
        elif mean.gap.stretched:
            warnings.append(f"{said}, but its voltage runs from empty to full, so it was taken for a whole one")
    return SlowTest(capacity, branches, warnings)
