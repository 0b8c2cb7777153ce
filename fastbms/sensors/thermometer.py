"""Each cell's temperature sensor, with an offset of its own."""

from typing import ClassVar

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.compiled.vector import aligned
from fastbms.noise import Draw
from fastbms.parts import Block, Duty, Part


class Thermometer(Part):
    name = "temperature sensor"
    stream = 4
    drawn_by: ClassVar = {"temperature_offset_spread_k": (Draw(stream),)}

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return pack.settings.has_temperature or pack.settings.has_faults("temperature")

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        spread = block.pack.values("temperature_offset_spread_k")
        self._offset = aligned(*block.soc.shape, value=spread[:, None] * block.noise.normals(self.stream, 0)[0])
        self.step(0)  # the policy must know the temperature before its first request

    def draws(self) -> dict[str, Floats]:
        return {"temperature_offset_k": self._offset}

    def step(self, step: int) -> None:
        np.add(self.block.temperature, self._offset, out=self.block.readings.temperature)
