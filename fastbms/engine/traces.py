"""The full record of the first trials of a block."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.parts import Block
from fastbms.records import Arrays


def _of_duty(block: Block) -> dict[str, Floats]:
    """Where the scenario's own series do not show what a trial was asked for, and what it did."""
    settings, duty = block.settings, block.duty
    if settings.shares_reference and all(arm.forecast == "perfect" for arm in settings.arms.values()):
        return {}
    found = {"power_kw": block.power} if duty.has_power else {}
    if duty.price is not None:
        return found | {"price": block.price}
    if duty.load_kw is not None:
        found["load_kw"] = block.load_kw
    elif settings.commanded:
        found["command"] = block.command
    return found if settings.commanded else found | {"target": block.target}


class Traces:
    """Of the first `trials` trials, for one span at a time."""

    def __init__(self, block: Block, trials: int) -> None:
        self._block, self._trials = block, trials
        self._has_temperature = block.settings.has_temperature
        self._arrays: Arrays = {}
        self._of_duty = {f"trace/{name}": values[None] for name, values in _of_duty(block).items()}

    def _store(self, name: str, step: int, values: Floats) -> None:
        if name not in self._arrays:
            self._arrays[name] = np.empty((self._trials, self._block.span, len(values)))
        self._arrays[name][:, step % self._block.span] = values[:, : self._trials].T

    def before_move(self, step: int) -> None:
        self._store("trace/soc", step, self._block.soc)
        if self._has_temperature:
            self._store("trace/temperature", step, self._block.temperature)
        for name, values in self._of_duty.items():
            self._store(name, step, values)
        for name, belief in self._block.beliefs.items():
            self._store(f"trace/{name}/mean", step, belief.mean)
            self._store(f"trace/{name}/variance", step, belief.variance)

    def after_reading(self, step: int) -> None:
        self._store("trace/current", step, self._block.readings.current)
        self._store("trace/voltage", step, self._block.readings.voltage)

    def hand_over(self, rows: int) -> Arrays:
        """[trials, rows, cells] each. The next span gets new arrays."""
        arrays, self._arrays = self._arrays, {}
        return {name: values[:, :rows] for name, values in arrays.items()}
