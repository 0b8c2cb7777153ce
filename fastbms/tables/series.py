"""From the readings of one series to mean power over intervals."""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.tables import registers
from fastbms.tables.load_columns import units_in
from fastbms.tables.table import Column, Table
from fastbms.tables.timestamps import Times
from fastbms.tables.zones import Clock, could_be_clock_change

AS_REGISTER, MOST_FAULTS = "as a register", 10_000
_LOGGED = r"last (changed|updated)|entity id"


class Fault(NamedTuple):
    """A bad row, which matters only to a window that reaches from `first` to `last`."""

    first: float
    last: float
    row: int
    message: str


class Series(NamedTuple):
    """Mean power or current over intervals. NaN marks a gap."""

    edges: Floats  # seconds
    means: Floats


class Readings(NamedTuple):
    """One column's, in some rows."""

    column: Column
    rows: Integers
    times: Times
    lengths: Floats | None
    values: Floats  # in the file's unit
    unit: str
    scale: Floats | float  # to kW, kWh or A

    @property
    def stands_still(self) -> bool:
        return self.unit.endswith("h") and np.nanmin(self.values, initial=np.inf) == np.nanmax(self.values, initial=0)


def _repeat_fault(table: Table, clock: Clock, zoned: bool, seconds: float, skipped: bool, rows: Integers) -> Fault:
    other = f"{clock.spell(seconds)} is also on line {table.lines[rows[0]]}, with another value"
    if skipped:
        message = f"the clocks of {clock.zone} skip this time. If the file ignores clock changes, remove {{timezone}}"
    elif not zoned and clock.dated and could_be_clock_change(seconds):
        message = f"{other}. If the clock went back, set {{timezone}}; otherwise delete one row"
    else:
        message = f"{other}. Delete one of the two rows"
    return Fault(seconds, seconds, int(rows[1]), message)


def _in_order(table: Table, readings: Readings, zoned: bool, faults: list[Fault]) -> Integers:
    """One reading for each time, as places in `readings`. Of two with different values, the caller is told."""
    (seconds, clock, skipped, _), values = readings.times, readings.values
    kept = np.flatnonzero(~(skipped & ~(np.abs(values) > 0)))  # a row that only holds the place of a skipped hour
    order = kept[np.lexsort((np.isnan(values[kept]), seconds[kept]))]
    repeated = np.flatnonzero(np.diff(seconds[order]) == 0) + 1
    later, earlier = order[repeated], order[repeated - 1]
    differs = (values[later] != values[earlier]) & np.isfinite(values[later])
    if any(column.matches(_LOGGED) for column in table.columns):  # two changes within one tick of its clock
        return np.delete(order, repeated - 1 + np.isnan(values[later]))
    for one, other in list(zip(earlier[differs], later[differs], strict=True))[:MOST_FAULTS]:
        faults.append(
            _repeat_fault(
                table, clock, zoned, seconds[other], bool(skipped[[one, other]].any()), readings.rows[[one, other]]
            )
        )
    if same := np.count_nonzero(~differs):
        changed = not zoned and clock.dated and all(map(could_be_clock_change, seconds[later[~differs]][:200]))
        table.note(f"{same:,} repeated rows count once" + "; if the clock went back, set {timezone}" * changed)
    return np.delete(order, repeated)


def _usual_spans(seconds: Floats) -> Floats:
    """For each reading, the median span around it."""
    spans = np.diff(seconds)
    if spans.size <= 15 or not np.ptp(spans):
        return np.full(seconds.size, np.median(spans))
    return np.median(np.lib.stride_tricks.sliding_window_view(np.pad(spans, (7, 8), mode="reflect"), 15), axis=1)


def _intervals(seconds: Floats, spans: Floats, means: Floats) -> Series:
    """From each reading for its span, with a gap where that ends before the next."""
    holes = np.flatnonzero(seconds[:-1] + spans[:-1] < seconds[1:] - 1e-3)
    edges = np.insert(np.append(seconds, seconds[-1] + spans[-1]), holes + 1, seconds[holes] + spans[holes])
    return Series(edges, np.insert(means, holes + 1, np.nan))


def _over_intervals(seconds: Floats, lengths: Floats | None, values: Floats, is_energy: bool, side: str) -> Series:
    """Without lengths, a span half again as long as its neighbours holds a gap."""
    sign = 1 if side == "start" or lengths is not None else -1  # mirrored in time, end stamps start their intervals
    seconds, values = sign * seconds[::sign], values[::sign]
    usual = _usual_spans(seconds) if lengths is None else lengths
    spans = np.append(np.diff(seconds), usual[-1])
    if lengths is None:
        spans = np.where(spans > 1.5 * usual, usual, spans)
    else:  # a clock change puts a written end an hour out
        common = np.median(lengths)
        meets = (np.abs(spans - lengths) == 3600) & ((spans == common) | (common >= 23 * 3600))
        spans = np.where(meets | (lengths > spans), spans, np.where(lengths > 0, lengths, np.minimum(common, spans)))
    edges, means = _intervals(seconds, spans, values * 3600 / spans if is_energy else values)
    return Series(sign * edges[::sign], means[::sign])


def _logs_changes(table: Table, seconds: Floats, values: Floats) -> bool:
    """By its headers, or since its times are uneven and no value repeats the one before."""
    if any(column.matches(_LOGGED) for column in table.columns):
        return True
    spans = np.diff(seconds)
    uneven = np.mean(np.abs(spans - _usual_spans(seconds)[:-1]) > 0.25 * spans) > 0.3
    return bool(spans.size > 3 and uneven and np.mean(np.diff(values) == 0) < 0.02)


