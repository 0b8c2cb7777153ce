"""The overpotential of an equivalent circuit: series resistance, one RC pair and hysteresis.

Hysteresis follows one of two laws. Plett's one state relaxes with all the charge that moves, so short reversals draw
it to the middle. The stop operator (Krasnosel'skii and Pokrovskii) follows the net charge, and so keeps its branch.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack, per_cell
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.maths import clip, exp
from fastbms.compiled.vector import aligned

CIRCUIT_KEYS = ("resistance_ohm", "rc_resistance_ohm", "hysteresis_v")


class Elements(NamedTuple):
    """One value per cell."""

    resistance: Floats
    rc_resistance: Floats
    rc_decay: Floats  # exp(-step / time constant)
    rc_mean_decay: Floats  # the mean of that decay over the step
    hysteresis: Floats
    hysteresis_rate: Floats
    hysteresis_slope: Floats  # of the stop operator, in V per unit of SOC; 0 under Plett's law


class CircuitState(NamedTuple):
    """[cells, trials] each."""

    rc: Floats
    hysteresis: Floats
    gain: Floats
    resistance_factor: Floats


@kernel
def advance(elements: Elements, state: CircuitState, current: Floats, overpotential: Floats) -> None:
    """The exact response to a current held for one step."""
    for cell in range(current.shape[0]):
        series, parallel, decay = elements.resistance[cell], elements.rc_resistance[cell], elements.rc_decay[cell]
        height, rate = elements.hysteresis[cell], elements.hysteresis_rate[cell]
        rc, hysteresis, gain, factor = (
            state.rc[cell],
            state.hysteresis[cell],
            state.gain[cell],
            state.resistance_factor[cell],
        )
        amperes, after = current[cell], overpotential[cell]
        slope = elements.hysteresis_slope[cell]
        for lane in range(rc.size if slope else 0):
            hysteresis[lane] = clip(hysteresis[lane] + slope * gain[lane] * amperes[lane], -height, height)
        for lane in range(rc.size if height and not slope else 0):
            target = height if amperes[lane] > 0.0 else -height
            hysteresis[lane] = target + (hysteresis[lane] - target) * exp(-rate * abs(gain[lane] * amperes[lane]))
        for lane in range(rc.size):
            scaled = amperes[lane] * factor[lane]
            rc[lane] = decay * rc[lane] + (1.0 - decay) * parallel * scaled
            after[lane] = series * scaled + rc[lane] + hysteresis[lane]


@kernel
def _mean_over_step(elements: Elements, state: CircuitState, current: Floats, mean: Floats) -> None:
    """A decay by exp(-a) has the mean (1 - exp(-a)) / a. The stop operator is a ramp, and then level."""
    for cell in range(current.shape[0]):
        left, height = elements.rc_mean_decay[cell], elements.hysteresis[cell]
        ohms = elements.resistance[cell] + (1.0 - left) * elements.rc_resistance[cell]
        slope = elements.hysteresis_slope[cell]
        for lane in range(current.shape[1] if slope else 0):
            amperes, start = current[cell, lane], state.hysteresis[cell, lane]
            ramp = slope * state.gain[cell, lane] * amperes
            end = clip(start + ramp, -height, height)
            hysteresis = end - 0.5 * (end - start) ** 2 / ramp if ramp else end
            mean[cell, lane] = (
                ohms * state.resistance_factor[cell, lane] * amperes + left * state.rc[cell, lane] + hysteresis
            )
        for lane in range(0 if slope else current.shape[1]):
            amperes = current[cell, lane]
            target, turn = (
                height if amperes > 0.0 else -height,
                elements.hysteresis_rate[cell] * abs(state.gain[cell, lane] * amperes),
            )
            kept = (1.0 - exp(-turn)) / turn if turn > 1e-6 else 1.0
            hysteresis = target + (state.hysteresis[cell, lane] - target) * kept
            mean[cell, lane] = (
                ohms * state.resistance_factor[cell, lane] * amperes + left * state.rc[cell, lane] + hysteresis
            )


_call_advance, _call_mean_over_step = fixed_types(advance), fixed_types(_mean_over_step)


def has_circuit(pack: Pack) -> bool:
    return any(getattr(group, key) for group in pack.settings.cells for key in CIRCUIT_KEYS)


def circuit_elements(pack: Pack) -> Elements:
    lengths = 3600 * pack.settings.step_hours / pack.values("rc_time_constant_s")
    return Elements(
        pack.values("resistance_ohm"),
        pack.values("rc_resistance_ohm"),
        np.exp(-lengths),
        -np.expm1(-lengths) / lengths,
        pack.values("hysteresis_v"),
        pack.values("hysteresis_rate"),
        per_cell(pack.settings, lambda group: 2 * group.hysteresis_v / (group.hysteresis_span or np.inf)),
    )


class Circuit:
    """Starts at rest. Without `gain` and `resistance_factor` [cells, trials] it is the nominal circuit."""

    def __init__(
        self, pack: Pack, trials: int, gain: Floats | None = None, resistance_factor: Floats | None = None
    ) -> None:
        self.elements = circuit_elements(pack)
        self.rc, self.hysteresis, self._mean = aligned(3, pack.size, trials)
        self.state = CircuitState(
            self.rc,
            self.hysteresis,
            aligned(pack.size, trials, value=pack.cells.gain[:, None]) if gain is None else gain,
            aligned(pack.size, trials, value=1.0) if resistance_factor is None else resistance_factor,
        )

    def advance(self, current: Floats, overpotential: Floats) -> None:
        """Fill `overpotential` with that at the end of the step, with the current still flowing."""
        _call_advance(self.elements, self.state, current, overpotential)

    def mean_over_step(self, current: Floats) -> Floats:
        """The mean overpotential while this current flows for the next step. The next call reuses the array."""
        _call_mean_over_step(self.elements, self.state, current, self._mean)
        return self._mean
