"""From what the policy asks to the currents that really flow, and the power that they take from the grid."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, curve_set, evaluate
from fastbms.battery.energy import energy_curve, power_scale
from fastbms.battery.pack import Pack, per_cell
from fastbms.battery.plant import Plant
from fastbms.battery.terminals import Rows, Terminals
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import fill

_REFINEMENTS = 2  # of a long step's mean voltage; each cuts the error in its power by ten or more
_ROUNDING = 1e-6  # a command that ends this close to a rail does not overshoot it


class Request(NamedTuple):
    """What the policy asks for one step. A pack without strings, limits or a command has only `current`."""

    current: Floats  # [strings, trials]
    bleed: Floats | None = None  # [cells, trials]
    command: Floats | None = None  # [trials]: the pack's power or current, which `current` would give as estimated
    low: Floats | None = None  # [strings, trials]: the derated limits, within which to deliver the command
    high: Floats | None = None


@kernel
def _to_cells(first: Integers, of_string: Floats, bleed: Floats, of_cell: Floats) -> None:
    """A `bleed` with no rows counts as zero."""
    for s in range(len(of_string)):
        for cell in range(first[s], first[s + 1]):
            if len(bleed):
                for lane in range(of_cell.shape[1]):
                    of_cell[cell, lane] = of_string[s, lane] - bleed[cell, lane]
            else:
                for lane in range(of_cell.shape[1]):
                    of_cell[cell, lane] = of_string[s, lane]


_call_to_cells, _NO_BLEED = fixed_types(_to_cells), np.zeros((0, 0))


def to_cells(pack: Pack, of_string: Floats, bleed: Floats | None, of_cell: Floats) -> Floats:
    _call_to_cells(pack.first_cell, of_string, _NO_BLEED if bleed is None else bleed, of_cell)
    return of_cell


@kernel
def _count_overshoots(first: Integers, share: Floats, soc: Floats, gain: Floats, asked: Floats, count: Floats) -> None:
    fill(count, 0.0)
    for s in range(len(asked)):
        down = 1.0 / share[s]
        for cell in range(first[s], first[s + 1]):
            for lane in range(count.size):
                amperes = asked[s, lane] if asked[s, lane] > 0.0 else down * asked[s, lane]
                count[lane] += 1.0 if abs(soc[cell, lane] + gain[cell, lane] * amperes - 0.5) > 0.5 + _ROUNDING else 0.0


_call_count_overshoots = fixed_types(_count_overshoots)


@kernel
def _add_mean_ocv(energies: CurveSet, soc: Floats, move: Floats, volts: Floats, work: Floats) -> None:
    """The OCV's mean along the move is (H(x + move) - H(x)) / move."""
    start, ocv, end, moved = work[0], work[1], work[2], work[3]
    for cell in range(len(soc)):
        for lane in range(moved.size):
            moved[lane] = soc[cell, lane] + move[cell, lane]
        evaluate(energies, cell, soc[cell], start, ocv, work[4])
        evaluate(energies, cell, moved, end, work[4], work[5])
        for lane in range(moved.size):
            mean = (end[lane] - start[lane]) / move[cell, lane]
            volts[cell, lane] += mean if abs(move[cell, lane]) > 1e-7 else ocv[lane]


@kernel
def _sum_by_string(first: Integers, of_cell: Floats, of_string: Floats) -> None:
    for s in range(len(of_string)):
        fill(of_string[s], 0.0)
        for cell in range(first[s], first[s + 1]):
            for lane in range(of_cell.shape[1]):
                of_string[s, lane] += of_cell[cell, lane]


