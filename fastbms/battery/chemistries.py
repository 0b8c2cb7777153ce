"""The built-in OCV curves. docs/tables.md credits their sources."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve

# Volts above the empty cell, by rising power from x^1, as Ramadan et al. use them.
_POLYNOMIALS = {
    "li-ion": (8.674, -50.16, 146.6, -215.7, 155.4, -43.1),  # Wang et al. 2021
    "lto": (2.1737, -13.65, 31.77, 39.06, -329.2, 632.1, -526.2, 164.8),  # Stroe et al. 2018
    "li-s": (0.48, -8.36, 72.94, -364.76, 1107.76, -2066.02, 2291.23, -1372.71, 339.78),  # Propp et al. 2017
}


def _steps(lithium: Floats, *terms: tuple[float, float, float]) -> Floats:
    return np.sum([height * np.tanh(rate * (lithium - centre)) for height, rate, centre in terms], axis=0)


def _graphite(lithium: Floats) -> Floats:
    """Chen et al. 2020."""
    stages = _steps(lithium, (0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103))
    return 0.2482 + 1.9793 * np.exp(-39.3631 * lithium) - stages


def _nmc(lithium: Floats) -> Floats:
    """Chen et al. 2020."""
    steps = _steps(lithium, (-0.0428, 18.5138, 0.5542), (-17.7326, 15.7890, 0.3117), (17.5842, 15.9308, 0.3120))
    return 4.4875 - 0.8090 * lithium + steps


def _lfp(lithium: Floats) -> Floats:
    """Afshar et al. 2017."""
    return 3.4077 - 0.020269 * lithium + 0.5 * np.exp(-150 * lithium) - 0.9 * np.exp(30 * (lithium - 1))


class Couple(NamedTuple):
    """A cathode against graphite, with the lithium in each when the cell is empty and when it is full."""

    potential: Callable[[Floats], Floats]
    cathode_window: tuple[float, float]
    anode_window: tuple[float, float]

    def cathode(self, soc: Floats) -> Floats:
        empty, full = self.cathode_window
        return self.potential(empty + (full - empty) * soc)

    def anode(self, soc: Floats) -> Floats:
        empty, full = self.anode_window
        return _graphite(empty + (full - empty) * soc)

    def __call__(self, soc: Floats) -> Floats:
        return self.cathode(soc) - self.anode(soc)


EQUATIONS = {
    "lfp": Couple(_lfp, (0.7035, 0.0038), (0.0176, 0.8100)),  # 2.0 V to 3.6 V
    "nmc": Couple(_nmc, (0.8540, 0.2638), (0.0263, 0.9106)),  # 2.5 V to 4.2 V
}
CHEMISTRIES = (*_POLYNOMIALS, *EQUATIONS)


@functools.cache
def built_in_curve(name: str) -> Curve:
    if name in _POLYNOMIALS:
        return Curve.from_polynomial(_POLYNOMIALS[name])
    from scipy.interpolate import CubicSpline

    knots = np.linspace(0, 1, 513)
    return Curve(knots, np.ascontiguousarray(CubicSpline(knots, EQUATIONS[name](knots)).c[::-1].T))
