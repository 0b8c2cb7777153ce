"""Which columns of a cycler's export hold its time, current and voltage, and in what units."""

import re
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.settings import FileReference, LogOptions
from fastbms.tables.entries import QUANTITY
from fastbms.tables.long_text import Parser
from fastbms.tables.stamps import DAY, distinct
from fastbms.tables.table import Column, Table, listed
from fastbms.tables.time_columns import When
from fastbms.tables.timestamps import every_time

STEP = r"step|schritt|[eé]tape|\bpaso\b|\bstap\b"
_TIME_WORD = r"time|zeit|temps|tiempo|tempo|tijd"
# Each list runs from the surest names to the weakest.
_TIME = (
    r"^(test|prog|run|total|cumulative|elapsed) ?time|^elapsed|^(test|gesamt|lauf)zeit",
    rf"^(t|uhrzeit|heure|hora|{_TIME_WORD})( (ms|s|sec|seconds?|min|minutes?|h|hours?|h min s( ms)?|h?h mm ss.*))?$",
    rf"\b(date|datetime|timestamp|zeitstempel|datum|seconds|{_TIME_WORD})\b",
)
_STEP_TIME = rf"({STEP}) ?({_TIME_WORD})|\b(t|{_TIME_WORD}) (\w+ )?({STEP})"
_AMPERES = r"current|strom|courant|corriente|corrente|stroom"
_CURRENT = (rf"^(i|amps|{_AMPERES})( (ma|a|amps?|amperes?))?$", rf"{_AMPERES}|^i\b")
_VOLTS = r"spannung|tensi[oó]ne?|spanning"
_VOLTAGE = (
    r"^ewe ece\b",
    rf"^(voltage|volts|u|v|ecell|{_VOLTS})( (mv|v|volts?))?$",
    r"^(full )?cell (voltage|potential)( (mv|v|volts?))?$",
    r"^(potential|ewe)( (mv|v|volts?))?$",  # may be of one electrode
    rf"volt|potential|{_VOLTS}|^u\b",
)
_OTHERS = rf"{STEP}|\bt (set|cyc)\b|aux|limit|range|\b(min|max)(imum)? (volt|curr)|control|density|\bd[vi]\b"
STATE = r"^(state|status|md|mode|command|step (type|name))$"
_STEP_NUMBER = rf"^(({STEP}) ?(index|id|no|nr|number|nummer|count)?|ns)$"
_UNITS = {
    "time": {r"ms": 1e-3, r"s|secs?|seconds?": 1.0, r"min|minutes?": 60.0, r"h|hrs?|hours?": 3600.0},
    "current": {r"ua|\u03bca": 1e-6, r"ma|milliamp(ere)?s?": 1e-3, r"a|amps?|amperes?": 1.0},
    "voltage": {r"mv|millivolts?": 1e-3, r"v|volts?": 1.0},
}
# Past 24 hours, a workbook's h:mm:ss turns into dates in January 1900.
_DURATION = re.compile(
    r"(?:(?:1900-01-(?=\d\d ))?(\d+)(?: ?d|(?<=-\d\d)) +)?(\d+):(\d\d?):(\d\d?(?:[.,]\d*)?)(?::(\d{3}))?"
)
SPREADSHEET_DAYS = (36_000, 73_000)  # the years 1998 to 2099
OVERRULED = "although the file says otherwise"


class LogColumns(NamedTuple):
    time: Column
    current: Column
    voltage: Column
    counter_electrode: Column | None  # to take off, where `voltage` is the working electrode's
    state: Column | None  # some cyclers give the direction there, and no sign to the current
    step: Column | None


def is_header(line: str) -> bool:
    """Whether a line names a time, a current and a voltage."""
    if len(names := re.split(r"[\t;,|]", line)) < 3:
        return False
    words = [Column(0, name, []).words for name in names]
    wanted = ((*_TIME, _STEP_TIME), _CURRENT, _VOLTAGE)
    return all(any(re.search("|".join(names), each) for each in words) for names in wanted)


def is_step_time(column: Column) -> bool:
    return column.matches(_STEP_TIME)


def _first(table: Table, pattern: str) -> Column | None:
    return next((column for column in table.columns if column.matches(pattern)), None)


def _find(table: Table, what: str, patterns: tuple[str, ...], choice: int | str | None) -> Column:
    if choice is not None:
        return table.pick(choice, f"{what}_column")
    for pattern in patterns:
        found = [column for column in table.columns if column.matches(pattern) and not column.matches(_OTHERS)]
        if len(found) == 1:
            return found[0]
        if found:
            raise table.error(f"several columns could be the {what}: {listed(found)}. Pick one with {{{what}_column}}")
    if what == "time" and (step_time := _first(table, _STEP_TIME)):
        return step_time
    raise table.error(f"none of {listed(table.columns)} is named as the {what}. Pick one with {{{what}_column}}")


