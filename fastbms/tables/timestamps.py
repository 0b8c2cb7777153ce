"""The time axis of a table: first each row's time as written, and then as seconds since 1970."""

import re
import zoneinfo
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.settings import FileReference
from fastbms.tables import stamps
from fastbms.tables.periods import numbered_times
from fastbms.tables.stamps import DAY, Written
from fastbms.tables.table import ZONE_NAME, Column, Table
from fastbms.tables.time_columns import END, START, When, holds_compact_dates, is_clock
from fastbms.tables.zones import Clock, local_offsets, offset_of, zone_in_header

_ELAPSED = {r"\b(h|hr|hrs|hours?)\b": 3600.0, r"\b(min|minutes?)\b": 60.0, r"\b(s|sec|seconds?)\b": 1.0}
_ORDERS = ("month-first", "day-first")
_STATED_ORDERS = {  # as in dd.MM.yyyy, TT.MM.JJJJ or jj/mm/aaaa
    "day-first": r"\b(dd?|tt|jj|gg) mm? (y+|j+|a+)\b",
    "month-first": r"\bmm? (dd?|tt|jj|gg) (y+|j+|a+)\b",
}
_SPREADSHEET_EPOCH = 25_569  # 1970, in a spreadsheet's days


class WallTimes(NamedTuple):
    """Of every row."""

    wall: Floats  # seconds since 1970 on the clock that wrote it; NaN where it cannot be read
    offset: Floats  # NaN where the row does not give it
    length: Floats | None  # of its interval, where the file gives it
    side: str | None  # "start" or "end", where the file shows which its stamps are
    zone: tzinfo | None
    dated: bool = True


class Times(NamedTuple):
    """Of some rows that can be read, in the file's order."""

    seconds: Floats
    clock: Clock
    skipped: Flags  # the clock never showed this time
    side: str | None


def _zone(table: Table, when: When, options: FileReference) -> tzinfo | None:
    name = options.timezone or zone_in_header(f"{when.words} {Column(0, when.main[0].texts[0], []).words}")
    if not name and (named := re.search(ZONE_NAME, when.main[0].name)) and named[0] in zoneinfo.available_timezones():
        name = named[0]
    if name and not options.timezone:
        table.notes.append(f"by its own words, the times follow the clock changes of {name}")
    try:
        return zoneinfo.ZoneInfo(name) if name else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise table.error(f"{{timezone}} {name!r} is unknown; use a name such as 'Europe/Berlin'") from None


def _date_order(table: Table, when: When, options: FileReference) -> str | None:
    """Day-first or month-first, by which gives real dates without long holes. The intervals' ends count too."""
    columns = [
        each.main[0] for each in filter(None, (when, when.end)) if len(each.main) == 1 and each.main[0].holds_dates
    ]
    if options.date_order or not any(stamps.could_swap(column.sample) for column in columns):
        return options.date_order
    dates = list(dict.fromkeys(day for column in columns for day in stamps.numeric_dates(column.texts)))
    both = np.array([stamps.midnights(dates, day_first, None)[0] for day_first in (False, True)])
    unread, spans = (
        np.isnan(both).sum(axis=1),
        [np.ptp(each[np.isfinite(each)]) if np.isfinite(each).any() else 0 for each in both],
    )
    if np.array_equal(both[0], both[1], equal_nan=True):
        return None
    fewer = int(unread.argmin())
    # One impossible date may be a slip, so it decides only if the rest agree.
    if np.ptp(unread) > 1 or (np.ptp(unread) and spans[fewer] <= 2 * max(spans[1 - fewer], 31 * DAY)):
        return _ORDERS[fewer]
    if stated := next((order for order, form in _STATED_ORDERS.items() if columns[0].matches(form)), None):
        return stated
    if max(spans) <= 2 * min(spans):
        doubtful = dates[int(np.argmax(both[0] != both[1]))]
        row = next((row for row, text in enumerate(columns[0].texts) if doubtful in text), 0)
        raise table.error(f"{doubtful!r} could be day-first or month-first. Set {{date_order}} to one of those", row)
    table.note(f"dates were read {_ORDERS[int(np.argmin(spans))]}, since the other way leaves long holes")
    return _ORDERS[int(np.argmin(spans))]


