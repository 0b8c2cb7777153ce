"""A charge that ends on voltage, as a real one does, whatever the estimate says."""

import functools
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.maths import smaller
from fastbms.control.steering import travel_of

_SIGMAS = 2.0
_LEGIBLE = 0.03  # of SOC. Where the voltage's errors hide more than this, the top cannot be told by it


class ChargeEnd(NamedTuple):
    """One value per string, but for the first."""

    first: Integers
    legible: Flags  # whether the voltage shows the top
    volts: Floats  # less the overpotential
    soc: Floats  # in their place, where they cannot tell
    top: Floats


@functools.lru_cache(maxsize=16)
def charge_end(pack: Pack, short_by: float) -> ChargeEnd:
    """It ends this far short of the highest SOC allowed, give or take the voltage's errors."""
    first, top = pack.first_cell[:-1], travel_of(pack).highest
    errors = pack.values("voltage_error_v") ** 2 + pack.values("voltage_offset_spread_v") ** 2
    margin = _SIGMAS * np.sqrt(pack.sensor_variance + errors)[first]
    ends = [
        pack.curve_of_cell[cell](soc - np.array([0, short_by, _LEGIBLE])) for cell, soc in zip(first, top, strict=True)
    ]
    highest, near, below = np.transpose(ends)
    volts = np.maximum(near - margin, below + margin)
    return ChargeEnd(pack.first_cell, volts < highest - margin, volts, top - short_by, top)


@kernel
def _find_full(end: ChargeEnd, ocv: Floats, mean: Floats, full: Flags) -> None:
    """A string is full when its first cell is. `ocv` holds the last readings less their overpotential, or NaN."""
    for s in range(len(full)):
        legible, volts, soc = end.legible[s], end.volts[s], end.soc[s]
        for cell in range(end.first[s], end.first[s + 1]):
            earlier = cell > end.first[s]
            for lane in range(full.shape[1]):
                read = legible & (ocv[cell, lane] == ocv[cell, lane])
                own = (read & (ocv[cell, lane] >= volts)) | (~read & (mean[cell, lane] >= soc))
                full[s, lane] = own | (earlier & full[s, lane])


@kernel
def _make_room(end: ChargeEnd, ocv: Floats, mean: Floats, move: Floats, lowered: Floats) -> None:
    """The estimates, held low enough for each string's move where the voltage says that it is not yet full."""
    for s in range(len(move)):
        volts, top = end.volts[s] if end.legible[s] else -np.inf, end.top[s]
        for cell in range(end.first[s], end.first[s + 1]):
            for lane in range(move.shape[1]):
                unfinished = (move[s, lane] > 0.0) & (ocv[cell, lane] < volts)
                lowered[cell, lane] = smaller(mean[cell, lane], top - move[s, lane] if unfinished else 1.0)


find_full, make_room = fixed_types(_find_full), fixed_types(_make_room)
