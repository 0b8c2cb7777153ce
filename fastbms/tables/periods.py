"""Times of day that are written as numbers: hours, settlement periods, 0015 or a spreadsheet's share of a day."""

from datetime import tzinfo

import numpy as np

from fastbms.arrays import Floats
from fastbms.tables.stamps import DAY, distinct
from fastbms.tables.table import Table
from fastbms.tables.time_columns import END, HOUR, NUMBERED, When
from fastbms.tables.zones import could_be_clock_change, local_offsets

_PER_DAY = np.array([24, 48, 96, 144, 288, 1440])


def _counted(midnight: Floats, number: Floats, per_day: int, zone: tzinfo | None) -> Floats:
    """Each row's offset. A day whose periods run an hour short or long counts them from its own midnight."""
    known = np.isfinite(midnight + number)
    (days, day_of_row), offset = np.unique(midnight[known], return_inverse=True), np.full(number.size, np.nan)
    last = np.zeros(days.size)
    np.maximum.at(last, day_of_row, number[known] + 1)
    extra = (last - per_day) * DAY / per_day
    if zone:
        offset[known] = np.where(extra != 0, local_offsets(days, zone)[0], np.nan)[day_of_row]
    else:
        sunday = (days // DAY + 3) % 7 == 6
        changes = extra * ((extra == 3600) | ((extra == -3600) & sunday & list(map(could_be_clock_change, days))))
        if changes[:-1].any():
            offset[known] = (changes - np.cumsum(changes))[day_of_row]
    return offset


def numbered_times(
    table: Table, when: When, midnight: Floats, zone: tzinfo | None
) -> tuple[Floats, Floats, float | None, str | None]:
    """Each row's wall time and offset; and the intervals' length and which side is stamped, where those follow."""
    column, unknown = when.clock, np.full(midnight.size, np.nan)
    assert column is not None
    if column.holds_numbers:
        number = table.readings(column, comma_is_decimal=True)[0]
    else:
        number = unknown.copy()
    labels, label_of_row = distinct(column.texts)
    labelled = np.array([float(found[1]) if (found := NUMBERED.fullmatch(text)) else np.nan for text in labels])
    number = np.where(np.isnan(number), labelled[label_of_row], number)
    used = np.unique(number[np.isfinite(number + midnight)])
    if used.size < 2 or used[0] < 0 or used[-1] > 2400:
        raise table.error(
            f"{column} does not number the hours or periods of a day. Name the times with {{time_column}}"
        )
    if when.minute:
        minutes = table.readings(when.minute)[0]
        ending = used[0] == 1 and used[-1] == 24 and np.nanmax(minutes) == 60  # hour 1, minute 60 is 01:00
        return midnight + 3600 * (number - ending) + 60 * minutes, unknown, None, "end" if ending else None
    if (used % 1).any():
        seconds = np.round(number * (1440 if used[-1] <= 1 else 60)) * 60
    elif used[-1] >= 100 and (used % 100 < 60).all():
        seconds = 3600 * (number // 100) + 60 * (number % 100)
    elif np.median(np.diff(used)) > 1 and used[-1] > 24:
        seconds = 60 * number
    elif used[0] == 0 and column.matches(END):
        seconds = 3600 * number
    else:
        number, count = number - (used[0] > 0), used[-1] + (used[0] == 0)
        per_day = int(_PER_DAY[np.abs(np.log(_PER_DAY / count)).argmin()])
        if abs(count / per_day - 1) > 0.05 and not (count < 24 and column.matches(HOUR)):
            raise table.error(
                f"{column} counts to {count:g} a day, which leaves the length of a period open. "
                "Give at least one whole day, or write the times"
            )
        table.note(f"{column} numbers the day's {per_day} periods from {int(used[0] > 0)}")
        return midnight + number * DAY / per_day, _counted(midnight, number, per_day, zone), DAY / per_day, "start"
    return midnight + seconds, unknown, None, "end" if np.nanmax(seconds) == DAY and np.nanmin(seconds) > 0 else None
