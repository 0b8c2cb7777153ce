"""Each trial's own stretch of a series that all trials share."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import brief_kernel, fixed_types, inline
from fastbms.parts import NO_GAINS, Duty, Gains
from fastbms.settings import Settings


class Stretches(NamedTuple):
    """A trial's value in step k is values[start + k]. Gains, if there are any, scale its distance from `level`."""

    values: Floats
    start: Integers  # [trials]
    gains: Gains = NO_GAINS
    level: float = 0.0


def main_series(settings: Settings, duty: Duty) -> Floats:
    """What sets the pack's work: the prices, the load, the command or the stored energy."""
    first = (duty.price, duty.load_kw, duty.command) if settings.commanded else ()
    return next((series for series in first if series is not None), duty.reference)


def stretches_of(values: Floats, start: Integers, gains: Gains, level: float = 0.0) -> Stretches:
    return Stretches(np.require(values, float, ["C", "W"]), start, gains, float(level))


@inline
def value_at(series: Stretches, lane: int, step: int) -> float:
    """Past either end, the series holds its value there."""
    value, knots = series.values[min(max(series.start[lane] + step, 0), series.values.size - 1)], series.gains.knots
    if len(knots) == 0:
        return value
    position = max(step, 0) * series.gains.knots_per_step
    knot = min(int(position), len(knots) - 2)
    gain = knots[knot, lane] + min(position - knot, 1.0) * (knots[knot + 1, lane] - knots[knot, lane])
    return series.level + gain * (value - series.level)


@brief_kernel
def _look_up(series: Stretches, step: int, values: Floats) -> None:
    for lane in range(values.size):
        values[lane] = value_at(series, lane, step)


look_up = fixed_types(_look_up)
