"""The lumped thermal model of a cell."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack, per_cell
from fastbms.compiled.jit import inline
from fastbms.compiled.maths import larger


class Lumps(NamedTuple):
    """One value per cell. Both are zero for a cell that stays at the ambient temperature."""

    resistance: Floats  # K / W
    kept: Floats  # the share of its rise above the ambient that outlasts a step


def lumps_of(pack: Pack) -> Lumps:
    settings = pack.settings
    seconds = per_cell(settings, lambda group: group.thermal_time_constant_s or 1e-300)
    return Lumps(
        per_cell(settings, lambda group: group.thermal_resistance_k_w or 0),
        np.exp(-3600 * settings.step_hours / seconds),
    )


@inline
def warmed(rise: float, losses_w: float, resistance: float, kept: float) -> float:
    """The rise above the ambient after a step."""
    return kept * rise + (1.0 - kept) * resistance * larger(losses_w, 0.0)
