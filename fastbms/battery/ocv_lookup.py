"""A curve as a table that never falls, so that it can be read both ways."""

import functools

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import inline
from fastbms.compiled.maths import clip, index_below

_INTERVALS = 1024
SOC = np.linspace(0, 1, _INTERVALS + 1)


@functools.lru_cache(maxsize=256)
def rising(curve: Curve) -> Floats:
    return np.maximum.accumulate(curve(SOC)) + 1e-9 * SOC


def ocv_tables(pack: Pack) -> Floats:
    """[strings, points], since the cells of a string share a curve."""
    return np.repeat(list(map(rising, pack.curve_of_group)), [group.count for group in pack.settings.cells], axis=0)


@inline
def volts_at(table: Floats, soc: float) -> float:
    place = _INTERVALS * clip(soc, 0.0, 1.0)
    below = index_below(place, _INTERVALS - 1)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@inline
def soc_at(table: Floats, volts: float) -> float:
    """By bisection. Past an end of the curve it gives that end."""
    below, width = 0, _INTERVALS // 2
    while width:
        below += width if table[below + width] <= volts else 0
        width //= 2
    return clip((below + (volts - table[below]) / (table[below + 1] - table[below])) / _INTERVALS, 0.0, 1.0)
