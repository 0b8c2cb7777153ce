"""Counts the true terminal voltages that no cell of the chemistry would be taken to."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.circuit import has_circuit
from fastbms.battery.curves import Curve
from fastbms.battery.energy import is_absolute
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.metrics.base import Metric
from fastbms.parts import Block, Duty
from fastbms.records import Arrays
from fastbms.settings import CellGroup

COUNT = "voltages_out_of_range"
_MARGIN_V = 0.1


def voltage_range(group: CellGroup, curve: Curve) -> tuple[float, float]:
    """The ends of the curve, or the group's own limits where they are wider, and a margin."""
    if not is_absolute(curve):
        return -np.inf, np.inf
    low = min(float(curve(0.0)), np.inf if group.voltage_min_v is None else group.voltage_min_v)
    return low - _MARGIN_V, max(float(curve(1.0)), group.voltage_max_v or 0.0) + _MARGIN_V


@brief_kernel
def _count_outside(low: Floats, high: Floats, ocv: Floats, overpotential: Floats, count: Integers) -> None:
    for cell in range(len(ocv)):
        lowest, highest = low[cell], high[cell]
        for lane in range(count.size):
            voltage = ocv[cell, lane] + overpotential[cell, lane]
            count[lane] += (voltage < lowest) | (voltage > highest)


_call_count_outside = fixed_types(_count_outside)


class VoltageRange(Metric):
    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return has_circuit(pack)

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        groups = block.settings.cells
        ranges = [voltage_range(group, curve) for group, curve in zip(groups, block.pack.curve_of_group, strict=True)]
        self._low, self._high = (
            np.repeat(ends, [group.size for group in groups]) for ends in zip(*ranges, strict=True)
        )
        self._count = np.zeros(block.trials, np.int64)

    def step(self, step: int) -> None:
        if step:  # before the first move there is no voltage
            _call_count_outside(self._low, self._high, self.block.ocv, self.block.overpotential, self._count)

    def totals(self) -> Arrays:
        return {f"counts/{COUNT}": np.asarray(self._count.sum())}
