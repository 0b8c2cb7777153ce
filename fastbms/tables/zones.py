"""From the clock on the wall to seconds since 1970, through offsets, zone names and clock changes."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.tables.stamps import DAY

_HOURS = {
    **dict.fromkeys(("Z", "UTC", "UT", "GMT", "WET"), 0.0),
    **{"BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "SAST": 2, "EEST": 3, "MSK": 3},
    **{"AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "AEST": 10, "ACDT": 10.5, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"ADT": -3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
    **{"AKDT": -8, "AKST": -9, "HST": -10},
}
_BY_COMPANION = {("CST", "CDT"): -6, ("AST", "ADT"): -4, ("IST", "GMT"): 1}  # alone, these names mean several zones
_IN_HEADERS = {
    r"\b(cet cest|mez mesz)\b": "Europe/Berlin",
    r"\beet eest\b": "Europe/Athens",
    r"\b(wet west|gmt bst)\b": "Europe/London",
    r"\b(est edt|ept)\b": "America/New_York",
    r"\b(cst cdt|cpt)\b": "America/Chicago",
    r"\b(pst pdt|ppt)\b": "America/Los_Angeles",
}
_EPOCH = datetime(1970, 1, 1)


def zone_in_header(words: str) -> str | None:
    return next((zone for pattern, zone in _IN_HEADERS.items() if re.search(pattern, words)), None)


def offset_of(name: str, others: list[str], zone: tzinfo | None, year: int) -> float:
    """In seconds east of Greenwich. NaN where it is not known, and infinite for an offset that no place has."""
    if signed := re.fullmatch(r"[A-Z]*([+-])(\d\d?):?(\d\d)?", name):
        return (
            float(signed[1] + "1") * (3600 * int(signed[2]) + 60 * int(signed[3] or 0))
            if int(signed[2]) < 24
            else np.inf
        )
    for moment in (datetime(year, month, 15, tzinfo=zone) for month in (1, 7) if zone and name):
        if moment.tzname() == name:
            return (moment.utcoffset() or timedelta()).total_seconds()
    by_companion = (hours for (own, other), hours in _BY_COMPANION.items() if own == name and other in others)
    return 3600 * _HOURS.get(name, next(by_companion, np.nan))


def _offsets(wall: Floats, zone: tzinfo, fold: int) -> Floats:
    moments = (_EPOCH + timedelta(seconds=each) for each in wall.tolist())
    return np.array([(zone.utcoffset(each.replace(fold=fold)) or timedelta()).total_seconds() for each in moments])


def local_offsets(wall: Floats, zone: tzinfo) -> tuple[Floats, Flags]:
    """For rows in order of time, and whether the clock skipped each. The second pass over an hour is the later one."""
    days, day_of_row = np.unique(wall // DAY, return_inverse=True)
    before, after = (_offsets((days + shift) * DAY, zone, 0) for shift in (-0.5, 1.5))
    offsets, skipped, near = (
        before[day_of_row],
        np.zeros(wall.size, bool),
        np.flatnonzero((before != after)[day_of_row]),
    )
    offsets[near], later = _offsets(wall[near], zone, 0), _offsets(wall[near], zone, 1)
    skipped[near], twice = later > offsets[near], later < offsets[near]
    latest: dict[int, float] = {}
    seen = set()
    for row, offset in zip(near[twice], later[twice], strict=True):
        interleaved = np.count_nonzero(wall[near[twice]] == wall[row]) > 1
        if wall[row] in seen or (not interleaved and wall[row] < latest.get(day_of_row[row], -np.inf)):
            offsets[row] = offset
        seen.add(wall[row])
        latest[day_of_row[row]] = max(wall[row], latest.get(day_of_row[row], -np.inf))
    return offsets, skipped


def could_be_clock_change(wall: float) -> bool:
    """Clocks change on a night of spring or autumn."""
    moment = _EPOCH + timedelta(seconds=wall)
    return moment.month in (3, 4, 9, 10, 11) and (moment.hour <= 4 or moment.hour == 23)


class Clock(NamedTuple):
    """How the user reads and writes times: in a named zone, or else as the file's own rows do."""

    zone: tzinfo | None
    changes: Floats  # rising; from each of these times on, the file has the offset beside it
    offsets: Floats
    dated: bool = True  # elapsed time has no date behind it

    def offset_at(self, seconds: float) -> float:
        if self.zone:
            moment = (_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=UTC).astimezone(self.zone)
            return (moment.utcoffset() or timedelta()).total_seconds()
        return float(self.offsets[max(int(np.searchsorted(self.changes, seconds, "right")) - 1, 0)])

    def wall(self, seconds: float) -> datetime:
        return _EPOCH + timedelta(seconds=seconds + self.offset_at(seconds))

    def seconds(self, moment: datetime) -> float:
        """A time that occurs twice is the first."""
        if moment.tzinfo or self.zone:
            return moment.replace(tzinfo=moment.tzinfo or self.zone).timestamp()
        options = np.sort((moment - _EPOCH).total_seconds() - np.unique(self.offsets))
        return float(next((each for each in options if self.wall(each) == moment), options[-1]))

    def spell(self, seconds: float) -> str:
        """So that it reads back as the same time."""
        if not self.dated:
            return f"{seconds / 3600:.12g} h" if abs(seconds) >= 7200 and seconds % 900 == 0 else f"{seconds:.12g} s"
        moment, offset = self.wall(seconds), round(self.offset_at(seconds) / 60)
        text = moment.isoformat(" ", "minutes" if not (moment.second or moment.microsecond) else "auto")
        if abs(self.seconds(moment) - seconds) > 1:
            text += f"{'-' if offset < 0 else '+'}{abs(offset) // 60:02}:{abs(offset) % 60:02}"
        return text
