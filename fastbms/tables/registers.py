"""A meter's register: energy that is counted up, and may be coarse, start again or roll over."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.tables.stamps import DAY
from fastbms.tables.table import Column

NAMED = (
    r"register|cumul|kumul|counter|z[aä]hlerstand|stand\b|lifetime|today|heute|odometer|\bindex\b|since|running"
    r"|\b[12] 8 \d\b|meter read"
)
_HINTED = rf"{NAMED}|meter|reading|total|daily"
_ROLLOVERS = np.sort(
    [*(10.0 ** np.arange(1, 13)), *np.outer([2.0**16, 2.0**24, 2.0**31, 2.0**32], 10.0 ** np.arange(-4, 1)).ravel()]
)


class Differences(NamedTuple):
    seconds: Floats  # of the readings that count
    energy: Floats  # between each and the next; NaN where it is not known
    notes: list[str]


def _glitches(values: Floats) -> Flags:
    """Up to three readings in a row that leave the count, which then goes on from where it was."""
    wrong, steps = np.zeros(values.size, bool), np.diff(values)
    usual = np.quantile(steps[steps >= 0], 0.9) if (steps >= 0).any() else 0.0
    for run in (1, 2, 3):
        for at in np.flatnonzero(np.abs(steps[: steps.size - run]) > 20 * usual):
            before, after, inside = values[at], values[at + run + 1], values[at + 1 : at + run + 1]
            if 0 <= after - before < 0.1 * np.abs(inside - before).min():
                wrong[at + 1 : at + run + 1] = True
    return wrong


def _rollover(values: Floats) -> Floats:
    """The next count at which a meter would run out of digits."""
    return _ROLLOVERS[np.searchsorted(_ROLLOVERS, values, "right").clip(0, _ROLLOVERS.size - 1)]


def _only_rising(column: Column, rises: int, high: bool, readings: int) -> bool | None:
    hinted = column.matches(_HINTED)
    if column.matches(NAMED) or (high and (rises > 2 or hinted)) or rises >= (3 if hinted else 8):
        return True
    return None if high or (rises > 2 and readings > 6) else False


def is_register(column: Column, wall: Floats, values: Floats) -> bool | None:
    """For known readings of energy, in order of time. None where it could as well be a load."""
    if values.size < 3:
        return column.matches(NAMED)
    steps = np.diff(values)
    if np.count_nonzero(steps > 0) > 3 * np.count_nonzero(steps < 0):
        kept = ~_glitches(values)
        wall, values, steps = wall[kept], values[kept], np.diff(values[kept])
    rises, falls, hinted = steps[steps > 0], np.flatnonzero(steps < 0), column.matches(_HINTED)
    if not rises.size:
        return None if values.min() > (0 if column.matches(NAMED) else 100 if hinted else np.inf) else False
    far = 50 * np.quantile(rises, 0.9)  # a load is seldom so far above its own changes
    high = bool(np.median(values) > far)
    if not falls.size:
        return _only_rising(column, rises.size, high, values.size)
    resets, interval = (values[falls + 1] < 0.5 * values[falls]).all(), np.median(np.diff(wall))
    rolls_over = (_rollover(values[falls]) - values[falls] <= rises.max()).all() and values[
        falls
    ].min() > 20 * rises.mean()
    daily = (wall[falls + 1] % DAY <= interval).all() and interval < DAY / 4
    if column.matches(NAMED) and (high or falls.size <= 0.5 * rises.size):
        return True
    if falls.size <= 0.2 * rises.size and (high or (resets and (hinted or values[falls].min() > far or rolls_over))):
        return True
    if resets and rises.size >= max(2.9 * falls.size, 6):
        return True if daily else None
    drift = abs(values[-1] - values[0]) / np.abs(steps).sum()  # a net register runs backwards too
    steady = hinted and np.ptp(values) < 0.02 * values.min() and drift > 0.15
    return None if (high or falls.size <= 0.05 * rises.size) and values.size > 20 and (drift > 0.5 or steady) else False


def starts_stamped(wall: Floats, values: Floats) -> bool:
    """A count that starts each day, and is already above zero at 00:00, is stamped at its intervals' starts."""
    fresh = np.flatnonzero(values[1:] < 0.5 * values[:-1]) + 1
    return bool(fresh.size and (wall[fresh] % DAY == 0).all() and np.mean(values[fresh] > 0) > 0.5)


