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


def temperature_limits(pack: Pack) -> tuple[Floats, Floats, Floats]:
    """Per cell: the coldest, the coldest for charging, and the hottest. One that is not set is out of reach."""

    def limit(key: str, otherwise: float) -> Floats:
        return per_cell(pack.settings, lambda group: otherwise if (value := getattr(group, key)) is None else value)

    return limit("temperature_min_c", -1e9), limit("charge_min_c", -1e9), limit("temperature_max_c", 1e9)


@inline
def warmed(rise: float, losses_w: float, resistance: float, kept: float) -> float:
    """The rise above the ambient after a step."""
    return kept * rise + (1.0 - kept) * resistance * larger(losses_w, 0.0)
