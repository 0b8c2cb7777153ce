"""The time that each cell group spends in each bin of SOC."""

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.maths import index_below
from fastbms.metrics.base import Metric
from fastbms.parts import Block
from fastbms.records import OCCUPANCY_BINS, Arrays

_TALLIES = 4


@brief_kernel
def _add_occupancy(soc: Floats, group_of_cell: Integers, counts: Integers, bins: NDArray[np.uint32]) -> None:
    """`counts` is [groups, _TALLIES * bins]. Neighbouring trials often share a bin, so they use different tallies."""
    for cell in range(soc.shape[0]):
        group = counts[group_of_cell[cell]]
        for lane in range(soc.shape[1]):
            bins[lane] = lane % _TALLIES * OCCUPANCY_BINS + index_below(
                soc[cell, lane] * OCCUPANCY_BINS, OCCUPANCY_BINS - 1
            )
        for lane in range(soc.shape[1]):
            group[bins[lane]] += 1


_call_add_occupancy = fixed_types(_add_occupancy)


class Occupancy(Metric):
    def __init__(self, block: Block) -> None:
        super().__init__(block)
        groups = block.settings.cells
        self._group_of_cell = np.repeat(np.arange(len(groups), dtype=np.int64), [group.size for group in groups])
        self._counts = np.zeros((len(groups), _TALLIES * OCCUPANCY_BINS), np.int64)
        self._bins = np.zeros(block.trials, np.uint32)

    def forget_warm_up(self) -> None:
        self._counts[:] = 0

    def step(self, step: int) -> None:
        _call_add_occupancy(self.block.soc, self._group_of_cell, self._counts, self._bins)

    def totals(self) -> Arrays:
        return {"totals/occupancy": self._counts.reshape(-1, _TALLIES, OCCUPANCY_BINS).sum(axis=1)}
