"""Reads a load profile or a command from a file: its times, its columns, its rows, and what they add up to."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.settings import CurrentCommand, PeakShaving, PowerCommand, Profile
from fastbms.tables import stacks
from fastbms.tables.day_rows import day_table
from fastbms.tables.load_columns import find_load, pick_several, unit_of
from fastbms.tables.rows import no_collection, read_rows
from fastbms.tables.series import AS_REGISTER, MOST_FAULTS, Fault, Readings, Series, combined, series_of
from fastbms.tables.table import Column, Table, table_of
from fastbms.tables.time_columns import find_times
from fastbms.tables.timed_rows import timed_rows, wall_times
from fastbms.tables.timestamps import WallTimes, place
from fastbms.tables.zones import Clock

Options = Profile | PeakShaving | PowerCommand | CurrentCommand


class Load(NamedTuple):
    """The whole of a file. Its table holds the notes."""

    table: Table
    series: Series
    clock: Clock
    faults: list[Fault]
    source: str  # which readings, in what unit, and how they lie in time


def _what(options: Options) -> str:
    return options.kind if options.kind in ("current", "power") else "load"


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _parts(
    table: Table, taken: list[Column], rows: Integers, moments: Floats, options: Options
) -> list[tuple[float, list[Column], Integers]]:
    """What to add up: a sign, the columns and the rows of each series."""
    given = _as_list(options.subtract)
    by_rows = [each for each in given if isinstance(each, str) and "=" in each]
    less = [column for each in given if each not in by_rows for column in pick_several(table, each, "subtract")]
    where, names = _as_list(options.where), [each.partition("=")[0].strip() for each in by_rows]
    taken = taken + [table.pick(each.partition("=")[0].strip(), "where") for each in where if "=" in each]
    columns = (
        [find_load(table, taken + less, _what(options))]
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


def _without_total(table: Table, column: Column, rows: Integers) -> Integers:
    """A last row that holds the sum of the others may bear a date, or no label at all."""
    values = table.readings(column)[0][rows] if 6 < rows.size < 100_000 else np.zeros(2)
    if values[-1] > 3 * np.nanmax(values[:-1], initial=0) and abs(np.nansum(values[:-1]) / values[-1] - 1) < 2e-3:
        table.note(f"line {table.lines[rows[-1]]} holds the total of the rows above, and was left out")
        return rows[:-1]
    return rows


def _readings(
    table: Table, times: WallTimes, columns: list[Column], rows: Integers, options: Options, faults: list[Fault]
) -> Iterator[Readings]:
    """Of columns that add up."""
    rows = _without_total(table, columns[0], rows)
    placed, read = place(table, times, rows), [table.readings(column) for column in columns]
    lengths = None if times.length is None else times.length[rows]
    filled = _blanks_as_zero(np.array([values[rows] for values, _ in read]))
    for column, values, (_, bad) in zip(columns, filled, read, strict=True):
        for at in np.flatnonzero(bad[rows])[:MOST_FAULTS]:
            faults.append(Fault(placed.seconds[at], placed.seconds[at], rows[at], table.not_a_number(column, rows[at])))
        yield Readings(
            column, rows, placed, lengths, values, *unit_of(table, column, rows, options.unit, _what(options))
        )


def _table(path: Path, options: Options) -> Table:
    content = read_rows(path, options.sheet, options.decimal)
    return day_table(content, path, options.decimal) or table_of(content, path, options.decimal)


def _source(options: Options, parts: list[tuple[float, Readings]]) -> str:
    added, less = (
        " + ".join(dict.fromkeys(f"{each.column} in {each.unit}" for sign, each in parts if sign == side))
        for side in (1, -1)
    )
    picked = f", in the rows of {' and '.join(_as_list(options.where))}" if options.where else ""
    less = f", less {' and '.join(map(str, _as_list(options.subtract))) if less == added else less}" if less else ""
    return f"{_what(options)} from {added}{picked}{less}"


@no_collection()
def read_whole(path: Path, options: Options, step_hours: float | None = None) -> Load:
    """Messages and notes name options in braces, for `option_names` to spell."""
    table, faults = _table(path, options), list[Fault]()
    when = find_times(table, options)
    times = wall_times(table, when, options, None if _what(options) == "load" else step_hours)
    rows = timed_rows(table, when, times, options, faults)
    moments, zoned = times.wall - np.nan_to_num(times.offset), bool(times.zone or np.isfinite(times.offset[rows]).all())
    parts = [
        (sign, readings)
        for sign, columns, own in _parts(table, when.columns if when else [], rows, moments, options)
        for readings in _readings(table, times, columns, own, options, faults)
    ]
    signed, ways = [], list[str]()
    for sign, readings in sorted(parts, key=lambda part: part[1].stands_still):  # beside a register, it is an idle one
        kind = options.readings or ("register" if readings.stands_still and AS_REGISTER in ways else None)
        own, how = series_of(table, readings, kind, options.stamps, zoned, faults)
        negative = sign < 0 and np.nanmax(own.means, initial=0) <= 0  # an export is taken off, whichever sign it has
        signed.append((-sign if negative else sign, own))
        ways.append(how)
    if not np.isfinite((series := combined(signed)).means).any():
        raise table.error("there is no time at which all that is added up has a reading")
    return Load(table, series, parts[0][1].times.clock, faults, f"{_source(options, parts)}, {ways[0]}")
