"""The energy that a command asked for and did not get."""

from typing import ClassVar

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block, Duty


class Unserved(Metric):
    scores: ClassVar = {"unserved_kwh": Score("unserved", "kWh", tails=True)}

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return pack.settings.commanded

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._energy = self.new_sum()

    def step(self, step: int) -> None:
        self._energy += self.block.unserved

    def per_trial(self) -> dict[str, Floats]:
        return {"unserved_kwh": self._energy}
