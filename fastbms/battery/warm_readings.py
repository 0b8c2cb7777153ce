"""What a cold cell would read if it were warm, for estimators that know only the warm curve."""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.cold import soc_at
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import indices_below
from fastbms.compiled.vector import WIDTH, Vector, fma, gather_four, where

_PLACES, _VOLTAGES = 1024, 8192  # intervals; one of the voltage is at most 0.2 mV for a lithium cell
_SPARE = 2  # values after a table's last, since four are loaded at a time


class RisingCurves(NamedTuple):
    group_of_cell: Integers
    volts: Floats  # [groups, :]: at evenly spaced SOC
    places: Floats  # the inverse, at evenly spaced voltages from empty to full


@functools.lru_cache(maxsize=16)
def rising_curves(pack: Pack) -> RisingCurves:
    soc, sizes = np.linspace(0, 1, _PLACES + 1), [group.size for group in pack.settings.cells]
    volts = [np.maximum.accumulate(curve(soc)) + 1e-9 * soc for curve in pack.curve_of_group]
    places = [np.interp(np.linspace(each[0], each[-1], _VOLTAGES + 1), each, soc) for each in volts]
    tables = (np.pad(table, ((0, 0), (0, _SPARE)), "edge") for table in (volts, places))
    return RisingCurves(np.repeat(np.arange(len(sizes), dtype=np.int64), sizes), *tables)


@inline
def _interpolated(table: Floats, share: Vector, intervals: int) -> Vector:
    below = indices_below(share * intervals, intervals - 1)
    low, high, _, _ = gather_four(table, below, 0)
    return fma(share * intervals - below, high - low, low)


@kernel
def as_if_warm(curves: RisingCurves, stretch: Floats, ocv: Floats, warm: Floats) -> None:
    """What the warm cell would read at the SOC that gives this reading in the cold.

    A cold cell that reads empty may hold any charge that it cannot reach, so that reading is dropped.
    """
    for cell in range(len(ocv)):
        volts, places = curves.volts[curves.group_of_cell[cell]], curves.places[curves.group_of_cell[cell]]
        empty, nearly_empty, full = volts[0], volts[1], volts[_PLACES]
        for lane in range(0, ocv.shape[1], WIDTH):
            reading, cold = read(ocv[cell], lane), read(stretch[cell], lane)
            place = _interpolated(places, (reading - empty) * (1.0 / (full - empty)), _VOLTAGES)
            found = where(reading > nearly_empty, _interpolated(volts, soc_at(place, cold), _PLACES), math.nan)
            write(warm[cell], lane, where((cold != 0.0) & (reading < full), found, reading))


call_as_if_warm = fixed_types(as_if_warm)
