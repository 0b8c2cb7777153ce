"""The overpotential of an equivalent circuit: series resistance, one RC pair and hysteresis."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack, per_cell
from fastbms.compiled.jit import kernel
from fastbms.compiled.maths import exp


class _Parts(NamedTuple):
    resistance: Floats  # [cells] each
    rc_resistance: Floats
    rc_decay: Floats  # exp(-step / time constant)
    hysteresis: Floats
    hysteresis_rate: Floats


@kernel
def _advance(parts: _Parts, current: Floats, gain: Floats, resistance_factor: Floats, state: Floats) -> None:
    """The exact response to a current held for one step. `state` is [RC voltage, hysteresis, sum; cells; trials]."""
    for cell in range(current.shape[0]):
        series, parallel, decay = parts.resistance[cell], parts.rc_resistance[cell], parts.rc_decay[cell]
        height, rate = parts.hysteresis[cell], parts.hysteresis_rate[cell]
        rc, hysteresis, total = state[0, cell], state[1, cell], state[2, cell]
        for lane in range(current.shape[1]):
            amperes = current[cell, lane]
            scaled = amperes * resistance_factor[cell, lane]
            rc[lane] = decay * rc[lane] + (1.0 - decay) * parallel * scaled
            target = height if amperes > 0.0 else -height
            hysteresis[lane] = target + (hysteresis[lane] - target) * exp(-rate * abs(gain[cell, lane] * amperes))
            total[lane] = series * scaled + rc[lane] + hysteresis[lane]


def has_circuit(pack: Pack) -> bool:
    return any(group.resistance_ohm or group.rc_resistance_ohm or group.hysteresis_v for group in pack.settings.cells)


class Circuit:
    """Starts at rest. Without `gain` and `resistance_factor` [cells, trials] it is the nominal circuit."""

    def __init__(
        self, pack: Pack, trials: int, gain: Floats | None = None, resistance_factor: Floats | None = None
    ) -> None:
        settings = pack.settings
        self._parts = _Parts(
            per_cell(settings, lambda group: group.resistance_ohm),
            per_cell(settings, lambda group: group.rc_resistance_ohm),
            np.exp(-3600 * settings.step_hours / per_cell(settings, lambda group: group.rc_time_constant_s)),
            per_cell(settings, lambda group: group.hysteresis_v),
            per_cell(settings, lambda group: group.hysteresis_rate),
        )
        self._gain = np.repeat(pack.cells.gain[:, None], trials, axis=1) if gain is None else gain
        self._resistance_factor = np.ones((pack.size, trials)) if resistance_factor is None else resistance_factor
        self._state = np.zeros((3, pack.size, trials))

    def advance(self, current: Floats) -> Floats:
        """The voltage above the OCV at the end of the step, with the current still flowing."""
        _advance(self._parts, current, self._gain, self._resistance_factor, self._state)
        return self._state[2]
