"""Reads a series that holds a level and adds up to nothing: a grid frequency, a regulation signal or a price."""

import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.errors import InputError
from fastbms.settings import Arbitrage, Frequency
from fastbms.tables import stacks
from fastbms.tables.day_rows import day_table
from fastbms.tables.load import Load, as_list
from fastbms.tables.load_columns import is_frequency, is_identifier, units_in
from fastbms.tables.rows import no_collection, read_rows
from fastbms.tables.series import MOST_FAULTS, Fault, Readings, series_of
from fastbms.tables.stamps import DAY
from fastbms.tables.table import Column, Table, listed, table_of
from fastbms.tables.time_columns import When, find_times
from fastbms.tables.timed_rows import timed_rows, wall_times
from fastbms.tables.timestamps import WallTimes, place

Options = Frequency | Arbitrage
SIGNAL = "a regulation signal"

_FREQUENCY = r"fr[eé][qck]|\bm?hz\b|deviation|abweichung|^(d|delta ?)?f$"
_SIGNAL = r"\breg ?[ad]?\b|regul|signal|\bagc\b"
_PRICE = r"pri[cjx]|pre[icz]|pris|\b(lmp|lbmp|rrp|eur|euro|usd|gbp|spot)\b|[km]wh"
_CENTS = r"\b(c|ct|cts|cents?|p|pence|rp|[oøö]re)\b ?(per |pro )?kwh|¢"
_CURRENCY = re.compile(r" ?(?:[€$£]|EUR|USD|GBP) ?")
_PER_MWH = {"MWh": 1.0, "kWh": 1000.0, "ct/kWh": 10.0}
_USUAL_PER_MWH = {"MWh": (1.5, np.inf), "kWh": (0, 5000), "ct/kWh": (2, 3000), None: (25, 5000)}  # mean sizes
_FURTHEST_HZ = 5.0  # from the nominal frequency


def _without_currency(column: Column) -> Column:
    """As a spreadsheet formats money, where brackets mark a negative sum."""
    if not any(map(_CURRENCY.search, column.sample)) or not any(re.search(r"\d", text) for text in column.sample):
        return column
    texts = [re.sub(r"^\((.*)\)$", r"-\1", _CURRENCY.sub("", text)) for text in column.texts]
    return Column(column.number, column.name, texts)


def _column(table: Table, taken: list[Column], options: Options) -> Column:
    if len(named := as_list(options.column)) > 1:
        raise table.error("{column} must name one column, since these values do not add up")
    if named:
        return table.pick(named[0], "column", taken)
    what, pattern = ("prices", _PRICE) if options.kind == "arbitrage" else ("frequency", f"{_FREQUENCY}|{_SIGNAL}")
    numeric = [each for each in table.numeric if each not in taken]
    numeric = [each for each in numeric if not is_identifier(each) or each.matches(pattern) or len(table.columns) == 1]
    found = [each for each in numeric if each.matches(pattern)] or numeric
    if options.kind == "frequency":
        found = [each for each in found if is_frequency(table, each)] or found
    if not found:
        raise table.error(f"besides its times, it has no column of numbers that could be the {what}")
    if len(found) > 1:
        raise table.error(f"it is not clear which of {listed(found)} holds the {what}. Set {{column}}")
    return found[0]


def _unit_of_frequency(table: Table, column: Column, values: Floats) -> str:
    level, reach = float(np.nanmedian(values)), float(np.nanquantile(np.abs(values), 0.999))
    text = f"{column.words} {column.unit}".lower()
    if units_in(column.name):
        raise table.error(f"{column} holds a power, and not a frequency. Set {{column}}, or {{unit}} if it is one")
    if "mhz" in text or 45_000 < level < 65_000:
        return "mHz"
    if re.search(r"\bhz\b", text) or 45 < level < 65:
        return "Hz"
    if column.matches(_SIGNAL):
        return "signal"
    if column.matches(_FREQUENCY) and not 0.6 < reach < 3:
        return "Hz" if reach < 1 else "mHz"
    if 0.6 < reach <= 1.001:
        return "signal"
    raise table.error(f"the file does not say what {column} holds. Set {{unit}} to Hz, mHz or signal")


def _deviations(table: Table, column: Column, values: Floats, options: Frequency) -> tuple[Floats, str]:
    """In Hz, or as a share of the reserve with positive charging. What no grid could have is infinite."""
    unit = options.unit or _unit_of_frequency(table, column, values)
    if unit == "signal":
        if np.nanquantile(np.abs(values), 0.9) > 1.001:
            raise table.error(f"{column} reaches {np.nanmax(np.abs(values)):.4g}, but {SIGNAL} runs from -1 to 1")
        positive = options.positive or "discharge"
        other = "charge" if positive == "discharge" else "discharge"
        table.note(f"a positive signal is taken to mean {positive}; if it means {other}, set {{positive}}")
        return np.where(np.abs(values) > 1.001, np.inf, values * (1 if positive == "charge" else -1)), SIGNAL
    if options.positive:
        raise table.error(f"{{positive}} is for {SIGNAL}, and {column} holds a frequency; remove it")
    hertz = values / 1000 if unit == "mHz" else values
    level = float(np.nanmedian(hertz))
    nominal = min((0, 50, 60), key=lambda each: abs(level - each))
    spread = float(np.nanquantile(np.abs(hertz - nominal), 0.75))
    if spread > 1:
        raise table.error(
            f"{column}, read in {unit}, lies {spread:.3g} Hz from {nominal} Hz, as no grid does. Set {{unit}}"
        )
    if unit == "mHz" and np.nanmax(np.abs(hertz - nominal)) < 1e-3 and not options.unit and np.nanstd(hertz):
        raise table.error(f"{column} says mHz, but never reaches 1 mHz. Set {{unit}} to Hz or mHz")
    what = f"a frequency about {nominal} Hz, in {unit}" if nominal else f"a deviation of the frequency in {unit}"
    return np.where(np.abs(hertz - nominal) > _FURTHEST_HZ, np.inf, hertz - nominal), what


