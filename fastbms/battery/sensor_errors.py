"""How large the errors of a count of charge may be. A policy knows these sizes, and never the values."""

from dataclasses import replace

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack

_MONTH_HOURS = 730.5
_STEADY_HOURS = 1.0  # for which a current, and so its rounding error, is taken to last


def leak_per_hour(pack: Pack) -> Floats:
    return pack.values("self_discharge_per_month") / _MONTH_HOURS


def bias_variance(pack: Pack) -> Floats:
    """To a count, self-discharge is one more bias."""
    leak = leak_per_hour(pack) * pack.values("capacity_ah")
    return pack.values("current_bias_a") ** 2 + pack.values("current_bias_spread_a") ** 2 + leak**2


def with_sensor_noise(pack: Pack) -> Pack:
    """With the noise of the current in W, and rounding in W and V. A rounding error is uniform over its step."""
    rounding = pack.values("current_step_a") ** 2 / 12 + pack.values("current_deadband_a") ** 2 / 3
    amperes = pack.values("current_noise_a") ** 2 + rounding * max(_STEADY_HOURS / pack.settings.step_hours, 1)
    volts, cells = pack.values("voltage_step_v") ** 2 / 12, pack.cells
    if not (amperes.any() or volts.any()):
        return pack
    process = cells.process_variance + cells.gain**2 * amperes
    return replace(
        pack, cells=cells._replace(process_variance=process, voltage_variance=cells.voltage_variance + volts)
    )
