"""The whole pack as one store of energy, with every cell at the same SOC. Planning and checks use it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.battery.energy import energy_curve, mean_ocv, soc_range
from fastbms.battery.power import grid_factor, power_scale
from fastbms.settings import Settings

SOC = np.linspace(0, 1, 513)


class Store(NamedTuple):
    """Power is in `energy` an hour, at the grid, and positive when charging. Arrays run over SOC."""

    full: float  # the sum of `energy`
    energy: Floats  # what the open-circuit voltage gives from empty; `full` at the top
    most_charge: Floats  # within the current and voltage limits
    most_discharge: Floats  # as a positive power
    resistance: float  # the relative voltage drop at 1 C
    hysteresis: float  # relative to the mean voltage
    efficiency: float
    converter_efficiency: float
    soc_low: float  # within every cell's limits
    soc_high: float

    def energy_at(self, soc: ArrayLike) -> Floats:
        return np.interp(np.asarray(soc), SOC, self.energy)

    def volts(self, low: float, high: float) -> float:
        """The mean OCV between two SOCs, over that of the whole cell."""
        return float(np.ptp(self.energy_at([low, high])) / (self.full * (high - low)))

    def soc_at(self, energy: Floats) -> Floats:
        """Past the ends it goes on in proportion."""
        return np.interp(energy, self.energy, SOC) + (energy - energy.clip(0, self.full)) / self.full

    def stored_power(self, power: Floats, volts: float = 1.0) -> Floats:
        """What reaches the store, at this relative OCV. It is concave in the power, which a linear programme needs."""
        charging = power > 0
        terminal = power / grid_factor(charging, self.converter_efficiency) / self.full
        level = volts + np.where(charging, self.hysteresis, -self.hysteresis)
        rate = 2 * terminal / (level + np.sqrt(np.maximum(level**2 + 4 * self.resistance * terminal, 0)))
        return self.full * volts * rate * np.where(charging, self.efficiency, 1)


def store_of(settings: Settings, curves: Sequence[Curve]) -> Store:
    """Groups count by their energy."""
    groups, full = settings.cells, settings.full_energy
    shares = np.array([group.size * group.energy / full for group in groups])
    energy, charge, discharge = np.zeros((3, SOC.size))
    resistance = hysteresis = 0.0
    for group, curve, share in zip(groups, curves, shares, strict=True):
        mean, ohms, (lowest, highest) = (
            mean_ocv(curve),
            group.resistance_ohm + group.rc_resistance_ohm,
            group.resting_voltage_limits,
        )
        ocv, scale, ohms = curve(SOC), group.size * power_scale(group, curve), max(ohms, 1e-12)
        up = np.clip((highest - ocv) / ohms, 0, group.current_max_a)
        down = np.clip(np.minimum(ocv - lowest, ocv / 2) / ohms, 0, -group.current_min_a)
        efficiency = group.converter_efficiency
        energy += full * share * energy_curve(curve)(SOC) / mean
        charge += scale * up * (ocv + group.hysteresis_v + ohms * up) * grid_factor(True, efficiency)
        discharge += scale * down * (ocv - group.hysteresis_v - ohms * down) * grid_factor(False, efficiency)
        resistance += share * ohms * group.capacity_ah / mean
        hysteresis += share * group.hysteresis_v / mean
    ranges = list(map(soc_range, groups, curves))
    return Store(
        full, energy, charge, discharge, resistance, hysteresis,
        efficiency=float(shares @ [group.efficiency for group in groups]),
        converter_efficiency=float(shares @ [group.converter_efficiency for group in groups]),
        soc_low=float(shares @ [max(group.soc_min, low) for group, (low, _) in zip(groups, ranges, strict=True)]),
        soc_high=float(shares @ [min(group.soc_max, high) for group, (_, high) in zip(groups, ranges, strict=True)]),
    )  # fmt: skip
