"""The steps of an analogue-to-digital converter."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.parts import Part


@kernel
def _round(steps: Floats, readings: Floats) -> None:
    """A step of 0 leaves its row alone."""
    for row in range(len(readings)):
        step, values = steps[row], readings[row]
        for lane in range(values.size if step else 0):
            values[lane] = step * np.rint(values[lane] / step)


round_to_steps = fixed_types(_round)


class VoltageRounding(Part):
    name = "voltage sensor"
    switched_on_by = ("voltage_step_v",)

    def step(self, step: int) -> None:
        round_to_steps(self.block.pack.values("voltage_step_v"), self.block.readings.voltage)
