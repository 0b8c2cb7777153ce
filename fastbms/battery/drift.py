"""The plant's errors that last: in each cell's voltage, and in each string's current sensor."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack, per_cell
from fastbms.battery.plant import Plant
from fastbms.compiled.jit import kernel


@kernel
def _wander(centre: Floats, kept: Floats, deviation: Floats, normals: Floats, values: Floats) -> None:
    """One step of a first-order Gauss-Markov process with this stationary mean and standard deviation."""
    for cell in range(len(values)):
        fresh = deviation[cell] * np.sqrt(1.0 - kept[cell] ** 2)
        for lane in range(values.shape[1]):
            values[cell, lane] = (
                centre[cell] + kept[cell] * (values[cell, lane] - centre[cell]) + fresh * normals[cell, lane]
            )


def has_drift(pack: Pack) -> bool:
    return any(
        each.voltage_error_v or each.voltage_offset_spread_v or each.current_bias_hours for each in pack.settings.cells
    )


class Drift:
    """Stationary from the start. `normals` [2, cells, trials] sets the first voltage error and the offset."""

    def __init__(self, pack: Pack, plant: Plant, normals: Floats) -> None:
        settings, hours, self._plant = pack.settings, pack.settings.step_hours, plant
        deviation = per_cell(settings, lambda group: group.voltage_error_v)
        self._error_law = (
            np.zeros(pack.size),
            np.exp(-hours / per_cell(settings, lambda group: group.voltage_error_hours)),
            deviation,
        )
        self._bias_law = (
            per_cell(settings, lambda group: group.current_bias_a),
            np.exp(-hours / per_cell(settings, lambda group: group.current_bias_hours or np.inf)),
            per_cell(settings, lambda group: group.current_bias_spread_a),
        )
        self._error = deviation[:, None] * normals[0]
        self._offset = per_cell(settings, lambda group: group.voltage_offset_spread_v)[:, None] * normals[1]

    def advance(self, normals: Floats) -> None:
        """After the plant has moved: add the errors to its reading, and move the bias on for the next step."""
        _wander(*self._error_law, normals[0], self._error)
        self._plant.voltage += self._error
        self._plant.voltage += self._offset
        if self._plant.bias is not None:
            _wander(*self._bias_law, normals[1], self._plant.bias)
