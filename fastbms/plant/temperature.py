"""Each cell's temperature, and what it does to the cell.

A cell is one lump that its losses heat, and that the ambient air cools:

    tau dT/dt = ambient + Rth I overpotential - T
"""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.circuit import has_circuit
from fastbms.battery.cold import Cold, ColdLaw, chill_lanes, cold_law, feels_cold
from fastbms.battery.pack import Pack
from fastbms.battery.thermal import Lumps, lumps_of, warmed
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.vector import WIDTH
from fastbms.parts import Block, Duty, Part
from fastbms.settings import ROOM_C


@kernel
def _warm(
    lumps: Lumps, series: Floats, start: Integers, step: int, current: Floats, overpotential: Floats, ambient: Floats,
    temperature: Floats,
) -> None:  # fmt: skip
    """Exact for the step's mean losses. The ambient series repeats."""
    for lane in range(start.size):
        ambient[lane] = series[(start[lane] + step) % series.size] if series.size > 1 else series[0]
    for cell in range(len(temperature)):
        resistance, kept = lumps.resistance[cell], lumps.kept[cell]
        for lane in range(start.size):
            rise = temperature[cell, lane] - ambient[lane]
            losses = current[cell, lane] * overpotential[cell, lane]
            temperature[cell, lane] = ambient[lane] + warmed(rise, losses, resistance, kept)


@kernel
def _chill_cells(law: ColdLaw, temperature: Floats, cold: Cold, resistance_factor: Floats) -> None:
    for cell in range(len(temperature)):
        for lane in range(0, temperature.shape[1], WIDTH):
            when_warm = read(resistance_factor[cell], lane) / read(cold.factor[cell], lane)
            write(resistance_factor[cell], lane, when_warm * chill_lanes(law, temperature, cell, lane, cold))


_call_warm, _call_chill_cells = fixed_types(_warm), fixed_types(_chill_cells)


class Temperature(Part):
    """It acts before the cells move, so their voltage is that at the temperature which is read with it."""

    name = "temperature"

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return pack.settings.has_temperature

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pack, constant = block.pack, block.settings.ambient_c
        given = [ROOM_C if constant is None else constant] if block.ambient_c is None else block.ambient_c
        self._series, self._lumps = np.require(given, float, ["C", "W"]), lumps_of(pack)
        self._heats = has_circuit(pack) and self._lumps.resistance.any()
        self._zeros, self._ambient = np.zeros_like(block.soc), np.zeros(block.trials)
        self._law = cold_law(pack) if feels_cold(pack) else None
        block.temperature[:] = self._series[block.start % self._series.size]
        self._chill()

    def _chill(self) -> None:
        if self._law:
            _call_chill_cells(self._law, self.block.temperature, self.block.cold, self.block.resistance_factor)

    def step(self, step: int) -> None:
        block = self.block
        if self._heats or self._series.size > 1:
            drop = block.mean_overpotential if self._heats else self._zeros
            drop = block.circuit.mean_over_step(block.flowing) if drop is None else drop
            _call_warm(
                self._lumps, self._series, block.start, step, block.flowing, drop, self._ambient, block.temperature
            )
            self._chill()
