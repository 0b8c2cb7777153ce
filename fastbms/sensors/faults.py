"""Sensors that drop out, stick or spike at random times, each on its own.

In each step a fault begins with the chance per_day * step / 24 h, wherever a normal passes the level that has this
chance. One that begins during another of its kind prolongs it. The draws depend on nothing that an arm does.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.battery.strings import string_current, to_cells
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.vector import where
from fastbms.noise import EVER, Draw, Source
from fastbms.parts import Block, Duty, Part
from fastbms.settings import Fault

_KINDS = ("dropout", "stuck", "spike")
_DROPOUT, _STUCK, _SPIKE = range(3)


class _Fault(NamedTuple):
    kind: int
    level: float
    steps: float  # that it lasts
    size: float
    cell: Integers  # [sensors]: whose noise each takes
    left: Floats  # [sensors, trials]: steps still to come
    held: Floats  # the last reading before it stuck, or the spike


@kernel
def _strike(fault: _Fault, normals: Floats, readings: Floats) -> None:
    for row in range(len(readings)):
        start, sign = normals[0, fault.cell[row]], normals[1, fault.cell[row]]
        left, held, values = fault.left[row], fault.held[row], readings[row]
        for lane in range(values.size if fault.kind == _SPIKE else 0):
            held[lane] = where(left[lane] > 1.0, held[lane], math.copysign(fault.size, sign[lane]))
        for lane in range(values.size):
            left[lane] = where(start[lane] > fault.level, fault.steps, left[lane] - 1.0)
        for lane in range(values.size if fault.kind == _SPIKE else 0):
            values[lane] = where(left[lane] > 0.0, values[lane] + held[lane], values[lane])
        for lane in range(values.size if fault.kind == _DROPOUT else 0):
            values[lane] = where(left[lane] > 0.0, math.nan, values[lane])
        for lane in range(values.size if fault.kind == _STUCK else 0):
            if values[lane] == values[lane]:
                held[lane] = where((left[lane] > 0.0) & (held[lane] == held[lane]), held[lane], values[lane])
                values[lane] = held[lane]


_call_strike = fixed_types(_strike)


def _started(fault: Fault, block: Block) -> _Fault:
    hours, pack = block.settings.step_hours, block.pack
    chance = fault.per_day * hours / 24
    level = math.inf if chance <= 0 else -math.inf if chance >= 1 else -NormalDist().inv_cdf(chance)
    cell = pack.first_cell[:-1].copy() if fault.sensor == "current" else np.arange(pack.size, dtype=np.int64)
    shape, steps = (cell.size, block.trials), float(max(round(fault.hours / hours), 1))
    return _Fault(_KINDS.index(fault.kind), level, steps, fault.size, cell, np.zeros(shape), np.full(shape, np.nan))


class Faults(Part):
    """They act in the order of the list."""

    name = "faults"
    stream = 8  # of the first; each further one takes the next, up to 19

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return bool(pack.settings.faults)

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        return [
            Source(
                f"faults.{at}.per_day", tuple(Draw(stream, half, range(1, EVER)) for half in (0, 1)), range(pack.size)
            )
            for at, (stream, fault) in enumerate(enumerate(pack.settings.faults, cls.stream))
            if fault.per_day
        ]

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._faults = [(fault.sensor, _started(fault, block)) for fault in block.settings.faults]
        self._amperes = np.zeros_like(block.aimed)

    def step(self, step: int) -> None:
        block = self.block
        for stream, (sensor, fault) in enumerate(self._faults, self.stream):
            normals = block.noise.normals(stream, step + 1)
            if sensor == "current":
                string_current(block.pack.first_cell, block.readings.current, self._amperes)
                _call_strike(fault, normals, self._amperes)
                to_cells(block.pack, self._amperes, block.request.bleed, block.readings.current)
            else:
                _call_strike(fault, normals, getattr(block.readings, sensor))
