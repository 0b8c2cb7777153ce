"""Runs an estimator over a whole log of one cell."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.battery.cold import Cold, cold_law, cold_over, mild
from fastbms.battery.electrodes import electrodes, has_plateau
from fastbms.battery.pack import Pack
from fastbms.battery.warm_readings import as_if_warm, rising_curves
from fastbms.engine.log_loop import Filtered, filter_log
from fastbms.errors import InputError
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.learning import OVERPOTENTIAL
from fastbms.identify.health import Health, health_at_end
from fastbms.identify.own_estimator import own_on_log
from fastbms.plugins.names import check_own_names
from fastbms.plugins.options import check_options
from fastbms.protocols import Plugins
from fastbms.scenario.cell_life import outside_fit
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.physical import usual_bias_a
from fastbms.scenario.scenario import Scenario
from fastbms.signals import Readings
from fastbms.tables.log import Log

LOG_ESTIMATORS = tuple(name for name, kind in ESTIMATORS.items() if not kind.sees_truth)
_FIRST_ROWS = 100  # whose load is taken for that before the log began
_OPENING_ROWS, _KNEE_SIGMA, _PAST_THE_CURVE_V = 5, 0.01, 0.1


class Score(NamedTuple):
    """Against the truth, leaving out the first tenth of the rows. Errors are fractions of SOC."""

    rmse: float
    max_error: float
    coverage: float  # the share of rows within two sigma
    mean_sigma: float


class SocEstimate(NamedTuple):
    """Arrays have one value for each row of the log, in the file's order."""

    time_s: Floats
    soc: Floats
    soc_std: Floats
    current_a: Floats  # positive charges
    voltage_v: Floats
    model_voltage_v: Floats  # at the estimated SOC
    believed: Flags  # whether the row's reading was used
    true_soc: Floats | None
    scores: dict[str, Score]  # by estimator, where the true start was given
    notes: list[str]
    # What the estimator has learnt of the cell, if it does that.
    capacity_ah: Floats | None = None
    capacity_std_ah: Floats | None = None
    lithium_loss: Floats | None = None
    lithium_loss_std: Floats | None = None
    hysteresis_v: Floats | None = None
    hysteresis_std_v: Floats | None = None
    resistance_ohm: Floats | None = None  # in series and in the RC pair together
    resistance_std_ohm: Floats | None = None
    health: Health | None = None  # at the log's end

    @property
    def learnt(self) -> dict[str, Floats]:
        return {name: values for name in self._field_defaults if isinstance(values := getattr(self, name), np.ndarray)}


def one_cell(
    cell: Path | Mapping[str, Any], log: Log, soc: float, soc_std: float, current_bias_a: float | None = None
) -> Scenario:
    """Without `current_bias_a`, the sensor is the cell file's, or else a usual one for a cell of this size."""
    if current_bias_a is not None and not 0 <= current_bias_a < 1e9:
        raise InputError(f"the current sensor's bias is a standard deviation in A, from 0 up (got {current_bias_a})")
    if not (0 <= soc <= 1 and 0 <= soc_std <= 1):
        raise InputError(
            f"the first guess of the SOC and its sigma are fractions from 0 to 1 (got {soc} and {soc_std})"
        )
    group = dict(cell) if isinstance(cell, Mapping) else {"cell": str(cell)}
    group |= {"count": 1, "series": 1, "initial": {"soc": float(soc), "variance": float(soc_std) ** 2}}
    step_s = float(np.clip(np.median(log.elapsed_s), 0.0036, 3.6e7))
    keys = {"defaults": "physical", "step_s": step_s, "steps": 1, "cells": [group]}
    keys["reference"] = {"kind": "constant", "value": 0.0}
    if current_bias_a is None:
        given = (scenario := load_scenario(keys)).settings.cells[0]
        if given.model_fields_set & {"current_bias_a", "current_bias_spread_a"}:
            return scenario
        current_bias_a = usual_bias_a(given.capacity_ah)
    return load_scenario(keys, {"cells.0.current_bias_spread_a": float(current_bias_a), "cells.0.current_bias_a": 0.0})


