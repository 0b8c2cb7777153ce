"""Runs a user's own estimator over a log, row by row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.errors import InputError
from fastbms.plugins.adapters import own_kinds
from fastbms.plugins.c_library import Firmware
from fastbms.plugins.c_options import option_warnings
from fastbms.plugins.isolation import call_apart, is_apart
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario
from fastbms.settings import ROOM_C
from fastbms.signals import Readings
from fastbms.tables.log import Log

_EVEN = 1e-6  # of a step
_MOST_STEPS = 20_000_000


def _whole_steps(log: Log, step_s: float, rows: Floats, name: str) -> tuple[Floats, Floats]:
    """The times and readings of equal steps: the two currents by their mean, and the rest from the row that is due."""
    count = max(round(float(log.time_s[-1] - log.time_s[0]) / step_s), 1)
    if count > _MOST_STEPS:
        raise InputError(f"{log.path}: its rows are too uneven for {name!r}, unless its update takes step_s")
    times = log.time_s[0] + step_s * np.arange(count + 1)
    steps = rows[:, np.searchsorted(log.time_s, times - _EVEN * step_s).clip(max=log.time_s.size - 1)]
    for row in range(2):
        steps[row, 1:] = np.diff(np.interp(times, log.time_s, np.cumsum(rows[row] * log.elapsed_s))) / step_s
    return times, steps


def own_on_log(
    scenario: Scenario, plugins: Plugins, name: str, options: Mapping[str, Any], log: Log, stored: Floats, ocv: Floats
) -> tuple[Floats, Floats, list[str]]:
    """The mean and the variance at each row, and notes. `stored` and `ocv` are what the built-in filters get."""
    factory, notes = plugins.estimators[name], []
    pack = Pack.build(scenario.settings, scenario.curves)
    if isinstance(factory, Firmware):
        if not is_apart():
            alone = Plugins(estimators={name: factory})
            return call_apart([factory], own_on_log, scenario, alone, name, options, log, stored, ocv)
        notes += [f"warning: {each}" for each in option_warnings([factory], pack, options, (), "options", bleeds=False)]
    kind = own_kinds(plugins, scenario.reference, options)[name]
    estimator: Any = kind.build(pack if "voltage_error" in kind.accounts_for else pack.with_white_noise_only, 1)
    estimator.begin(0)
    temperature = np.full(ocv.size, ROOM_C) if log.temperature_c is None else log.temperature_c
    times, rows = log.time_s, np.array([log.current_a, stored, log.voltage_v, ocv, temperature])
    step_s = 3600 * scenario.settings.step_hours
    if not estimator.takes_any_step and np.abs(log.elapsed_s[1:] / step_s - 1).max() > _EVEN:
        times, rows = _whole_steps(log, step_s, rows, name)
        notes.append(f"{name} takes no step_s, so it was given this uneven log in equal steps of {step_s:.4g} s")
    hours, found = np.diff(times, prepend=times[0]) / 3600, np.empty((2, times.size))
    for row, (sensed, current, voltage, rest, celsius) in enumerate(np.ascontiguousarray(rows.T)[:, :, None, None]):
        if hours[row] > 0:
            estimator.observe(Readings(sensed, voltage, hours[row : row + 1], celsius), current, rest)
        found[0, row], found[1, row] = estimator.mean[0, 0], estimator.variance[0, 0]
    notes += [f"warning: {event.replace('_', ' ')} on {n[0]:,} rows" for event, n in estimator.events.items() if n[0]]
    mean, variance = found if times is log.time_s else (np.interp(log.time_s, times, each) for each in found)
    return mean, variance, notes
