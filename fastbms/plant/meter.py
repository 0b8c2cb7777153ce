"""The power from the grid, where the reference is stored energy. Under a command the converter knows it."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.circuit import has_circuit
from fastbms.battery.pack import Pack
from fastbms.battery.power import compiled_grid_factor, power_scales
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import fill
from fastbms.compiled.maths import clip, larger
from fastbms.parts import Block, Duty, Part


class _Metered(NamedTuple):
    first: Integers
    scale: Floats  # [strings]
    converter_efficiency: Floats  # [cells]
    efficiency: Floats
    power_per_soc: Floats
    capacity_factor: Floats  # [cells, trials]
    gain: Floats
    soc: Floats
    ocv: Floats
    flowing: Floats


@kernel
def _meter(cells: _Metered, overpotential: Floats, bleed: Floats, of_string: Floats, power: Floats) -> None:
    """`overpotential` is the mean over the step."""
    fill(power, 0.0)
    for s in range(cells.scale.size):
        fill(of_string, 0.0)
        scale, converter = cells.scale[s], cells.converter_efficiency[cells.first[s]]
        for cell in range(cells.first[s], cells.first[s + 1]):
            soc, gain, flowing, ocv = cells.soc[cell], cells.gain[cell], cells.flowing[cell], cells.ocv[cell]
            per_soc, efficiency, factor = cells.power_per_soc[cell], cells.efficiency[cell], cells.capacity_factor[cell]
            for lane in range(power.size):
                moved = clip(soc[lane] + gain[lane] * flowing[lane], 0.0, 1.0) - soc[lane]
                gained = per_soc * factor[lane] * (moved / efficiency if moved > 0.0 else moved)
                heat = scale * larger(overpotential[cell, lane] * moved / gain[lane], 0.0)
                of_string[lane] += gained + heat + scale * bleed[cell, lane] * ocv[lane]
        for lane in range(power.size):
            power[lane] += of_string[lane] * compiled_grid_factor(of_string[lane] > 0.0, converter)


_call_meter = fixed_types(_meter)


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
        pack = block.pack
        self._cells = _Metered(
            pack.first_cell, power_scales(pack), pack.values("converter_efficiency"), pack.values("efficiency"),
            pack.cells.energy / pack.settings.step_hours, block.capacity_factor, block.gain, block.soc, block.ocv,
            block.flowing,
        )  # fmt: skip
        self._has_circuit, self._zeros, self._work = has_circuit(pack), np.zeros_like(block.soc), np.zeros(block.trials)

    def carry(self, step: int) -> None:
        block, bleed = self.block, self.block.request.bleed
        overpotential = block.circuit.mean_over_step(block.flowing) if self._has_circuit else self._zeros
        block.mean_overpotential = overpotential
        _call_meter(self._cells, overpotential, self._zeros if bleed is None else bleed, self._work, block.power)