def _cold(scenario: Scenario, log: Log) -> Cold:
    if log.temperature_c is None or not scenario.settings.cells[0].activation_energy_kj_mol:
        return mild(1, log.time_s.size)
    return cold_over(cold_law(Pack.build(scenario.settings, scenario.curves)), log.temperature_c)


def _check_temperature(scenario: Scenario, log: Log, notes: list[str]) -> None:
    group = scenario.settings.cells[0]
    if log.temperature_c is not None:
        if problem := outside_fit(group, *np.quantile(log.temperature_c, [0.02, 0.98])):
            notes.append(f"warning: the log {problem}. The SOC may be far off, and its sigma too small")
    elif group.activation_energy_kj_mol:
        notes.append(
            f"warning: the log has no temperature, so the cell is taken to be at {group.reference_c:.3g} C. "
            "If it was colder, give --temperature-c"
        )


def _started_on_knee(scenario: Scenario, log: Log, notes: list[str]) -> Scenario:
    """A log that opens on a knee of a flat curve gives its SOC away, but a Gaussian filter would only creep there."""
    group, curve, grid = scenario.settings.cells[0], scenario.curves[0], np.linspace(0, 1, 1025)
    factor, root, stretch = (float(each[0, 0]) for each in _cold(scenario, log))
    rest = (log.voltage_v - factor * group.resistance_ohm * log.current_a)[:_OPENING_ROWS]
    on_curve = (rest > curve(0.0) - _PAST_THE_CURVE_V) & (rest < curve(1.0) + _PAST_THE_CURVE_V)
    if not (has_plateau(curve) and on_curve.all() and (group.initial.variance or 0) > _KNEE_SIGMA**2):
        return scenario
    doubt = group.hysteresis_v + factor * group.rc_resistance_ohm * np.abs(log.current_a[:_FIRST_ROWS]).max()
    doubt += 2 * root * np.hypot(group.voltage_error_v, group.voltage_offset_spread_v)
    low, high = np.interp([rest.min() - doubt, rest.max() + doubt], curve(grid), grid)
    if high - low > 2 * _KNEE_SIGMA or (stretch and low < 0.5):  # a cold cell reads empty before it is
        return scenario
    soc = float(np.interp(np.median(rest), curve(grid), grid))
    notes.append(f"the log opens on a knee of the curve, so the first guess is taken from there: {soc:.1%}")
    return load_scenario(scenario, {"cells.0.initial": {"soc": soc, "variance": _KNEE_SIGMA**2}})


def _voltage_variances(pack: Pack, name: str, log: Log, factor: Floats) -> Floats:
    """An estimator that does not account for the voltage's lasting errors gets them as noise.

    A log may begin under load, with its RC voltage unknown. That doubt fades with the RC pair, and lasts for many rows.
    Its hysteresis is unknown too. The stop operator forgets its start once the SOC has ranged over the span, and the
    rows until then together weigh as one.
    """
    group, variance = pack.settings.cells[0], pack.cells.voltage_variance[0]
    if "voltage_error" not in ESTIMATORS[name].accounts_for:
        variance = variance + factor * (group.voltage_error_v**2 + group.voltage_offset_spread_v**2)
    lag, since = group.rc_time_constant_s, log.time_s - log.time_s[0]
    unknown = (factor[0] * group.rc_resistance_ohm) ** 2 * np.mean(
        log.current_a[:_FIRST_ROWS][since[:_FIRST_ROWS] <= lag] ** 2
    )
    variances, early = np.full(since.size, variance), since < 20 * lag
    variances[early] += unknown * max(2 * lag / (3600 * pack.settings.step_hours), 1) * np.exp(-2 * since[early] / lag)
    if span := group.hysteresis_span:
        moved = np.cumsum(log.current_a * log.elapsed_s) / (3600 * group.capacity_ah)
        left = (1 - (np.maximum.accumulate(moved) - np.minimum.accumulate(moved)) / span).clip(0)
        variances += group.hysteresis_v**2 * left * left.sum()
    return variances


