"""Reads a log of one cell's time, current and voltage. A row's current is taken to have flowed since the row before."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.settings import LogOptions
from fastbms.tables import log_channels, log_clock, log_current, log_temperature
from fastbms.tables.log_columns import (
    LogColumns,
    directions,
    find_columns,
    is_header,
    number_parser,
    overruled_unit,
    time_parser,
)
from fastbms.tables.long_text import LongTable, Parser
from fastbms.tables.table import Column, Table
from fastbms.tables.temperature import degrees

_HARMLESS = ("count once", "taken as Celsius")


class Log(NamedTuple):
    """The rows that can be used, in order of time."""

    path: Path
    time_s: Floats
    current_a: Floats  # positive charges
    voltage_v: Floats  # NaN where there is no reading
    place_of_row: Integers  # for each of the file's rows. One that was left out has the place of the row before it
    file_time_s: Floats  # of each of the file's rows, in the file's order
    notes: list[str]
    temperature_c: Floats | None = None

    @property
    def elapsed_s(self) -> Floats:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def charge_ah(self) -> Floats:
        """Since the first row."""
        return np.cumsum(self.current_a * self.elapsed_s) / 3600

    @property
    def doubts(self) -> list[str]:
        """The notes that may bear on a result."""
        return [note for note in self.notes[2:] if note != self.sign and not note.endswith(_HARMLESS)]

    @property
    def sign(self) -> str:
        return next((note for note in self.notes if note.startswith("a positive current ")), "")

    def facts(self) -> dict[str, float]:
        heat = self.temperature_c
        return {
            "rows": self.place_of_row.size,
            "rows_used": self.time_s.size,
            "duration_s": float(self.time_s[-1] - self.time_s[0]),
            "net_ah": float(np.trapezoid(self.current_a, self.time_s) / 3600),
            "current_min_a": float(self.current_a.min()),
            "current_max_a": float(self.current_a.max()),
            "voltage_min_v": float(np.nanmin(self.voltage_v)),
            "voltage_max_v": float(np.nanmax(self.voltage_v)),
        } | ({} if heat is None else {"temperature_min_c": float(heat.min()), "temperature_max_c": float(heat.max())})


class _Rows(NamedTuple):
    """Of one test, in the file's order and in s, A and V."""

    time: Floats
    current: Floats
    voltage: Floats
    direction: Floats | None
    lines: Integers
    temperatures: dict[Column, Floats]  # in the file's units


def _read_rows(table: LongTable, columns: LogColumns, options: LogOptions) -> _Rows:
    head = table.head
    measured = {
        columns.time: time_parser(head, columns.time, options),
        columns.current: number_parser(head, columns.current, "current", options.current_unit),
        columns.voltage: number_parser(head, columns.voltage, "voltage", options.voltage_unit),
    }
    if counter := columns.counter_electrode:
        measured[counter] = number_parser(head, counter, "voltage", options.voltage_unit)
    parsers: dict[Column, Parser | None] = {column: parser for column, (parser, _) in measured.items()}
    thermometers = [each for each in log_temperature.candidates(head, columns, options) if each not in measured]
    parsers |= dict.fromkeys(thermometers, degrees)
    labels = [each for each in log_channels.label_columns(head, columns, options.where) if each not in thermometers]
    day = log_clock.day_column(head, columns.time)
    step = columns.step if log_clock.may_be_step_time(columns.time) else None
    coded = [column for column in (*labels, day, step, columns.state) if column and column not in measured]
    codes = {column: log_channels.Codes() for column in coded}
    parsers = {column: parser for column, parser in parsers.items() if column not in codes}
    *arrays, lines = table.read(parsers | codes)
    values = dict(zip([*parsers, *codes], arrays, strict=True))
    for column, (_, scale) in measured.items():
        values[column] *= scale
    if counter:
        values[columns.voltage] -= values[counter]

    # Each row that was skipped among nested records starts a step.
    steps = lines - np.arange(lines.size) if table.indent else values.get(step) if step else None
    labelled = {column: (codes[column].texts, values[column]) for column in labels}
    kept = log_channels.one_test(head, labelled, values[columns.time], values[columns.voltage], options.where)
    if kept.size < lines.size:
        values = {column: each[kept] for column, each in values.items()}
    time, lines = values[columns.time], lines[kept]

    if day:
        time = log_clock.on_days(time, codes[day].texts, values[day], options.date_order)
    time = log_clock.past_midnight(head, time)
    log_clock.check_seams(head, table.seams, time, lines, joined_on_request=options.sheet is not None)
    time = log_clock.through_steps(head, columns.time, time, None if steps is None else steps[kept])
    confirmed = log_clock.check_pace(head, columns.time, time, lines, options.time_unit)
    head.notes += [] if confirmed else overruled_unit(columns.time, "time", options.time_unit)
    head.notes += overruled_unit(columns.current, "current", options.current_unit)
    head.notes += overruled_unit(columns.voltage, "voltage", options.voltage_unit)
    direction = directions(codes[columns.state].texts)[values[columns.state]] if columns.state in codes else None
    temperatures = {column: values[column] for column in thermometers if column not in codes}
    return _Rows(time, values[columns.current], values[columns.voltage], direction, lines, temperatures)


