"""Each electrode's share of an OCV curve, and the curve after a loss of lithium.

A cell is empty when its anode is, and full when its cathode is. Losing the share L of its lithium leaves each electrode
as it was, and brings those ends closer. With z the charge above empty, over the fresh capacity,

    OCV = anode(z) + cathode(z + L),   SOC = z / (1 - L).
"""

import functools
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.chemistries import EQUATIONS, built_in_curve
from fastbms.battery.curves import Curve

_SOC = np.linspace(0, 1, 513)
_PLATEAU_RISE_V = 0.25  # from 20 to 90% SOC. LFP rises by about 0.1 V there, and layered oxides by 0.5 V or more
_OXIDE_TOP_V, _GRAPHITE_KNEE = (4.0, 4.5), 0.06  # a full layered oxide against graphite; the SOC where that knee ends


class Electrodes(NamedTuple):
    """They add up to the fresh curve."""

    anode: Curve
    cathode: Curve


def has_plateau(curve: Curve) -> bool:
    return bool(curve(0.9) - curve(0.2) < _PLATEAU_RISE_V)


def _cathode_rise(curve: Curve) -> Floats:
    """The cathode's share of a measured curve, from empty. The anode has the bottom knee, and the rest.

    A flat cathode shows only in the top knee. A sloping one has all that graphite's stages do not explain.
    """
    volts, slope = curve(_SOC), curve(_SOC, 1)
    if has_plateau(curve):
        start = np.argmin(np.where((_SOC > 0.85) & (_SOC < 0.93), slope, np.inf))
    elif _OXIDE_TOP_V[0] < volts[-1] < _OXIDE_TOP_V[1]:
        volts, start = volts + EQUATIONS["nmc"].anode(_SOC), np.argmax(_SOC > _GRAPHITE_KNEE)
    else:
        start = np.argmax(slope < 1.5 * np.median(slope))
    return np.maximum.accumulate(np.where(np.arange(_SOC.size) > start, volts - volts[start], 0))


@functools.lru_cache(maxsize=64)
def electrodes(curve: Curve) -> Electrodes:
    """Exact for the built-in cells. Any other curve is shared out by its shape."""
    for name, couple in EQUATIONS.items():
        if np.allclose(curve(_SOC), built_in_curve(name)(_SOC), rtol=0, atol=1e-6):
            return Electrodes(Curve.through(-couple.anode(_SOC)), Curve.through(couple.cathode(_SOC)))
    cathode = _cathode_rise(curve)
    return Electrodes(Curve.through(curve(_SOC) - cathode), Curve.through(cathode))


@functools.lru_cache(maxsize=64)
def aged_curve(curve: Curve, lithium_loss: float) -> Curve:
    """Over the SOC of the capacity that is left."""
    if not lithium_loss:
        return curve
    (anode, cathode), charge = electrodes(curve), (1 - lithium_loss) * _SOC
    return Curve.through(anode(charge) + cathode(charge + lithium_loss))
