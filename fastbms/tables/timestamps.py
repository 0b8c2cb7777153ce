"""The time axis of a table, in seconds since 1970 (UTC where the zone is known)."""

import re
import warnings
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
from dateutil import parser

from fastbms.arrays import Floats
from fastbms.settings import FileReference
from fastbms.tables import entries
from fastbms.tables.table import Column, Table, listed

_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?:(?:,? +|[T_])(.*))?")
_CLOCK = re.compile(
    r"(\d{1,2})(?:[:.h](\d\d))?(?:[:.](\d\d(?:[.,]\d+)?))? ?([ap]\.?m\.?)? ?([a-z]*) ?(?:([+-])(\d\d?):?(\d\d)?)?", re.I
)
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ELAPSED = {r"\b(h|hr|hrs|hours?)\b": 3600.0, r"\b(min|minutes?)\b": 60.0, r"\b(s|sec|seconds?)\b": 1.0}
_TIME = r"time|date|zeit|datum|epoch|unix|^t\b|^(hours?|minutes?|seconds?)\b"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Times(NamedTuple):
    seconds: Floats  # per row
    zone: tzinfo  # in which the user reads and writes times
    columns: list[Column]

    def spell(self, seconds: float) -> str:
        if self.columns[0].holds_numbers and self.seconds.max() < 1e8:  # elapsed time, with no date behind it
            return f"{seconds:g} s" if abs(seconds) < 7200 else f"{seconds / 3600:g} h"
        return (_EPOCH + timedelta(seconds=seconds)).astimezone(self.zone).strftime("%Y-%m-%d %H:%M")


def _parse(text: str, day_first: bool, zone_known: bool) -> datetime:
    """One time stamp. Raises ValueError for what would need a guess, such as an unknown zone."""
    date = _NUMERIC_DATE.fullmatch(text)
    if date is None:
        with warnings.catch_warnings(action="ignore" if zone_known else "error"):
            return parser.parse(
                text, default=datetime(1970, 1, 1), tzinfos={name: 3600 * hours for name, hours in _ZONES.items()}
            )
    first, second, third = int(date[1]), int(date[3]), int(date[4])
    if len(date[1]) == 4:
        day = datetime(first, second, third)
    else:
        year = third if third > 99 else third + (2000 if third < 70 else 1900)
        day = datetime(year, second, first) if day_first else datetime(year, first, second)
    clock = _CLOCK.fullmatch(date[5] or "0")
    if clock is None or int(clock[1]) > 24 or int(clock[2] or 0) > 59:
        raise ValueError(text)
    hour, minute, seconds, half, name, sign, zone_hours, zone_minutes = clock.groups("")
    hours = int(hour) % 12 + 12 * (half[0] in "pP") if half else int(hour)
    moment = day + timedelta(hours=hours, minutes=int(minute or 0), seconds=float(seconds.replace(",", ".") or 0))
    if sign:
        return moment.replace(
            tzinfo=timezone(int(sign + "1") * timedelta(hours=int(zone_hours), minutes=int(zone_minutes or 0)))
        )
    if name.upper() in _ZONES:
        return moment.replace(tzinfo=timezone(timedelta(hours=_ZONES[name.upper()])))
    if name and not zone_known:
        raise ValueError(text)
    return moment


def _parse_all(table: Table, texts: list[str], options: FileReference) -> list[datetime]:
    """Settles day-first or month-first by which one gives real dates without month-long holes."""
    numeric = any(date and len(date[1]) < 4 for date in map(_NUMERIC_DATE.fullmatch, texts))
    orders = [options.date_order == "day-first"] if options.date_order or not numeric else [True, False]
    readings: dict[bool, list[datetime]] = {}
    furthest = 0
    for day_first in orders:
        moments: list[datetime] = []
        try:
            for text in texts:
                moments.append(_parse(text, day_first, options.timezone is not None))
            readings[day_first] = moments
        except (ValueError, OverflowError, Warning):
            furthest = max(furthest, len(moments))
    if not readings:
        raise table.error(
            f"cannot read {texts[furthest][:40]!r} as a time. Correct it, or set {{date_order}} or {{timezone}}",
            furthest,
        )
    if len(readings) == 2 and readings[True] != readings[False]:
        days = {order: np.ptp([moment.toordinal() for moment in moments]) for order, moments in readings.items()}
        if max(days.values()) <= 2 * min(days.values()):
            raise table.error(f"{texts[0]!r} could be day-first or month-first. Set {{date_order}} to one of those", 0)
        day_first = bool(days[True] < days[False])
        table.notes.append(
            f"dates were read {'day' if day_first else 'month'}-first, since the other way leaves long holes"
        )
        return readings[day_first]
    return next(iter(readings.values()))