def _stated_price_unit(table: Table, column: Column) -> str | None:
    for text in (f"{column.name} {column.unit}", " ".join(table.title)):
        words = " ".join(re.findall(r"[^\W_]+|¢", text.lower()))
        if found := set(re.findall(r"[km](?=wh)", words)):
            return (
                None if len(found) > 1 else "MWh" if "m" in found else "ct/kWh" if re.search(_CENTS, words) else "kWh"
            )
    return None


def _prices(table: Table, column: Column, values: Floats, options: Arbitrage) -> tuple[Floats, str]:
    """Per MWh."""
    unit, size = options.unit or _stated_price_unit(table, column), float(np.nanmean(np.abs(values)))
    if not options.unit:
        if units_in(column.name) and not re.search(
            r"/|[€$£]|\bper\b|pri[cjx]|pre[icz]|eur|usd|gbp|ct", column.name, re.I
        ):
            raise table.error(f"{column} holds a power or an energy, and not a price. Set {{column}}, or else {{unit}}")
        low, high = _USUAL_PER_MWH[unit]
        if not low <= size * _PER_MWH[unit or "MWh"] <= high:
            doubt = f"is no usual price per {unit.removeprefix('ct/')}" if unit else "the file does not give their unit"
            raise table.error(
                f"the prices in {column} are about {size:.3g}, {'which' if unit else 'and'} {doubt}. "
                "Set {unit} to MWh, kWh or ct/kWh, for what they are per"
            )
    unit = unit or "MWh"
    return values * _PER_MWH[unit], "prices in cents per kWh" if unit == "ct/kWh" else f"prices per {unit}"


def _times(table: Table, when: When | None, options: Options, step_hours: float | None) -> WallTimes:
    """Within one date, the order of its day and its month makes no difference."""
    a_row_per_step = step_hours if options.kind == "frequency" or step_hours == 1 else None
    try:
        return wall_times(table, when, options, a_row_per_step)
    except InputError as error:
        if "could be day-first" not in str(error):
            raise
        times = wall_times(table, when, options.model_copy(update={"date_order": "day-first"}), None)
        if np.nanmin(times.wall) // DAY != np.nanmax(times.wall) // DAY or options.start:
            raise
        return times


def _rows(table: Table, taken: list[Column], rows: Integers, times: WallTimes, options: Options) -> Integers:
    where = as_list(options.where)
    moments = times.wall - np.nan_to_num(times.offset)
    series = stacks.select(table, where, "where", rows, moments) if where else [rows]
    if len(series) > 1 or options.subtract is not None:
        raise table.error("these values do not add up, so {where} must pick one series, and {subtract} has no use")
    stacks.refuse_stacked(table, taken, series[0], moments, bool(where))
    return series[0]


@no_collection()
def read_levels(path: Path, options: Options, step_hours: float | None) -> tuple[Load, str]:
    """The whole file, in Hz from the nominal frequency, as a signal, or per MWh; and what its column holds."""
    content, faults = read_rows(path, options.sheet, options.decimal), list[Fault]()
    table = day_table(content, path, options.decimal) or table_of(content, path, options.decimal)
    if options.kind == "arbitrage":
        table.columns = list(map(_without_currency, table.columns))
    when = find_times(table, options)
    times, taken = _times(table, when, options, step_hours), when.columns if when else []
    rows = timed_rows(table, when, times, options, faults)
    labels = as_list(options.where)
    taken = taken + [table.pick(each.partition("=")[0].strip(), "where") for each in labels if "=" in each]
    column = _column(table, taken, options)
    rows = _rows(table, [*taken, column], rows, times, options)
    values, bad = table.readings(column, comma_is_decimal=options.kind == "frequency")
    if np.isfinite(values[rows]).sum() < 2:
        raise table.error(f"{column} has fewer than two readings")
    if isinstance(options, Arbitrage):
        values, what = _prices(table, column, values[rows], options)
    else:
        values, what = _deviations(table, column, values[rows], options)
    placed, absurd = place(table, times, rows), np.isinf(values)
    for at in np.flatnonzero(bad[rows] | absurd)[:MOST_FAULTS]:
        message = table.not_a_number(column, rows[at])
        if absurd[at]:
            message = f"{column.texts[rows[at]][:40]!r} in {column} cannot be {what}; correct or empty it"
        faults.append(Fault(placed.seconds[at], placed.seconds[at], rows[at], message))
    lengths = None if times.length is None else times.length[rows]
    readings = Readings(column, rows, placed, lengths, np.where(absurd, np.nan, values), "level", 1.0)
    zoned = bool(times.zone or np.isfinite(times.offset[rows]).all())
    series, how = series_of(table, readings, options.readings or "intervals", options.stamps, zoned, faults)
    return Load(table, series, placed.clock, faults, f"{what}, from {column}, {how}", zoned=zoned), what


def midnights(load: Load, start: float, steps: int, step_hours: float) -> Integers:
    """The steps at which the days of the file's clock begin, from at or before `start` to at or past the last step."""
    first, days = load.clock.wall(start).date(), int(steps * step_hours / 24) + 3
    moments = (datetime.combine(first + timedelta(day), datetime.min.time()) for day in range(days))
    places = (np.array([load.clock.seconds(each) for each in moments]) - start) / (3600 * step_hours)
    return np.unique(np.round(places).astype(np.int64))
