"""The simulated pack: the true state of a batch of trials."""

import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.circuit import Circuit, has_circuit
from fastbms.battery.curve_set import CurveSet, evaluate
from fastbms.battery.pack import Cells, Pack, per_cell
from fastbms.compiled.jit import kernel
from fastbms.compiled.maths import clip, exp
from fastbms.compiled.vector import fma


@kernel
def _move(
    cells: Cells,
    curves: CurveSet,
    gain: Floats,
    current: Floats,
    normals: Floats,
    soc: Floats,
    voltage: Floats,
    work: Floats,
) -> None:
    """x = clip(x + b I + w), y = h(x) + v. Arrays are [cells, trials]; `normals` stacks two of them."""
    for cell in range(soc.shape[0]):
        process, sensor = math.sqrt(cells.process_variance[cell]), math.sqrt(cells.voltage_variance[cell])
        for lane in range(soc.shape[1]):
            moved = fma(gain[cell, lane], current[cell, lane], soc[cell, lane])
            soc[cell, lane] = clip(fma(process, normals[0, cell, lane], moved), 0.0, 1.0)
        evaluate(curves, cell, soc[cell], voltage[cell], work[0], work[1])
        for lane in range(soc.shape[1]):
            voltage[cell, lane] = fma(sensor, normals[1, cell, lane], voltage[cell, lane])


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
        self.soc = np.clip(pack.initial_soc[:, None] + np.sqrt(pack.initial_variance)[:, None] * start, 0, 1)
        self.voltage = np.empty_like(self.soc)

        _log_normal(per_cell(settings, lambda group: group.capacity_spread), capacity_factor)
        _log_normal(per_cell(settings, lambda group: group.resistance_spread), resistance_factor)
        self.capacity_factor = capacity_factor
        self.gain = pack.cells.gain[:, None] / capacity_factor
        bias *= per_cell(settings, lambda group: group.current_bias_spread_a)[:, None]
        bias += per_cell(settings, lambda group: group.current_bias_a)[:, None]
        self._bias = bias if bias.any() else None
        self._circuit = Circuit(pack, trials, self.gain, resistance_factor) if has_circuit(pack) else None
        self._pack = pack
        self._work = np.empty((2, trials))

    def true_current(self, current: Floats) -> Floats:
        """What flows while the sensor reads `current`."""
        return current if self._bias is None else current - self._bias

    def move(self, current: Floats, normals: Floats) -> None:
        """Advance `soc` and take the reading `voltage`."""
        pack, flowing = self._pack, self.true_current(current)
        _move(pack.cells, pack.curves, self.gain, flowing, normals, self.soc, self.voltage, self._work)
        if self._circuit:
            self.voltage += self._circuit.advance(flowing)
