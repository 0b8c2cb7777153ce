"""The band of the pack's power from the grid."""

import numpy as np

from fastbms.arrays import Flags
from fastbms.battery.pack import Pack
from fastbms.metrics.base import Metric, band
from fastbms.parts import Block, Duty
from fastbms.records import Arrays


class PowerBand(Metric):
    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return duty.has_power

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._power = np.zeros((block.span, block.trials))

    def step(self, step: int) -> None:
        self._power[step % self.block.span] = self.block.power

    def totals_by_step(self, rows: int, good: Flags) -> Arrays:
        return band(self.block, "power", self._power[:rows], good)
