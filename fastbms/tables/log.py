"""Reads a log of one cell's time, current and voltage. A row's current is taken to have flowed since the row before."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.errors import InputError
from fastbms.settings import LogOptions
from fastbms.tables.log_columns import directions, find_columns, is_header, time_parser, unit_scale
from fastbms.tables.long_text import LongTable, Parser
from fastbms.tables.table import Column

_NEARBY_ROWS = 5  # a row this close to its place was only written late
_AGREEMENT = 0.6  # that the voltage's answers must reach, from -1 to 1


class Log(NamedTuple):
    """The rows that can be used, in order of time."""

    path: Path
    time_s: Floats
    current_a: Floats  # positive charges
    voltage_v: Floats  # NaN where there is no reading
    place_of_row: Integers  # for each of the file's rows. One that was left out has the place of the row before it
    file_time_s: Floats  # each of the file's rows, as it stands there
    notes: list[str]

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
        return [note for note in self.notes[2:] if note != self.sign and not note.endswith("count once")]

    @property
    def sign(self) -> str:
        return next((note for note in self.notes if note.startswith("a positive current ")), "")

    def facts(self) -> dict[str, float]:
        return {
            "rows": self.place_of_row.size,
            "rows_used": self.time_s.size,
            "duration_s": float(self.time_s[-1] - self.time_s[0]),
            "net_ah": float(np.trapezoid(self.current_a, self.time_s) / 3600),
            "current_min_a": float(self.current_a.min()),
            "current_max_a": float(self.current_a.max()),
            "voltage_min_v": float(np.nanmin(self.voltage_v)),
            "voltage_max_v": float(np.nanmax(self.voltage_v)),
        }


def _glitches(time: Floats, voltage: Floats) -> Integers:
    """Lone rows with a wrong clock: out of order, and either outside the log or unlike the rows at their time."""
    before, here, after = time[:-2], time[1:-1], time[2:]
    lone = 1 + np.flatnonzero((before <= after) & ((here < before) | (here > after)))
    rest = np.delete(np.arange(time.size), lone)
    if not lone.size or (np.diff(time[rest]) < 0).any():
        return lone[:0]
    place = np.searchsorted(time[rest], time[lone])
    outside, nearby = (place == 0) | (place == rest.size), np.abs(place - np.searchsorted(rest, lone)) <= _NEARBY_ROWS
    distant = outside & (np.abs(time[lone] - time[lone - 1]) > 100 * np.median(np.diff(time[rest])))

    def distance(*rows: Integers) -> Floats:
        return np.min([np.abs(voltage[lone] - voltage[each]) for each in rows], axis=0)

    there = distance(rest[np.maximum(place - 1, 0)], rest[np.minimum(place, rest.size - 1)])
    return lone[distant | (~nearby & (distance(lone - 1, lone + 1) < there))]


def _in_order(path: Path, time: Floats, voltage: Floats, lines: Integers, notes: list[str]) -> Integers:
    """The rows to use. Sorting is right only if it leaves the voltage as smooth as the file's own order."""
    rows = np.arange(time.size)
    if (back := np.diff(time) < 0).any() and not (np.diff(time) > 0).any():
        return rows[::-1]
    if not back.any():
        return rows
    if (wrong := _glitches(time, voltage)).size:
        notes.append(f"left out {wrong.size:,} rows whose time jumps out of place, the first on line {lines[wrong[0]]}")
        rows = np.delete(rows, wrong)
    ordered = rows[np.argsort(time[rows], kind="stable")]
    if (moved := np.flatnonzero(ordered != rows)).size:
        rough_before, rough_after = (np.nansum(np.abs(np.diff(voltage[each]))) for each in (rows, ordered))
        if rough_after > 1.2 * rough_before and np.abs(ordered - rows).max() > _NEARBY_ROWS:
            raise InputError(
                f"{path}, line {lines[back.argmax() + 1]}: the time starts again, as a step's own time does. "
                "Pick the test's time with {time_column}, or split the file"
            )
        notes.append(f"{moved.size:,} rows were out of order, and were sorted by time")
    return ordered


def _agreement(steps: Floats, rises: Floats) -> float:
    """Weighted by the size of both, though no stray reading may rule it."""
    limit = np.quantile(np.abs(rises), 0.75)
    products = steps * (rises.clip(-limit, limit) if limit else np.sign(rises))
    return float(products.sum() / (np.abs(products).sum() + 1e-300))


