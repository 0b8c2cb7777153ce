"""From the [reference] table to what the pack is asked for in each step."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curves import Curve
from fastbms.battery.energy import is_absolute
from fastbms.battery.store import store_of
from fastbms.duty.draws import count_starts
from fastbms.duty.holding import band_of
from fastbms.duty.reference import endless_reference, stored_by_command
from fastbms.errors import InputError
from fastbms.scenario import synthetic
from fastbms.scenario.series import Read, of_file, user_path
from fastbms.scenario.services import require_reserve
from fastbms.settings import Arbitrage, Frequency, PeakShaving, Profile, Settings, Shaving, SyntheticProfile, Targets


class Demand(NamedTuple):
    reference: Floats  # stored energy. Under a command, where the nominal pack would go
    load_kw: Floats | None
    notes: list[str]
    command: Floats | None = None
    price: Floats | None = None  # these three as a `Duty` has them
    midnights: Integers | None = None
    clear: Integers | None = None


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
    low, high = band_of(store, shaving.soc_band, start)
    schedule = plan(load, settings.step_hours, store, Band(low, start, high))
    notes.append(
        f"at best this pack lowers the peak from {load.max():.5g} to {schedule.peak:.5g} kW. "
        'That plan knows the whole load in advance, as does every arm whose forecast is "perfect"'
    )
    if schedule.merged_steps > 1:
        notes.append(
            f"the plan takes the highest load of each {schedule.merged_steps} steps, so it errs on the safe side"
        )
    reference = np.pad(store.full * store.soc_at(schedule.energy), (0, settings.horizon - 1), mode="edge")
    return Demand(reference, load, notes, schedule.peak - load)


def _held(settings: Settings) -> Floats:
    """In place of a reference, where the trials share none."""
    return np.full(settings.steps + settings.horizon, settings.initial_energy)


def _require_band(settings: Settings, curves: Sequence[Curve], band: list[float], notes: list[str]) -> None:
    store, start = store_of(settings, curves), settings.initial_energy / settings.full_energy
    low, high = max(band[0], store.soc_low), min(band[1], store.soc_high)
    if low >= high:
        raise InputError(
            f"reference.soc_band: it lies outside the cells' limits, {store.soc_low:.3g} to {store.soc_high:.3g}"
        )
    if not low - 1e-9 <= start <= high + 1e-9:
        notes.append(f"the pack starts at {start:.3g}, outside soc_band, so the band is widened to there")


def _note_no_losses(settings: Settings, curves: Sequence[Curve], notes: list[str]) -> None:
    store = store_of(settings, curves)
    if store.efficiency * store.converter_efficiency > 1 - 1e-6 and store.resistance + store.hysteresis < 1e-6:
        notes.append("the pack has no losses, so its cycles are free; set converter_efficiency and resistance_ohm")


def _from_targets(settings: Settings, reference: Targets, folder: Path) -> Demand:
    from fastbms.tables.table import option_names
    from fastbms.tables.targets import read_targets

    with option_names(Targets.model_fields, "reference.{}".format):
        path = user_path(reference.file, folder)
        targets, notes = read_targets(path, reference, settings.steps, settings.horizon, settings.step_hours)
    clear = np.array([[0, targets.size - settings.horizon]]) if reference.draw_hours else None
    return Demand(targets, None, [of_file(reference.file, note) for note in notes], clear=clear)


def _from_series(settings: Settings, curves: Sequence[Curve], series: Read) -> Demand:
    reference, values, notes = settings.reference, series.values, list(series.notes)
    if isinstance(reference, Profile):
        return _smooth(values, reference, settings, notes)
    if isinstance(reference, Frequency | Arbitrage):
        _note_no_losses(settings, curves, notes)
    if isinstance(reference, Frequency):
        require_reserve(settings, curves, reference)
        return Demand(_held(settings), None, notes, reference.reserve_kw * values)
    if isinstance(reference, Arbitrage):
        _require_band(settings, curves, reference.soc_band, notes)
        return Demand(_held(settings), None, notes, np.zeros(values.size), values, series.midnights)
    if isinstance(reference, PeakShaving):
        _require_band(settings, curves, reference.soc_band, notes)
        if settings.has_reference:
            return _shave(values, reference, settings, curves, notes)
        return Demand(_held(settings), values, notes, -values)
    command = -values if getattr(reference, "positive", "") == "discharge" else values
    if not settings.has_reference:
        return Demand(_held(settings), None, notes, command)
    stored = stored_by_command(settings, curves, command)
    return Demand(np.pad(stored, (0, settings.horizon - 1), mode="edge"), None, notes, command)


def _with_draws(demand: Demand, settings: Settings) -> Demand:
    if demand.clear is None:
        return demand._replace(notes=[*demand.notes, "each trial has its own draw of it, the same in every arm"])
    if not (starts := count_starts(settings, demand.clear)[0]):
        longest = int(np.diff(demand.clear).max(initial=0))
        raise InputError(
            f"reference.draw_hours: no trial of {settings.steps:,} steps fits at a multiple of it. The file's "
            f"longest stretch without a long gap or a bad row has {longest:,}. Lower steps"
        )
    note = f"each trial draws one of {starts:,} starts in the file, the same in every arm"
    note += ". It begins at initial.soc wherever the reference then stands, so set warm_up_steps" * (
        not settings.commanded
    )
    return demand._replace(notes=[*demand.notes, note])


def build_demand(settings: Settings, curves: Sequence[Curve], folder: Path, series: Read | None) -> Demand:
    """The reference for every step and `horizon` more. `series` is from `read_series`, for the kinds that have one."""
    reference = settings.reference
    if (formula := endless_reference(settings, np.arange(1, settings.steps + settings.horizon + 1))) is not None:
        return Demand(formula, None, [])
    if isinstance(reference, SyntheticProfile):
        load = synthetic.site_load((np.arange(settings.steps) + 0.5) * settings.step_hours)
        notes = ["the load is synthetic, not measured"]
        demand = _smooth(reference.peak_kw * load / load.max(), reference, settings, notes)
    elif isinstance(reference, Targets):
        demand = _from_targets(settings, reference, folder)
    else:
        assert series is not None
        demand = _from_series(settings, curves, series)._replace(clear=series.clear)
    return _with_draws(demand, settings) if settings.draw_hours else demand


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
