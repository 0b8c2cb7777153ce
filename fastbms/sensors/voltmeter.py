"""Each cell's terminal voltage, read with white noise."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.vector import fma
from fastbms.noise import EVER, STEP_STREAM, Draw, Source
from fastbms.parts import Block, Part, inherited_sources


@brief_kernel
def _read(deviation: Floats, normals: Floats, ocv: Floats, overpotential: Floats, voltage: Floats) -> None:
    for cell in range(len(ocv)):
        sensor = deviation[cell]
        for lane in range(ocv.shape[1]):
            voltage[cell, lane] = fma(sensor, normals[1, cell, lane], ocv[cell, lane]) + overpotential[cell, lane]


_call_read = fixed_types(_read)


class Voltmeter(Part):
    name = "voltage sensor"

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        return inherited_sources(pack, "noise", "voltage_variance", Draw(STEP_STREAM, 1, range(EVER)))

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._deviation = np.sqrt(block.pack.cells.voltage_variance)

    def step(self, step: int) -> None:
        block = self.block
        normals = block.noise.normals(STEP_STREAM, step)
        _call_read(self._deviation, normals, block.ocv, block.overpotential, block.readings.voltage)
