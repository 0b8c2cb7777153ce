"""How a cell's charge and voltage make energy."""

import functools

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.settings import CellGroup

_NODES = np.linspace(0, 1, 1025)
_TYPICAL_VOLTS = 3.6


def is_absolute(curve: Curve) -> bool:
    """Whether it gives terminal volts. The paper's curves give volts above the empty cell."""
    return bool(curve(0.0) > 0.1 * abs(curve(1.0)))


@functools.lru_cache(maxsize=256)
def energy_curve(curve: Curve) -> Curve:
    """H(x), the integral of the OCV from empty: the cubic through H and its slope at each node."""
    width, volts = _NODES[1], curve(_NODES)
    means = (volts[:-1] + 4 * curve(_NODES[:-1] + width / 2) + volts[1:]) / 6  # Simpson's rule
    square, cubic = (3 * means - 2 * volts[:-1] - volts[1:]) / width, (volts[:-1] + volts[1:] - 2 * means) / width**2
    return Curve(_NODES, np.column_stack([width * (np.cumsum(means) - means), volts[:-1], square, cubic]))


def mean_ocv(curve: Curve) -> float:
    """Where the curve does not tell, that of a typical lithium cell."""
    return float(energy_curve(curve)(1.0)) if is_absolute(curve) else _TYPICAL_VOLTS


def soc_range(group: CellGroup, curve: Curve) -> tuple[float, float]:
    """Where the cell at rest is within its voltage limits."""
    if not group.has_voltage_limits:
        return 0.0, 1.0
    volts: Floats = np.maximum.accumulate(curve(_NODES))
    low, high = np.interp(group.resting_voltage_limits, volts, _NODES)
    return float(low), float(high)
