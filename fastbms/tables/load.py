"""Reads a load profile or a command from a file: its times, its columns, its rows, and what they add up to."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.errors import InputError
from fastbms.settings import CurrentCommand, PeakShaving, PowerCommand, Profile
from fastbms.tables import stacks
from fastbms.tables.blocks import label_blocks
from fastbms.tables.day_rows import day_table
from fastbms.tables.load_columns import find_load, is_frequency, is_identifier, pick_several, unit_of, units_in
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
    is_frequency: bool = False  # in Hz, which can only be shown
    zoned: bool = False  # whether its times say where they were taken


def _what(options: Options) -> str:
    return options.kind if options.kind in ("current", "power") else "load"


def _no_load(frequency: Column, options: Options) -> str:
    return f"{frequency} holds a frequency in Hz, and not a {_what(options)}"


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _parts(
    table: Table, taken: list[Column], rows: Integers, moments: Floats, options: Options
) -> list[tuple[float, list[Column], Integers]]:
    """What to add up: a sign, the columns and the rows of each series."""
    given = as_list(options.subtract)
    by_rows = [each for each in given if isinstance(each, str) and "=" in each]
    less = [column for each in given if each not in by_rows for column in pick_several(table, each, "subtract")]
    where, names = as_list(options.where), [each.partition("=")[0].strip() for each in by_rows]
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


def _unwritten_zeros(table: Table, column: Column) -> Flags:
    """Its empty cells, in rows with other readings, if the file leaves a cell empty where others write 0."""
    alike = [each for each in table.columns if each.sample and units_in(each.name) == units_in(column.name)]
    alike = [each for each in alike if each.holds_numbers and units_in(each.name) and not is_identifier(each)]
    if len(alike) < 2 or column not in alike or "" not in column.texts:
        return np.zeros(len(column.texts), bool)
    empty = np.array([[not text for text in each.texts] for each in alike])
    empty &= ~empty.all(axis=0)
    own, sparse = empty[alike.index(column)], np.count_nonzero(empty.mean(axis=1) > 0.1)
    zeros = sum(np.count_nonzero(table.readings(each, comma_is_decimal=True)[0] == 0) for each in alike)
    if not own.any() or zeros > 0.02 * empty.sum() or sparse < 2:
        return np.zeros(own.size, bool)
    table.note(f"the file writes no zeros, so the empty cells of {column} count as zero")
    return own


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
    if is_frequency(table, columns[0]):
        table.decimal = table.decimal_mark(columns[0], comma_is_decimal=True)  # 50,012 is not fifty thousand
    rows = _without_total(table, columns[0], rows)
    placed, read = (
        place(table, times, rows),
        [table.readings(column) for column in columns],
    )
    lengths = None if times.length is None else times.length[rows]
    for column, (values, _) in zip(columns, read, strict=True):
        values[_unwritten_zeros(table, column)] = 0.0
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
    picked = f", in the rows of {' and '.join(as_list(options.where))}" if options.where else ""
    less = f", less {' and '.join(map(str, as_list(options.subtract))) if less == added else less}" if less else ""
    return f"{'frequency' if parts[0][1].unit == 'Hz' else _what(options)} from {added}{picked}{less}"


@no_collection()
def read_whole(path: Path, options: Options, step_hours: float | None = None, *, or_frequency: bool = False) -> Load:
    """Messages and notes name options in braces, for `option_names` to spell."""
    table, faults = _table(path, options), list[Fault]()
    when = find_times(table, options)
    try:
        times = wall_times(table, when, options, None if _what(options) == "load" else step_hours)
    except InputError as error:
        measured = [column for column in table.numeric if not when or column not in when.columns]
        if len(measured) == 1 and is_frequency(table, measured[0]):
            raise InputError(f"{error}. Also, {_no_load(measured[0], options)}") from None
        raise
    rows = timed_rows(table, when, times, options, faults)
    moments, zoned = times.wall - np.nan_to_num(times.offset), bool(times.zone or np.isfinite(times.offset[rows]).all())
    if when and (titles := label_blocks(table, when.columns, rows, moments)):
        faults = [fault for fault in faults if fault.row not in titles]
    parts = [
        (sign, readings)
        for sign, columns, own in _parts(table, when.columns if when else [], rows, moments, options)
        for readings in _readings(table, times, columns, own, options, faults)
    ]
    frequency = next((readings.column for _, readings in parts if readings.unit == "Hz"), None)
    if frequency and not (or_frequency and len(parts) == 1):
        raise table.error(_no_load(frequency, options))
    if frequency:
        table.note(f"warning: {_no_load(frequency, options)}")
    signed, ways = [], list[str]()
    for sign, readings in sorted(parts, key=lambda part: part[1].stands_still):  # beside a register, it is an idle one
        kind = options.readings or ("register" if readings.stands_still and AS_REGISTER in ways else None)
        own, how = series_of(table, readings, kind, options.stamps, zoned, faults)
        negative = sign < 0 and np.nanmax(own.means, initial=0) <= 0  # an export is taken off, whichever sign it has
        signed.append((-sign if negative else sign, own))
        ways.append(how)
    if not np.isfinite((series := combined(signed)).means).any():
        raise table.error("there is no time at which all that is added up has a reading")
    source = f"{_source(options, parts)}, {ways[0]}"
    return Load(table, series, parts[0][1].times.clock, faults, source, bool(frequency), zoned)
