"""Derating by the temperature that the sensors read."""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.battery.terminals import Offer
from fastbms.battery.thermal import Lumps, lumps_of, temperature_limits, warmed
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.maths import larger, smaller

_LEAST_SHARE = 0.1  # of the way to the limit that one step may go; short steps would otherwise switch on and off


class _Limits(NamedTuple):
    """One value per cell, but for the first."""

    first: Integers
    coldest: Floats
    coldest_charging: Floats
    hottest: Floats
    ohms: Floats
    hysteresis: Floats


@kernel
def _derate(limits: _Limits, lumps: Lumps, read_c: Floats, rise: Floats, factor: Floats, offer: Offer) -> None:
    """The cell's modelled `rise` tells the ambient. The losses may be those that end the step at the limit."""
    for s in range(len(offer.low)):
        low, high = offer.low[s], offer.high[s]
        for cell in range(limits.first[s], limits.first[s + 1]):
            resistance, share = lumps.resistance[cell], max(1.0 - lumps.kept[cell], _LEAST_SHARE)
            hysteresis, heats = (
                limits.hysteresis[cell],
                resistance * (limits.ohms[cell] + limits.hysteresis[cell]) > 0.0,
            )
            for lane in range(low.size):
                room = limits.hottest[cell] - read_c[cell, lane]
                most = math.inf if room > 0.0 else 0.0
                if heats:
                    watts, ohms = (rise[cell, lane] + room / share) / resistance, limits.ohms[cell] * factor[cell, lane]
                    most = (
                        2.0 * watts / (hysteresis + math.sqrt(hysteresis**2 + 4.0 * ohms * watts))
                        if watts > 0.0
                        else 0.0
                    )
                most = 0.0 if read_c[cell, lane] < limits.coldest[cell] else most
                low[lane] = larger(low[lane], -most)
                high[lane] = smaller(high[lane], 0.0 if read_c[cell, lane] < limits.coldest_charging[cell] else most)


@kernel
def _follow_losses(lumps: Lumps, current: Floats, overpotential: Floats, rise: Floats) -> None:
    for cell in range(len(rise)):
        for lane in range(rise.shape[1]):
            losses = current[cell, lane] * overpotential[cell, lane]
            rise[cell, lane] = warmed(rise[cell, lane], losses, lumps.resistance[cell], lumps.kept[cell])


_call_derate, _call_follow_losses = fixed_types(_derate), fixed_types(_follow_losses)


class ThermalLimits:
    def __init__(self, pack: Pack, trials: int) -> None:
        ohms = pack.values("resistance_ohm") + pack.values("rc_resistance_ohm")
        self._limits = _Limits(pack.first_cell, *temperature_limits(pack), ohms, pack.values("hysteresis_v"))
        self._lumps, self._rise = lumps_of(pack), np.zeros((pack.size, trials))

    def observe(self, current: Floats, overpotential: Floats) -> None:
        _call_follow_losses(self._lumps, current, overpotential, self._rise)

    def derate(self, read_c: Floats, resistance_factor: Floats, offer: Offer) -> None:
        _call_derate(self._limits, self._lumps, read_c, self._rise, resistance_factor, offer)