def _offsets(table: Table, written: Written, zone: tzinfo | None, wall: Floats) -> Floats:
    year = 1970 + int(np.nanmedian(wall) / DAY / 365.25) if np.isfinite(wall).any() else 1970
    names = [name for name in written.zones if name]
    offsets = np.array([offset_of(name, names, zone, min(max(year, 1), 9999)) for name in written.zones])
    unknown = [name for name, offset in zip(written.zones, offsets, strict=True) if name and np.isnan(offset)]
    if unknown and len(names) > 1 and not zone:
        row = int(np.argmax(written.zone_of_row == written.zones.index(unknown[0])))
        raise table.error(
            f"the zone {unknown[0]!r} could mean several. Set {{timezone}} to a name such as 'Europe/Dublin'", row
        )
    return offsets[written.zone_of_row]


def _from_numbers(table: Table, column: Column) -> tuple[Floats, str]:
    """Seconds, and whether they count in "utc", on the "wall" or as "elapsed" time."""
    values = table.readings(column, comma_is_decimal=True)[0]
    if np.isnan(values).all():
        raise table.error(f"{column} holds no times. Pick another with {{time_column}}")
    least, most = np.nanmin(values), np.nanmax(values)
    for low, high, scale in ((1e8, 5e9, 1.0), (3e11, 5e12, 1e-3), (3e14, 5e15, 1e-6), (3e17, 5e18, 1e-9)):
        if low < least and most < high:
            return values * scale, "utc"
    for pattern, scale in _ELAPSED.items():
        if column.matches(pattern) and max(-least, most) * scale < 5e9:
            return values * scale, "elapsed"
    if _SPREADSHEET_EPOCH < least and most < 73_000:
        spans = np.diff(np.unique(values[np.isfinite(values)])) * DAY
        if spans.size and (usual := np.median(spans)) < 55:  # too close for tenths of a minute
            return np.round((values - _SPREADSHEET_EPOCH) * DAY, 0 if usual > 0.8 else 3), "wall"
        return np.round((values - _SPREADSHEET_EPOCH) * 1440, 1) * 60, "wall"
    raise table.error(f"{column} holds plain numbers. Put their unit (h, min or s) in its header, or use dates")


def _time_of_day(texts: list[str]) -> tuple[Floats, Written]:
    """A spreadsheet writes 24:00 as a date in 1900."""
    written = stamps.read_written(texts)
    later = np.array([bool(re.fullmatch(r"1900-01-01|0?1[./]0?1[./]1900|1 day", text)) for text in written.dates])
    later, words = (
        later[written.date_of_row],
        np.array([bool(text) and not text[0].isdigit() for text in written.dates]),
    )
    return np.where(words[written.date_of_row], np.nan, written.clock) + DAY * (later & (later.mean() < 0.5)), written


class _Reading(NamedTuple):
    wall: Floats
    offset: Floats
    ends: list[str] | None  # of spans, still as text
    length: float | None = None
    side: str | None = None
    kind: str = "wall"


