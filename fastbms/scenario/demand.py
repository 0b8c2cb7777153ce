"""From the [reference] table to what the pack is asked for in each step."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curves import Curve
from fastbms.battery.energy import is_absolute
from fastbms.battery.store import store_of
from fastbms.duty.reference import endless_reference, stored_by_command
from fastbms.errors import InputError
from fastbms.scenario import synthetic
from fastbms.scenario.scenario import WARNING
from fastbms.settings import (
    CurrentCommand,
    PeakShaving,
    PowerCommand,
    Profile,
    Settings,
    Shaving,
    SyntheticProfile,
    Targets,
)  # fmt: skip

FromSeries = Profile | PeakShaving | PowerCommand | CurrentCommand


class Demand(NamedTuple):
    reference: Floats  # stored energy. Under a command, where the nominal pack would go
    load_kw: Floats | None
    notes: list[str]
    command: Floats | None = None


def moving_mean(values: Floats, width: int) -> Floats:
    """Centred; near an end it is the mean of the nearest full window."""
    width = min(max(width, 1), values.size)
    sums = np.append(0, np.cumsum(values))
    first = np.clip(np.arange(values.size) - width // 2, 0, values.size - width)
    return (sums[first + width] - sums[first]) / width


def _smooth(load: Floats, shaving: Shaving, settings: Settings, notes: list[str]) -> Demand:
    """Charge by what the load lacks to its moving mean, scaled down until the stored energy fits the band."""
    hours, capacity, start = settings.step_hours, settings.full_energy, settings.initial_energy
    low, high = (capacity * edge for edge in shaving.soc_band)
    shortfall = moving_mean(load, round(shaving.smoothing_hours / hours)) - load
    swing = np.append(0, np.cumsum(shortfall * hours))
    share = min(1.0, (high - low) / max(np.ptp(swing), 1e-300))
    schedule = share * swing + np.clip(start, low - share * swing.min(), high - share * swing.max())
    notes.append(
        f"the schedule takes out {share:.0%} of the load's swing, and would lower its peak from {load.max():.4g} "
        f"to {(load + share * shortfall).max():.4g} kW with a pack of {capacity:.4g} kWh. It smooths the load; "
        'kind = "peak-shaving" finds the lowest peak'
    )
    if abs(schedule[0] - start) > 0.02 * capacity:
        notes.append(
            f"the pack starts off the schedule; initial.soc = {schedule[0] / capacity:.2f} would start it on it"
        )
    return Demand(np.pad(schedule, (0, settings.horizon - 1), mode="edge"), load, notes)


def _shave(load: Floats, shaving: PeakShaving, settings: Settings, curves: Sequence[Curve], notes: list[str]) -> Demand:
    """The command is the headroom below the lowest peak."""
    from fastbms.scenario.peak_shaving import Band, plan

    store, start = store_of(settings, curves), settings.initial_energy / settings.full_energy
    low, high = max(shaving.soc_band[0], store.soc_low), min(shaving.soc_band[1], store.soc_high)
    if low >= high:
        raise InputError(
            f"reference.soc_band: it lies outside the cells' limits, {store.soc_low:.3g} to {store.soc_high:.3g}"
        )
    if not low - 1e-9 <= start <= high + 1e-9:
        notes.append(f"the pack starts at {start:.3g}, outside soc_band, so the band is widened to there")
    schedule = plan(load, settings.step_hours, store, Band(min(low, start), start, max(high, start)))
    notes.append(
        f"at best this pack lowers the peak from {load.max():.5g} to {schedule.peak:.5g} kW. "
        "That plan, and every arm, knows the whole load in advance"
    )
    if schedule.merged_steps > 1:
        notes.append(
            f"the plan takes the highest load of each {schedule.merged_steps} steps, so it errs on the safe side"
        )
    reference = np.pad(store.full * store.soc_at(schedule.energy), (0, settings.horizon - 1), mode="edge")
    return Demand(reference, load, notes, schedule.peak - load)


def read_series(reference: FromSeries, steps: int | None, step_hours: float, folder: Path) -> tuple[Floats, list[str]]:
    """A load or a command, as its mean over each step. Without `steps`, all that the file holds."""
    scale = 1.0 if isinstance(reference, Profile) else reference.scale
    if not isinstance(reference, Profile) and reference.file in synthetic.DUTIES:
        values = synthetic.duty(reference.file, steps or Settings.model_fields["steps"].default, step_hours)
        return scale * values, [f"{reference.file} is made up, not measured"]

    from fastbms.tables.load import read_whole
    from fastbms.tables.table import option_names, with_option_names
    from fastbms.tables.window import window

    naming = ["steps", *type(reference).model_fields], lambda name: name if name == "steps" else f"reference.{name}"
    with option_names(*naming):
        load = read_whole(user_path(reference.file, folder), reference, step_hours)
        values, notes = window(load, reference, steps, step_hours)
    return scale * values, [of_file(reference.file, with_option_names(note, *naming)) for note in notes]


def of_file(name: str, note: str) -> str:
    return f"{WARNING}{name}: {note.removeprefix(WARNING)}" if note.startswith(WARNING) else f"{name}: {note}"


def build_demand(
    settings: Settings, curves: Sequence[Curve], folder: Path, series: tuple[Floats, list[str]] | None
) -> Demand:
    """The reference for every step and `horizon` more. `series` is from `read_series`, for the kinds that have one."""
    reference = settings.reference
    if (formula := endless_reference(settings, np.arange(1, settings.steps + settings.horizon + 1))) is not None:
        return Demand(formula, None, [])
    if isinstance(reference, SyntheticProfile):
        load = synthetic.site_load((np.arange(settings.steps) + 0.5) * settings.step_hours)
        return _smooth(
            reference.peak_kw * load / load.max(), reference, settings, ["the load is synthetic, not measured"]
        )
    if isinstance(reference, Targets):
        from fastbms.tables.table import option_names
        from fastbms.tables.targets import read_targets

        with option_names(Targets.model_fields, "reference.{}".format):
            path = user_path(reference.file, folder)
            targets, notes = read_targets(path, reference, settings.steps, settings.horizon, settings.step_hours)
        return Demand(targets, None, [of_file(reference.file, note) for note in notes])
    assert series is not None
    values, notes = series[0], list(series[1])
    if isinstance(reference, Profile):
        return _smooth(values, reference, settings, notes)
    if isinstance(reference, PeakShaving):
        return _shave(values, reference, settings, curves, notes)
    command = -values if getattr(reference, "positive", "") == "discharge" else values
    stored = stored_by_command(settings, curves, command)
    return Demand(np.pad(stored, (0, settings.horizon - 1), mode="edge"), None, notes, command)


def require_absolute(settings: Settings, curves: Sequence[Curve]) -> None:
    """Power and voltage limits mean nothing on a curve that starts from zero, or lies outside those limits."""
    for index, (group, curve) in enumerate(zip(settings.cells, curves, strict=True)):
        if settings.commanded and not is_absolute(curve):
            raise InputError(
                f"cells.{index}.ocv: a {settings.reference.kind} reference needs a curve in absolute volts, and this "
                'one gives volts above the empty cell. Use "lfp", "nmc" or a measured table'
            )
        low, high = group.resting_voltage_limits
        if group.has_voltage_limits and (low >= curve(1.0) or high <= curve(0.0)):
            raise InputError(
                f"cells.{index}: its voltage limits lie outside its curve, which runs from {curve(0.0):.3g} to "
                f"{curve(1.0):.3g} V. They are for one cell, in volts"
            )


def user_path(written: str, folder: Path) -> Path:
    """Relative to the scenario's folder. Backslashes from Windows work anywhere."""
    path = folder / Path(written).expanduser() if written.startswith("~/") else folder / written
    return folder / written.replace("\\", "/") if "\\" in written and not path.exists() else path
