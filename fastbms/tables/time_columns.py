"""Which columns of a table say when each row was."""

import re
from typing import NamedTuple

import numpy as np

from fastbms.settings import FileReference
from fastbms.tables.table import Column, Table, listed

START = r"start|from|begin|\b(von|van|ab|de|hb)\b|d[eé]but|desde|inicio"
END = (
    r"\b(he|end|ending|ended|ende|eind\w*|bis|until|till|to|tot|fin|hasta|stop)\b|\bend ?(date|time)"
    r"|(time|date|period|interval|hour)end"
)
HOUR = r"\b(hours?|hrs?|he|hb|h|stunde|uur|h?ora|heure|timme|hourending)\b"
_PERIOD = rf"{HOUR}|period|interval|quarter|slot|\b(sp|hh|ptu|isp|time|zeit|uhrzeit)\b"
_TIME = r"time|date|zeit|datum|epoch|unix|^t\b|^(hours?|minutes?|seconds?)\b"
_CALENDAR = (r"year|yr|jahr|yyyy", r"month|mo|monat|mm", r"day|dy|tag|dd")
_BARE_CLOCK = re.compile(r"(?:(?:1899|1900)-\S+ |\S+[./]1900 )?\d{1,2}:\d\d.*(?<! \d{4})")
NUMBERED = re.compile(r"[a-z_ ]{0,12}(\d{1,4})(?:[a-z*]| ?- ?\d{1,2})?", re.IGNORECASE)


class When(NamedTuple):
    """`main` is one column of stamps, dates or numbers, or three for the year, the month and the day."""

    main: list[Column]
    clock: Column | None = None  # the time of day, or the number of an hour or a period
    minute: Column | None = None
    zone: Column | None = None
    end: "When | None" = None  # of each interval. Its `main` may be empty

    @property
    def columns(self) -> list[Column]:
        own = [*self.main, *filter(None, (self.clock, self.minute, self.zone))]
        return own + (self.end.columns if self.end else [])

    @property
    def words(self) -> str:
        return " ".join(column.words for column in (*self.main, *filter(None, [self.clock])))


def _mostly(column: Column, pattern: re.Pattern[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(text)) for text in column.sample) > len(column.sample)


def is_clock(column: Column) -> bool:
    return _mostly(column, _BARE_CLOCK)


def holds_compact_dates(column: Column) -> bool:
    """Such as 20250106 or 202501060015."""
    pattern = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?"
    found = [bool(re.fullmatch(pattern, text)) for text in column.sample if text.isdigit()]
    return (
        bool(found)
        and sum(found) > 0.98 * len(found)
        and (column.matches(f"{_TIME}|day|tag") or len(set(column.sample)) > 1)
    )


def _counts_from_epoch(table: Table, column: Column) -> bool:
    """Unix time, or a spreadsheet's days. A meter's register may lie in that range too, but rises unevenly."""
    values = table.readings(column, comma_is_decimal=True)[0]
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    return bool(
        steps.size
        and not column.matches(r"wh?\b")
        and np.mean(steps > 0) > 0.99
        and (1e9 < values[0] < 5e12 or (36_000 < values[0] < 73_000 and np.median(steps) <= 1))
    )


def _named(table: Table, pattern: str) -> Column | None:
    return next((column for column in table.numeric if column.matches(f"^({pattern})$")), None)


def _only_dates(table: Table, column: Column) -> bool:
    if column.holds_numbers and not holds_compact_dates(column):  # a spreadsheet's whole days
        values = table.readings(column, comma_is_decimal=True)[0]
        values = values[~np.isnan(values)]
        return bool(values.size and ((values > 25_569) & (values < 73_000) & (values % 1 == 0)).all())
    timed = r"\d:\d\d|\d{9}|\d[T ]\d{1,2}(\.\d\d|h| ?[ap]m|$)"
    return not any(
        re.search(timed, re.sub(r"[ T]0?0:00(:00)?$|^\d{1,2}[./]\s\d{1,2}[./]\s", "", text), re.I)
        for text in column.sample
        if text[0].isdigit() or ":" in text
    )


def _nearest(column: Column, others: list[Column]) -> Column | None:
    """The one on the same side of the interval, and of those the next on its right."""
    return min(
        others,
        key=lambda other: (
            other.matches(END) != column.matches(END),
            other.number < column.number,
            abs(other.number - column.number),
        ),
        default=None,
    )


