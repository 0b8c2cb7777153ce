"""Drops the voltages that are stuck or that spike, where a scenario says that they may. It needs no estimate.

A reading is stuck if it has repeated for longer than its noise allows, or while the cell has changed by more than the
rounding could hide. It is a spike if it lies further from the last believed one than the noise can explain (a
rate-of-change check). A steep curve explains more, once the reading before has gone the same way. A jump that stays is
believed after a few readings.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.ocv_lookup import ocv_tables, soc_at, volts_at
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import larger
from fastbms.compiled.vector import where

_SPIKE_SIGMAS, _START_SIGMAS = 3.5, 4.0
_MOST_IN_A_ROW = 3  # spikes
_COUNT_ERROR, _MODEL_ERROR = 0.3, 0.5  # shares of the charge that moved, and of the change in overpotential
_WIDEN = 1.04  # of the margin after a spike. It narrows again so slowly that a wrong model loses few readings
_BY_CHANCE = 1e-8  # of a run of equal readings that counts as stuck
_DOUBTFUL = 0.2  # of that run's length. From there on its readings are dropped, though they may be sound
_REPEATS_UNDER_CHANGE = 3
# What it keeps of each sensor: since the reading last changed, and since the last believed one.
_READING, _REPEATS, _OVER_THEN, _MOVED, _OCV, _OVER, _NET, _SLACK, _STRIKES, _TREND, _SCALE = range(11)
COUNTS = ("voltages_missing", "voltages_repeated", "voltages_stuck", "voltages_spiked")
_MISSING, _REPEATED, _STUCK, _SPIKED = range(4)


class _Limits(NamedTuple):
    """One value per cell, but for `narrow` and the tables."""

    gain: Floats
    jump: Floats  # that noise explains
    lasting: Floats  # how far a believed OCV may lie from the curve
    repeats: Floats  # that chance no longer explains
    hidden_v: Floats  # the change that may leave a reading as it is
    hidden_soc: Floats  # the same on the flattest part of the curve
    narrow: float
    string: Integers
    tables: Floats


@inline
def _reach(table: Floats, ocv: float, lasting: float, move: float, sign: float) -> float:
    """The most that the curve rises (sign 1) or falls (sign -1) over this move, from anywhere near this voltage."""
    most = 0.0
    for side in range(-1, 2):
        soc = soc_at(table, ocv + side * lasting)
        most = max(most, sign * (volts_at(table, soc + move) - volts_at(table, soc)))
    return most


@kernel
def _check(
    limits: _Limits,
    current: Floats,
    voltage: Floats,
    overpotential: Floats,
    ocv: Floats,
    state: Floats,
    counts: Integers,
) -> None:
    """Sets `ocv` to NaN where it is not believed."""
    for cell in range(len(ocv)):
        own, volts, over, rest = state[cell], voltage[cell], overpotential[cell], ocv[cell]
        gain, table = limits.gain[cell], limits.tables[limits.string[cell]]
        for lane in range(rest.size):
            move, same = gain * current[cell, lane], volts[lane] == own[_READING, lane]
            own[_NET, lane] += move
            own[_SLACK, lane] += _COUNT_ERROR * abs(move)
            own[_MOVED, lane] += move
            if volts[lane] != volts[lane]:
                counts[_MISSING, lane] += 1
                continue
            if same:
                repeats = own[_REPEATS, lane] + 1.0
                changed = abs(over[lane] - own[_OVER_THEN, lane]) > limits.hidden_v[cell]
                changed |= abs(own[_MOVED, lane]) > limits.hidden_soc[cell]
                own[_REPEATS, lane] = math.inf if changed and repeats >= _REPEATS_UNDER_CHANGE else repeats
                if changed or own[_REPEATS, lane] >= _DOUBTFUL * limits.repeats[cell]:
                    counts[_STUCK if own[_REPEATS, lane] >= limits.repeats[cell] else _REPEATED, lane] += 1
                    rest[lane] = math.nan
            else:
                own[_READING, lane], own[_OVER_THEN, lane] = volts[lane], over[lane]
                own[_REPEATS, lane] = own[_MOVED, lane] = 0.0
            if rest[lane] != rest[lane]:
                continue
            jump = rest[lane] - own[_OCV, lane]
            margin = own[_SCALE, lane] * limits.jump[cell] + _MODEL_ERROR * abs(over[lane] - own[_OVER, lane])
            spike = abs(jump) > margin and own[_STRIKES, lane] < _MOST_IN_A_ROW
            sign = math.copysign(1.0, jump)
            if spike and sign * own[_TREND, lane] > 0.5 * margin:
                furthest = own[_NET, lane] + sign * own[_SLACK, lane]
                spike = abs(jump) > margin + _reach(table, own[_OCV, lane], limits.lasting[cell], furthest, sign)
            own[_TREND, lane] = jump
            own[_SCALE, lane] = larger(own[_SCALE, lane] * where(spike, _WIDEN, limits.narrow), 1.0)
            if spike:
                counts[_SPIKED, lane] += 1
                own[_STRIKES, lane] += 1.0
                rest[lane] = math.nan
            else:
                own[_OCV, lane], own[_OVER, lane] = rest[lane], over[lane]
                own[_NET, lane] = own[_SLACK, lane] = own[_STRIKES, lane] = 0.0


_call_check = fixed_types(_check)


def _least_move(table: Floats, volts: float) -> float:
    """The SOC over which the curve rises by this much wherever it starts."""
    grid = np.linspace(0, 1, table.size)
    return float(np.max(np.interp(table + volts, table, grid) - grid))


def _limits(pack: Pack, tables: Floats) -> _Limits:
    white, step, error = pack.sensor_variance, pack.values("voltage_step_v"), pack.values("voltage_error_v")
    wander = -2 * error**2 * np.expm1(-pack.settings.step_hours / pack.values("voltage_error_hours"))
    slope = (tables[:, -1] - tables[:, 0])[pack.string_of_cell]
    jump = np.sqrt(2 * white + step**2 / 6 + wander + slope**2 * pack.cells.process_variance)
    lasting = np.sqrt(white + error**2 + pack.values("voltage_offset_spread_v") ** 2)
    fresh = white - error**2 * np.expm1(-2 * pack.settings.step_hours / pack.values("voltage_error_hours"))
    stays = np.array([math.erf(each) for each in step / np.sqrt(8 * fresh)])  # the most chance of the same reading
    hidden = 2 * step + 6 * lasting
    hours = pack.settings.step_hours
    spikes = [fault for fault in pack.settings.faults if (fault.sensor, fault.kind) == ("voltage", "spike")]
    due = sum(fault.per_day * hours / 24 * (2 * _MOST_IN_A_ROW if fault.hours > 1.5 * hours else 1) for fault in spikes)
    share = min(0.01 + 2 * due, 0.5)  # of the readings, that it may drop in the long run
    limits = _Limits(
        gain=pack.cells.gain,
        jump=_SPIKE_SIGMAS * jump if spikes else np.full(pack.size, np.inf),
        lasting=lasting,
        repeats=np.where(step > 0, np.log(_BY_CHANCE) / np.log(stays.clip(1e-300, 1 - 1e-12)), 1.0),
        hidden_v=2 * step + 6 * np.sqrt(white) + error,
        hidden_soc=np.array([_least_move(tables[s], hidden[first]) for s, first in enumerate(pack.first_cell[:-1])])[
            pack.string_of_cell
        ],
        narrow=_WIDEN ** (-share / (1 - share)),
        string=pack.string_of_cell,
        tables=tables,
    )
    if any((fault.sensor, fault.kind) == ("voltage", "stuck") for fault in pack.settings.faults):
        return limits
    never = np.full(pack.size, np.inf)
    return limits._replace(repeats=never, hidden_v=never, hidden_soc=never)


class VoltageFaults:
    def __init__(self, pack: Pack, trials: int) -> None:
        self._limits = _limits(pack, ocv_tables(pack))
        self._state, self._counts = np.zeros((pack.size, _SCALE + 1, trials)), np.zeros((len(COUNTS), trials), np.int64)
        first = [curve(soc) for curve, soc in zip(pack.curve_of_cell, pack.initial_soc, strict=True)]
        self._state[:, _OCV] = np.array(first)[:, None]
        self._state[:, _SLACK] = _START_SIGMAS * np.sqrt(pack.initial_variance)[:, None]
        self._state[:, _READING], self._state[:, _SCALE] = np.nan, 1.0

    def check(self, current: Floats, voltage: Floats, overpotential: Floats, ocv: Floats) -> None:
        _call_check(self._limits, current, voltage, overpotential, ocv, self._state, self._counts)

    def counts(self) -> dict[str, int]:
        return dict(zip(COUNTS, self._counts.sum(axis=1).tolist(), strict=True))