def _spread(seconds: Floats, energy: Floats, notes: list[str], unit: str) -> Floats:
    """Where the register mostly stands still and then moves by its last digit, spread each move over its wait."""
    moves = energy[energy > 0]
    if not moves.size or np.mean(energy == 0) < 0.2 or np.mean(moves < 1.5 * moves.min()) < 0.5:
        return energy
    powers, multiples = np.log10(moves.min()), moves / moves.min()
    if abs(powers - round(powers)) > 1e-4 or np.abs(multiples - multiples.round()).max() > 1e-3:
        return energy
    digit = f"its last digit is {moves.min():.3g} {unit}"
    if np.mean(multiples < 1.5) < 0.9 or np.count_nonzero((energy[1:] > 0) & (energy[:-1] > 0)) > 0.3 * moves.size:
        notes.append(f"warning: {digit}, so each interval's energy may be off by that much")
        return energy
    notes.append(f"warning: {digit}, so each move is spread over the time since the last, and short peaks are lost")
    count = np.append(0, np.nancumsum(energy))
    anchors = np.flatnonzero(np.append(True, energy != 0) | np.append(np.isnan(energy), True))
    return np.where(np.isnan(energy), np.nan, np.diff(np.interp(seconds, seconds[anchors], count[anchors])))


def difference(seconds: Floats, wall: Floats, values: Floats, unit: str, on_change: bool) -> Differences:
    """Of known readings in order of time, in the file's own unit. `on_change` says that it logs each change."""
    wrong, notes = _glitches(values), []
    if wrong.any():
        notes.append(f"left out {wrong.sum():,} readings that leave the count and return")
    seconds, wall, values = seconds[~wrong], wall[~wrong], values[~wrong]
    energy = np.diff(values)
    largest = np.quantile(energy[energy >= 0], 0.999) if (energy >= 0).any() else 0.0
    usual = np.quantile(np.abs(energy), 0.9) or largest
    kinds = {"roll-overs": 0, "fresh starts": 0, "jumps, as at a change of meter, which count as gaps": 0}
    fresh = (energy < 0) & (values[1:] < 0.5 * values[:-1]) & (values[1:] >= 0) & (values[1:] <= 3 * largest)
    per_hour = np.abs(energy) / np.diff(seconds)
    jumps = (
        (per_hour > 200 * np.quantile(per_hour[per_hour > 0], 0.9)) & (np.abs(energy) > 200 * usual)
        if per_hour.any()
        else fresh
    )
    for at in np.flatnonzero(fresh | jumps):
        top = _rollover(values[at])
        if fresh[at] and 0 < top - values[at] + values[at + 1] <= 3 * largest and top > 20 * largest:
            kind, energy[at] = 0, top - values[at] + values[at + 1]
        elif fresh[at]:  # what it counted between its last reading and the fresh start is lost
            on_time = wall[at] % (DAY if seconds[at + 1] - seconds[at] >= 3600 else 3600) == 0
            kind, energy[at] = 1, values[at + 1] if on_change or on_time else np.nan
        else:
            kind, energy[at] = 2, np.nan
        kinds[list(kinds)[kind]] += 1
    notes += [f"the register has {count:,} {kind}" for kind, count in kinds.items() if count]
    if backwards := np.count_nonzero(energy < 0):
        notes.append(f"the register runs backwards in {backwards:,} intervals, which count as export")
    return Differences(seconds, _spread(seconds, energy, notes, unit), notes)
