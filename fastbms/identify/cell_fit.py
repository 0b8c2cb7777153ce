"""From a slow test and dynamic logs to a cell group's keys, with what the data leave open."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.errors import InputError
from fastbms.identify.circuit_fit import Fit, Fitter, Model, Record, overpotential
from fastbms.identify.model_error import LFP_HYSTERESIS_V, UNSEEN_HYSTERESIS_V, model_error
from fastbms.identify.slow_test import SOC, Branch, SlowTest
from fastbms.tables.log import Log
from fastbms.threads import one_thread

_CURVE_POINTS = np.linspace(0, 1, 513)
_FEWEST_ROWS = 100
_UNDETERMINED = 0.3  # a relative standard error
_KEYS = {
    "resistance": ("resistance_ohm", None),
    "rc_resistance": ("rc_resistance_ohm", "rc"),
    "time_constant_s": ("rc_time_constant_s", "rc"),
    "hysteresis": ("hysteresis_v", "hysteresis"),
    "hysteresis_rate": ("hysteresis_rate", "hysteresis"),
}


class Comparison(NamedTuple):
    """The model on one log, given only its current."""

    file: Path
    time_s: Floats
    soc: Floats
    measured_v: Floats  # NaN where a reading is missing or was not believed
    modelled_v: Floats

    def facts(self) -> dict[str, Any]:
        error = self.measured_v - self.modelled_v
        return {
            "file": str(self.file),
            "voltage_rmse_v": float(np.sqrt(np.nanmean(error**2))),
            "voltage_max_error_v": float(np.nanmax(np.abs(error))),
            "soc_min": float(self.soc.min()),
            "soc_max": float(self.soc.max()),
        }


class CellFit(NamedTuple):
    keys: dict[str, Any]  # of a cell group
    curve: str  # how it was made
    held_out_rmse_v: float  # on blocks of the fitted logs
    fitted: list[Comparison]
    tested: list[Comparison]
    warnings: list[str]
    signs: tuple[str, ...] = ()  # how each file's current was read
    duty: str = ""  # "drive" or "store", where no one cell serves both
    other: "CellFit | None" = None  # for the other of those duties


def _record(log: Log, start: float, slow: SlowTest, warnings: list[str]) -> Record:
    """With its SOC by counting charge, and without readings that no cell could give."""
    soc, curve = start + log.charge_ah / slow.capacity_ah, slow.branches[0].voltage
    if soc.min() < -0.05 or soc.max() > 1.05:
        raise InputError(
            f"{log.path}: from an SOC of {start:g}, its current takes a cell of {slow.capacity_ah:.4g} Ah to "
            f"{soc.min() if soc.min() < -0.05 else soc.max():.3g}. "
            "Give its true start with --soc, and check the capacity"
        )
    absurd = (log.voltage_v < curve[0] / 3) | (log.voltage_v > curve[-1] + np.ptp(curve))
    voltage = np.where(absurd, np.nan, log.voltage_v)
    if absurd.any():
        warnings.append(f"{log.path}: left out {absurd.sum():,} readings far outside the curve")
    if np.isfinite(voltage).sum() < _FEWEST_ROWS:
        raise InputError(
            f"{log.path}: fewer than {_FEWEST_ROWS} of its readings lie near the curve, "
            f"which runs from {curve[0]:.3g} to {curve[-1]:.3g} V"
        )
    return Record(log.elapsed_s, log.current_a, voltage, soc)


def _doubts(fit: Fit, fitter: Fitter, records: Sequence[Record]) -> Iterator[str]:
    """What the data do not determine or cover. Standard errors are by the jackknife over the folds."""
    model = fit.model
    if fitter.current.std() < 0.1 * np.abs(fitter.current).mean():
        yield "the current hardly changes, so the data do not determine the resistances. Add a log with pulses"
    for name, (key, part) in _KEYS.items():
        if part is None or part in model.parts:
            values = np.array([getattr(fold, name) for fold in fit.folds])
            error = values.std() * np.sqrt(values.size - 1) / max(getattr(model, name), 1e-12)
            if fitter.at_limit(model, name):
                yield f"the data do not determine {key}: it ran to the end of its range"
            elif error > _UNDETERMINED:
                yield f"the data do not determine {key}: it is uncertain by {error:.0%}"
    if abs(model.offset) > 0.04 or abs(model.scale - 1) > 0.15:
        yield "the logs lie far from the curve. Check --soc, the capacity, and that all files are of the same cell"
    low, high = float(min(each.soc.min() for each in records)), float(max(each.soc.max() for each in records))
    if gaps := [f"below {low:.2f}"] * (low > 0.05) + [f"above {high:.2f}"] * (high < 0.95):
        yield f"no fitted log covers an SOC {' or '.join(gaps)}, so the model is a guess there"


def _lasting_charge(records: Sequence[Record]) -> bool:
    return any((each.soc - np.minimum.accumulate(each.soc)).max() >= 0.1 for each in records)


def _is_lfp(branch: Branch) -> bool:
    """By its plateau, which no other common chemistry has at this voltage."""
    low, high = np.interp([0.3, 0.9], SOC, branch.voltage)
    return bool(low > 3.1 and high < 3.45 and high - low < 0.15)


def _curve_text(model: Model) -> str:
    changes = [f"its SOC axis scaled by {model.scale:.4f} from full"] * ("scale" in model.parts)
    changes += [f"an offset of {1e3 * model.offset:+.1f} mV"] * ("offset" in model.parts)
    return model.branch.name + (f", with {' and '.join(changes)}" if changes else "")


def _cell(
    fit: Fit, fitter: Fitter, logs: Sequence[Log], records: Sequence[Record], capacity_ah: float, unseen_v: float = 0.0
) -> CellFit:
    """`logs` and `records` hold those fitted, and then the tests. `unseen_v` widens the allowance for an offset."""
    fitted = records[: (count := len(fitter.rows))]
    model, drops = fit.model, [overpotential(record, fit.model) for record in records]
    ocv = model.ocv(_CURVE_POINTS, min(record.soc.min() for record in fitted))
    step_s = (
        sum(record.elapsed_s.clip(0, 100 * np.median(record.elapsed_s)).sum() for record in fitted) / fit.held_out.size
    )
    error = model_error(fit.held_out, fitter.compared(drops[:count]), step_s)
    keys = {"capacity_ah": capacity_ah}
    keys |= {key: getattr(model, name) for name, (key, part) in _KEYS.items() if part is None or part in model.parts}
    keys |= {"voltage_error_v": error.voltage_error_v, "voltage_error_hours": error.voltage_error_hours}
    keys |= {
        "voltage_offset_spread_v": math.hypot(error.voltage_offset_spread_v, unseen_v),
        "resistance_spread": error.resistance_spread,
    }
    table: dict[str, Any] = {key: float(f"{value:.5g}") for key, value in keys.items()}
    table |= {
        "noise": {"voltage_variance": float(f"{error.voltage_variance:.3g}")},
        "ocv": {"voltage": ocv.round(7).tolist()},
    }
    compared = [
        Comparison(log.path, log.time_s, record.soc, record.voltage, np.interp(record.soc, _CURVE_POINTS, ocv) + drop)
        for log, record, drop in zip(logs, records, drops, strict=True)
    ]
    held_out, doubts = float(np.sqrt(np.mean(fit.held_out**2))), list(_doubts(fit, fitter, fitted))
    return CellFit(table, _curve_text(model), held_out, compared[:count], compared[count:], doubts)


def _warned(cell: CellFit, warning: str) -> CellFit:
    return cell._replace(warnings=[warning, *cell.warnings])


def _by_duty(drive: CellFit, store: CellFit) -> list[CellFit]:
    """Real hysteresis hardly turns on a short charge, but the one-state model's does, so one cell cannot serve both."""
    of_drive = (
        "this is the drive cell, for duties like the logs. It does not follow a slow charge, so in a store that "
        "charges for hours its SOC can be far off, most of all on LFP. Use the store cell there"
    )
    of_store = (
        f"this is the store cell, for slow cycling. It misses the logs by {1e3 * store.held_out_rmse_v:.0f} mV. "
        f"For duties like the logs use the drive cell, which misses them by {1e3 * drive.held_out_rmse_v:.0f} mV"
    )
    return [_warned(drive, of_drive)._replace(duty="drive"), _warned(store, of_store)._replace(duty="store")]


