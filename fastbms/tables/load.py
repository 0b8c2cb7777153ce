"""Reads a load profile or a command from a file: its times, its columns, its rows, and what they add up to."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.settings import CurrentCommand, PeakShaving, PowerCommand, Profile, interval_seconds
from fastbms.tables import entries, stacks
from fastbms.tables.day_rows import day_table
from fastbms.tables.load_columns import find_load, pick_several, unit_of
from fastbms.tables.rows import read_rows
from fastbms.tables.series import Fault, Readings, Series, combined, series_of
from fastbms.tables.table import Column, Table, listed, table_of
from fastbms.tables.time_columns import When, find_times
from fastbms.tables.timestamps import WallTimes, place, read_wall_times, unreadable
from fastbms.tables.zones import Clock

Options = Profile | PeakShaving | PowerCommand | CurrentCommand

_SUMMARY = re.compile(r"total|\bsum|gesamt|totaal|somme|average|\bmean|mittel|\b(max|min)", re.IGNORECASE)
_MOST_FAULTS = 10_000


class Load(NamedTuple):
    """The whole of a file. Its table holds the notes."""

    table: Table
    series: Series
    clock: Clock
    faults: list[Fault]
    source: str  # which readings, in what unit, and how they lie in time


def _wall_times(table: Table, when: When | None, options: Options, step_hours: float | None) -> WallTimes:
    """Rows with no times of their own follow each other by `interval`. Those of a command are one step each."""
    times = read_wall_times(table, when, options) if when else None
    if times and when:
        known = times.wall[np.isfinite(times.wall)]
        if not known.size:
            raise table.error(unreadable(when, 0, options), 0)
        if (
            (known % 86_400).any()
            or not times.dated
            or known.size < 12 * np.unique(known).size
            or len(table.columns) > 2
        ):
            if options.interval:
                table.note("{interval} is not used, since the file has its own times")
            return times
    if options.interval:
        seconds = interval_seconds(options.interval)
    elif not when and options.kind in ("current", "power") and len(table.columns) == 1 and step_hours:
        seconds = 3600 * step_hours
        table.note("with no times, each row is taken as one step")
    else:
        problem = "its dates have no time of day" if when else f"found no dates or times among {listed(table.columns)}"
        other = "" if when or len(table.columns) == 1 else ", or name a column of times with {time_column}"
        raise table.error(f"{problem}. Set {{interval}} to the time between rows, such as '15 min'{other}")
    rows = len(table.lines)
    summaries = np.array([any(_SUMMARY.search(column.texts[row]) for column in table.columns) for row in range(rows)])
    start = 0.0 if times is None else np.nanmin(times.wall)
    wall = np.where(summaries, np.nan, start + seconds * (np.cumsum(~summaries) - 1))
    return WallTimes(wall, np.zeros(rows), np.full(rows, seconds), "start", None, dated=times is not None)


def _timed_rows(table: Table, when: When | None, times: WallTimes, options: Options, faults: list[Fault]) -> Integers:
    """Totals and stray text are left out. Any other row without a time is a fault between its neighbours."""
    known, left_out = np.flatnonzero(np.isfinite(times.wall)), []
    for row in np.flatnonzero(np.isnan(times.wall))[:_MOST_FAULTS].tolist():
        cells = [column.texts[row] for column in table.columns]
        stamp = "".join(column.texts[row] for column in (when.columns if when else []))
        has_value = any(
            entries.spelled(column.texts[row]) for column in table.numeric if not when or column not in when.columns
        )
        at_an_end = not known[0] < row < known[-1]
        if (
            when is None
            or any(map(_SUMMARY.search, cells))
            or (not re.search(r"\d", stamp) and (at_an_end or not has_value))
        ):
            left_out.append(table.lines[row])
        else:
            beside = known[(np.searchsorted(known, row) + np.array([-1, 0])).clip(0, known.size - 1)]
            near, reach = times.wall[beside] - np.nan_to_num(times.offset[beside]), 14 * 3600 * bool(times.zone)
            faults.append(Fault(near.min() - reach, near.max() + reach, row, unreadable(when, row, options)))
    if left_out:
        more = f", as were {len(left_out) - 1:,} more" * (len(left_out) > 1)
        table.note(f"line {left_out[0]} holds a total or no time, and was left out{more}")
    return known


def _as_list(value: str | list[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else value or []


def _parts(
    table: Table, taken: list[Column], rows: Integers, moments: Floats, options: Options, what: str
) -> list[tuple[float, list[Column], Integers]]:
    """What to add up: a sign, the columns and the rows of each series."""
    given = options.subtract if isinstance(options.subtract, list) else [options.subtract] * bool(options.subtract)
    by_rows = [each for each in given if isinstance(each, str) and "=" in each]
    less = [column for each in given if each not in by_rows for column in pick_several(table, each, "subtract")]
    where, names = _as_list(options.where), [each.partition("=")[0].strip() for each in by_rows]
    taken = taken + [table.pick(each.partition("=")[0].strip(), "where") for each in where if "=" in each]
    columns = (
        [find_load(table, taken + less, what)]
        if options.column is None
        else pick_several(table, options.column, "column")
    )
    if set(less) & set(columns):
        raise table.error("{subtract} names a column that is also the load")
    subtracted = []
    if by_rows:
        labelled = {table.pick(name, "subtract") for name in names}
        shared = [each for each in where if table.pick(each.partition("=")[0].strip(), "where") not in labelled]
        subtracted = stacks.select(table, by_rows + shared, "subtract", rows, moments)
        rows = np.setdiff1d(rows, np.concatenate(subtracted))
    if not rows.size:
        raise table.error("{subtract} takes every row, and leaves none for the load")
    added = stacks.select(table, where, "where", rows, moments) if where else [rows]
    for own in added + subtracted:
        stacks.refuse_stacked(table, taken + columns + less, own, moments, bool(where))
    parts = [(1.0, columns, own) for own in added] + [(-1.0, columns, own) for own in subtracted]
    return parts + [(-1.0, less, own) for own in added if less]


def _blanks_as_zero(values: Floats) -> Floats:
    """[columns, rows]. Tariffs that take turns may leave the idle one blank."""
    filled = np.isfinite(values).sum(axis=0)
    take_turns = len(values) > 1 and np.mean(filled > 1) < 0.1
    return np.where(np.isnan(values) & (filled > 0), 0.0, values) if take_turns else values


def read_whole(path: Path, options: Options, step_hours: float | None = None) -> Load:
    """Messages and notes name options in braces, for `option_names` to spell."""
    content, what = (
        read_rows(path, options.sheet, options.decimal),
        options.kind if options.kind in ("current", "power") else "load",
    )
    table = day_table(content, path, options.decimal) or table_of(content, path, options.decimal)
    when, faults = find_times(table, options), list[Fault]()
    times = _wall_times(table, when, options, step_hours)
    rows = _timed_rows(table, when, times, options, faults)
    moments, zoned = times.wall - np.nan_to_num(times.offset), bool(times.zone) or np.isfinite(times.offset[rows]).all()
    parts, sources, clocks = [], [], []
    for sign, columns, own in _parts(table, when.columns if when else [], rows, moments, options, what):
        placed, read = place(table, times, own), [table.readings(column) for column in columns]
        clocks.append(placed.clock)
        for column, values, (_, bad) in zip(
            columns, _blanks_as_zero(np.array([each[0][own] for each in read])), read, strict=True
        ):
            for at in np.flatnonzero(bad[own])[:_MOST_FAULTS]:
                faults.append(
                    Fault(placed.seconds[at], placed.seconds[at], own[at], table.not_a_number(column, own[at]))
                )
            lengths = None if times.length is None else times.length[own]
            readings = Readings(column, own, placed, lengths, values, *unit_of(table, column, own, options.unit, what))
            series, how = series_of(table, readings, options.readings, options.stamps, bool(zoned), faults)
            # An export is taken off whichever sign it is written with.
            flipped = sign < 0 and np.nanmax(series.means, initial=0) <= 0
            parts.append((-sign if flipped else sign, series))
            sources.append((sign, f"{column} in {readings.unit}", how))
    series = combined(parts)
    if not np.isfinite(series.means).any():
        raise table.error("there is no time at which all that is added up has a reading")
    added, less = (" + ".join(dict.fromkeys(name for sign, name, _ in sources if sign == side)) for side in (1, -1))
    picked = f", in the rows of {' and '.join(_as_list(options.where))}" if options.where else ""
    less = f", less {options.subtract if less == added else less}" if less else ""
    return Load(table, series, clocks[0], faults, f"{what} from {added}{picked}{less}, {sources[0][2]}")
