"""Reads a load profile or a command, and resamples a window of it to the scenario's steps."""

import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.settings import MAX_STEPS, CurrentCommand, PeakShaving, PowerCommand, Profile
from fastbms.tables.table import Column, Table, listed, read_table
from fastbms.tables.timestamps import Times, read_times, time_columns

_LOAD = r"load|demand|consum|usage|power|verbrauch|leistung|\blast\b|import"
_NOT_LOAD = r"\bpv\b|solar|\bgen|export|price|cost|temp|reactive|kvar|factor"
_UNIT = r"(?<![a-z])(?:([km]) ?)?w ?(h?)(?![a-z])"
_CURRENT, _CURRENT_UNIT = r"current|\bstrom|\bamp|^i\b", r"(?<![a-z])([km]?)(?:a|amps?|amperes?)(?![a-z])(?! h\b)"
_NOT_COMMAND = r"volt|spannung|\bsoc\b|\bm?(v|ah)\b|speed"
_SCALES = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "mA": 1e-3, "A": 1.0, "kA": 1e3}  # to kW or A

Options = Profile | PeakShaving | PowerCommand | CurrentCommand


class _Series(NamedTuple):
    """Mean power or current over intervals. NaN marks a gap."""

    edges: Floats  # seconds
    means: Floats


def _load_column(table: Table, times: list[Column], options: Options, what: str) -> Column:
    if options.column is not None:
        return table.pick(options.column, "column")
    numeric = [column for column in table.numeric if column not in times]
    plausible = [column for column in numeric if not column.matches(_NOT_LOAD)]
    if what != "load":  # a battery's log has other columns of numbers
        plausible = [column for column in plausible if not column.matches(_NOT_COMMAND)]
    if what == "current":
        found = [column for column in table.columns if column not in times and column.matches(_CURRENT)]
        found = found or [column for column in plausible if column.matches(_CURRENT_UNIT)] or plausible
    else:
        found = [column for column in plausible if column.matches(_LOAD)]
        found = found or [column for column in plausible if column.matches(_UNIT) or "W" in column.unit] or plausible
    if not found:
        others = f"; to use {listed(numeric)}, set {{column}}" if numeric else ""
        raise table.error(f"it has no column of {what}s{others}")
    if len(found) > 1:
        raise table.error(f"several columns could be the {what}: {listed(found)}. Pick one with {{column}}")
    return found[0]


def _current_unit(table: Table, column: Column) -> str:
    if len(stated := set(re.findall(_CURRENT_UNIT, column.words))) != 1:
        raise table.error(f"the file does not give the unit of {column} as a current. Set {{unit}} to mA, A or kA")
    return stated.pop() + "A"


def _unit(table: Table, column: Column) -> str:
    stated = set(re.findall(_UNIT, f"{column.words} {column.unit.lower()}"))
    if len(stated) != 1 or "mW" in column.name:
        raise table.error(f"the file does not give the unit of {column}. Set {{unit}} to W, kW, MW, Wh, kWh or MWh")
    prefix, hours = stated.pop()
    return {"": "", "k": "k", "m": "M"}[prefix] + "W" + hours


def _series(table: Table, times: Times, column: Column, unit: str, stamps: str) -> _Series:
    """Sorted readings as mean power over intervals. A span half again as long as its neighbours holds a gap."""
    order = np.argsort(times.seconds, kind="stable")
    seconds, values = times.seconds[order], table.numbers(column)[order]
    repeated = np.flatnonzero(np.diff(seconds) == 0) + 1
    for at in repeated:
        if not np.array_equal(values[at], values[at - 1], equal_nan=True):
            raise table.error(
                f"{times.spell(seconds[at])} is also on line {table.lines[order[at - 1]]}, with another load. "
                "If the clock went back, set {timezone}; otherwise delete one row",
                order[at],
            )
    if repeated.size:
        table.notes.append(f"{repeated.size} repeated rows were left out; if the clock went back, set the time zone")
    seconds, values = np.delete(seconds, repeated), np.delete(values, repeated)
    known = values[~np.isnan(values)]
    if known.size < 2:
        raise table.error(f"{column} has fewer than two readings")
    if unit.endswith("h") and known.size > 24 and np.diff(known).min() >= 0 and np.mean(np.diff(known) > 0) > 0.5:
        raise table.error(f"{column} only ever rises, like a meter's register. Give the energy used in each interval")

    # Work as if stamps start their intervals: mirrored in time, end stamps do.
    sign = 1 if stamps == "start" else -1
    seconds, values = sign * seconds[::sign], values[::sign]
    spans = np.diff(seconds)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(spans, (7, 8), mode="reflect"), 15)
    usual = np.median(around, axis=1) if spans.size > 15 else np.full(seconds.size, np.median(spans))
    spans = np.append(spans, usual[-1])
    holes = np.flatnonzero(spans > 1.5 * usual)
    spans[holes] = usual[holes]
    means = values * _SCALES[unit.removesuffix("h")] * (3600 / spans if unit.endswith("h") else 1)
    edges = np.insert(np.append(seconds, seconds[-1] + spans[-1]), holes + 1, seconds[holes] + spans[holes])
    return _Series(sign * edges[::sign], np.insert(means, holes + 1, np.nan)[::sign])


