"""A made-up grid frequency, and the droop line that turns a frequency into power.

The deviation is a daily pattern of pulses at the full hours, when the power stations' schedules change, and two
Gauss-Markov processes. Its sizes were fitted to the statistics of measured records of Continental Europe.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import clip
from fastbms.noise import EVER, Draw, Noise, Source
from fastbms.parts import Block, Duty, Part
from fastbms.settings import Frequency

_DAY_S, _PATTERN_STEP_S = 86_400, 10
_PROCESSES = ((0.017, 120.0), (0.0053, 30 * 3600.0))  # a standard deviation in Hz, and a time constant in s
_PULSE_HZ, _PULSE_S, _RUN_UP = 0.025, 415.0, 0.18
_ROUNDING_HZ = 1e-9  # so that 50.01 Hz lies within a dead band of 0.01


def droop(deviation_hz: Any, deadband_hz: float, full_hz: float) -> Any:
    """The share of the reserve that the pack takes, for numbers or arrays. The dead band does not shift the line."""
    return np.minimum(np.maximum(deviation_hz / full_hz, -1.0), 1.0) * (abs(deviation_hz) > deadband_hz + _ROUNDING_HZ)


_compiled_droop = inline(droop)


class _Mains(NamedTuple):
    step_s: float
    pattern: Floats  # its integral from midnight
    spread: Floats  # [2]: of each process's mean over a step
    kept: Floats  # [2]: from one step to the next
    deadband_hz: float
    full_hz: float
    scale: float


@functools.cache
def _pattern() -> Floats:
    seconds, total = np.arange(0.5, _DAY_S / _PATTERN_STEP_S) * _PATTERN_STEP_S, np.zeros(_DAY_S // _PATTERN_STEP_S)
    for hour in range(24):
        since, angle = ((seconds - 3600 * hour + _DAY_S / 2) % _DAY_S - _DAY_S / 2) / _PULSE_S, 2 * np.pi * hour / 24
        pulse = np.exp(-((since - 0.5) ** 2)) - _RUN_UP * np.exp(-((since / 2 + 1) ** 2))
        total += _PULSE_HZ * (np.sin(angle - 0.5) + 2 * np.sin(2 * angle - 2.1)) * pulse
    return np.append(0, np.cumsum(total - total.mean())) * _PATTERN_STEP_S


def _mains(reference: Frequency, step_hours: float, scale: float) -> _Mains:
    """A process's mean over a step is taken as a first-order one, with that mean's variance and long-run variance."""
    deviation, steps = np.array(_PROCESSES).T / [[1], [3600 * step_hours]]
    share = 2 * steps * (1 + steps * np.expm1(-1 / steps))
    kept, line = (2 * steps - share) / (2 * steps + share), (float(reference.deadband_hz), float(reference.full_hz))
    return _Mains(3600.0 * step_hours, _pattern(), deviation * np.sqrt(share), kept, *line, float(scale))


@inline
def _integral(pattern: Floats, seconds: float) -> float:
    position = seconds % _DAY_S / _PATTERN_STEP_S
    node = min(int(position), pattern.size - 2)
    return pattern[node] + clip(position - node, 0.0, 1.0) * (pattern[node + 1] - pattern[node])


@kernel
def _respond(mains: _Mains, first: int, normals: Floats, state: Floats, power: Floats) -> None:
    """Fill `power` [steps, trials] from step `first` on. `normals` is [2, steps or more, trials]."""
    for row in range(len(power)):
        seconds = (first + row) * mains.step_s
        pattern = (_integral(mains.pattern, seconds + mains.step_s) - _integral(mains.pattern, seconds)) / mains.step_s
        for process in range(2):
            kept = mains.kept[process] if first + row else 0.0
            fresh = mains.spread[process] * math.sqrt(1.0 - kept * kept)
            for lane in range(power.shape[1]):
                state[process, lane] = kept * state[process, lane] + fresh * normals[process, row, lane]
        for lane in range(power.shape[1]):
            deviation = pattern + state[0, lane] + state[1, lane]
            power[row, lane] = mains.scale * _compiled_droop(deviation, mains.deadband_hz, mains.full_hz)


_call_respond = fixed_types(_respond)


def shared_response(reference: Frequency, steps: int, step_hours: float) -> Floats:
    """The one series that all trials follow without `draw_hours`, as a share of the reserve."""
    share, normals = np.empty((steps, 1)), Noise(0, 0, 1, cells=steps).normals(Mains.stream, 0)
    _call_respond(_mains(reference, step_hours, 1.0), 0, normals, np.zeros((2, 1)), share)
    return share[:, 0]


class Mains(Part):
    """Draws each trial's frequency as it goes, so none is kept."""

    name = "duty"
    stream: int = 22  # type: ignore[misc]

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return isinstance(pack.settings.reference, Frequency) and bool(pack.settings.draw_hours) and duty.clear is None

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        return [
            Source("reference.draw_hours", tuple(Draw(cls.stream, half, range(1, EVER)) for half in (0, 1)), range(1))
        ]

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        reference = block.settings.reference
        assert isinstance(reference, Frequency)
        self._mains = _mains(reference, block.settings.step_hours, reference.reserve_kw)
        self._state, self._power = np.zeros((2, block.trials)), block.command[None]

    def step(self, step: int) -> None:
        _call_respond(self._mains, step, self.block.noise.normals(self.stream, step + 1), self._state, self._power)
