"""Reads written dates and times, a column at a time.

Libraries refuse 24:00, read GMT+0200 backwards or need one format for a whole column, so the clock is read here and
only dates with month names go to dateutil. Each distinct date and hour is read once, however many rows share it.
"""

import contextlib
import itertools
import re
from collections.abc import Hashable, Iterable
from datetime import date, datetime
from typing import NamedTuple, TypeVar

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from fastbms.arrays import Floats, Integers
from fastbms.tables import entries

DAY = 86_400
_Key = TypeVar("_Key", bound=Hashable)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?![\d:])")
_YEARLESS_DATE = re.compile(r"(\d{1,2})[-/.](\d{1,2})\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ ]?(\d\d):?(\d\d)?:?(\d\d)?(.*))?")
_CLOCK = re.compile(
    r"(\d{1,2})(?:[:.h](\d\d))?(?:[:.](\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\b\.?|uhr\b|h\b)? ?"
    r"(?:\([a-z]+/[a-z]+\))?\(?([a-z]{0,5} ?(?:[+-]\d\d?:?(?:\d\d)?)?)\)?\*?(?: \([a-z ]+\))?(?: (\d{4}))?(?:/PT\w+)?",
    re.IGNORECASE,
)
_LONGEST = 100  # bytes of a stamp
_SPAN_MARKS = (" - ", " \u2013 ", " \u2014 ", " to ", " bis ", "\u2013", "--", "~", "/", "-")
_EPOCH = date(1970, 1, 1).toordinal()


class _Months(parser.parserinfo):
    MONTHS = [  # noqa: RUF012
        (*names, *more.split()) for names, more in zip(parser.parserinfo.MONTHS, entries.OTHER_MONTHS, strict=True)
    ]


class Written(NamedTuple):
    """A column of stamps, in parts. A row that cannot be read has a NaN clock."""

    dates: list[str]  # distinct; empty where a stamp is only a clock
    date_of_row: Integers
    clock: Floats  # seconds since midnight, up to 24:00
    zones: list[str]  # distinct, in capitals
    zone_of_row: Integers


def distinct(keys: Iterable[_Key]) -> tuple[list[_Key], Integers]:
    """The different keys, and each key's place among them."""
    places: dict[_Key, int] = {}
    codes = np.array([places.setdefault(key, len(places)) for key in keys], np.int64)
    return list(places), codes


def _parts(text: str) -> tuple[str, float, str]:
    """The date as written, the clock and the zone."""
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or "")
    if numeric := _NUMERIC_DATE.match(text):
        day, rest = numeric[0], text[numeric.end() :].lstrip(" ,T_-")
    elif found := re.search(r"(?<![\d:])\d{1,2}(?::\d\d| ?[ap]m\b)", text, re.IGNORECASE):
        day, rest = text[: found.start()].removesuffix(" at ").strip(" ,-"), text[found.start() :]
    else:
        day, rest = text, ""
    clock = _CLOCK.fullmatch(rest or "0")
    if not text or clock is None or int(clock[1]) > (12 if clock[4] else 24) or int(clock[2] or 0) > 59:
        return "", np.nan, ""
    hour, minute, second, half, zone, year = clock.groups("")
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute or 0) + float(second.replace(",", ".") or 0)
    return f"{day} {year}".strip(), seconds, zone.replace(" ", "").upper()


def _take_minutes(letters: NDArray[np.uint8]) -> Floats:
    """The seconds past the hour of stamps [rows, bytes], whose digits it turns to zeros."""
    flat, starts = letters.ravel(), np.arange(len(letters)) * letters.shape[1]
    at, seconds = starts + (letters == ord(":")).argmax(axis=1), np.zeros(len(letters))
    for worth in (60, 1):
        tens, units = flat[at + 1] - ord("0"), flat[at + 2] - ord("0")
        rows = np.flatnonzero((flat[at] == ord(":")) & (tens < 6) & (units < 10))
        seconds[rows] += worth * (10.0 * tens[rows] + units[rows])
        flat[at[rows] + 1] = flat[at[rows] + 2] = ord("0")
        at[rows] += 3
    rows = rows[np.isin(flat[at[rows]], list(b".,"))]
    for place in range(1, 10):
        rows = rows[flat[at[rows] + place] - ord("0") < 10]
        seconds[rows] += (flat[at[rows] + place] - ord("0")) * 10.0**-place
        flat[at[rows] + place] = ord("0")
    return seconds


