"""The highest temperature of any cell."""

from typing import ClassVar

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.compiled.vector import aligned
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block, Duty


class MaxTemperature(Metric):
    scores: ClassVar = {"max_temperature_c": Score("highest temperature", "C", tails=True)}

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return pack.settings.has_temperature

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._highest = aligned(*block.temperature.shape, value=block.temperature)

    def forget_warm_up(self) -> None:
        self._highest[:] = self.block.temperature

    def step(self, step: int) -> None:
        np.maximum(self._highest, self.block.temperature, out=self._highest)

    def per_trial(self) -> dict[str, Floats]:
        return {"max_temperature_c": np.maximum(self._highest, self.block.temperature).max(axis=0)}
