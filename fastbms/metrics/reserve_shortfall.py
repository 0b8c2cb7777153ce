"""The share of time in which the true SOC could not have held the full reserve, either way, for `reserve_minutes`."""

import math
from typing import ClassVar

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.compiled.maths import smaller
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block, Duty
from fastbms.settings import Frequency


@kernel
def _count_short(
    first: Integers, cells: Floats, needed: float, soc: Floats, capacity_factor: Floats, work: Floats, count: Floats
) -> None:
    """A string gives and takes what its tightest cell allows. `cells` holds the energy and the two SOC limits."""
    held, room, down, up = work[0], work[1], work[2], work[3]
    fill(held, 0.0)
    fill(room, 0.0)
    for s in range(first.size - 1):
        fill(down, math.inf)
        fill(up, math.inf)
        for cell in range(first[s], first[s + 1]):
            low, high = cells[1, cell], cells[2, cell]
            for lane in range(count.size):
                down[lane] = smaller(down[lane], (soc[cell, lane] - low) * capacity_factor[cell, lane])
                up[lane] = smaller(up[lane], (high - soc[cell, lane]) * capacity_factor[cell, lane])
        add_scaled(held, (first[s + 1] - first[s]) * cells[0, first[s]], down)
        add_scaled(room, (first[s + 1] - first[s]) * cells[0, first[s]], up)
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
        cells, needed = np.array([pack.cells.energy, pack.soc_min, pack.soc_max]), reference.reserve_kwh
        self._count, work = self.new_sum(), np.zeros((4, block.trials))
        self._arguments = (pack.first_cell, cells, needed, block.soc, block.capacity_factor, work, self._count)

    def step(self, step: int) -> None:
        _call_count_short(*self._arguments)

    def per_trial(self) -> dict[str, Floats]:
        return {"reserve_shortfall": self._count / self.steps}
