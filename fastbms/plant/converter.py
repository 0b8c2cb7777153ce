"""The converters of a pack with strings, voltage limits or a command."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.energy import energy_curve
from fastbms.battery.even_curves import EvenCurves, even_curve_at, even_curves
from fastbms.battery.pack import Pack
from fastbms.battery.strings import sum_by_string, to_cells
from fastbms.battery.terminals import Rows, Terminals
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.vector import WIDTH, aligned, load, padded, store, where
from fastbms.parts import Block, Duty, Part
from fastbms.signals import Request

_REFINEMENTS = 2  # of a long step's mean voltage; each cuts the error in its power by ten or more


@kernel
def _add_mean_ocv(
    energies: EvenCurves, soc: Floats, move: Floats, drop: Floats, again: bool, start: Floats, volts: Floats
) -> None:
    """volts = drop + (H(x + move) - H(x)) / move. `start` keeps H(x) and h(x) for a call `again`."""
    for cell in range(len(soc)):
        pieces = energies.pieces[energies.of_cell[cell]]
        for lane in range(0, soc.shape[1], WIDTH):
            now, moved = read(soc[cell], lane), read(move[cell], lane)
            if not again:
                energy, ocv = even_curve_at(pieces, now)
                store(start, (0, cell, lane), energy)
                store(start, (1, cell, lane), ocv)
            mean = (even_curve_at(pieces, now + moved)[0] - load(start, (0, cell, lane))) / moved
            mean = where(abs(moved) > 1e-7, mean, load(start, (1, cell, lane)))
            write(volts[cell], lane, read(drop[cell], lane) + mean)


_call_add_mean_ocv = fixed_types(_add_mean_ocv)


class Converter(Part):
    """Follows the request, but cuts a string's current at any cell's voltage limit or rail.

    A command is met on the true voltage and current, whatever the estimates and the sensors say.
    """

    name = "converter"

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return pack.settings.supervised

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pack, circuit = block.pack, block.circuit
        self._terminals = Terminals(pack, block.trials, derating=False)
        self._rows = Rows(
            pack.first_cell, np.ones(pack.size), block.soc, block.ocv, block.slope, circuit.rc, circuit.hysteresis,
            block.gain, block.resistance_factor,
        )  # fmt: skip
        self._current = np.zeros_like(block.aimed)
        if pack.settings.commanded and not self._terminals.small_steps:
            sizes = [group.size for group in pack.settings.cells]
            self._energies = even_curves(list(map(energy_curve, pack.curve_of_group)), sizes)
            self._start = aligned(2, pack.size, padded(block.trials))
            self._move = aligned(pack.size, block.trials)

    def _correct_voltage(self, bleed: Floats | None, again: bool) -> None:
        """Put each string's line through its exact mean voltage at the present currents."""
        block, pack, offer = self.block, self.block.pack, self._terminals.offer
        flowing = to_cells(pack, self._current, bleed, block.flowing)
        block.mean_overpotential = drop = block.circuit.mean_over_step(flowing)
        volts = move = np.multiply(
            block.gain, pack.stored_current(flowing), out=self._move
        )  # one takes the other's place
        if block.curves:
            block.curves.add_mean_ocv(block.soc, move, drop, volts, again)
        else:
            _call_add_mean_ocv(self._energies, block.soc, move, drop, again, self._start, volts)
        sum_by_string(pack.first_cell, volts, offer.volts)
        offer.volts[:] -= offer.ohms * self._current

    def _deliver(self, request: Request, command: Floats) -> None:
        terminals, offer, settings = self._terminals, self._terminals.offer, self.block.settings
        assert request.low is not None and request.high is not None
        np.maximum(offer.low, request.low, out=offer.low)
        np.minimum(offer.high, request.high, out=offer.high)
        by_current = settings.reference.kind == "current"
        for refinement in range(1 if terminals.small_steps or by_current else 1 + _REFINEMENTS):
            terminals.share(request.current, command, self._current)
            if not terminals.small_steps:
                self._correct_voltage(request.bleed, again=refinement > 0)
        terminals.power(self._current, self.block.power)
        missed = terminals.missed * terminals.power_per_amp if by_current else terminals.missed
        if settings.reference.kind == "peak-shaving":  # charging only fills the time between peaks
            missed = np.minimum(missed, 0)
        np.multiply(settings.step_hours, np.abs(missed), out=self.block.unserved)

    def carry(self, step: int) -> None:
        block, request, offer = self.block, self.block.request, self._terminals.offer
        self._terminals.survey(self._rows)
        if block.curves:
            block.curves.narrow(self._terminals.strings, block.soc, block.gain, offer)
        block.aimed[:] = request.current
        if request.command is None:
            if block.bias is not None:
                block.aimed -= block.bias
            np.clip(block.aimed, offer.low, offer.high, out=self._current)
        else:
            self._deliver(request, request.command)
        to_cells(block.pack, self._current, request.bleed, block.flowing)
        sensed = self._current if block.bias is None else self._current + block.bias
        to_cells(block.pack, sensed, request.bleed, block.readings.current)