def _cells(logs: Sequence[Log], records: Sequence[Record], count: int, slow: SlowTest) -> list[CellFit]:
    """The cell to write, and then any for the other duty. The first `count` logs are fitted."""
    fitter, branch, charges = Fitter(records[:count]), slow.branches[-1], _lasting_charge(records[:count])
    free = fitter.fit(slow.branches if charges else slow.branches[:1])

    def cell(fit: Fit, unseen_v: float = 0.0) -> CellFit:
        return _cell(fit, fitter, logs, records, slow.capacity_ah, unseen_v)

    if branch.gap:
        both = fitter.between_branches(free, branch)
        if not fitter.rules_out(both, free):
            return [cell(both)]
        return [cell(free)] if charges else _by_duty(cell(free), cell(both))
    if charges or not branch.hysteresis:
        return [cell(free)]
    unseen = "with no slow charge and no lasting charge in a fitted log, the hysteresis is not measured, so {}. "
    unseen += "Add a slow charge to --slow"
    if _is_lfp(branch) and "hysteresis" not in free.model.parts:
        drive, store = _by_duty(cell(free), cell(fitter.above_discharge(free, LFP_HYSTERESIS_V)))
        assumed = f"it is taken as {1e3 * LFP_HYSTERESIS_V:g} mV, as is usual for LFP"
        return [_warned(store, unseen.format(assumed)), drive]
    allowance = f"voltage_offset_spread_v allows {1e3 * UNSEEN_HYSTERESIS_V:g} mV for it"
    return [_warned(cell(free, UNSEEN_HYSTERESIS_V), unseen.format(allowance))]


def fit_cell(logs: Sequence[Log], tests: Sequence[Log], starts: Sequence[float], slow: SlowTest) -> CellFit:
    """`starts` holds the true SOC at the start of each log, and then of each test."""
    warnings = list(slow.warnings)
    records = [_record(log, start, slow, warnings) for log, start in zip([*logs, *tests], starts, strict=True)]
    with one_thread():
        cells = _cells([*logs, *tests], records, len(logs), slow)
    first, *others = (each._replace(warnings=warnings + each.warnings) for each in cells)
    return first._replace(other=others[0] if others else None)