def read_written(texts: list[str]) -> Written:
    """Minutes and seconds are read for all rows at once, and what is left only where it differs from the row before."""
    joined = "\n".join(texts)
    encoded = texts if joined.isascii() else joined.encode().split(b"\n")
    width = min(max(map(len, encoded)), _LONGEST) + 3
    hours = np.array(encoded, f"S{width}")
    letters = hours.view(np.uint8).reshape(-1, width)
    letters[:, -3:] = 0
    past_hour, fresh = _take_minutes(letters), np.append(True, hours[1:] != hours[:-1])
    different, hour_of_run = distinct(hours[fresh].tolist())
    days, clocks, names = zip(*(_parts(each.decode(errors="replace")) for each in different), strict=True)
    (dates, date_of_hour), (zones, zone_of_hour) = distinct(days), distinct(names)
    hour = hour_of_run[np.cumsum(fresh) - 1]
    return Written(dates, date_of_hour[hour], np.array(clocks)[hour] + past_hour, zones, zone_of_hour[hour])


def _calendar(text: str, day_first: bool) -> tuple[int, int, int]:
    """The year, which is 0 if it has none, the month and the day."""
    if numeric := _NUMERIC_DATE.fullmatch(text):
        first, second, third = int(numeric[1]), int(numeric[3]), int(numeric[4])
        if len(numeric[1]) == 4:
            return first, second, third
        year = third if third > 99 else third + (2000 if third < 70 else 1900)
        return (year, second, first) if day_first else (year, first, second)
    if yearless := _YEARLESS_DATE.fullmatch(text):
        return 0, int(yearless[1 + day_first]), int(yearless[2 - day_first])
    if not entries.is_date(text):
        raise ValueError(text)
    found = parser.parse(text, _Months(), default=datetime(4, 1, 1), ignoretz=True)
    return found.year * (found.year != 4), found.month, found.day


def could_swap(dates: list[str]) -> bool:
    """Whether day and month are both numbers, with no year before them."""
    return any(re.match(r"\d{1,2}[-/.] ?\d", text) for text in dates)


def numeric_dates(texts: list[str]) -> list[str]:
    """The distinct ones among these stamps, and at the ends of the last spans."""
    pattern = re.compile(r"(?<![\d:.])\d{1,2}([-/.]) ?\d{1,2}(?:\1 ?\d{2,4}(?![\d:])|\.?(?= +\d|$))")
    heads = dict.fromkeys(
        [*("".join(text.partition(":")[:2]) for text in texts[:: len(texts) // 100_000 | 1]), *texts[:3], *texts[-3:]]
    )
    return list(dict.fromkeys(found[0] for head in heads for found in pattern.finditer(head)))


def midnights(dates: list[str], day_first: bool, year: int | None) -> tuple[Floats, int | None]:
    """Seconds since 1970, or NaN. Dates with no year go on from `year`, which comes back; or from one that suits."""
    parts, seconds = [(-1, 0, 0)] * len(dates), np.full(len(dates), np.nan)
    for index, text in enumerate(dates):
        with contextlib.suppress(ValueError, OverflowError):
            parts[index] = _calendar(text, day_first)
    months = [month for own, month, _ in parts if own == 0]
    first = year or (2004 - (months[0] > 2) if (0, 2, 29) in parts else 2001)
    year, before = first, 0
    for index, (own, month, day) in enumerate(parts):
        if own == 0:
            year, before = year + (before - month == 11) - (before > 0 and month - before == 11), month
        with contextlib.suppress(ValueError):
            seconds[index] = DAY * (date(own or year, month, day).toordinal() - _EPOCH)
    return seconds, first if months else None


def _cut_spans(texts: list[str], mark: str, count: int) -> tuple[list[str], list[str]]:
    if count == 1 and mark[0] == " " and set(map(str.count, texts, itertools.repeat(mark))) == {1}:
        sides = mark.join(texts).split(mark)
        return sides[::2], sides[1::2]
    ends = [text.split(mark, count)[-1] for text in texts]
    return [text[: -len(end + mark)].strip() for text, end in zip(texts, ends, strict=True)], list(map(str.strip, ends))


def split_spans(texts: list[str]) -> tuple[list[str], list[str]] | None:
    """The starts and the ends, if these are spans such as A - B. An offset looks like an end, but hardly varies."""
    sample = [text for text in texts[:: len(texts) // 50 + 1] + texts[:5] if entries.is_date(text)]
    for mark in _SPAN_MARKS:
        for count in (1, 2, 3, 4):
            sides = [
                (mark.join(parts[:count]), mark.join(parts[count:])) for parts in (text.split(mark) for text in sample)
            ]
            whole = [
                end
                for start, end in sides
                if entries.is_date(start.strip()) and entries.is_date(end.strip()) and (":" in start) == (":" in end)
                and len(end) <= len(start) + 12 and (":" in start or len(end) > 7)
            ]  # fmt: skip
            if 2 * len(whole) > len(sample) and (mark != "-" or len(set(whole)) > 2 or len(sides[0][0]) <= 8):
                return _cut_spans(texts, mark, count)
    return None
