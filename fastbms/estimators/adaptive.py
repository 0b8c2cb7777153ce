"""`augmented` with more states, so that it learns the cell as well as its SOC.

Its first state is z, the place on the fresh curve. It adds the lithium lost s, the heights m1 and m2 of a fast and a
slow hysteresis, the error r of the resistance, and an error c of the curve that changes as the cell moves:

    z+ = z + gain ((1 + k) I - b),   SOC = z / (1 - s),
    y = anode(z) + cathode(z + s) + e + o + c + m1 h1 + m2 h2 + r I + noise.

Each feature of the curve then stays put in z or in z + s, whatever the cell has lost. The priors say how far a cell of
this voltage and capacity may be from its model, so they hold for any size and in any unit.
"""

import functools

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curve_set import curve_set
from fastbms.battery.curves import Curve
from fastbms.battery.electrodes import electrodes
from fastbms.battery.energy import mean_ocv
from fastbms.battery.pack import Pack
from fastbms.compiled.vector import aligned, padded
from fastbms.estimators import covariance as states
from fastbms.estimators.base import Ageing, EstimatorKind
from fastbms.estimators.error_states import ErrorStates
from fastbms.estimators.learning import (
    CAPACITY,
    HYSTERESIS,
    HYSTERESIS_RATES,
    INVERSE_POINTS,
    LEARNT,
    LOSS,
    OHMS,
    Learning,
)

# Prior sigmas.
_GAIN, _LITHIUM_LOSS = 0.1, 0.07
_HYSTERESIS, _CURVE_ERROR, _DROP_AT_1C = 0.006, 0.0007, 0.043  # of the mean voltage: on LFP, 20, 2.3 and 140 mV
_OWN_RESISTANCE = 0.5  # of the model's
_BOLD_GUESS = 0.015  # a first SOC that claims a smaller sigma is doubted before the cell's age is


def _volts(pack: Pack) -> Floats:
    return np.repeat(list(map(mean_ocv, pack.curve_of_group)), [group.size for group in pack.settings.cells])


def _curve_error(pack: Pack) -> Floats:
    return _CURVE_ERROR * _volts(pack)


def _priors(pack: Pack) -> Floats:
    """Variances [cells, states]."""
    volts = _volts(pack)
    ohms = pack.values("resistance_ohm") + pack.values("rc_resistance_ohm")
    sigmas = np.zeros((states.ADAPTIVE_STATES, pack.size))
    sigmas[states.GAIN] = np.hypot(_GAIN, pack.values("capacity_spread"))
    sigmas[states.LITHIUM] = _LITHIUM_LOSS
    sigmas[states.FAST_HYSTERESIS] = sigmas[states.SLOW_HYSTERESIS] = _HYSTERESIS * volts
    sigmas[states.RESISTANCE] = np.hypot(_DROP_AT_1C * volts / pack.values("capacity_ah"), _OWN_RESISTANCE * ohms)
    sigmas[states.CURVE_ERROR] = _curve_error(pack)
    return np.ascontiguousarray(sigmas.T**2)


@functools.lru_cache(maxsize=64)
def _inverse(cathode: Curve) -> tuple[Floats, Floats]:
    places = np.linspace(0, 1, 4 * INVERSE_POINTS + 1)
    volts = np.maximum.accumulate(cathode(places)) + 1e-9 * places
    return volts[[0, -1]], np.interp(np.linspace(volts[0], volts[-1], INVERSE_POINTS + 1), volts, places)


class Adaptive(ErrorStates):
    def __init__(self, pack: Pack, trials: int) -> None:
        anodes, cathodes = zip(*map(electrodes, pack.curve_of_group), strict=True)
        sizes = [group.size for group in pack.settings.cells]
        bold = pack.initial_variance[:, None] < _BOLD_GUESS**2
        self._learning = Learning(
            anodes=curve_set(anodes, sizes),
            cathodes=curve_set(cathodes, sizes),
            anode_top=np.repeat([each(1.0) for each in anodes], sizes),
            cathode_range=np.repeat([_inverse(each)[0] for each in cathodes], sizes, axis=0),
            cathode_inverse=np.array([_inverse(each)[1] for each in dict.fromkeys(cathodes)]),
            prior=_priors(pack),
            lags=aligned(pack.size, len(HYSTERESIS_RATES), padded(trials)),
            evidence=aligned(pack.size, padded(trials)),
            tried_old=aligned(pack.size, padded(trials), value=np.where(bold, 1.0, 0.0)),
            restarts=np.zeros(trials, np.int64),
            readable_variance=aligned(pack.size, trials),
            learnt=aligned(len(LEARNT), 2, pack.size, trials),
        )
        super().__init__(pack, trials, self._learning)
        self.events["adaptive_restarts"] = self._learning.restarts
        # The first guess is of the SOC, and z = SOC (1 - s).
        soc, lithium = pack.initial_soc[:, None], self._learning.prior[:, states.LITHIUM, None]
        self.covariances[:, states.PLACE, states.PLACE] += soc**2 * lithium
        self.covariances[:, states.PLACE, states.LITHIUM] = -soc * lithium
        self.learnt, prior = self._learning.learnt, self._learning.prior.T[:, :, None]
        self.learnt[CAPACITY, 0] = 1
        self.learnt[: LOSS + 1, 1] = [
            prior[states.GAIN] + lithium,
            prior[states.FAST_HYSTERESIS] + prior[states.SLOW_HYSTERESIS],
            prior[states.RESISTANCE],
            lithium,
        ]
        self.ageing = Ageing(self.learnt[LOSS, 0], self._learning.readable_variance)
        self.ageing.readable_variance[:] = self.variance

    def describe(self, learnt: Floats) -> dict[str, Floats]:
        (capacity, hysteresis, resistance, loss, _), sigmas = learnt[:, 0], np.sqrt(learnt[:, 1].clip(0))
        pack = self.pack
        amp_hours = (pack.values("efficiency") * pack.cells.step_hours[0] / pack.cells.gain)[:, None]
        # Until the top knee is seen, s drifts to its floor. No cell gains lithium, so a doubtful gain does not count.
        doubtful = np.maximum(np.minimum(loss, 0), -2 * sigmas[LOSS])
        return {
            "capacity_ah": amp_hours * capacity * (1 - loss + doubtful) / (1 - loss),
            "capacity_std_ah": amp_hours * sigmas[CAPACITY],
            "lithium_loss": loss.copy(),
            "lithium_loss_std": sigmas[LOSS],
            "hysteresis_v": pack.values("hysteresis_v")[:, None] + hysteresis,
            "hysteresis_std_v": sigmas[HYSTERESIS],
            "resistance_ohm": (pack.values("resistance_ohm") + pack.values("rc_resistance_ohm"))[:, None] + resistance,
            "resistance_std_ohm": sigmas[OHMS],
        }


KIND = EstimatorKind(
    Adaptive,
    frozenset({"current_bias", "voltage_error", "capacity", "resistance"}),
    lambda settings: 130,
    curve_error=_curve_error,
)
