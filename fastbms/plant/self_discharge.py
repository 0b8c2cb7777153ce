"""Charge that leaks away inside a cell, where no sensor sees it."""

from fastbms.battery.sensor_errors import leak_per_hour
from fastbms.parts import Block, Part


class SelfDischarge(Part):
    name = "self-discharge"
    switched_on_by = ("self_discharge_per_month",)

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._per_step = block.settings.step_hours * leak_per_hour(block.pack)[:, None]

    def step(self, step: int) -> None:
        self.block.soc -= self._per_step
