"""Reads a file of ambient temperatures, with the times, gaps and repeats that a load may have."""

import contextlib
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from fastbms.arrays import Floats
from fastbms.settings import AmbientFile
from fastbms.tables import stacks
from fastbms.tables.load import Load
from fastbms.tables.load_columns import is_identifier
from fastbms.tables.rows import no_collection
from fastbms.tables.series import Fault, Readings, series_of
from fastbms.tables.stamps import DAY
from fastbms.tables.table import Column, Table, listed, read_table
from fastbms.tables.temperature import SURROUNDINGS, degrees, in_celsius, temperature_columns
from fastbms.tables.time_columns import find_times
from fastbms.tables.timed_rows import timed_rows, wall_times
from fastbms.tables.timestamps import place
from fastbms.tables.window import extent, start_of, window

_YEAR_DAYS, _NEARLY_A_YEAR_DAYS, _SEASON_DAYS = 365.25, 360, 90


def _column(table: Table, times: list[Column], options: AmbientFile) -> Column:
    if options.column is not None:
        return table.pick(options.column, "column")
    named = [each for each in temperature_columns(table.columns) if each not in times]
    others = [each for each in table.numeric if each not in times and not is_identifier(each)]
    unnamed = [each for each in others if each.matches(r"^(value|t|)( [cfk])?$")]
    found = [each for each in named if each.matches(SURROUNDINGS)] or named or unnamed * (len(others) == 1)
    if len(found) != 1:
        problem = f"several columns could be the ambient: {listed(found)}"
        problem = problem if found else f"none of {listed(table.columns)} is named as a temperature"
        raise table.error(f"{problem}. Pick one with {{column}}")
    return found[0]


@no_collection()
def read_weather(path: Path, options: AmbientFile, step_hours: float) -> Load:
    """Messages and notes name options in braces, for `option_names` to spell."""
    table, faults = read_table(path, options.sheet, options.decimal), list[Fault]()
    when = find_times(table, options)
    times = wall_times(table, when, options, step_hours)
    rows, column = (
        timed_rows(table, when, times, options, faults),
        _column(table, when.columns if when else [], options),
    )
    moments, zoned = times.wall - np.nan_to_num(times.offset), bool(times.zone or np.isfinite(times.offset[rows]).all())
    if options.where:
        wanted = [options.where] if isinstance(options.where, str) else options.where
        rows = np.sort(np.concatenate(stacks.select(table, wanted, "where", rows, moments)))
    if np.isfinite(values := degrees(table, column)[rows]).sum() < 2:
        raise table.error(f"{column} has fewer than two readings")
    celsius, placed = in_celsius(table, column, values, options.unit, "unit", ""), place(table, times, rows)
    readings = Readings(column, rows, placed, None if times.length is None else times.length[rows], celsius, "C", 1.0)
    series, how = series_of(table, readings, options.readings or "intervals", options.stamps, zoned, faults)
    return Load(table, series, placed.clock, faults, f"ambient from {column}, {how}", zoned=zoned)


def _same_date(weather: Load, moment: datetime) -> float | None:
    """That moment in the file, or else the same date of the file's first year that has it."""
    first, last = extent(weather)
    for year in (moment.year, *range(weather.clock.wall(first).year - 1, weather.clock.wall(last).year + 2)):
        with contextlib.suppress(ValueError):  # 29 February
            if first <= (seconds := weather.clock.seconds(moment.replace(year=year))) < last:
                return seconds
    return None


def _doubt_of_clocks(weather: Load, first: float, duty_start: datetime) -> list[str]:
    """Times with no zone are most often local, so they cannot be matched with times in UTC."""
    if not (clock := weather.clock).dated:
        return [
            f"warning: it has no dates, so its first row goes with the duty's start, {duty_start:%Y-%m-%d %H:%M}. "
            "Set {start} to the time that should go with that"
        ]
    if weather.zoned and not duty_start.tzinfo and not (clock.offsets.any() or clock.offset_at(first)):
        return [
            "warning: its times are in UTC and the duty's name no zone, so those are taken as UTC too. "
            "If they are local, set reference.timezone"
        ]
    if not weather.zoned and duty_start.utcoffset() == timedelta():
        return ["its times name no zone, and are taken as UTC like the duty's. If they are local, set {timezone}"]
    return []


def weather_by_step(
    weather: Load, options: AmbientFile, duty_start: datetime | None, steps: int, step_hours: float
) -> tuple[Floats, list[str]]:
    """The mean over each step. If the file ends too soon it is taken whole, from the start round to the start."""
    (first, last), step_s, spell = extent(weather), 3600 * step_hours, weather.clock.spell
    start, notes = start_of(weather, options.start), []
    if duty_start:
        notes += _doubt_of_clocks(weather, first, duty_start)
    if duty_start and weather.clock.dated:
        moment = duty_start if weather.zoned else duty_start.replace(tzinfo=None)
        if (same := _same_date(weather, moment)) is None:
            raise weather.table.error(
                f"it runs from {spell(first)} to {spell(last)}, which leaves out the date on which the duty starts, "
                f"{moment.isoformat(' ', 'minutes')}. Set {{start}} to the time that should go with it"
            )
        start = same
    turn = 0
    if first <= start < last < start + steps * step_s - 1e-3:
        days = (last - first + 1e-3) // DAY
        if days < 1 or start >= first + days * DAY:
            raise weather.table.error("it is shorter than the run, and holds no whole day to repeat. Lower {steps}")
        repeated = f"its {days:,.0f} whole days"
        if days >= 365 and days > (years := round(days // 365 * _YEAR_DAYS)) + 1:  # or the seasons would slip
            first += (days - years) * DAY * (start >= first + years * DAY)
            days, repeated = years, f"the {years:,} days of its whole years"
        note = f"it ends before the run does, so {repeated} repeat, from {spell(start)}"
        misses_seasons = days < _NEARLY_A_YEAR_DAYS and steps * step_s > (days + _SEASON_DAYS) * DAY
        notes.append(f"warning: {note}. The seasons are then wrong; give a whole year" if misses_seasons else note)
        steps, turn, start = max(int(days * DAY / step_s + 1e-6), 1), round((start - first) / step_s), first
    values, read_as = window(weather, options.model_copy(update={"start": spell(start)}), steps, step_hours)
    about_loads = ("flattens peaks", "may not be typical", "times the usual high")
    notes = [note for note in read_as if not any(words in note for words in about_loads)] + notes
    return np.roll(values, -turn), [*notes, f"the ambient runs from {values.min():.3g} to {values.max():.3g} C"]
