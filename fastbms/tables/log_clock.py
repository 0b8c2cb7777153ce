"""Makes one rising clock of a log's times, and holds it against whatever else in the file tells the time."""

import re
from pathlib import Path

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.errors import InputError
from fastbms.tables import stamps
from fastbms.tables.log_columns import SPREADSHEET_DAYS, is_step_time
from fastbms.tables.stamps import DAY
from fastbms.tables.table import Column, Table
from fastbms.tables.time_columns import is_clock

_NEARBY_ROWS = 5  # a row this close to its place was only written late
_TIME_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


def day_column(table: Table, time: Column) -> Column | None:
    """The dates beside a time of day."""
    days = (each for each in table.columns if each.holds_dates and ":" not in each.sample[0].removesuffix("00:00:00"))
    return next((each for each in days if not is_clock(each)), None) if is_clock(time) else None


def on_days(time: Floats, dates: list[str], date_of_row: Integers, date_order: str | None) -> Floats:
    """A time of day, counted from the first date. Unless told, day and month go in the order that spans less."""
    orders = [date_order == "day-first"] if date_order else [True, False]
    dates = [text.removesuffix(" 00:00:00") for text in dates]
    readable = [each for first in orders if np.isfinite(each := stamps.midnights(dates, first, None)[0]).all()]
    if not readable:
        return time
    days = min(readable, key=np.ptp)[date_of_row]
    steps = np.diff(time)
    is_elapsed = np.abs(steps[np.diff(days) != 0]) <= 2 * np.nanmedian(np.abs(steps))  # it runs on through midnight
    return time if is_elapsed.any() or not np.ptp(days) else time % DAY + days - days.min()


def past_midnight(table: Table, time: Floats) -> Floats:
    """A time that falls by a day, less an ordinary step, has reached the next day."""
    known = np.flatnonzero(np.isfinite(time))
    if known.size < 3 or np.ptp(time[known]) < DAY / 2:
        return time
    steps = np.diff(time[known])
    days = -np.round(steps / DAY) * (np.abs(steps) > DAY / 2)
    ordinary = steps[days == 0]
    if not ordinary.size or abs(np.sign(ordinary).sum()) < 0.8 * np.count_nonzero(ordinary):
        return time  # the rows are in no order
    days *= np.abs(steps + DAY * days) <= np.clip(2 * np.abs(ordinary).max(), 600, DAY / 4)
    if time[known].max() > DAY or not days.sum():
        return time
    table.note("the time is a time of day, so a new day starts at midnight")
    time = time.copy()
    time[known[1:]] += DAY * np.cumsum(days)
    return time


def check_seams(table: Table, seams: dict[int, str], time: Floats, lines: Integers, joined_on_request: bool) -> None:
    """Sheets are one test only if the time runs on from each to the next."""
    known = np.isfinite(time)
    steps = np.diff(time[known])
    before = np.searchsorted(lines[known], list(seams)) - 1
    for at, name in zip(before.tolist(), seams.values(), strict=True):
        if not 0 <= at < steps.size:
            continue
        longest = np.inf if joined_on_request else 10 * np.delete(steps, before, axis=0).max(initial=0)
        if not 0 <= steps[at] <= longest:
            raise table.error(f"sheet {name!r} does not carry on the time of the one before. Pick one with {{sheet}}")


def may_be_step_time(time: Column) -> bool:
    return is_step_time(time) or not time.matches(r"test|prog|total|cumul|gesamt|date|stamp")