class Regulator:
    """Makes each sensor read what the policy asks. This is all that the paper's pack has.

    After `carry`, `flowing` [cells, trials] is the true current. The rest are [trials]: the `power` from the grid, the
    energy `unserved`, and the number of cells that the request alone would take past a rail.
    """

    def __init__(self, pack: Pack, plant: Plant, with_power: bool) -> None:
        self._pack, self._plant, self._with_power = pack, plant, with_power
        self.flowing = np.zeros_like(plant.soc)
        self.power, self.unserved, self.overshoots = np.zeros((3, plant.soc.shape[1]))
        self._share = pack.discharge_share[pack.first_cell[:-1]]
        if with_power:
            settings, sizes = pack.settings, [group.size for group in pack.settings.cells]
            self._scale = np.repeat(list(map(power_scale, settings.cells, pack.curve_of_group)), sizes)[:, None]
            self._per_soc = (pack.cells.energy / settings.step_hours)[:, None] * plant.capacity_factor
            self._efficiency = per_cell(settings, lambda group: group.efficiency)[:, None]
            self._converter = per_cell(settings, lambda group: group.converter_efficiency)[pack.first_cell[:-1], None]

    @property
    def _bias(self) -> Floats | None:
        bias, first = self._plant.bias, self._pack.first_cell
        return bias if bias is None or len(bias) == first.size - 1 else bias[first[:-1]]

    def _aim(self, current: Floats, biased: bool = True) -> Floats:
        """The true string currents while the sensors read `current`. Counts the overshoots."""
        plant, bias = self._plant, self._bias if biased else None
        true = current if bias is None else current - bias
        _call_count_overshoots(self._pack.first_cell, self._share, plant.soc, plant.gain, true, self.overshoots)
        return true

    def _account(self, bleed: Floats | None) -> None:
        """Power where the reference is stored energy: what the cells gain, and every loss. A rail stops the flow."""
        plant = self._plant
        moved = np.clip(plant.soc + plant.gain * self.flowing, 0, 1) - plant.soc
        power = self._per_soc * np.where(moved > 0, moved / self._efficiency, moved)
        if plant.has_circuit:
            power += self._scale * np.maximum(plant.circuit.mean_over_step(self.flowing) * moved / plant.gain, 0)
        if bleed is not None:
            power += self._scale * bleed * plant.ocv
        by_string = np.empty((self._share.size, power.shape[1]))
        _sum_by_string(self._pack.first_cell, power, by_string)
        through = np.where(by_string > 0, by_string / self._converter, by_string * self._converter)
        _sum_by_string(np.array([0, len(through)]), through, self.power[None])

    def carry(self, request: Request) -> Floats:
        """Returns each cell's current, as its sensor gives it."""
        self.flowing = self._aim(request.current)
        if self._with_power:
            self._account(None)
        return request.current


class Converter(Regulator):
    """Adds the protection, which cuts a string's current at any cell's voltage limit or rail, and follows a command.

    A command is met on the true voltage and current, whatever the estimates and the sensors say.
    """

    def __init__(self, pack: Pack, plant: Plant, with_power: bool) -> None:
        super().__init__(pack, plant, with_power)
        self._terminals, circuit = Terminals(pack, plant.soc.shape[1], derating=False), plant.circuit
        states = (
            plant.soc,
            plant.ocv,
            plant.slope,
            circuit.rc,
            circuit.hysteresis,
            plant.gain,
            plant.resistance_factor,
        )
        self._rows = Rows(pack.first_cell, np.ones(pack.size), *states)
        self._current, self._sensed = np.zeros_like(self._terminals.offer.low), np.zeros_like(plant.soc)
        if pack.settings.commanded and not self._terminals.small_steps:
            sizes = [group.size for group in pack.settings.cells]
            self._energies = curve_set(list(map(energy_curve, pack.curve_of_group)), sizes)
            self._work = np.zeros((6, plant.soc.shape[1]))

    def _correct_voltage(self, bleed: Floats | None) -> None:
        """Put each string's line through its exact mean voltage at the present currents."""
        pack, plant, offer = self._pack, self._plant, self._terminals.offer
        flowing = to_cells(pack, self._current, bleed, self.flowing)
        volts = plant.circuit.mean_over_step(flowing)
        _add_mean_ocv(self._energies, plant.soc, plant.gain * pack.stored_current(flowing), volts, self._work)
        _sum_by_string(pack.first_cell, volts, offer.volts)
        offer.volts[:] -= offer.ohms * self._current

    def _deliver(self, request: Request, command: Floats) -> None:
        terminals, offer, settings = self._terminals, self._terminals.offer, self._pack.settings
        assert request.low is not None and request.high is not None
        np.maximum(offer.low, request.low, out=offer.low)
        np.minimum(offer.high, request.high, out=offer.high)
        by_current = settings.reference.kind == "current"
        for _ in range(1 if terminals.small_steps or by_current else 1 + _REFINEMENTS):
            terminals.share(request.current, command, self._current)
            if not terminals.small_steps:
                self._correct_voltage(request.bleed)
        terminals.power(self._current, self.power)
        missed = terminals.missed * terminals.power_per_amp if by_current else terminals.missed
        if settings.reference.kind == "peak-shaving":  # charging only fills the time between peaks
            missed = np.minimum(missed, 0)
        self.unserved = settings.step_hours * np.abs(missed)

    def carry(self, request: Request) -> Floats:
        pack, offer = self._pack, self._terminals.offer
        self._terminals.survey(self._rows)
        aimed = self._aim(request.current, biased=request.command is None)
        if request.command is None:
            np.clip(aimed, offer.low, offer.high, out=self._current)
        else:
            self._deliver(request, request.command)
        to_cells(pack, self._current, request.bleed, self.flowing)
        if self._with_power and request.command is None:
            self._account(request.bleed)
        if (bias := self._bias) is None:
            return self.flowing
        return to_cells(pack, self._current + bias, request.bleed, self._sensed)