def _sources(head: Table, columns: LogColumns, heat: str, where: str | None) -> list[str]:
    less = f" less {columns.counter_electrode}" if columns.counter_electrode else ""
    rows = f", in the rows of {where}" if where else ""
    return [
        head.description,
        f"time from {columns.time}, current from {columns.current}, voltage from {columns.voltage}{less}{heat}{rows}",
    ]


def _time_warnings(log: Log, lines: Integers) -> list[str]:
    elapsed = log.elapsed_s
    moved = np.abs(log.current_a * elapsed)
    warnings = []
    if np.mean(elapsed[1:] == 0) > 0.3:
        warnings.append(
            f"warning: {np.sum(elapsed[1:] == 0):,} rows have the time of the row before, so their current is not "
            "counted. If the times were rounded, export them with more digits"
        )
    elif elapsed[at := moved.argmax()] > 100 * np.median(elapsed) and moved[at] > 0.02 * moved.sum():
        warnings.append(
            f"warning: the current on line {lines[at]} is taken to have flowed through the gap of "
            f"{elapsed[at]:.4g} s before it"
        )
    return warnings


def read_log(path: Path, options: LogOptions) -> Log:
    """Messages name options in braces, for `option_names` to spell."""
    table = LongTable(path, options.sheet, options.decimal, is_header)
    head, columns = table.head, find_columns(table.head, options)
    time, current, voltage, direction, lines, temperatures = _read_rows(table, columns, options)
    celsius, heat = log_temperature.cell_temperature(head, temperatures, options)
    notes = [*_sources(head, columns, heat, options.where), *head.notes]

    whole = np.flatnonzero(np.isfinite(time + current))
    if whole.size < time.size:
        notes.append(f"left out {time.size - whole.size:,} rows with no time or no current")
    if np.isfinite(voltage[whole]).sum() < 2 or not np.ptp(time[whole]):
        raise head.error("it needs at least two rows with a current, a voltage and different times")
    rows = whole[log_clock.in_order(path, time[whole], voltage[whole], lines[whole], notes)]
    current[rows] = log_current.unwrapped(current[rows], voltage[rows], notes)
    rows = rows[log_current.believed(current[rows], voltage[rows], lines[rows], notes)]
    notes += log_current.wrap_warning(current[rows])
    repeated = np.append(
        False, (np.diff(time[rows]) == 0) & (np.diff(current[rows]) == 0) & (np.diff(voltage[rows]) == 0)
    )
    if repeated.any():
        notes.append(f"{repeated.sum():,} repeated rows count once")
    places = np.full(time.size, -1)
    places[rows] = np.cumsum(~repeated) - 1
    places = places[np.maximum.accumulate(np.where(places < 0, 0, np.arange(time.size)))].clip(0)
    rows = rows[~repeated]
    state = None if direction is None else direction[rows]
    signed = log_current.signed(path, current[rows], voltage[rows], state, options.positive, notes)
    celsius = log_temperature.by_row(time[rows], None if celsius is None else celsius[rows], options)
    log = Log(path, time[rows], signed, voltage[rows], places, time, notes, celsius)
    notes += _time_warnings(log, lines[rows])
    return log
