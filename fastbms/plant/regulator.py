"""The converters of the paper's pack, which has no protection."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.lanes import add_scaled, copy
from fastbms.parts import Duty, Part


@brief_kernel
def _regulate(wanted: Floats, bias: Floats, aimed: Floats, flowing: Floats, sensed: Floats) -> None:
    """A `bias` with no rows counts as zero."""
    for cell in range(len(wanted)):
        copy(sensed[cell], wanted[cell])
        copy(flowing[cell], wanted[cell])
        if len(bias):
            add_scaled(flowing[cell], -1.0, bias[cell])
        copy(aimed[cell], flowing[cell])


_call_regulate, _NO_BIAS = fixed_types(_regulate), np.zeros((0, 0))


class Regulator(Part):
    """Makes each cell's current sensor read what the policy asks."""

    name = "converter"

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return not pack.settings.supervised

    def carry(self, step: int) -> None:
        block = self.block
        bias = _NO_BIAS if block.bias is None else block.bias
        _call_regulate(block.request.current, bias, block.aimed, block.flowing, block.readings.current)