def _read_main(table: Table, when: When, texts: list[str], options: FileReference, zone: tzinfo | None) -> _Reading:
    """A column of stamps, or of dates that a clock will complete."""
    starts, ends = stamps.split_spans(texts) or (texts, None)
    if when.clock and "" in starts:  # a date may stand only on the first row of its day
        written_at = np.maximum.accumulate([row if text else 0 for row, text in enumerate(starts)])
        starts = [starts[row] for row in written_at.tolist()]
    if is_clock(when.main[0]):
        clock, written = _time_of_day(starts)
        known = np.flatnonzero(np.isfinite(clock))
        if 2 * np.count_nonzero(np.diff(clock[known]) < 0) < known.size:  # it comes round again each day
            clock[known[1:]] += DAY * np.cumsum(np.diff(clock[known]) < -DAY / 2)
        days, year = np.zeros(len(written.dates)), None
    else:
        written = stamps.read_written(starts)
        named = re.match(r"\d{4}(?=-)", getattr(options, "start", None) or "")
        clock, day_first = written.clock, options.date_order == "day-first"
        days, year = stamps.midnights(written.dates, day_first, int(named[0]) if named else None)
    if year:
        table.note(f"the dates have no year, and are taken to start in {year}")
    wall = days[written.date_of_row] + clock
    offset = _offsets(table, written, zone, wall)
    if year and zone and not getattr(options, "start", None):
        table.note("with no year the clock changes are unknown, so the time zone is not used")
        offset[:] = 0
    side = "end" if (written.clock == DAY).any() and not (written.clock == 0).any() else None
    return _Reading(wall, offset, ends, side=side)


def _read(table: Table, when: When, options: FileReference, zone: tzinfo | None) -> _Reading:
    first = when.main[0]
    if len(when.main) > 1:
        mark, order = (
            ("-", options) if len(when.main) == 3 else ("/", options.model_copy(update={"date_order": "month-first"}))
        )
        texts = [mark.join(parts) for parts in zip(*(column.texts for column in when.main), strict=True)]
        reading = _read_main(table, when, texts, order, zone)
    elif first.holds_numbers and not holds_compact_dates(first):
        seconds, kind = _from_numbers(table, first)
        reading = _Reading(seconds, np.full(seconds.size, np.nan if kind == "wall" else 0.0), None, kind=kind)
    else:
        reading = _read_main(table, when, first.texts, options, zone)
    if when.clock and is_clock(when.clock):
        starts, ends = stamps.split_spans(when.clock.texts) or (when.clock.texts, None)
        clock, written = _time_of_day(starts)
        side = "end" if (clock == DAY).any() and not (clock == 0).any() else None
        reading = _Reading(reading.wall + clock, _offsets(table, written, zone, reading.wall), ends, side=side)
    elif when.clock:
        wall, offset, length, side = numbered_times(table, when, reading.wall, zone)
        reading = _Reading(wall, offset, None, length, side)
    if when.zone:
        names, zone_of_row = stamps.distinct(text.replace(" ", "").upper() for text in when.zone.texts)
        named = _offsets(table, Written([], zone_of_row, reading.wall, names, zone_of_row), zone, reading.wall)
        reading = reading._replace(offset=np.where(np.isnan(reading.offset), named, reading.offset))
    return reading


def _lengths(table: Table, when: When, start: _Reading, options: FileReference, zone: tzinfo | None) -> Floats | None:
    end = When([Column(0, "", start.ends)]) if start.ends else when.end
    if end is None:
        return None if start.length is None else np.full(start.wall.size, start.length)
    if not end.main or is_clock(end.main[0]):
        lengths = (_time_of_day((end.clock or end.main[0]).texts)[0] - start.wall - 1) % DAY + 1
    else:
        finish = _read(table, end, options, zone)
        lengths = finish.wall - start.wall - np.nan_to_num(finish.offset - start.offset)
    lengths = np.where(np.isfinite(lengths), lengths, np.nanmedian(np.append(lengths, 0)))
    usual = np.median(lengths)
    # Some end an interval on its last day, minute or second, as in 00:00 to 00:14.
    if usual == 0 or (not when.clock and usual > DAY and not np.isin((start.wall + lengths)[:1], start.wall).any()):
        return lengths + DAY
    return lengths + (1 if usual % 60 == 59 else 60 if usual % 300 == 240 else 0)


