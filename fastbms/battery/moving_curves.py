"""True OCV curves that move during a trial, with the cold and with lost lithium.

    OCV = anode(z) + cathode(z + L),   z = (1 - L) max(place, 0)

`electrodes.py` derives the first, and `cold.py` gives the place.
"""

import functools
from typing import NamedTuple

from fastbms.arrays import Floats, Integers
from fastbms.battery.cold import Cold, loses_reach, place_of, soc_at
from fastbms.battery.electrodes import electrodes
from fastbms.battery.energy import energy_curve
from fastbms.battery.even_curves import EvenCurves, even_curve_at, even_curves
from fastbms.battery.pack import Pack
from fastbms.battery.terminals import Offer, Strings
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import larger, smaller
from fastbms.compiled.vector import WIDTH, Vector, aligned, fma, load, padded, store, where
from fastbms.settings import Settings


class _Shape(NamedTuple):
    anodes: EvenCurves
    cathodes: EvenCurves
    lithium_lost: Floats  # [cells, trials]
    stretch: Floats


@inline
def _at(anodes: Floats, cathodes: Floats, lost: Vector, place: Vector) -> tuple[Vector, Vector]:
    """The sum of both electrodes' curves, and its slope in z."""
    charge = (1.0 - lost) * larger(place, 0.0)
    anode, anode_slope = even_curve_at(anodes, charge)
    cathode, cathode_slope = even_curve_at(cathodes, charge + lost)
    return anode + cathode, anode_slope + cathode_slope


@kernel
def _follow(shape: _Shape, soc: Floats, ocv: Floats, slope: Floats) -> None:
    for cell in range(len(soc)):
        anode = shape.anodes.pieces[shape.anodes.of_cell[cell]]
        cathode = shape.cathodes.pieces[shape.cathodes.of_cell[cell]]
        for lane in range(0, soc.shape[1], WIDTH):
            lost, stretch = read(shape.lithium_lost[cell], lane), read(shape.stretch[cell], lane)
            place = place_of(read(soc[cell], lane), stretch)
            volts, rise = _at(anode, cathode, lost, place)
            write(ocv[cell], lane, volts)
            write(slope[cell], lane, where(place < 0.0, 0.0, rise * (1.0 - lost) * (1.0 + stretch)))


@inline
def _integral(anodes: Floats, cathodes: Floats, lost: Vector, place: Vector) -> tuple[Vector, Vector]:
    """Of the OCV over z, and the OCV itself."""
    energy, ocv = _at(anodes, cathodes, lost, place)
    return fma(ocv * (1.0 - lost), smaller(place, 0.0), energy), ocv


@kernel
def _add_mean(
    energies: _Shape, soc: Floats, move: Floats, drop: Floats, again: bool, start: Floats, volts: Floats
) -> None:
    """volts = drop + the mean OCV. `start` keeps the first place and the integral there for a call `again`."""
    for cell in range(len(soc)):
        anode = energies.anodes.pieces[energies.anodes.of_cell[cell]]
        cathode = energies.cathodes.pieces[energies.cathodes.of_cell[cell]]
        losses, stretches, places, before = (
            energies.lithium_lost[cell],
            energies.stretch[cell],
            start[0, cell],
            start[1, cell],
        )
        for lane in range(0, 0 if again else soc.shape[1], WIDTH):
            place = place_of(read(soc[cell], lane), read(stretches, lane))
            store(places, lane, place)
            store(before, lane, _integral(anode, cathode, read(losses, lane), place)[0])
        for lane in range(0, soc.shape[1], WIDTH):
            lost, moved = read(losses, lane), (1.0 + read(stretches, lane)) * read(move[cell], lane)
            energy, ocv = _integral(anode, cathode, lost, moved + load(places, lane))
            mean = (energy - load(before, lane)) / ((1.0 - lost) * moved)
            write(volts[cell], lane, read(drop[cell], lane) + where(abs(moved) > 1e-7, mean, ocv))


@kernel
def _narrow(
    first: Integers, strings: Strings, left_at_first: Floats, shape: _Shape, soc: Floats, gain: Floats, offer: Offer
) -> None:
    """The limits were found on the first curve. Each keeps its charge from its own end, as the knees do."""
    for s in range(len(offer.low)):
        share = strings.discharge_share[s]
        for lane in range(0, soc.shape[1], WIDTH):
            low, high = read(offer.low[s], lane), read(offer.high[s], lane)
            for cell in range(first[s], first[s + 1]):
                now, stretch = read(soc[cell], lane), read(shape.stretch[cell], lane)
                shrunk, per_soc = (
                    left_at_first[cell] / (1.0 - read(shape.lithium_lost[cell], lane)),
                    1.0 / read(gain[cell], lane),
                )
                low = larger(low, (soc_at(strings.soc_low[s] * shrunk, stretch) - now) * per_soc * share)
                high = smaller(high, (1.0 - (1.0 - strings.soc_high[s]) * shrunk - now) * per_soc)
            write(offer.low[s], lane, smaller(low, 0.0))
            write(offer.high[s], lane, larger(high, 0.0))


_call_follow, _call_add_mean, _call_narrow = fixed_types(_follow), fixed_types(_add_mean), fixed_types(_narrow)


def ages(settings: Settings) -> bool:
    return any(getattr(group, "ageing", None) for group in settings.cells)


def curves_move(pack: Pack) -> bool:
    return loses_reach(pack) or ages(pack.settings)


@functools.lru_cache(maxsize=16)
def _tables(pack: Pack, integrated: bool) -> tuple[EvenCurves, EvenCurves]:
    sizes = [group.size for group in pack.settings.cells]
    anodes, cathodes = (
        even_curves([energy_curve(each) if integrated else each for each in side], sizes)
        for side in zip(*map(electrodes, pack.curve_of_group), strict=True)
    )
    return anodes, cathodes


class MovingCurves:
    """`pack` has the fresh curves. Ageing writes `lithium_lost` [cells, trials]."""

    def __init__(self, pack: Pack, cold: Cold, trials: int) -> None:
        self.lithium_lost, self._start = aligned(pack.size, trials), aligned(2, pack.size, padded(trials))
        self.lithium_lost[:] = pack.values("lithium_loss")[:, None]
        self._first, self._left_at_first = pack.first_cell, 1 - pack.values("lithium_loss")
        self._volts, self._energies = (
            _Shape(*_tables(pack, integrated), self.lithium_lost, cold.stretch) for integrated in (False, True)
        )

    def follow(self, soc: Floats, ocv: Floats, slope: Floats) -> None:
        _call_follow(self._volts, soc, ocv, slope)

    def add_mean_ocv(self, soc: Floats, move: Floats, drop: Floats, volts: Floats, again: bool) -> None:
        """`again` says that only the move has changed since the last call."""
        _call_add_mean(self._energies, soc, move, drop, again, self._start, volts)

    def narrow(self, strings: Strings, soc: Floats, gain: Floats, offer: Offer) -> None:
        """To the currents that keep each cell's OCV within its limits."""
        _call_narrow(self._first, strings, self._left_at_first, self._volts, soc, gain, offer)
