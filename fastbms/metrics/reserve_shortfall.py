"""The share of time in which the true SOC could not have held the full reserve, either way, for `reserve_minutes`."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.cold import soc_at
from fastbms.battery.pack import Pack
from fastbms.battery.thermal import temperature_limits
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.compiled.maths import larger, smaller
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block, Duty
from fastbms.settings import Frequency

_ENERGY, _LOW, _HIGH, _COLDEST, _COLDEST_CHARGING, _HOTTEST = range(6)


class _Cells(NamedTuple):
    first: Integers
    keys: Floats  # [6, cells]
    soc: Floats  # [cells, trials]
    capacity_factor: Floats
    temperature: Floats
    stretch: Floats


@kernel
def _count_short(cells: _Cells, needed: float, work: Floats, count: Floats) -> None:
    """A string gives and takes what its tightest cell allows, and nothing past a limit on its temperature."""
    first, keys = cells.first, cells.keys
    held, room, down, up = work[0], work[1], work[2], work[3]
    fill(held, 0.0)
    fill(room, 0.0)
    for s in range(first.size - 1):
        fill(down, math.inf)
        fill(up, math.inf)
        for cell in range(first[s], first[s + 1]):
            low, high, hottest = keys[_LOW, cell], keys[_HIGH, cell], keys[_HOTTEST, cell]
            coldest, coldest_charging = keys[_COLDEST, cell], keys[_COLDEST_CHARGING, cell]
            for lane in range(count.size):
                soc, size, celsius = (
                    cells.soc[cell, lane],
                    cells.capacity_factor[cell, lane],
                    cells.temperature[cell, lane],
                )
                reach, stopped = (
                    larger(low, soc_at(0.0, cells.stretch[cell, lane])),
                    (celsius < coldest) | (celsius >= hottest),
                )
                down[lane] = smaller(down[lane], 0.0 if stopped else (soc - reach) * size)
                up[lane] = smaller(up[lane], 0.0 if stopped | (celsius < coldest_charging) else (high - soc) * size)
        add_scaled(held, (first[s + 1] - first[s]) * keys[_ENERGY, first[s]], down)
        add_scaled(room, (first[s + 1] - first[s]) * keys[_ENERGY, first[s]], up)
    for lane in range(count.size):
        count[lane] += 1.0 if smaller(held[lane], room[lane]) < needed else 0.0


_call_count_short = fixed_types(_count_short)


class ReserveShortfall(Metric):
    scores: ClassVar = {"reserve_shortfall": Score("reserve shortfall", "% of time", 100, tails=True)}

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return isinstance(pack.settings.reference, Frequency)

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pack, reference = block.pack, block.settings.reference
        assert isinstance(reference, Frequency)
        keys = np.array([pack.cells.energy, pack.soc_min, pack.soc_max, *temperature_limits(pack)])
        cells = _Cells(pack.first_cell, keys, block.soc, block.capacity_factor, block.temperature, block.cold.stretch)
        self._count = self.new_sum()
        self._arguments = (cells, reference.reserve_kwh, np.zeros((4, block.trials)), self._count)

    def step(self, step: int) -> None:
        _call_count_short(*self._arguments)

    def per_trial(self) -> dict[str, Floats]:
        return {"reserve_shortfall": self._count / self.steps}