def _stored_current(scenario: Scenario, log: Log) -> Floats:
    """The efficiency acts only on charging."""
    return np.where(log.current_a > 0, 1, 1 / scenario.settings.cells[0].efficiency) * log.current_a


def _filtered(
    scenario: Scenario, name: str, log: Log, notes: list[str], plugins: Plugins, options: Mapping[str, Any]
) -> tuple[Filtered, dict[str, Floats]]:
    """With what it has learnt, by name. Numerical failures go into the notes."""
    pack = Pack.build(scenario.settings, scenario.curves)
    if name in plugins.estimators:  # it gets the readings that a built-in filter would
        rows = _filtered(scenario, "ekf", log, [], Plugins(), {})[0]
        ocv, stretch = rows.believed_ocv[None].copy(), _cold(scenario, log).stretch
        if stretch.any():
            as_if_warm(rising_curves(pack), stretch, ocv, ocv)
        mean, variance, more = own_on_log(scenario, plugins, name, options, log, _stored_current(scenario, log), ocv[0])
        notes += more
        return rows._replace(mean=mean, variance=variance), {}
    readings = Readings(log.current_a[None], log.voltage_v[None], np.maximum(log.elapsed_s / 3600, 1e-9))
    estimator = ESTIMATORS[name].build(pack, 1, **options)
    cold = _cold(scenario, log)
    variances = _voltage_variances(pack, name, log, cold.factor[0])
    rows = filter_log(estimator, readings, _stored_current(scenario, log), variances, cold)
    notes += [
        f"warning: {event.replace('_', ' ')} on {count[0]:,} rows"
        for event, count in estimator.events.items()
        if count[0]
    ]
    if failed := np.count_nonzero(~np.isfinite(rows.mean + rows.variance)):
        notes.append(f"warning: {name} failed on {failed:,} rows")
    return rows, {key: values[0] for key, values in estimator.describe(rows.learnt).items()}


