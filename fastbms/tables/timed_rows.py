"""Gives each row of a load its time, and sets apart the totals and the rows whose time is wrong."""

import re

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.settings import Series, interval_seconds
from fastbms.tables import entries
from fastbms.tables.series import MOST_FAULTS, Fault
from fastbms.tables.stamps import DAY
from fastbms.tables.table import Table, listed
from fastbms.tables.time_columns import When
from fastbms.tables.timestamps import WallTimes, read_wall_times, unreadable

_SUMMARY = re.compile(r"total|\bsum|gesamt|totaal|somme|average|\bmean|mittel|\b(max|min)", re.IGNORECASE)


def _lacks_clock(table: Table, when: When, known: Floats) -> bool:
    """Many rows share each date, and no column of labels tells them apart."""
    if (known % DAY).any() or known.size < 12 * np.unique(known).size:
        return False
    labels = [
        each for each in table.columns if each not in when.columns and all("." not in text for text in each.sample)
    ]
    return not any(
        12 <= len(set(each.sample)) and (not each.holds_numbers or each.matches("meter|id")) for each in labels
    )


def _counted(table: Table, seconds: float, start: float | None) -> WallTimes:
    """Rows that follow each other. In a single column an empty line is a missing reading."""
    totals = np.zeros(len(table.lines), bool)
    for column in table.columns:
        if not any(map(_SUMMARY.search, column.sample[:1] + column.sample[-2:-1])):
            totals |= [bool(_SUMMARY.search(text)) for text in column.texts]
    places = np.cumsum(~totals) - 1
    if len(table.columns) == 1:
        places = (table.lines - table.lines[0]) // np.diff(table.lines).min()
    wall = np.where(totals, np.nan, (start or 0.0) + seconds * places)
    return WallTimes(wall, np.zeros(wall.size), np.full(wall.size, seconds), "start", None, dated=start is not None)


def wall_times(table: Table, when: When | None, options: Series, step_hours: float | None) -> WallTimes:
    """Rows with no times of their own follow each other by `interval`, or else by `step_hours` if that is given."""
    start = None
    if when:
        times = read_wall_times(table, when, options)
        if not (known := times.wall[np.isfinite(times.wall)]).size:
            raise table.error(unreadable(when, 0, options), 0)
        if not times.dated or not _lacks_clock(table, when, known):
            if options.interval:
                table.note("{interval} is not used, since the file has its own times")
            return times
        start = float(known.min())
    if options.interval:
        return _counted(table, interval_seconds(options.interval), start)
    if not when and len(table.columns) == 1 and step_hours:
        table.note("with no times, each row is taken as one step")
        return _counted(table, 3600 * step_hours, None)
    problem = "its dates have no time of day" if when else f"found no dates or times among {listed(table.columns)}"
    other = "" if when or len(table.columns) == 1 else ", or name a column of times with {time_column}"
    raise table.error(f"{problem}. Set {{interval}} to the time between rows, such as '15 min'{other}")


def _strays(wall: Floats) -> Flags:
    """Up to three rows that lie years from all the rest, as when a logger starts before its clock is set."""
    known = np.sort(wall[np.isfinite(wall)])
    if known.size < 24:
        return np.zeros(wall.size, bool)
    reach = max(known[-4] - known[3], 366 * DAY)
    return (wall < known[3] - reach) | (wall > known[-4] + reach)


def timed_rows(table: Table, when: When | None, times: WallTimes, options: Series, faults: list[Fault]) -> Integers:
    """Totals, stray text and a last row that was cut short are left out. Any other row without a time is a fault."""
    strays = _strays(times.wall)
    if strays.any():
        table.note(f"warning: line {table.lines[strays.argmax()]} lies years from the rest, and was left out")
    known, left_out, own = np.flatnonzero(np.isfinite(times.wall) & ~strays), [], when.columns if when else []
    for row in np.flatnonzero(np.isnan(times.wall))[:MOST_FAULTS].tolist():
        has_digits = any(re.search(r"\d", column.texts[row]) for column in own)
        has_value = any(entries.spelled(column.texts[row]) for column in table.numeric if column not in own)
        is_total = any(_SUMMARY.search(column.texts[row]) for column in table.columns)
        at_an_end = not known[0] < row < known[-1]
        if (
            when is None
            or is_total
            or known[-1] + 1 == row == strays.size - 1
            or (not has_digits and (at_an_end or not has_value))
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
