"""Errors of the voltage that last: one that wanders, and a fixed offset. Both are stationary from the start."""

from typing import ClassVar

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.vector import aligned
from fastbms.noise import DRIFT_STREAM, EVER, Draw
from fastbms.parts import Block, Part
from fastbms.sensors.gauss_markov import wander


@kernel
def _add_errors(
    kept: Floats, deviation: Floats, normals: Floats, error: Floats, offset: Floats, cold: Floats, voltage: Floats
) -> None:
    for cell in range(len(error)):
        wander(0.0, kept[cell], deviation[cell], normals[0, cell], error[cell])
        for lane in range(error.shape[1]):
            scale = cold[cell, lane]
            voltage[cell, lane] = voltage[cell, lane] + scale * error[cell, lane] + scale * offset[cell, lane]


_call_add_errors = fixed_types(_add_errors)


class VoltageError(Part):
    name = "voltage sensor"
    switched_on_by = ("voltage_error_v", "voltage_offset_spread_v")
    drawn_by: ClassVar = {
        "voltage_error_v": (Draw(DRIFT_STREAM, 0, range(EVER)),),
        "voltage_offset_spread_v": (Draw(DRIFT_STREAM, 1),),
    }

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pack, normals = block.pack, block.noise.normals(DRIFT_STREAM, 0)
        self._kept = np.exp(-block.settings.step_hours / pack.values("voltage_error_hours"))
        self._deviation = pack.values("voltage_error_v")
        sizes = np.array([self._deviation, pack.values("voltage_offset_spread_v")])
        self._error, self._offset = aligned(*normals.shape, value=sizes[:, :, None] * normals)

    def draws(self) -> dict[str, Floats]:
        return {"voltage_error_v": self._error, "voltage_offset_v": self._offset}

    def step(self, step: int) -> None:
        block = self.block
        normals = block.noise.normals(DRIFT_STREAM, step + 1)
        _call_add_errors(
            self._kept, self._deviation, normals, self._error, self._offset, block.cold.root, block.readings.voltage
        )