def read_wall_times(table: Table, when: When, options: FileReference) -> WallTimes:
    zone, options = (
        _zone(table, when, options),
        options.model_copy(update={"date_order": _date_order(table, when, options)}),
    )
    reading = _read(table, when, options, zone)
    offset, length = reading.offset, _lengths(table, when, reading, options, zone)
    if re.search(r"\butc\b(?! \d)", when.words):
        offset = np.nan_to_num(offset, posinf=np.inf)
    wall = np.where(np.isinf(offset) | ~(np.abs(reading.wall) < 1e10), np.nan, reading.wall)
    side = "end" if re.search(END, when.words) and not re.search(START, when.words) else reading.side
    return WallTimes(wall, offset, length, "start" if length is not None else side, zone, reading.kind != "elapsed")


def _end_of_day(wall: Floats, usual: float) -> tuple[Floats, bool]:
    """Some write a day's 24:00 as its own 00:00, or as 23:59."""
    last = np.append(False, np.diff(wall) == usual - DAY) & (wall % DAY == 0) & (usual < DAY / 2)
    last &= np.append(np.diff(wall) == usual + DAY, True)
    nearly = (wall % DAY >= DAY - 60) & ((wall % 300 == 0) | (wall % DAY >= DAY - 60)).all() & (usual >= 300)
    return np.where(nearly, np.ceil(wall / DAY) * DAY, wall + DAY * last), bool(last.any() or nearly.any())


def place(table: Table, times: WallTimes, rows: Integers) -> Times:
    """The rows of one series. Its stamps may show the clock at their own moment, or at the start of their interval."""
    order = slice(None, None, -1 if np.sum(np.sign(np.diff(times.wall[rows]))) < 0 else 1)
    wall, given, side = times.wall[rows][order], times.offset[rows][order], times.side
    usual = float(np.median(np.abs(np.diff(wall)))) if wall.size > 1 else 0.0
    if times.length is None and times.dated:
        wall, moved = _end_of_day(wall, usual)
        side = side or ("end" if moved else None)
    missing, offsets, skipped = np.isnan(given), np.nan_to_num(given), np.zeros(wall.size, bool)
    if times.zone and missing.any():
        ways = []
        for early in (0.0, usual) if times.length is None and 0 < usual <= 3600 else (0.0,):
            offsets[missing], skipped[missing] = local_offsets(wall[missing] - early, times.zone)
            uneven = np.count_nonzero(np.diff(np.sort((wall - offsets)[~skipped])) != usual) + skipped.sum()
            ways.append((uneven, early, offsets.copy(), skipped.copy()))
        _, early, offsets, skipped = (
            ways[-1] if ways[-1][0] < ways[0][0] and (side == "end" or not ways[-1][0]) else ways[0]
        )
        side = "end" if early else side
    elif missing.any() and not missing.all():
        raise table.error(
            "some times name their zone and some do not. Set {timezone} for those", rows[order][missing.argmax()]
        )
    seconds = wall - offsets
    rising = np.argsort(seconds, kind="stable")
    changes = rising[np.diff(offsets[rising], prepend=np.nan) != 0]
    zone = times.zone if times.dated else UTC
    return Times(seconds[order], Clock(zone, seconds[changes], offsets[changes], times.dated), skipped[order], side)


def unreadable(when: When, row: int, options: FileReference) -> str:
    text = " ".join(column.texts[row] for column in (*when.main, *filter(None, [when.clock]))).strip()
    order = f", or check {{date_order}}, which is {options.date_order}" if options.date_order else ""
    return f"cannot read {text[:50]!r} in {when.main[0]} as a time. Correct or delete the row{order}"


def every_time(table: Table, when: When, options: FileReference) -> Floats:
    """Each row's seconds since 1970, where every row must have a time."""
    times = read_wall_times(table, when, options)
    if np.isnan(times.wall).any():
        row = int(np.isnan(times.wall).argmax())
        raise table.error(unreadable(when, row, options), row)
    return place(table, times, np.arange(times.wall.size)).seconds