def _answer(current: Floats, voltage: Floats) -> float:
    """From +1, if the voltage rises with the current, to -1. By its steps, or if it has none by the voltage's drift."""
    read = np.isfinite(voltage)
    current, voltage = current[read], voltage[read]
    steps, rises = np.diff(current), np.diff(voltage, append=voltage[-1])
    if (at := np.flatnonzero(np.abs(steps) > 0.1 * np.quantile(np.abs(current[current != 0]), 0.99))).size:
        late = np.abs(rises[at + 1]).sum() > np.abs(rises[at]).sum()  # some loggers read the voltage a row late
        answer = _agreement(steps[at], rises[at])
        return _agreement(steps[at], rises[at + 1]) if late and abs(answer) < _AGREEMENT else answer
    ends = [np.median(part) for part in np.array_split(voltage, min(voltage.size, 20))]
    return float(np.sign(np.median(current)) * (ends[-1] - ends[0]) / max(np.ptp(ends), 0.005))


def _signed(
    path: Path, current: Floats, voltage: Floats, state: Floats | None, given: str | None, notes: list[str]
) -> Floats:
    """With positive charging."""
    if not current[np.isfinite(voltage)].any():
        return current
    if state is not None and current.min() >= -0.01 * current.max() and (state * current < 0).any():
        notes.append("the current has no sign, so its direction is taken from the cycler's state")
        return np.where(state < 0, -np.abs(current), current)
    answer = _answer(current, voltage)
    needed = _AGREEMENT if current.min() < -0.01 * current.max() else 0.9  # a current with no sign would partly agree
    found = "charge" if answer > needed else "discharge" if answer < -needed else None
    if not (positive := given or found):
        unsigned = "; if it has no sign at all, add one or a State column" if current.min() >= 0 else ""
        raise InputError(
            f"{path}: the voltage does not show which sign of the current charges. "
            f"Set {{positive}} to charge or discharge{unsigned}"
        )
    notes.append(f"a positive current {positive}s, " + ("as given" if given else "since the voltage answers it so"))
    if found and found != positive:
        notes.append(f"warning: the voltage answers as if a positive current {found}s")
    return current if positive == "charge" else 0.0 - current


def read_log(path: Path, options: LogOptions) -> Log:
    """Messages name options in braces, for `option_names` to spell."""
    table = LongTable(path, options.sheet, options.decimal, is_header)
    head, columns = table.head, find_columns(table.head, options)
    if len({columns.time, columns.current, columns.voltage}) < 3:
        raise head.error("the time, the current and the voltage must be three different columns")
    parsers: dict[Column, Parser | None] = {columns.time: time_parser(columns.time, options)}
    parsers |= {columns.current: None, columns.voltage: None} | ({columns.state: directions} if columns.state else {})
    time, current, voltage, *state, lines = table.read(parsers)
    time *= 1 if parsers[columns.time] else unit_scale(head, columns.time, "time", options.time_unit)
    current *= unit_scale(head, columns.current, "current", options.current_unit)
    voltage *= unit_scale(head, columns.voltage, "voltage", options.voltage_unit)
    notes = [
        head.description,
        f"time from {columns.time}, current from {columns.current}, voltage from {columns.voltage}",
    ]
    notes += head.notes

    whole = np.flatnonzero(np.isfinite(time + current))
    if whole.size < time.size:
        notes.append(f"left out {time.size - whole.size:,} rows with no time or no current")
    if np.isfinite(voltage[whole]).sum() < 2 or not np.ptp(time[whole]):
        raise head.error("it needs at least two rows with a current, a voltage and different times")
    rows = whole[_in_order(path, time[whole], voltage[whole], lines[whole], notes)]
    repeated = np.append(
        False, (np.diff(time[rows]) == 0) & (np.diff(current[rows]) == 0) & (np.diff(voltage[rows]) == 0)
    )
    if repeated.any():
        notes.append(f"{repeated.sum():,} repeated rows count once")
    places = np.full(time.size, -1)
    places[rows] = np.cumsum(~repeated) - 1
    places = places[np.maximum.accumulate(np.where(places < 0, 0, np.arange(time.size)))].clip(0)
    rows = rows[~repeated]
    signed = _signed(path, current[rows], voltage[rows], state[0][rows] if state else None, options.positive, notes)
    log = Log(path, time[rows], signed, voltage[rows], places, time, notes)
    moved = np.abs(signed * log.elapsed_s)
    if log.elapsed_s[at := moved.argmax()] > 100 * np.median(log.elapsed_s) and moved[at] > 0.02 * moved.sum():
        notes.append(
            f"warning: the current on line {lines[rows[at]]} is taken to have flowed through the gap of "
            f"{log.elapsed_s[at]:.4g} s before it"
        )
    return log