def _kind(table: Table, readings: Readings, seconds: Floats, wall: Floats, values: Floats) -> str:
    if readings.unit == "Hz":
        return "intervals"
    column, known = readings.column, np.isfinite(values)
    stated_energy = any(unit.endswith("h") for unit in units_in(column.name)) or column.matches(registers.NAMED)
    if readings.unit.endswith("h"):
        found = registers.is_register(column, wall[known], values[known])
        if found is None:
            raise table.error(
                f"{column} could be a meter's running count or each interval's energy. "
                "Set {readings} to register or intervals"
            )
        if readings.stands_still and values[known][0]:
            table.note(f"warning: {column} never changes. If it is an idle meter's register, the load is zero")
        return "register" if found else "intervals"
    steps = np.diff(values[known])
    # A ramp of power is smooth, and a register rises by fits and starts.
    uneven = np.count_nonzero(np.diff(np.sign(np.diff(steps)[np.abs(np.diff(steps)) > 0.05 * steps.mean()]))) > 5
    named = stated_energy and not column.matches(r"\b[km]?[wa]\b")
    counting = steps.size > 20 and steps.min() >= 0 and uneven and steps.max() > 2.5 * np.median(steps[steps > 0])
    if counting or (named and registers.is_register(column, wall[known], values[known])):
        raise table.error(
            f"{column} counts up like a meter's register, but {readings.unit} is no unit of energy. "
            "Change {unit} to Wh, kWh or MWh, or set {readings} to intervals"
        )
    return "changes" if readings.lengths is None and _logs_changes(table, seconds, values) else "intervals"


def _from_register(table: Table, readings: Readings, order: Integers, wall: Floats, side: str | None) -> Series:
    scale = np.broadcast_to(readings.scale, readings.values.shape)[order]
    known = np.isfinite(readings.values[order] * scale)
    seconds, wall, least = readings.times.seconds[order][known], wall[known], np.nanmin(scale)
    values, on_change = (
        (readings.values[order] * scale / least)[known],
        _logs_changes(table, seconds, readings.values[order][known]),
    )
    lengths = None if readings.lengths is None else readings.lengths[order][known]
    if (
        lengths is not None
        or side == "start"
        or (side is None and not on_change and registers.starts_stamped(wall, values))
    ):
        table.note("each of the register's readings is taken at the end of the interval that its time starts")
        spans = _usual_spans(seconds) if lengths is None else lengths
        if wall[0] % 86_400 == 0 and registers.starts_stamped(wall, values):
            seconds, wall, values, spans = (
                np.append(first, each)
                for first, each in ((seconds[0], seconds), (wall[0], wall), (0, values), (0, spans))
            )
        seconds, wall = seconds + spans, wall + spans
    seconds, energy, notes = registers.difference(seconds, wall, values, readings.unit, on_change)
    table.note(
        f"{readings.column} is a meter's register, so it was differenced. If it is not, set {{readings}} to intervals"
    )
    spans = np.diff(seconds)
    if not on_change and (long := spans > np.maximum(1.5 * np.median(spans), 2 * 3600)).any():
        notes.append(
            f"warning: {long.sum():,} stretches of up to {spans.max() / 3600:.3g} h have no reading, "
            "so their energy is spread evenly"
        )
    for note in notes:
        table.note(note)
    return Series(seconds, least * energy * 3600 / spans)


def series_of(
    table: Table, readings: Readings, kind: str | None, side: str | None, zoned: bool, faults: list[Fault]
) -> tuple[Series, str]:
    """The series, and how it was read. `kind` and `side` are the options `readings` and `stamps`."""
    order, clock = _in_order(table, readings, zoned, faults), readings.times.clock
    seconds, values = readings.times.seconds[order], (readings.values * readings.scale)[order]
    if np.isfinite(values).sum() < 2:
        raise table.error(f"{readings.column} has fewer than two readings")
    wall = seconds + clock.offsets[(np.searchsorted(clock.changes, seconds, "right") - 1).clip(0)]
    kind, is_energy = kind or _kind(table, readings, seconds, wall, values), readings.unit.endswith("h")
    if kind == "register" and not is_energy:
        raise table.error(
            f"a register counts energy, and {readings.unit} is no unit of that. Make {{unit}} Wh, kWh or MWh"
        )
    if kind == "changes" and is_energy:
        raise table.error(
            f"only a power or a current can hold its value, and {readings.unit} is an energy. "
            "Make {readings} register or intervals"
        )
    if kind == "register":
        return _from_register(table, readings, order, wall, side), AS_REGISTER
    if kind == "changes":
        spans = np.diff(seconds)
        if (longest := spans[np.isfinite(values[:-1])].max()) > 6 * 3600:
            table.note(
                f"one value holds for {longest / 3600:.3g} h; if the logger was off then, choose another {{start}}"
            )
        return Series(np.append(seconds, seconds[-1] + np.median(spans)), values), "each held until the next"
    lengths, side = (
        None if readings.lengths is None else readings.lengths[order],
        side or readings.times.side or "start",
    )
    how = f"stamped at each interval's {side}" if lengths is None else "over the intervals that the file gives"
    return _over_intervals(seconds, lengths, values, is_energy, side), how


def combined(parts: list[tuple[float, Series]]) -> Series:
    """Their sum with these signs, over the time that all of them cover."""
    if len(parts) == 1:
        return Series(parts[0][1].edges, parts[0][0] * parts[0][1].means)
    edges = np.unique(np.concatenate([series.edges for _, series in parts]))
    means = np.zeros(edges.size - 1)
    for sign, series in parts:
        padded = np.concatenate([[np.nan], series.means, [np.nan]])
        means += sign * padded[np.searchsorted(series.edges, edges[:-1], "right")]
    return Series(edges, means)