def find_columns(table: Table, options: LogOptions) -> LogColumns:
    time = _find(table, "time", _TIME, options.time_column)
    current = _find(table, "current", _CURRENT, options.current_column)
    voltage = _find(table, "voltage", _VOLTAGE, options.voltage_column)
    if len({time, current, voltage}) < 3:
        raise table.error("the time, the current and the voltage must be three different columns")
    is_one_electrode = options.voltage_column is None and voltage.matches(r"^ewe( m?v)?$")
    counter_electrode = _first(table, r"^ece( m?v)?$") if is_one_electrode else None
    state = next((column for column in table.columns if column.matches(STATE) and not column.holds_numbers), None)
    return LogColumns(time, current, voltage, counter_electrode, state, _first(table, _STEP_NUMBER))


def _scale_in(text: str, what: str) -> float | None:
    """Of the last unit that it names."""
    words = re.sub(r"\b(m|u|milli) (?=a|v|s)", r"\1", text.lower()).split()
    scales = (scale for word in words[::-1] for pattern, scale in _UNITS[what].items() if re.fullmatch(pattern, word))
    return next(scales, None)


def _unit_scale(table: Table, column: Column, what: str, given: str | None) -> float:
    """To seconds, amperes or volts. Arbin's older exports name no units, and always use those."""
    if scale := _scale_in(given or f"{column.words} {column.unit}", what):
        return scale
    typical = float(np.nanmedian(np.abs(table.numbers(column, comma_is_decimal=True))))
    if {"data point", "test time"} <= {each.words for each in table.columns} or (
        what == "time" and 1e9 < typical < 5e9
    ):
        return 1.0
    if what == "time" and column.matches("dat[eu]|stamp") and SPREADSHEET_DAYS[0] < typical < SPREADSHEET_DAYS[1]:
        return DAY
    if what == "voltage" and (typical < 10 or 1500 < typical < 5000):
        return 1.0 if typical < 10 else 1e-3
    choices = {"time": "ms, s, min or h", "current": "mA or A", "voltage": "mV or V"}[what]
    raise table.error(f"the file does not give the unit of {column}. Set {{{what}_unit}} to {choices}")


def overruled_unit(column: Column, what: str, given: str | None) -> list[str]:
    """A warning, if an option gives another unit than the header does."""
    stated = {each: scale for each in _UNITS if (scale := _scale_in(column.words, each))}
    if given is None or not stated or stated.get(what) == _scale_in(given, what):
        return []
    return [f"warning: {column} is read in {given} as given, {OVERRULED}"]


def _carried_units(column: Column, what: str) -> list[str]:
    units = (parts[2] for parts in map(QUANTITY.fullmatch, column.sample) if parts)
    return [unit for unit in units if _scale_in(unit, what)]


def number_parser(table: Table, column: Column, what: str, given: str | None) -> tuple[Parser | None, float]:
    """And the factor from its numbers to s, A or V. Entries may each carry a unit, as 900 mA and then 1.1 A."""
    if not (units := _carried_units(column, what)):
        return None, _unit_scale(table, column, what, given)
    bare = _scale_in(f"{units[0]} {column.words} {given or ''}", what)

    def quantities(table: Table, own: Column) -> Floats:
        different, of_row = distinct(own.texts)
        parts = [QUANTITY.fullmatch(text) for text in different]
        scales = [_scale_in(each[2], what) if each else None for each in parts]
        numbers = [
            each[1] if each and scale else text for each, scale, text in zip(parts, scales, different, strict=True)
        ]
        values = table.numbers(Column(own.number, own.name, [numbers[at] for at in of_row.tolist()]))
        return values * np.array([scale or bare for scale in scales])[of_row]

    return quantities, 1.0


def _durations(table: Table, column: Column) -> Floats:
    """Such as 144:02:18, or 0d 00:00:5.05."""
    seconds = np.empty(len(column.texts))
    for row, text in enumerate(column.texts):
        if not (parts := _DURATION.fullmatch(text)):
            raise table.error(
                f"{text[:40]!r} in {column} is not a time like the others; correct or delete the row", row
            )
        days, hours, minutes, rest, thousandths = parts.groups("0")
        seconds[row] = (
            86400 * int(days)
            + 3600 * int(hours)
            + 60 * int(minutes)
            + float(rest.replace(",", "."))
            + int(thousandths) / 1000
        )
    return seconds


def time_parser(table: Table, column: Column, options: LogOptions) -> tuple[Parser | None, float]:
    """As `number_parser`, where the times may also be durations or dates."""
    reference = FileReference(file="", date_order=options.date_order, timezone=options.timezone)

    def stamps(table: Table, own: Column) -> Floats:
        return every_time(table, When([own]), reference)

    if _DURATION.fullmatch(column.texts[len(column.texts) // 2]):
        return _durations, 1.0
    return (stamps, 1.0) if column.holds_dates else number_parser(table, column, "time", options.time_unit)


def directions(states: list[str]) -> Floats:
    """+1 where a cycler's state says charge, -1 for discharge, and 0 otherwise."""
    discharges = np.array([bool(re.search(r"^d$|dch|disch", text, re.I)) for text in states])
    charges = np.array([bool(re.search(r"^c$|ch[ag]", text, re.I)) for text in states])
    return np.where(discharges, -1.0, charges)
