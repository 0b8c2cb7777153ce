"""The built-in OCV curves. docs/tables.md credits their sources."""

import functools
from collections.abc import Callable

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


def _nmc_cell(soc: Floats) -> Floats:
    """Chen et al. 2020 against graphite, with lithium windows that give 2.5 V to 4.2 V."""
    lithium = 0.8540 + (0.2638 - 0.8540) * soc
    steps = _steps(lithium, (-0.0428, 18.5138, 0.5542), (-17.7326, 15.7890, 0.3117), (17.5842, 15.9308, 0.3120))
    return 4.4875 - 0.8090 * lithium + steps - _graphite(0.0263 + (0.9106 - 0.0263) * soc)


def _lfp_cell(soc: Floats) -> Floats:
    """Afshar et al. 2017 against graphite, with lithium windows that give 2.0 V to 3.6 V."""
    lithium = 0.7035 + (0.0038 - 0.7035) * soc
    cathode = 3.4077 - 0.020269 * lithium + 0.5 * np.exp(-150 * lithium) - 0.9 * np.exp(30 * (lithium - 1))
    return cathode - _graphite(0.0176 + (0.8100 - 0.0176) * soc)


EQUATIONS: dict[str, Callable[[Floats], Floats]] = {"lfp": _lfp_cell, "nmc": _nmc_cell}
CHEMISTRIES = (*_POLYNOMIALS, *EQUATIONS)


@functools.cache
def built_in_curve(name: str) -> Curve:
    if name in _POLYNOMIALS:
        return Curve.from_polynomial(_POLYNOMIALS[name])
    from scipy.interpolate import CubicSpline

    knots = np.linspace(0, 1, 513)
    return Curve(knots, np.ascontiguousarray(CubicSpline(knots, EQUATIONS[name](knots)).c[::-1].T))
