"""The simulated pack: the true state of a batch of trials."""

import functools
import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.circuit import Circuit, has_circuit
from fastbms.battery.curve_set import CurveSet, evaluate
from fastbms.battery.pack import Cells, Pack, per_cell
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.maths import clip, exp
from fastbms.compiled.vector import aligned, fma


@kernel
def _move(
    cells: Cells,
    curves: CurveSet,
    gain: Floats,
    current: Floats,
    normals: Floats,
    soc: Floats,
    ocv: Floats,
    slope: Floats,
    voltage: Floats,
    work: Floats,
) -> None:
    """x = clip(x + b I + w), y = h(x) + v. Arrays are [cells, trials]; `normals` stacks two of them."""
    for cell in range(soc.shape[0]):
        process, sensor = math.sqrt(cells.process_variance[cell]), math.sqrt(cells.voltage_variance[cell])
        for lane in range(soc.shape[1]):
            moved = fma(gain[cell, lane], current[cell, lane], soc[cell, lane])
            soc[cell, lane] = clip(fma(process, normals[0, cell, lane], moved), 0.0, 1.0)
        evaluate(curves, cell, soc[cell], ocv[cell], slope[cell], work)
        for lane in range(soc.shape[1]):
            voltage[cell, lane] = fma(sensor, normals[1, cell, lane], ocv[cell, lane])


_call_move = fixed_types(_move)


@kernel
def _log_normal(spread: Floats, normals: Floats) -> None:
    """Turn standard normals [cells, trials] into positive factors with mean 1."""
    for cell in range(normals.shape[0]):
        for lane in range(normals.shape[1]):
            normals[cell, lane] = exp(spread[cell] * (normals[cell, lane] - 0.5 * spread[cell]))


class Plant:
    """`normals` [5, cells, trials] sets each trial's cells: own and shared start, capacity, resistance and bias."""

    def __init__(self, pack: Pack, normals: Floats) -> None:
        settings, trials = pack.settings, normals.shape[2]
        own, shared, capacity_factor, resistance_factor, bias = normals.copy()
        correlation = settings.initial.correlation
        start = math.sqrt(1 - correlation) * own + math.sqrt(correlation) * shared[0]
        self.soc, self.ocv, self.slope, self._open_circuit_reading = aligned(4, pack.size, trials)
        self.soc[:] = np.clip(pack.initial_soc[:, None] + np.sqrt(pack.initial_variance)[:, None] * start, 0, 1)
        self.voltage = self._open_circuit_reading

        _log_normal(per_cell(settings, lambda group: group.capacity_spread), capacity_factor)
        _log_normal(per_cell(settings, lambda group: group.resistance_spread), resistance_factor)
        self.capacity_factor, self.resistance_factor = capacity_factor, resistance_factor
        self.gain = pack.cells.gain[:, None] / capacity_factor
        bias *= per_cell(settings, lambda group: group.current_bias_spread_a)[:, None]
        bias += per_cell(settings, lambda group: group.current_bias_a)[:, None]
        self.bias = bias if bias.any() else None  # a string's one sensor has that of its first cell
        self.has_circuit = has_circuit(pack)
        self._pack, self._work = pack, aligned(trials)
        if settings.supervised:  # the protection needs the OCV before the first move
            self._move_cells(np.zeros_like(self.soc), np.zeros((2, *self.soc.shape)))

    @functools.cached_property
    def circuit(self) -> Circuit:
        return Circuit(self._pack, self.soc.shape[1], self.gain, self.resistance_factor)

    def _move_cells(self, current: Floats, normals: Floats) -> None:
        states = (self.soc, self.ocv, self.slope, self._open_circuit_reading, self._work)
        _call_move(self._pack.cells, self._pack.curves, self.gain, current, normals, *states)

    def move(self, flowing: Floats, normals: Floats) -> None:
        """Advance `soc` under each cell's true current, and take the reading `voltage`."""
        self._move_cells(self._pack.stored_current(flowing), normals)
        if self.has_circuit:
            self.voltage = self.circuit.advance(flowing, self._open_circuit_reading, 1.0)
