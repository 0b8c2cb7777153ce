"""How far the pack lowers the highest load of a billing period, as a mean over a trial's periods."""

from typing import ClassVar

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block, Duty


class PeakReduction(Metric):
    scores: ClassVar = {"peak_reduction_kw": Score("peak reduction", "kW", better="higher", tails=True)}

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return duty.load_kw is not None

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._without, self._with_pack = np.zeros((2, block.trials))
        self._period, self._first = block.settings.billing_steps, block.settings.warm_up_steps
        self._earlier, self._periods = np.zeros(block.trials), 0  # the periods that have ended

    def forget_warm_up(self) -> None:
        self._without[:] = self._with_pack[:] = -np.inf

    def step(self, step: int) -> None:
        if step == self._first + (self._periods + 1) * self._period:
            self._earlier += self._without - self._with_pack
            self._periods += 1
            self.forget_warm_up()
        np.maximum(self._without, self.block.load_kw, out=self._without)
        np.maximum(self._with_pack, self.block.load_kw + self.block.power, out=self._with_pack)

    def per_trial(self) -> dict[str, Floats]:
        """A last period that is cut short counts by its length."""
        share, last = self._period / self.steps, self._without - self._with_pack
        return {
            "peak_reduction_kw": share * self._earlier + (1 - self._periods * share) * last if self._periods else last
        }
