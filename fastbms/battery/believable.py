"""The one rule for a voltage that no cell could have given."""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.vector import where

_MARGIN = 0.4  # of the curve's span
_SIGMAS = 6.0


class Believable(NamedTuple):
    """One value per cell."""

    low: Floats  # of a reading less its overpotential
    high: Floats
    dead: Floats  # of the reading itself: a lost sensor reads about zero, which no real cell does


def believable_range(lowest: Floats, highest: Floats, allowance: Floats) -> Believable:
    """For curves with these ends. `allowance` is how far errors that are expected may take a reading past them."""
    margin = _MARGIN * (highest - lowest) + allowance
    return Believable(lowest - margin, highest + margin, np.where(lowest > 0.5, lowest / 4, -np.inf))


def _believable(pack: Pack, ohms_assumed: Floats) -> Believable:
    volts = [curve(np.linspace(0, 1, 101)) for curve in pack.curve_of_group]
    sizes, ohms = [group.size for group in pack.settings.cells], _ohms(pack)
    errors = pack.values("voltage_error_v") ** 2 + pack.values("voltage_offset_spread_v") ** 2
    unknown_ohms = np.abs(ohms - ohms_assumed) + ohms * np.expm1(
        _SIGMAS * np.minimum(pack.values("resistance_spread"), 0.3)
    )
    allowance = _SIGMAS * np.sqrt(pack.cells.voltage_variance + errors) + pack.values("hysteresis_v")
    allowance += unknown_ohms * np.maximum(pack.current_max, -pack.current_min)
    return believable_range(np.repeat(np.min(volts, axis=1), sizes), np.repeat(np.max(volts, axis=1), sizes), allowance)


def _ohms(pack: Pack) -> Floats:
    return pack.values("resistance_ohm") + pack.values("rc_resistance_ohm")


def believable_for(assumed: Pack, true: Pack | None = None) -> Believable:
    """What either pack could read. So a wrong model is never mended by dropping the readings that disagree with it."""
    one, other = _believable(assumed, _ohms(assumed)), _believable(true or assumed, _ohms(assumed))
    return Believable(
        np.minimum(one.low, other.low), np.maximum(one.high, other.high), np.minimum(one.dead, other.dead)
    )


@brief_kernel
def screen(limits: Believable, voltage: Floats, overpotential: Floats, ocv: Floats, rejected: Integers) -> None:
    """ocv = voltage - overpotential, or NaN where that is not believed. Those are counted along the last axis."""
    for cell in range(len(voltage)):
        low, high, dead = limits.low[cell], limits.high[cell], limits.dead[cell]
        for lane in range(rejected.size):
            rest = voltage[cell, lane] - overpotential[cell, lane]
            absurd = (rest < low) | (rest > high) | (voltage[cell, lane] < dead)
            ocv[cell, lane] = where(absurd, math.nan, rest)
            rejected[lane] += absurd


call_screen = fixed_types(screen)
