"""The power that a string takes from the grid: its scale, times volts, times amperes, times its converter's factor."""

from typing import Any

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.battery.energy import mean_ocv
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import inline
from fastbms.settings import CellGroup


def power_scale(group: CellGroup, curve: Curve) -> float:
    """Turns volts times amperes into `energy` an hour, so that one cell can stand for a module."""
    return group.energy / (group.capacity_ah * mean_ocv(curve))


def power_scales(pack: Pack) -> Floats:
    """[strings]."""
    groups = pack.settings.cells
    return np.repeat(list(map(power_scale, groups, pack.curve_of_group)), [group.count for group in groups])


def grid_factor(charging: Any, efficiency: Any) -> Any:
    """The power at the grid over that at the terminals, for numbers or arrays."""
    return charging / efficiency + (1 - charging) * efficiency


compiled_grid_factor = inline(grid_factor)
