"""The lowest peak that one store can hold against a known load, fast enough for every trial and step.

Under a given peak, charging as early as possible leaves the most energy at every later time. So one pass shows whether
that peak can be held, and bisection finds the lowest. `scenario.peak_shaving` plans for a shared load.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.store import SOC, Store
from fastbms.compiled.jit import helper, inline
from fastbms.compiled.maths import index_below

_NODES = 256
_HALVINGS = 18


class Reservoir(NamedTuple):
    """A store within a band, in kWh and kW. The tables have evenly spaced nodes."""

    low: float
    high: float
    nodes_per_kwh: float
    most: Floats  # [2, nodes]: the largest charge and discharge, by the stored energy
    nodes_per_kw: float
    stored: Floats  # [2, nodes]: the rate at which the energy changes, by the power of a charge and of a discharge


def band_of(store: Store, band: list[float], start: float) -> tuple[float, float]:
    """In SOC: within the cells' limits, and widened to hold the start."""
    return min(max(band[0], store.soc_low), start), max(min(band[1], store.soc_high), start)


def reservoir_of(store: Store, low: float, high: float) -> Reservoir:
    soc = store.soc_at(np.linspace(0, store.full, _NODES + 1))
    most = np.array([np.interp(soc, SOC, limit) for limit in (store.most_charge, store.most_discharge)])
    power = np.linspace(0, max(most.max(), 1e-12), _NODES + 1)
    stored = np.array([store.stored_power(sign * power, store.volts(low, high)) for sign in (1, -1)])
    low, high = store.energy_at([low, high]).tolist()
    return Reservoir(low, high, _NODES / store.full, most, float(1 / power[1]), stored)


@inline
def between(table: Floats, position: float) -> float:
    """Linear interpolation, at a position counted in nodes."""
    node = index_below(position, table.size - 2)
    return table[node] + (position - node) * (table[node + 1] - table[node])


@helper
def _can_hold(store: Reservoir, loads: Floats, hours: float, energy: float, end: float, peak: float) -> bool:
    floor, top = min(store.low, energy), max(store.high, energy)
    for load in loads:
        if load > peak:
            after = energy + hours * between(store.stored[1], (load - peak) * store.nodes_per_kw)
            if after < floor or load - peak > between(store.most[1], 0.5 * (energy + after) * store.nodes_per_kwh):
                return False
            energy = after
        elif energy < top:
            power = min(peak - load, between(store.most[0], energy * store.nodes_per_kwh))
            energy = min(energy + hours * between(store.stored[0], power * store.nodes_per_kw), top)
    return energy >= end


@helper
def lowest_peak(store: Reservoir, loads: Floats, hours: float, energy: float, end: float, least: float) -> float:
    """From `energy`, and ending with `end` or more. It is no lower than `least`, nor than can matter.

    Each of the `loads` lasts `hours`. Where the end cannot be reached, it is the highest load.
    """
    highest = least
    for load in loads:
        highest = max(highest, load)
    low, high = max(least, highest - _NODES / store.nodes_per_kw), highest
    if low == high or _can_hold(store, loads, hours, energy, end, low):
        return low
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        low, high = (low, middle) if _can_hold(store, loads, hours, energy, end, middle) else (middle, high)
    return high