def _seconds(table: Table, moments: list[datetime], zone: tzinfo) -> Floats:
    """Where the clock goes back, the second pass over an hour is the later one."""
    falling = moments[-1].replace(tzinfo=None) < moments[0].replace(tzinfo=None)
    seconds, seen = [], set()
    for moment in reversed(moments) if falling else moments:
        placed = moment if moment.tzinfo else moment.replace(tzinfo=zone, fold=int(moment in seen))
        seen.add(moment)
        seconds.append((placed - _EPOCH).total_seconds())
    return np.array(seconds[::-1] if falling else seconds)


def _from_numbers(table: Table, column: Column) -> tuple[Floats, bool]:
    """Seconds, and whether they are a local clock's."""
    values = table.numbers(column, comma_is_decimal=True)
    if np.isnan(values).any():
        raise table.error(f"{column} has no time here", int(np.isnan(values).argmax()))
    for low, high, scale in ((1e8, 5e9, 1.0), (3e11, 5e12, 1e-3)):
        if low < values.min() and values.max() < high:
            return values * scale, False
    for pattern, scale in _ELAPSED.items():
        if column.matches(pattern) and np.abs(values).max() * scale < 5e9:
            return values * scale, False
    if 25_569 < values.min() and values.max() < 73_000:  # spreadsheet days since 1900, for 1970 to 2099
        return np.round((values - 25_569) * 1440, 1) * 60, True
    raise table.error(f"{column} holds plain numbers. Put their unit (h, min or s) in its header, or use dates")


def _counts_from_epoch(table: Table, column: Column) -> bool:
    """Unix time, or a spreadsheet's days."""
    values = table.numbers(column, comma_is_decimal=True)
    steps = np.diff(values)
    return bool(
        np.mean(steps > 0) > 0.99
        and (1e9 < values[0] < 5e12 or (36_000 < values[0] < 73_000 and np.median(steps) <= 1))
    )


def time_columns(table: Table, options: FileReference) -> list[Column]:
    """One column, a date column and a clock column, or none."""
    clocks = [
        column
        for column in table.columns
        if column.holds_dates and _CLOCK.fullmatch(column.texts[0]) and ":" in column.texts[0]
    ]
    dates = [column for column in table.columns if column.holds_dates and column not in clocks]
    if options.time_column is not None:
        found = [table.pick(options.time_column, "time_column")]
    else:
        found = dates or clocks or [column for column in table.numeric if column.matches(_TIME)]
        if not found and len(table.numeric) > 1:
            found = [column for column in table.numeric if _counts_from_epoch(table, column)]
        starts = [column for column in found if column.matches(r"start|from|begin|\bvon\b")]
        found = starts if len(found) == 2 and len(starts) == 1 else found
        if len(found) > 1:
            raise table.error(f"several columns could be the time: {listed(found)}. Pick one with {{time_column}}")
    if (
        found
        and found[0] in dates
        and clocks
        and all(":" not in text or text.endswith(" 00:00:00") for text in found[0].texts)
    ):
        return [found[0], clocks[0]]
    return found


def read_times(table: Table, columns: list[Column], options: FileReference) -> Times:
    """Each row's time in seconds since 1970, and the zone in which to show times to the user."""
    try:
        zone: tzinfo = zoneinfo.ZoneInfo(options.timezone) if options.timezone else UTC
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise table.error(f"{{timezone}} {options.timezone!r} is unknown; use a name such as 'Europe/Berlin'") from None
    if columns[0].holds_numbers:
        seconds, local = _from_numbers(table, columns[0])
        if not local:
            return Times(seconds, zone, columns)
        moments = [datetime(1970, 1, 1) + timedelta(seconds=value) for value in seconds]
    else:
        texts = columns[0].texts
        if len(columns) == 2:
            texts = [
                f"{date.removesuffix(' 00:00:00')} {clock}" for date, clock in zip(texts, columns[1].texts, strict=True)
            ]
        for row, text in enumerate(texts):
            if not entries.is_date(text):
                raise table.error(
                    f"{text[:40]!r} in {columns[0]} is not a date and time; correct or delete the row", row
                )
        moments = _parse_all(table, texts, options)
    stamped = [moment.tzinfo is not None for moment in moments]
    if not options.timezone and any(stamped):
        if not all(stamped):
            raise table.error(
                "some times name their zone and some do not. Set {timezone} for those", stamped.index(False)
            )
        zone = min(moments).tzinfo or UTC
    return Times(_seconds(table, moments, zone), zone, columns)
