"""Each electrode's share of an OCV curve, and the curve after a loss of lithium.

A cell is empty when its anode is, and full when its cathode is. Losing the share L of its lithium leaves each electrode
as it was, and brings those ends closer. With z the charge above empty, over the fresh capacity,

    OCV = anode(z) + cathode(z + L),   SOC = z / (1 - L).
"""

import functools
from typing import NamedTuple

import numpy as np

from fastbms.battery.chemistries import EQUATIONS, built_in_curve
from fastbms.battery.curves import Curve

_SOC = np.linspace(0, 1, 513)
_PLATEAU_RISE_V = 0.25  # from 20 to 90% SOC. LFP rises by about 0.1 V there, and layered oxides by 0.5 V or more


class Electrodes(NamedTuple):
    """They add up to the fresh curve, and both rise."""

    anode: Curve
    cathode: Curve


def has_plateau(curve: Curve) -> bool:
    return bool(curve(0.9) - curve(0.2) < _PLATEAU_RISE_V)


def _hand_over(curve: Curve) -> float:
    """Below this SOC the curve's shape is taken for the anode's, and above it for the cathode's.

    A flat cathode shows only in the top knee. A sloping one rules all but the bottom knee.
    """
    slope = curve(_SOC, 1)
    if has_plateau(curve):
        return float(_SOC[np.argmin(np.where((_SOC > 0.85) & (_SOC < 0.93), slope, np.inf))])
    return float(_SOC[np.argmax(slope < 1.5 * np.median(slope))])


@functools.lru_cache(maxsize=64)
def electrodes(curve: Curve) -> Electrodes:
    """Exact for the built-in cells. Any other curve is cut in two."""
    for name, couple in EQUATIONS.items():
        if np.allclose(curve(_SOC), built_in_curve(name)(_SOC), rtol=0, atol=1e-6):
            return Electrodes(Curve.through(-couple.anode(_SOC)), Curve.through(couple.cathode(_SOC)))
    cut = _hand_over(curve)
    return Electrodes(
        Curve.through(curve(np.minimum(_SOC, cut))), Curve.through(curve(np.maximum(_SOC, cut)) - curve(cut))
    )


@functools.lru_cache(maxsize=64)
def aged_curve(curve: Curve, lithium_loss: float) -> Curve:
    """Over the SOC of the capacity that is left."""
    if not lithium_loss:
        return curve
    (anode, cathode), charge = electrodes(curve), (1 - lithium_loss) * _SOC
    return Curve.through(anode(charge) + cathode(charge + lithium_loss))