def _numbered(table: Table, main: list[Column]) -> Column | None:
    """The hour or the period of the day: by its name, or since it counts up within each date."""
    others = [column for column in table.columns if column not in main and len(set(column.sample)) > 1]
    others = [column for column in others if column.holds_numbers or _mostly(column, NUMBERED)]
    for column in others:
        if column.matches(_PERIOD) and not column.matches(r"\b[kmg]? ?w ?h?\b|length|duration|usage|load|value|read"):
            return column
    for column in others:
        first = list(dict.fromkeys(column.texts[:200]))[:8]
        if not column.name and first in ([str(each + base) for each in range(8)] for base in (0, 1)):
            return column
    return None


def _completed(table: Table, main: list[Column], clocks: list[Column]) -> When:
    zone = next((each for each in table.columns if each.matches(r"^(time ?zone|tz|zeitzone|utc offset)$")), None)
    if len(main) == 1 and (main[0] in clocks or not _only_dates(table, main[0])):
        return When(main, zone=zone)
    repeats = len(main) > 1 or len(set(main[0].texts[:50])) < len(main[0].texts[:50])
    clock = _nearest(main[-1], clocks) or (_numbered(table, main) if repeats else None)
    return When(main, clock, _named(table, "minutes?|min") if clock and clock not in clocks else None, zone)


def find_times(table: Table, options: FileReference) -> When | None:
    """With both a start and an end, unless `time_column` picks one."""
    clocks = [column for column in table.columns if is_clock(column) and not column.matches(r"duration|length|dauer")]
    dates = [each for each in table.columns if (each.holds_dates and not is_clock(each)) or holds_compact_dates(each)]
    dates = (
        [each for each in dates if len(set(each.sample)) > 1] or dates[:1] if len(dates) > 1 and not clocks else dates
    )
    calendar = list(filter(None, (_named(table, pattern) for pattern in _CALENDAR)))
    calendar = calendar if len(calendar) == 3 or (len(calendar) == 2 and not _named(table, _CALENDAR[0])) else []
    if options.time_column is not None:
        picked = table.pick(options.time_column, "time_column")
        days = [each for each in dates if each is not picked and _only_dates(table, each)]
        if picked not in dates and (days or calendar) and (picked in clocks or picked is _numbered(table, days)):
            day = min(
                days,
                key=lambda each: (
                    each.matches(END) != picked.matches(END),
                    each.number > picked.number,
                    abs(each.number - picked.number),
                ),
                default=None,
            )
            return When([day] if day else calendar, picked)
        return _completed(table, [picked], clocks)
    if calendar and not dates:
        return _completed(table, calendar, clocks)
    found = dates or [
        each
        for each in table.numeric
        if (clocks or _numbered(table, [each]))
        and each.matches(r"date|datum|^(day|tag)\b")
        and _only_dates(table, each)
    ]
    found = (
        found
        or clocks
        or [column for column in table.numeric if column.matches(_TIME) and not column.matches(r"\b[kmg]?wh?\b")]
    )
    if not found and len(table.numeric) > 1:
        found = [column for column in table.numeric if _counts_from_epoch(table, column)]
    if len(found) > 1 and (timed := [each for each in found if not _only_dates(table, each)]):
        repeating = all(
            len(set(each.texts[:50])) < len(each.texts[:50]) / 4 for each in timed
        )  # such as when it was revised
        found = [each for each in found if each not in timed] or timed if repeating and clocks else timed
    ends = [each for each in found if each.matches(END) and not each.matches(START)]
    starts = [each for each in found if each.matches(START)] or [each for each in found if each not in ends]
    if len(found) > 2 or (len(found) == 2 and len(starts) != 1):
        raise table.error(f"several columns could be the time: {listed(found)}. Pick one with {{time_column}}")
    if not found:
        return None
    when = _completed(table, starts if len(found) == 2 else found, clocks)
    if len(found) == 2 and ends and (end := _completed(table, ends, clocks)).clock is not (when.clock or False):
        return when._replace(end=end)
    later = [each for each in clocks if each not in when.columns and each.matches(END)]
    return when._replace(end=When([], later[0])) if len(later) == 1 else when
