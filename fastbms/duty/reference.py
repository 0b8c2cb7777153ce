"""The stored-energy reference, where it follows from a formula or from a command."""

from collections.abc import Sequence

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curves import Curve
from fastbms.battery.store import store_of
from fastbms.settings import Constant, Settings, Sine


def stored_by_command(settings: Settings, curves: Sequence[Curve], command: Floats) -> Floats:
    """The nominal pack's stored energy before each of these commands and after the last, with no limits."""
    groups, hours, start = settings.cells, settings.step_hours, settings.initial_energy
    if settings.reference.kind == "current":
        per_amp_hour = settings.full_energy / sum(group.count * group.capacity_ah for group in groups)
        stored = np.where(command > 0, np.mean([group.efficiency for group in groups]), 1) * command
        return start + np.append(0, np.cumsum(per_amp_hour * hours * stored))
    store = store_of(settings, curves)
    gained = np.append(0, np.cumsum(hours * store.stored_power(command)))
    return store.full * store.soc_at(store.energy_at(start / store.full) + gained)


def endless_reference(settings: Settings, k: Integers) -> Floats | None:
    """r[k], for the kinds of reference that a formula gives."""
    reference = settings.reference
    if isinstance(reference, Sine):
        return reference.mean + reference.amplitude * np.sin(2 * np.pi * k / reference.period)
    return np.full(k.size, float(reference.value)) if isinstance(reference, Constant) else None
