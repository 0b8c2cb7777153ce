"""From the [reference] table to a stored-energy target for each step."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.settings import Constant, Profile, Settings, Shaving, Sine, SyntheticProfile, Targets


class Demand(NamedTuple):
    reference: Floats
    load_kw: Floats | None
    notes: list[str]


def synthetic_load(hours: Floats, peak_kw: float) -> Floats:
    """A made-up office and workshop: two humps on each working day, and quiet weekends. Hour 0 is Monday 00:00."""
    day, clock = np.divmod(hours, 24)
    activity = np.array([0.90, 1.00, 0.85, 0.95, 0.80, 0.30, 0.20])[day.astype(int) % 7]
    humps = 0.85 * np.exp(-(((clock - 10) / 2.5) ** 2)) + np.exp(-(((clock - 16) / 2.8) ** 2))
    load = 0.45 + 0.55 * activity * humps + 0.015 * np.sin(2.9 * hours) + 0.01 * np.sin(7.3 * hours)
    return peak_kw * load / load.max()


def moving_mean(values: Floats, width: int) -> Floats:
    """Centred; near an end it is the mean of the nearest full window."""
    width = min(max(width, 1), values.size)
    sums = np.append(0, np.cumsum(values))
    first = np.clip(np.arange(values.size) - width // 2, 0, values.size - width)
    return (sums[first + width] - sums[first]) / width


def _shave(load: Floats, shaving: Shaving, settings: Settings, notes: list[str]) -> Demand:
    """Charge by what the load lacks to its moving mean, scaled down until the stored energy fits the band."""
    groups, hours = settings.cells, settings.step_hours
    capacity = settings.full_energy
    start = sum(
        group.count * group.energy * (settings.initial.soc if group.initial.soc is None else group.initial.soc)
        for group in groups
    )
    low, high = (capacity * edge for edge in shaving.soc_band)
    shortfall = moving_mean(load, round(shaving.smoothing_hours / hours)) - load
    swing = np.append(0, np.cumsum(shortfall * hours))
    share = min(1.0, (high - low) / max(np.ptp(swing), 1e-300))
    schedule = share * swing + np.clip(start, low - share * swing.min(), high - share * swing.max())
    notes.append(
        f"the schedule takes out {share:.0%} of the load's swing, and would lower its peak from {load.max():.4g} "
        f"to {(load + share * shortfall).max():.4g} kW with a pack of {capacity:.4g} kWh"
    )
    if abs(schedule[0] - start) > 0.02 * capacity:
        notes.append(
            f"the pack starts off the schedule; initial.soc = {schedule[0] / capacity:.2f} would start it on it"
        )
    return Demand(np.pad(schedule, (0, settings.horizon - 1), mode="edge"), load, notes)


def endless_reference(settings: Settings, k: Integers) -> Floats | None:
    """r[k], for the kinds of reference that a formula gives."""
    reference = settings.reference
    if isinstance(reference, Sine):
        return reference.mean + reference.amplitude * np.sin(2 * np.pi * k / reference.period)
    return np.full(k.size, float(reference.value)) if isinstance(reference, Constant) else None


def build_demand(settings: Settings, folder: Path) -> Demand:
    """The reference for every step and `horizon` more, with the load behind it where there is one."""
    reference = settings.reference
    formula = endless_reference(settings, np.arange(1, settings.steps + settings.horizon + 1))
    if formula is not None:
        return Demand(formula, None, [])
    if isinstance(reference, SyntheticProfile):
        load = synthetic_load((np.arange(settings.steps) + 0.5) * settings.step_hours, reference.peak_kw)
        return _shave(load, reference, settings, ["the load is synthetic, not measured"])

    from fastbms.tables.load import read_load
    from fastbms.tables.table import option_names
    from fastbms.tables.targets import read_targets

    assert isinstance(reference, Targets | Profile)
    path = user_path(reference.file, folder)
    with option_names(Profile.model_fields, "reference.{}".format):
        if isinstance(reference, Targets):
            targets, notes = read_targets(path, reference, settings.steps, settings.horizon, settings.step_hours)
            return Demand(targets, None, [f"{reference.file}: {note}" for note in notes])
        load, notes = read_load(path, reference, settings.steps, settings.step_hours)
    return _shave(load, reference, settings, [f"{reference.file}: {note}" for note in notes])


def user_path(written: str, folder: Path) -> Path:
    """Relative to the scenario's folder. Backslashes from Windows work anywhere."""
    path = folder / Path(written).expanduser() if written.startswith("~/") else folder / written
    return folder / written.replace("\\", "/") if "\\" in written and not path.exists() else path
