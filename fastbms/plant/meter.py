"""The power from the grid, where the reference is stored energy. Under a command the converter knows it."""

import numpy as np

from fastbms.battery.circuit import has_circuit
from fastbms.battery.energy import power_scale
from fastbms.battery.pack import Pack, per_string
from fastbms.battery.strings import sum_by_string
from fastbms.parts import Block, Duty, Part


class Meter(Part):
    """What the cells gain, and every loss. A rail stops the flow."""

    name = "converter"

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return duty.has_power and not pack.settings.commanded

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pack, settings = block.pack, block.settings
        scales = list(map(power_scale, settings.cells, pack.curve_of_group))
        self._scale = np.repeat(scales, [group.size for group in settings.cells])[:, None]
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
        through = np.where(by_string > 0, by_string / self._converter, by_string * self._converter)
        sum_by_string(self._all_strings, through, block.power[None])
