"""Checks each current against the request, where a scenario says that its sensor may fail.

A converter delivers about what it was asked for, unless a cell at a limit makes it cut back. So a reading that is
missing, stuck or far from the request is replaced by the request, plus what the sensor has usually read above that.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.ocv_lookup import ocv_tables
from fastbms.battery.pack import Pack, per_string
from fastbms.battery.strings import string_current, to_cells
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.signals import Readings, Request

_SIGMAS = 5.0
_SHARE, _LEAST_C = 0.05, 0.001  # by which a converter may miss a request: of that request, and of the capacity
_NEAR_LIMIT = 0.05  # of the curve's span
_MEMORY_HOURS = 72.0
_READING, _ASKED_THEN, _OFFSET, _WEIGHT = range(4)
COUNTS = ("currents_missing", "currents_replaced")


class _Limits(NamedTuple):
    """One value per string."""

    first: Integers
    tolerance: Floats  # in A
    share: Floats  # and of the request
    hidden: Floats  # the change that may leave a reading as it is
    volts_low: Floats  # past these, a cell may have been protected
    volts_high: Floats
    lowest: Floats  # that a string may then carry besides its request, as it takes over from another
    highest: Floats
    memory: float  # in steps


@kernel
def _check(
    limits: _Limits, asked: Floats, voltage: Floats, amperes: Floats, state: Floats, cut: Floats, counts: Integers
) -> None:
    """Mends `amperes` [strings, trials] in place."""
    cut[:] = 0.0
    for s in range(len(amperes)):
        low, high = limits.volts_low[s], limits.volts_high[s]
        for cell in range(limits.first[s], limits.first[s + 1]):
            for lane in range(cut.size):
                charging = asked[s, lane] > 0.0
                cut[lane] += (charging & (voltage[cell, lane] > high)) | (~charging & (voltage[cell, lane] < low))
    for s in range(len(amperes)):
        own = state[s]
        for lane in range(cut.size):
            request, reading = asked[s, lane], amperes[s, lane]
            room = limits.tolerance[s] + limits.share[s] * abs(request)
            if reading != own[_READING, lane]:
                own[_READING, lane], own[_ASKED_THEN, lane] = reading, request
            if cut[lane]:
                sound = min(request, limits.lowest[s]) - room <= reading <= max(request, limits.highest[s]) + room
            else:
                sound = abs(reading - request) <= room and abs(request - own[_ASKED_THEN, lane]) <= limits.hidden[s]
            if not sound:
                counts[int(reading == reading), lane] += 1
                amperes[s, lane] = request + own[_OFFSET, lane]
            elif not cut[lane]:
                own[_WEIGHT, lane] = min(own[_WEIGHT, lane] + 1.0, limits.memory)
                own[_OFFSET, lane] += (reading - request - own[_OFFSET, lane]) / own[_WEIGHT, lane]


_call_check = fixed_types(_check)


def _limits(pack: Pack) -> _Limits:
    settings, first = pack.settings, pack.first_cell[:-1]

    def sizes(key: str) -> Floats:
        return pack.values(key)[first]

    empty, full = ocv_tables(pack)[:, [0, -1]].T
    low = np.maximum(empty, per_string(settings, lambda group: group.voltage_min_v or -np.inf))
    high = np.minimum(full, per_string(settings, lambda group: group.voltage_max_v or np.inf))
    near = _NEAR_LIMIT * (full - empty) if settings.supervised else -np.inf
    hidden = 2 * (sizes("current_step_a") + sizes("current_deadband_a")) + _LEAST_C * sizes("capacity_ah")
    errors = np.abs(sizes("current_bias_a")) + _SIGMAS * np.hypot(
        sizes("current_bias_spread_a"), sizes("current_noise_a")
    )
    shared = settings.commanded and settings.string_count > 1
    return _Limits(
        pack.first_cell, hidden + errors, _SHARE + _SIGMAS * sizes("current_gain_spread"), hidden, low + near,
        high - near, shared * pack.current_min[first], shared * pack.current_max[first],
        max(_MEMORY_HOURS / settings.step_hours, 1.0),
    )  # fmt: skip


class CurrentFaults:
    def __init__(self, pack: Pack, trials: int) -> None:
        strings = pack.series.size
        self._pack, self._limits = pack, _limits(pack)
        self._amperes, self._believed = np.zeros((strings, trials)), np.zeros((pack.size, trials))
        self._state, self._cut = np.zeros((strings, _WEIGHT + 1, trials)), np.zeros(trials)
        self._state[:, _READING] = np.nan
        self._counts = np.zeros((len(COUNTS), trials), np.int64)

    def believed(self, request: Request, readings: Readings) -> Floats:
        """[cells, trials]"""
        string_current(self._pack.first_cell, readings.current, self._amperes)
        _call_check(
            self._limits, request.current, readings.voltage, self._amperes, self._state, self._cut, self._counts
        )
        return to_cells(self._pack, self._amperes, request.bleed, self._believed)

    def counts(self) -> dict[str, int]:
        return dict(zip(COUNTS, self._counts.sum(axis=1).tolist(), strict=True))
