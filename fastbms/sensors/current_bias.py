"""The bias of each string's current sensor. It takes the noise of the string's first cell."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import per_string
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.noise import DRIFT_STREAM, START_STREAM
from fastbms.parts import Block, Part
from fastbms.sensors.gauss_markov import wander


@kernel
def _drift(first: Integers, centre: Floats, kept: Floats, deviation: Floats, normals: Floats, bias: Floats) -> None:
    for s in range(len(bias)):
        wander(centre[s], kept[s], deviation[s], normals[1, first[s]], bias[s])


_call_drift = fixed_types(_drift)


class CurrentBias(Part):
    name = "sensors"
    switched_on_by = ("current_bias_a", "current_bias_spread_a")

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        settings, first = block.settings, block.pack.first_cell
        centre = per_string(settings, lambda group: group.current_bias_a)
        deviation = per_string(settings, lambda group: group.current_bias_spread_a)
        kept = np.exp(-settings.step_hours / per_string(settings, lambda group: group.current_bias_hours or np.inf))
        self._bias = block.noise.normals(START_STREAM, 2)[0, first[:-1]] * deviation[:, None] + centre[:, None]
        block.bias = self._bias
        self._law = (first, centre, kept, deviation) if (kept < 1).any() else None

    def step(self, step: int) -> None:
        """Moves it on for the next step."""
        if self._law:
            _call_drift(*self._law, self.block.noise.normals(DRIFT_STREAM, step + 1), self._bias)
