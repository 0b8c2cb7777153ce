"""The power from the grid, where the reference is stored energy. Under a command the converter knows it."""

import numpy as np

from fastbms.battery.circuit import has_circuit
from fastbms.battery.pack import Pack, per_string
from fastbms.battery.power import grid_factor, power_scales
from fastbms.battery.strings import sum_by_string
from fastbms.parts import Block, Duty, Part


class Meter(Part):
    """What the cells gain, and every loss. A rail stops the flow.

    Such a reference counts `energy` for each unit of SOC, so the gain is counted that way too, and not on the curve.
    """

    name = "converter"

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return duty.has_power and not pack.settings.commanded

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pack, settings = block.pack, block.settings
        self._scale = power_scales(pack)[pack.string_of_cell, None]
        self._per_soc = (pack.cells.energy / settings.step_hours)[:, None]
        self._efficiency = pack.values("efficiency")[:, None]
        self._converter = per_string(settings, lambda group: group.converter_efficiency)[:, None]
        self._has_circuit = has_circuit(pack)
        self._by_string = np.zeros_like(block.aimed)
        self._all_strings = np.array([0, pack.series.size], np.int64)

    def carry(self, step: int) -> None:
        block, by_string = self.block, self._by_string
        moved = np.clip(block.soc + block.gain * block.flowing, 0, 1) - block.soc
        power = self._per_soc * block.capacity_factor * np.where(moved > 0, moved / self._efficiency, moved)
        if self._has_circuit:
            power += self._scale * np.maximum(block.circuit.mean_over_step(block.flowing) * moved / block.gain, 0)
        if block.request.bleed is not None:
            power += self._scale * block.request.bleed * block.ocv
        sum_by_string(block.pack.first_cell, power, by_string)
        sum_by_string(self._all_strings, by_string * grid_factor(by_string > 0, self._converter), block.power[None])
