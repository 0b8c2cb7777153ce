"""A real cell's steps, which may have any length."""

from typing import NamedTuple

from fastbms.arrays import Floats
from fastbms.battery.circuit import CircuitState, Elements
from fastbms.battery.pack import Cells, Pack, per_cell
from fastbms.compiled.jit import kernel
from fastbms.compiled.maths import exp


class PerHour(NamedTuple):
    """What grows with a step's length, one value per cell."""

    gain: Floats
    process_variance: Floats
    rc_decay_rate: Floats


def per_hour(pack: Pack) -> PerHour:
    hours, rates = pack.settings.step_hours, per_cell(pack.settings, lambda group: 3600 / group.rc_time_constant_s)
    return PerHour(pack.cells.gain / hours, pack.cells.process_variance / hours, rates)


@kernel
def set_step(rates: PerHour, hours: float, cells: Cells, elements: Elements, state: CircuitState) -> None:
    """Make the pack and its nominal circuit those of a step this long, in place. For one trial."""
    cells.step_hours[0] = hours
    for cell in range(rates.gain.size):
        cells.gain[cell] = state.gain[cell, 0] = rates.gain[cell] * hours
        cells.process_variance[cell] = rates.process_variance[cell] * hours
        elements.rc_decay[cell] = exp(-rates.rc_decay_rate[cell] * hours)