def _start(table: Table, times: Times, series: _Series, start: str | None) -> float:
    if start is None:
        if np.isnan(series.means[0]):
            table.notes.append("the first rows have no load, so the window starts after them")
        return float(series.edges[np.isfinite(series.means).argmax()])
    if elapsed := re.fullmatch(r"(-?\d+(?:\.\d+)?) ?([sh])", start):
        return float(elapsed[1]) * (3600 if elapsed[2] == "h" else 1)
    try:
        moment = datetime.fromisoformat(start)
    except ValueError:
        raise table.error(f"{{start}} {start!r} is not a time; write it as '2024-07-01 00:00'") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=times.zone)).timestamp()


def _fill_gaps(table: Table, times: Times, series: _Series, start: float, end: float, longest_hours: float) -> Floats:
    """Bridge gaps with straight lines. A long one within the window is refused, with a start that would avoid it."""
    edges, missing = series.edges, np.isnan(series.means)
    gaps = edges[np.flatnonzero(np.diff(missing, prepend=False, append=False))].reshape(-1, 2)
    long = np.diff(gaps)[:, 0] > 3600 * longest_hours
    within = (gaps[:, 1] > start) & (gaps[:, 0] < end)

    def named(some: Floats) -> str:
        spelled = [f"{times.spell(low)} to {times.spell(high)} ({(high - low) / 3600:.3g} h)" for low, high in some[:5]]
        return "; ".join(spelled) + (f"; and {len(some) - 5} more" if len(some) > 5 else "")

    if (long & within).any():
        clear = np.concatenate([edges[:1], gaps[long].ravel(), edges[-1:]]).reshape(-1, 2)
        fitting = [low for low, high in clear if high - low >= end - start]
        advice = f"Set {{start}} to '{times.spell(fitting[0])}'" if fitting else "Lower steps"
        raise table.error(
            f"the window has gaps longer than {longest_hours:g} h: {named(gaps[long & within])}. "
            f"{advice}, or raise {{max_gap_hours}}"
        )
    if within.any():
        table.notes.append(f"filled {within.sum()} short gaps with straight lines: {named(gaps[within])}")
    centres = (edges[:-1] + edges[1:]) / 2
    return np.interp(centres, centres[~missing], series.means[~missing])


def _one_row_a_step(table: Table, column: Column, unit: str, steps: int | None, step_hours: float) -> Floats:
    values = table.numbers(column)[:steps]
    if np.isnan(values).any():
        raise table.error(f"{column} has no value here; fill it in", int(np.isnan(values).argmax()))
    if steps and values.size < steps:
        raise table.error(f"it has no times, and its rows cover {values.size} of {steps} steps; lower steps")
    return values * _SCALES[unit.removesuffix("h")] / (step_hours if unit.endswith("h") else 1)


def read_load(path: Path, options: Options, steps: int | None, step_hours: float) -> tuple[Floats, list[str]]:
    """The mean in kW or A over each step, and notes on how the file was read. Without `steps`, to the file's end."""
    table = read_table(path, options.sheet, options.decimal)
    columns, what = time_columns(table, options), options.kind if options.kind in ("current", "power") else "load"
    if not columns and (what == "load" or len(table.columns) > 1):
        raise table.error(
            f"found no dates or times among {listed(table.columns)}. Name their column with {{time_column}}"
        )
    times, column = (
        read_times(table, columns, options) if columns else None,
        _load_column(table, columns, options, what),
    )
    unit = options.unit or (_current_unit if what == "current" else _unit)(table, column)
    if times is None:
        notes = [f"{what} from {column} in {unit}; with no times, each row is taken as one step", *table.notes]
        return _one_row_a_step(table, column, unit, steps, step_hours), notes
    stamps = options.stamps or ("end" if columns[-1].matches(r"\bhe\b|\bend(ing)?\b|\bbis\b") else "start")
    series = _series(table, times, column, unit, stamps)

    start = _start(table, times, series, options.start)
    if steps is None:
        end = series.edges[np.flatnonzero(np.isfinite(series.means))[-1] + 1]
        if (steps := max(int((end - start + 1e-3) / (3600 * step_hours)), 1)) > MAX_STEPS:
            raise table.error(f"it holds {steps:,} steps, and the limit is {MAX_STEPS:,}. Set steps, or a longer step")
    edges = start + 3600 * step_hours * np.arange(steps + 1)
    if start < series.edges[0] or edges[-1] > series.edges[-1] + 1e-3:
        raise table.error(
            f"it runs from {times.spell(series.edges[0])} to {times.spell(series.edges[-1])}, which does not cover "
            f"{steps} steps of {step_hours:g} h from {options.start or 'its start'}. Change {{start}} or lower steps"
        )
    means = _fill_gaps(table, times, series, start, edges[-1], options.max_gap_hours)
    energy = np.append(0, np.cumsum(means * np.diff(series.edges)))
    load = np.diff(np.interp(edges, series.edges, energy)) / (3600 * step_hours)
    window = f"{times.spell(start)} to {times.spell(edges[-1])}"
    return load, [f"{what} from {column} in {unit}, stamped at each interval's {stamps}, {window}", *table.notes]