def _score(rows: Filtered, truth: Floats) -> Score:
    error, sigma = (values[truth.size // 10 :] for values in (np.abs(rows.mean - truth), np.sqrt(rows.variance)))
    return Score(
        *(float(each) for each in (np.sqrt(np.mean(error**2)), error.max(), np.mean(error <= 2 * sigma), sigma.mean()))
    )


def _modelled(scenario: Scenario, log: Log, rows: Filtered, learnt: Mapping[str, Floats]) -> Floats:
    """The voltage at the estimated SOC, on the cell as it has been learnt so far."""
    grid, curve = np.linspace(0, 1, 4097), scenario.curves[0]
    soc = np.maximum(rows.mean + _cold(scenario, log).stretch[0] * (rows.mean - 1), 0)
    if "lithium_loss" not in learnt:
        return np.interp(soc, grid, curve(grid)) + rows.overpotential
    (anode, cathode), loss = electrodes(curve), learnt["lithium_loss"]
    place = soc * (1 - loss)
    ocv = np.interp(place, grid, anode(grid)) + np.interp(place + loss, grid, cathode(grid))
    return ocv + rows.overpotential + rows.learnt[OVERPOTENTIAL, 0, 0]


def _check_fit(scenario: Scenario, log: Log, rows: Filtered, modelled: Floats, notes: list[str]) -> None:
    """Readings that were not believed, and signs that the log is not of this cell."""
    group, curve = scenario.settings.cells[0], scenario.curves[0]
    refused, span = np.isfinite(log.voltage_v) & np.isnan(rows.believed_ocv), f"{curve(0.0):.3g} to {curve(1.0):.3g} V"
    if 2 * refused.sum() > np.isfinite(log.voltage_v).sum():
        raise InputError(
            f"{log.path}: most readings, such as {log.voltage_v[refused][0]:g} V, lie far outside the cell's curve "
            f"({span}). Check the unit of the voltage and of the current, and that the log is of one such cell"
        )
    if refused.any():
        notes.append(
            f"warning: {refused.sum():,} readings lie far outside the curve ({span}) and were not believed; "
            f"the first is {log.voltage_v[refused][0]:g} V at {log.time_s[refused][0]:g} s"
        )
    missed = np.median(np.abs(log.voltage_v - modelled)[np.isfinite(rows.believed_ocv)])
    white = Pack.build(scenario.settings, scenario.curves).cells.voltage_variance[0]
    lasting = group.voltage_error_v**2 + group.voltage_offset_spread_v**2
    expected = np.sqrt(white + lasting * np.median(_cold(scenario, log).factor))
    if missed > 3 * expected + 2 * group.resistance_spread * np.median(np.abs(rows.overpotential)):
        notes.append(
            f"warning: the model typically misses this log by {1e3 * missed:.0f} mV, where it expects "
            f"{1e3 * expected:.0f} mV, so the sigma is too small. Check the cell, the units and the sign of the current"
        )


def estimate_soc(
    scenario: Scenario,
    log: Log,
    name: str,
    true_start: float | None,
    plugins: Plugins | None = None,
    options: Mapping[str, Any] | None = None,
) -> SocEstimate:
    """With `true_start`, the truth follows by counting charge, and every estimator is scored against it."""
    plugins, options = plugins or Plugins(), options or {}
    if name not in (names := dict.fromkeys([*LOG_ESTIMATORS, *plugins.estimators])):
        raise InputError(f"no estimator {name!r} runs on a log; choose from {', '.join(names)}")
    check_own_names(plugins)
    own = [(name, plugins.estimators[name])] if name in plugins.estimators else []
    check_options("options", options, {} if own else {name: ESTIMATORS[name]}, own)
    if true_start is not None and not 0 <= true_start <= 1:
        raise InputError(f"the true SOC is a fraction from 0 to 1 (got {true_start})")
    notes, group = list(log.notes), scenario.settings.cells[0]
    scenario = _started_on_knee(scenario, log, notes)
    (rows, learnt), truth, scores = _filtered(scenario, name, log, notes, plugins, options), None, {}
    modelled = _modelled(scenario, log, rows, learnt)
    if not own and "voltage_error" not in ESTIMATORS[name].accounts_for and group.voltage_error_v:
        notes.append(f"{name} takes the cell's lasting voltage error for white noise, so its sigma is too small")
    if not own and "current_bias" in ESTIMATORS[name].accounts_for:
        bias = np.hypot(group.current_bias_a, group.current_bias_spread_a)
        notes.append(f"{name} allows for a bias of {bias:.2g} A in the current sensor")
    elif not own and (group.current_bias_a or group.current_bias_spread_a):
        notes.append(f"warning: {name} takes the current sensor for perfect, so on a flat curve it can drift unseen")
    _check_fit(scenario, log, rows, modelled, notes)
    _check_temperature(scenario, log, notes)
    moved_ah = float(np.abs(log.current_a[1:]) @ np.diff(log.time_s)) / 3600
    health = health_at_end(scenario, learnt, moved_ah, notes) if learnt else None
    if true_start is not None:
        truth = (
            true_start
            + np.cumsum(group.efficiency * _stored_current(scenario, log) * log.elapsed_s / 3600) / group.capacity_ah
        )
        scores = {
            each: _score(rows if each == name else _filtered(scenario, each, log, notes, plugins, {})[0], truth)
            for each in names
        }
    at = log.place_of_row
    believed = np.isfinite(rows.believed_ocv)[at] & (log.time_s[at] == log.file_time_s)
    return SocEstimate(
        log.file_time_s, rows.mean[at], np.sqrt(rows.variance)[at], log.current_a[at], log.voltage_v[at], modelled[at],
        believed, None if truth is None else truth[at], scores, notes, health=health,
        **{key: values[at] for key, values in learnt.items()},
    )  # fmt: skip