def through_steps(table: Table, column: Column, time: Floats, steps: Integers | None) -> Floats:
    """Adds up a time that starts again with each step, as its header or the steps' numbers show."""
    known = np.flatnonzero(np.isfinite(time))
    if np.sign(np.diff(time[known])).sum() < 0:  # the newest row comes first
        known = known[::-1]
    own = time[known]
    falls = own[1:] < np.maximum(0.5 * own[:-1], 0)
    changes = np.zeros(falls.size, bool) if steps is None else np.diff(steps[known]) != 0
    follows_steps = not (falls & ~changes).any() and 2 * falls.sum() > changes.sum()
    # A cycler may write a lone 0 into a time that otherwise runs on.
    runs_on = (
        (np.append(own[2:], -np.inf) >= own[:-1]) & (own[:-1] > 10 * np.median(np.abs(np.diff(own))))
        if falls.any()
        else falls
    )
    if not (falls & ~runs_on).any() or not (is_step_time(column) or follows_steps):
        return time
    starts = falls | changes
    table.note(f"{column} starts again with each step, so the clock was rebuilt from {starts.sum() + 1:,} steps")
    time = time.copy()
    time[known[1:]] += np.cumsum(np.where(starts, own[:-1], 0))
    return time


def _wall_seconds(table: Table, column: Column) -> Floats | None:
    """Its time of day if it holds dates with a clock, which needs no order of day and month."""
    if column.holds_dates and all(re.search(r"\d:\d\d:\d\d|\d.*[ T]\d?\d:\d\d", text) for text in column.sample[:5]):
        return stamps.read_written(column.texts).clock
    if column.holds_numbers and column.matches(r"date|datum|stamp|unix|epoch"):
        values = table.readings(column, comma_is_decimal=True)[0]
        typical = np.nanmedian(values)
        if SPREADSHEET_DAYS[0] < typical < SPREADSHEET_DAYS[1]:
            return DAY * values
        return values if 1e9 < typical < 5e9 else None
    return None


def check_pace(table: Table, column: Column, time: Floats, lines: Integers, given: str | None) -> bool:
    """Refuses numbers that run much faster or slower than the dates beside them. True if the dates confirm them."""
    if column.holds_dates:
        return False
    _, in_head, in_log = np.intersect1d(table.lines, lines[: table.lines.size], return_indices=True)
    for other in table.columns:
        if other is column or (wall := _wall_seconds(table, other)) is None:
            continue
        ticks = np.flatnonzero(np.diff(wall[in_head], prepend=np.nan) != 0)
        paces = np.diff(time[in_log][ticks]) / np.diff(wall[in_head][ticks])
        if (paces := paces[paces > 0]).size < 3:
            continue
        if 0.2 < (pace := float(np.median(paces))) < 5:
            return True
        pace_words = f"{pace:,.0f} times as fast" if pace > 1 else f"1/{1 / pace:,.0f} as fast"
        problem = f"{column} runs {pace_words} as the dates in {other}"
        if given:
            table.note(f"warning: in {given}, {problem}")
            return False
        written = np.nanmedian(np.diff(table.readings(column, True)[0][in_head][ticks]) / np.diff(wall[in_head][ticks]))
        fitting = [f"Set {{time_unit}} to {name}" for name, scale in _TIME_UNITS.items() if 0.5 < written * scale < 2]
        advice = f"{fitting[0]}, or pick" if fitting else "Pick"
        raise table.error(f"{problem}. {advice} the dates with {{time_column}}")
    return False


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


def _is_rougher(voltage: Floats, order: Integers) -> bool:
    """Whether the voltage jumps more where this order joins rows than where it parts them."""
    steps = np.nan_to_num(np.abs(np.diff(voltage)))
    stays = np.diff(order) == 1
    joined = np.nansum(np.abs(np.diff(voltage[order]))[~stays])
    parted = np.delete(steps, order[:-1][stays]).sum()
    return bool(joined > 1.2 * parted + min(np.quantile(steps, 0.99), 0.2 * steps.sum()))


def in_order(path: Path, time: Floats, voltage: Floats, lines: Integers, notes: list[str]) -> Integers:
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
        if np.abs(ordered - rows).max() > _NEARBY_ROWS and _is_rougher(voltage[rows], np.searchsorted(rows, ordered)):
            raise InputError(
                f"{path}, line {lines[back.argmax() + 1]}: the time starts again, as a step's own time does. "
                "Pick the test's time with {time_column}, call this column 'step time' if it is that, or split the file"
            )
        notes.append(f"{moved.size:,} rows were out of order, and were sorted by time")
    return ordered
