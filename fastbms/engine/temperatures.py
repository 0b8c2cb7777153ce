"""What a policy makes of its temperature sensors."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.circuit import Circuit
from fastbms.battery.cold import call_chill, cold_law, loses_reach, mild
from fastbms.battery.pack import Pack
from fastbms.battery.warm_readings import call_as_if_warm, rising_curves
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.vector import aligned
from fastbms.control.thermal_limits import ThermalLimits
from fastbms.settings import COLDEST_C, HOTTEST_C


@kernel
def _hold_last(reading: Floats, believed: Floats, missed: Integers) -> None:
    for cell in range(len(reading)):
        for lane in range(missed.size):
            sound = (reading[cell, lane] >= COLDEST_C) & (reading[cell, lane] <= HOTTEST_C)
            believed[cell, lane] = reading[cell, lane] if sound else believed[cell, lane]
            missed[lane] += not sound


_call_hold_last = fixed_types(_hold_last)


class Temperatures:
    """A reading that is missing or absurd is counted, and the last good one stands. `circuit` follows the cold."""

    def __init__(self, pack: Pack, circuit: Circuit, trials: int) -> None:
        self.believed = aligned(pack.size, trials, value=pack.values("reference_c")[:, None])
        self.missed = np.zeros(trials, np.int64)
        self.cold = mild(pack.size, trials)._replace(factor=circuit.state.resistance_factor)
        limited = any(group.has_temperature_limits for group in pack.settings.cells)
        self.limits = ThermalLimits(pack, trials) if limited else None
        self._law, self._curves = cold_law(pack), rising_curves(pack) if loses_reach(pack) else None
        self._warm_ocv = aligned(pack.size, trials)

    def read(self, temperature_c: Floats) -> None:
        _call_hold_last(temperature_c, self.believed, self.missed)
        call_chill(self._law, self.believed, self.cold)

    def as_if_warm(self, ocv: Floats) -> Floats:
        """For an estimator that knows only the warm curve."""
        if self._curves is None:
            return ocv
        call_as_if_warm(self._curves, self.cold.stretch, ocv, self._warm_ocv)
        return self._warm_ocv
