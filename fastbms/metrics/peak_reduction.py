"""How far the pack lowers the highest load of a trial."""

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

    def forget_warm_up(self) -> None:
        self._without[:] = self._with_pack[:] = -np.inf

    def step(self, step: int) -> None:
        np.maximum(self._without, self.block.load_kw, out=self._without)
        np.maximum(self._with_pack, self.block.load_kw + self.block.power, out=self._with_pack)

    def per_trial(self) -> dict[str, Floats]:
        return {"peak_reduction_kw": self._without - self._with_pack}
