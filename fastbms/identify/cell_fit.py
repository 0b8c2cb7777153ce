"""From a slow test and dynamic logs to a cell group's keys, with what the data leave open."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.believable import believable_range
from fastbms.battery.curves import Curve
from fastbms.battery.electrodes import has_plateau
from fastbms.errors import InputError
from fastbms.identify.circuit_fit import Fit, Fitter, Model, Record, overpotential
from fastbms.identify.cold_fit import Voltages
from fastbms.identify.model_error import LFP_HYSTERESIS_V, UNSEEN_HYSTERESIS_V, model_error
from fastbms.identify.slow_test import Branch, SlowTest, raised
from fastbms.identify.temperatures import Temperatures
from fastbms.tables.log import Log
from fastbms.threads import one_thread

_CURVE_POINTS = np.linspace(0, 1, 513)
_FEWEST_ROWS = 100
_OVERPOTENTIAL = 0.6  # of the curve's span: the most that is allowed for, while the circuit is unknown
_SLOW_ERROR_V = 0.01  # the RMSE on either slow branch up to which the logs may move the curve, given a whole charge
_UNDETERMINED = 0.3  # a relative standard error
_KEYS = {
    "resistance": ("resistance_ohm", None),
    "rc_resistance": ("rc_resistance_ohm", "rc"),
    "time_constant_s": ("rc_time_constant_s", "rc"),
    "hysteresis": ("hysteresis_v", "hysteresis"),
    "hysteresis_rate": ("hysteresis_rate", "hysteresis"),
    "hysteresis_span": ("hysteresis_span", "hysteresis"),
}


class Comparison(NamedTuple):
    """The model on one log, given only its current."""

    file: Path
    time_s: Floats
    soc: Floats
    measured_v: Floats  # NaN where a reading is missing or was not believed
    modelled_v: Floats
    measured_c: Floats | None = None
    modelled_c: Floats | None = None  # from the measured losses, in steady air

    def facts(self) -> dict[str, Any]:
        error = self.measured_v - self.modelled_v
        return {
            "file": str(self.file),
            "voltage_rmse_v": float(np.sqrt(np.nanmean(error**2))),
            "voltage_max_error_v": float(np.nanmax(np.abs(error))),
            "soc_min": float(self.soc.min()),
            "soc_max": float(self.soc.max()),
        } | self._temperature_facts()

    def _temperature_facts(self) -> dict[str, float]:
        if (measured := self.measured_c) is None:
            return {}
        facts = {"temperature_min_c": float(measured.min()), "temperature_max_c": float(measured.max())}
        if self.modelled_c is not None:
            facts["temperature_rmse_k"] = float(np.sqrt(np.mean((measured - self.modelled_c) ** 2)))
        return facts


class CellFit(NamedTuple):
    keys: dict[str, Any]  # of a cell group
    curve: str  # how it was made, to follow "The curve is"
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
    limits = believable_range(curve[:1], curve[-1:], _OVERPOTENTIAL * (curve[-1:] - curve[:1]))
    absurd = (log.voltage_v < np.maximum(limits.low, limits.dead)) | (log.voltage_v > limits.high)
    voltage = np.where(absurd, np.nan, log.voltage_v)
    if absurd.any():
        warnings.append(f"{log.path}: left out {absurd.sum():,} readings far outside the curve")
    if np.isfinite(voltage).sum() < _FEWEST_ROWS:
        raise InputError(
            f"{log.path}: fewer than {_FEWEST_ROWS} of its readings lie near the curve, "
            f"which runs from {curve[0]:.3g} to {curve[-1]:.3g} V"
        )
    return Record(log.elapsed_s, log.current_a, voltage, soc, log.temperature_c)


def _keys(model: Model) -> dict[str, str]:
    """The keys that this model sets, by its own names for them."""
    keys = {name: key for name, (key, part) in _KEYS.items() if part is None or part in model.parts}
    return {name: key for name, key in keys.items() if model.net or name != "hysteresis_span"}


def _doubts(fit: Fit, fitter: Fitter, records: Sequence[Record]) -> Iterator[str]:
    """What the data do not determine or cover. Standard errors are by the jackknife over the folds."""
    model = fit.model
    if fitter.current.std() < 0.1 * np.abs(fitter.current).mean():
        yield "the current hardly changes, so the data do not determine the resistances. Add a log with pulses"
    for name, key in _keys(model).items():
        if name == "hysteresis_rate" and model.net:  # it only mirrors the span
            continue
        values = np.array([getattr(fold, name) for fold in fit.folds])
        error = values.std() * np.sqrt(values.size - 1) / max(getattr(model, name), 1e-12)
        if fitter.at_limit(model, name.replace("span", "rate")):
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


def _has_plateau(branch: Branch) -> bool:
    return has_plateau(Curve.through(branch.voltage[::8]))


def _changes(model: Model) -> str:
    changes = [f"its SOC axis scaled by {model.scale:.4f} from full"] * bool(model.scale != 1)
    return " and ".join(changes + [f"an offset of {1e3 * model.offset:+.1f} mV"] * bool(model.offset))


def _curve_text(model: Model) -> str:
    name = re.sub("^the curve ", "taken from ", model.branch.name)
    return ", with ".join(filter(None, [name, _changes(model)]))


class _Choice(NamedTuple):
    free: Fit  # as the logs alone would have its scale and offset
    written: Fit
    warnings: list[str]
    unseen_v: float = 0.0  # widens the allowance for an offset


def _from_discharge(fitter: Fitter, single: Fit) -> _Choice:
    """Allows for hysteresis that nothing showed."""
    branch = single.model.branch
    unseen = "with no slow charge and no lasting charge in a fitted log, the hysteresis is not measured, so {}. "
    unseen += "Add a slow charge to --slow"
    if "hysteresis" in single.model.parts or not _has_plateau(branch):
        allowance = f"voltage_offset_spread_v allows {1e3 * UNSEEN_HYSTERESIS_V:g} mV for it"
        return _Choice(single, single, [unseen.format(allowance)], UNSEEN_HYSTERESIS_V)
    free = fitter.between_branches(single, raised(branch, LFP_HYSTERESIS_V))
    assumed = f"it is taken as {1e3 * LFP_HYSTERESIS_V:g} mV, as is usual on a plateau like LFP's"
    # The unseen branch may already be as far off as is allowed, so the logs do not move this curve.
    return _Choice(free, fitter.near_branches(free, 0.0), [unseen.format(assumed)])


def _from_both(fitter: Fitter, single: Fit, mean: Branch) -> _Choice:
    assert mean.gap is not None
    free, warnings = fitter.between_branches(single, mean), []
    low, high = mean.gap.charged
    if low <= 0.1 and high >= 0.9 and not mean.gap.stretched:
        written = fitter.near_branches(free, _SLOW_ERROR_V)
    else:  # as with a discharge alone
        written = fitter.near_branches(free, 0.0) if _has_plateau(mean) else free
    if written is not free:
        warnings.append(
            f"the curve would suit the logs best with {_changes(free.model)}. It was moved less, "
            "so that the cell still follows the slow test"
        )
    down, up = written.model.slow_errors(fitter.lowest_soc)
    if max(down, up) > _SLOW_ERROR_V:
        warnings.append(
            f"the cell misses the slow discharge by {1e3 * down:.0f} mV and the slow charge by {1e3 * up:.0f} mV, "
            "so its SOC may be off in a store that cycles slowly"
        )
    return _Choice(free, written, warnings)


def _choose(fitter: Fitter, records: Sequence[Record], slow: SlowTest) -> _Choice:
    """The hysteresis comes from the gap between the slow branches, else from the logs, else from an assumption."""
    branch, charges = slow.branches[-1], _lasting_charge(records)
    single = fitter.fit(slow.branches[0], charges)
    if branch.gap:
        return _from_both(fitter, single, branch)
    return _from_discharge(fitter, single) if branch.hysteresis and not charges else _Choice(single, single, [])


def _cell(choice: _Choice, fitter: Fitter, fitted: Sequence[Record], slow: SlowTest) -> tuple[CellFit, Voltages]:
    """The warm cell, not yet compared with any log."""
    fit = choice.written
    model, drops = fit.model, [overpotential(record, fit.model) for record in fitted]
    ocv = model.ocv(_CURVE_POINTS, fitter.lowest_soc)
    step_s = (
        sum(record.elapsed_s.clip(0, 100 * np.median(record.elapsed_s)).sum() for record in fitted) / fit.held_out.size
    )
    error, wander = (model_error(each.held_out, fitter.compared(drops), step_s) for each in (fit, choice.free))
    # What the curve was kept from following adds to the error's size. It goes with the SOC, so it says nothing of time.
    error = wander._replace(voltage_error_v=error.voltage_error_v)
    keys = {"capacity_ah": slow.capacity_ah} | {key: getattr(model, name) for name, key in _keys(model).items()}
    keys |= {"voltage_error_v": error.voltage_error_v, "voltage_error_hours": error.voltage_error_hours}
    keys |= {
        "voltage_offset_spread_v": math.hypot(error.voltage_offset_spread_v, choice.unseen_v),
        "resistance_spread": error.resistance_spread,
    }
    table: dict[str, Any] = {key: float(f"{value:.5g}") for key, value in keys.items()}
    table |= {
        "noise": {"voltage_variance": float(f"{error.voltage_variance:.3g}")},
        "ocv": {"voltage": ocv.round(7).tolist()},
    }
    held_out, doubts = (
        float(np.sqrt(np.mean(fit.held_out**2))),
        [*choice.warnings, *_doubts(choice.free, fitter, fitted)],
    )

    def voltages(record: Record) -> tuple[Floats, Floats]:
        place = record.soc if record.place is None else record.place
        return np.interp(place, _CURVE_POINTS, ocv), overpotential(record, model)

    return CellFit(table, _curve_text(model), held_out, [], [], doubts), voltages


def fit_cell(logs: Sequence[Log], tests: Sequence[Log], starts: Sequence[float], slow: SlowTest) -> CellFit:
    """`starts` holds the true SOC at the start of each log, and then of each test."""
    warnings, count = list(slow.warnings), len(logs)
    records = [_record(log, start, slow, warnings) for log, start in zip([*logs, *tests], starts, strict=True)]
    with one_thread():
        temperatures = Temperatures([log.path for log in logs], records[:count])
        fitter = Fitter(warm := temperatures.warm)
        cell, voltages = _cell(_choose(fitter, warm, slow), fitter, warm, slow)
        keys = temperatures.fit(voltages)
    compared = [
        Comparison(
            log.path, log.time_s, record.soc, record.voltage, *temperatures.compare(voltages, record, at < count)
        )
        for at, (log, record) in enumerate(zip([*logs, *tests], records, strict=True))
    ]
    warnings += cell.warnings + temperatures.warnings
    return cell._replace(keys=cell.keys | keys, fitted=compared[:count], tested=compared[count:], warnings=warnings)
