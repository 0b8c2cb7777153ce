"""From a slow test and dynamic logs to a cell group's keys, with what the data leave open."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.errors import InputError
from fastbms.identify.circuit_fit import Fit, Fitter, Model, Record, overpotential
from fastbms.identify.model_error import model_error
from fastbms.identify.slow_test import SlowTest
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
    charged = max(float((each.soc - np.minimum.accumulate(each.soc)).max()) for each in records)
    if charged < 0.1 and model.branch.hysteresis:
        yield "no fitted log holds a lasting charge, so the model may read low while charging, most of all on LFP"


def _curve_text(model: Model) -> str:
    changes = [f"its SOC axis scaled by {model.scale:.4f} from full"] * ("scale" in model.parts)
    changes += [f"an offset of {1e3 * model.offset:+.1f} mV"] * ("offset" in model.parts)
    return model.branch.name + (f", with {' and '.join(changes)}" if changes else "")


def fit_cell(logs: Sequence[Log], tests: Sequence[Log], starts: Sequence[float], slow: SlowTest) -> CellFit:
    """`starts` holds the true SOC at the start of each log, and then of each test."""
    warnings = list(slow.warnings)
    records = [_record(log, start, slow, warnings) for log, start in zip([*logs, *tests], starts, strict=True)]
    fitted = records[: len(logs)]
    with one_thread():
        fit = (fitter := Fitter(fitted)).fit(slow.branches)
    model, drops = fit.model, [overpotential(record, fit.model) for record in records]
    ocv = model.ocv(_CURVE_POINTS, min(record.soc.min() for record in fitted))
    step_s = (
        sum(record.elapsed_s.clip(0, 100 * np.median(record.elapsed_s)).sum() for record in fitted) / fit.held_out.size
    )
    error = model_error(fit.held_out, fitter.compared(drops[: len(logs)]), step_s)
    keys = {"capacity_ah": slow.capacity_ah}
    keys |= {key: getattr(model, name) for name, (key, part) in _KEYS.items() if part is None or part in model.parts}
    keys |= {"voltage_error_v": error.voltage_error_v, "voltage_error_hours": error.voltage_error_hours}
    keys |= {
        "voltage_offset_spread_v": error.voltage_offset_spread_v,
        "resistance_spread": error.resistance_spread,
    }
    table: dict[str, Any] = {key: float(f"{value:.5g}") for key, value in keys.items()}
    table |= {
        "noise": {"voltage_variance": float(f"{error.voltage_variance:.3g}")},
        "ocv": {"voltage": ocv.round(7).tolist()},
    }
    compared = [
        Comparison(log.path, log.time_s, record.soc, record.voltage, np.interp(record.soc, _CURVE_POINTS, ocv) + drop)
        for log, record, drop in zip([*logs, *tests], records, drops, strict=True)
    ]
    held_out, warnings = float(np.sqrt(np.mean(fit.held_out**2))), [*warnings, *_doubts(fit, fitter, fitted)]
    return CellFit(table, _curve_text(model), held_out, compared[: len(logs)], compared[len(logs) :], warnings)
