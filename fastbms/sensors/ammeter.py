"""What each string's current sensor adds to its bias: a gain error, noise, a dead band and rounding, in that order.

They act on the reading that the policy gets. Each takes the noise of the string's first cell.
"""

from typing import ClassVar

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import per_string
from fastbms.battery.strings import string_current, to_cells
from fastbms.noise import EVER, Draw
from fastbms.parts import Block, Part
from fastbms.sensors.rounding import round_to_steps


class _OfStrings(Part):
    name = "current sensor"
    per_string = True

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._first, self._amperes = block.pack.first_cell[:-1], np.zeros_like(block.aimed)

    def _sizes(self, key: str) -> Floats:
        return per_string(self.block.settings, lambda group: getattr(group, key))[:, None]

    def _distort(self, amperes: Floats, step: int) -> None:
        """Change the readings [strings, trials] in place."""

    def step(self, step: int) -> None:
        block = self.block
        string_current(block.pack.first_cell, block.readings.current, self._amperes)
        self._distort(self._amperes, step)
        to_cells(block.pack, self._amperes, block.request.bleed, block.readings.current)


class CurrentGain(_OfStrings):
    switched_on_by = ("current_gain_spread",)
    stream = 6
    drawn_by: ClassVar = {"current_gain_spread": (Draw(stream),)}

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._error = self._sizes("current_gain_spread") * block.noise.normals(self.stream, 0)[0, self._first]
        self._true = np.zeros_like(self._amperes)

    def draws(self) -> dict[str, Floats]:
        return {"current_gain_error": self._error}

    def _distort(self, amperes: Floats, step: int) -> None:
        string_current(self.block.pack.first_cell, self.block.flowing, self._true)
        amperes += self._error * self._true


class CurrentNoise(_OfStrings):
    switched_on_by = ("current_noise_a",)
    stream = 7
    drawn_by: ClassVar = {"current_noise_a": (Draw(stream, 0, range(1, EVER)),)}

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._deviation = self._sizes("current_noise_a")

    def _distort(self, amperes: Floats, step: int) -> None:
        amperes += self._deviation * self.block.noise.normals(self.stream, step + 1)[0, self._first]


class CurrentRounding(_OfStrings):
    switched_on_by = ("current_step_a", "current_deadband_a")

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._step, self._band = self._sizes("current_step_a"), self._sizes("current_deadband_a")

    def _distort(self, amperes: Floats, step: int) -> None:
        amperes[np.abs(amperes) <= self._band] = 0.0
        round_to_steps(self._step[:, 0], amperes)
