"""The share of the nominal capacity that is lost during the trial, as a mean over the cells."""

from typing import ClassVar

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.battery.moving_curves import ages
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.metrics.base import Metric, Score, band
from fastbms.parts import Block, Duty
from fastbms.records import Arrays


@kernel
def _mean_over_cells(values: Floats, mean: Floats) -> None:
    fill(mean, 0.0)
    for cell in range(len(values)):
        add_scaled(mean, 1.0 / len(values), values[cell])


_call_mean_over_cells = fixed_types(_mean_over_cells)


class CapacityLoss(Metric):
    scores: ClassVar = {"capacity_loss": Score("capacity lost", "%", 100, tails=True)}

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return ages(pack.settings)

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._series, self._in_warm_up = np.zeros((block.span, block.trials)), np.zeros(block.trials)

    def forget_warm_up(self) -> None:
        _call_mean_over_cells(self.block.capacity_lost, self._in_warm_up)

    def step(self, step: int) -> None:
        _call_mean_over_cells(self.block.capacity_lost, self._series[step % self.block.span])

    def per_trial(self) -> dict[str, Floats]:
        _call_mean_over_cells(self.block.capacity_lost, lost := np.empty(self.block.trials))
        return {"capacity_loss": lost - self._in_warm_up}

    def totals_by_step(self, rows: int, good: Flags) -> Arrays:
        return band(self.block, "capacity_loss", self._series[:rows], good)
