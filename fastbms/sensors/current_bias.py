"""The bias of each string's current sensor. It takes the noise of the string's first cell."""

from typing import ClassVar

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack, per_string
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.noise import DRIFT_STREAM, EVER, START_STREAM, Draw, Source
from fastbms.parts import Block, Part
from fastbms.sensors.gauss_markov import wander


@kernel
def _drift(first: Integers, centre: Floats, kept: Floats, deviation: Floats, normals: Floats, bias: Floats) -> None:
    for s in range(len(bias)):
        wander(centre[s], kept[s], deviation[s], normals[1, first[s]], bias[s])


_call_drift = fixed_types(_drift)


class CurrentBias(Part):
    name = "current sensor"
    switched_on_by = ("current_bias_a", "current_bias_spread_a")
    drawn_by: ClassVar = {"current_bias_spread_a": (Draw(START_STREAM, 0, range(2, 3)),)}
    per_string = True

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        drift, found = (Draw(DRIFT_STREAM, 1, range(1, EVER)),), super().sources(pack)
        groups = [group for group in pack.settings.cells if group.current_bias_spread_a]
        return [
            each._replace(draws=each.draws + drift) if group.current_bias_hours else each
            for each, group in zip(found, groups, strict=True)
        ]

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        settings, first = block.settings, block.pack.first_cell
        centre = per_string(settings, lambda group: group.current_bias_a)
        deviation = per_string(settings, lambda group: group.current_bias_spread_a)
        kept = np.exp(-settings.step_hours / per_string(settings, lambda group: group.current_bias_hours or np.inf))
        self._bias = block.noise.normals(START_STREAM, 2)[0, first[:-1]] * deviation[:, None] + centre[:, None]
        block.bias = self._bias
        self._law = (first, centre, kept, deviation) if (kept < 1).any() else None

    def draws(self) -> dict[str, Floats]:
        return {"current_bias_a": self._bias}

    def step(self, step: int) -> None:
        """Moves it on for the next step."""
        if self._law:
            _call_drift(*self._law, self.block.noise.normals(DRIFT_STREAM, step + 1), self._bias)
