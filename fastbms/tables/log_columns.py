"""Which columns of a cycler's export hold its time, current and voltage, and in what units."""

import re
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.settings import FileReference, LogOptions
from fastbms.tables.long_text import Parser
from fastbms.tables.table import Column, Table, listed
from fastbms.tables.time_columns import When
from fastbms.tables.timestamps import every_time

# Each list runs from the surest names to the weakest.
_TIME = (
    r"^(test|prog|run|total|cumulative|elapsed) ?time|^elapsed",
    r"^(time|t|zeit)( (ms|s|sec|seconds?|min|minutes?|h|hours?|h min s( ms)?))?$",
    r"\b(time|date|datetime|timestamp|zeit|datum|seconds)\b",
)
_CURRENT = (r"^(current|i|amps|strom)( (ma|a|amps?|amperes?))?$", r"current|strom|^i\b")
_VOLTAGE = (r"^(voltage|volts|potential|u|v|ecell|ewe|spannung)( (mv|v|volts?))?$", r"volt|potential|spannung|^u\b")
_OTHERS = r"step|\bt (set|cyc)\b|aux|limit|range|\b(min|max)(imum)? (volt|curr)|control|density|\bd[vi]\b"
_STATE = r"^(state|status|md|mode|command|step (type|name))$"
_UNITS = {
    "time": {r"ms": 1e-3, r"s|sec|seconds?": 1.0, r"min|minutes?": 60.0, r"h|hrs?|hours?": 3600.0},
    "current": {r"ua|\u03bca": 1e-6, r"ma|milliamp(ere)?s?": 1e-3, r"a|amps?|amperes?": 1.0},
    "voltage": {r"mv|millivolts?": 1e-3, r"v|volts?": 1.0},
}
_DURATION = re.compile(r"(?:(\d+) ?d +)?(\d+):(\d\d?):(\d\d?(?:[.,]\d*)?)(?::(\d{3}))?")


class LogColumns(NamedTuple):
    time: Column
    current: Column
    voltage: Column
    state: Column | None  # some cyclers give the direction there, and no sign to the current


def is_header(line: str) -> bool:
    """Whether a line names a time, a current and a voltage."""
    if len(names := re.split(r"[\t;,|]", line)) < 3:
        return False
    words = [Column(0, name, []).words for name in names]
    return all(any(re.search("|".join(names), each) for each in words) for names in (_TIME, _CURRENT, _VOLTAGE))


def _find(table: Table, what: str, patterns: tuple[str, ...], choice: int | str | None) -> Column:
    if choice is not None:
        return table.pick(choice, f"{what}_column")
    for pattern in patterns:
        found = [column for column in table.columns if column.matches(pattern) and not column.matches(_OTHERS)]
        if len(found) == 1:
            return found[0]
        if found:
            raise table.error(f"several columns could be the {what}: {listed(found)}. Pick one with {{{what}_column}}")
    raise table.error(f"none of {listed(table.columns)} is named as the {what}. Pick one with {{{what}_column}}")


def find_columns(table: Table, options: LogOptions) -> LogColumns:
    return LogColumns(
        _find(table, "time", _TIME, options.time_column),
        _find(table, "current", _CURRENT, options.current_column),
        _find(table, "voltage", _VOLTAGE, options.voltage_column),
        next((column for column in table.columns if column.matches(_STATE) and not column.holds_numbers), None),
    )


def unit_scale(table: Table, column: Column, what: str, given: str | None) -> float:
    """To seconds, amperes or volts. Arbin's older exports name no units, and always use those."""
    words = re.sub(r"\b(m|u|milli) (?=a|v|s)", r"\1", (given or f"{column.words} {column.unit}").lower()).split()
    for word in reversed(words):
        for pattern, scale in _UNITS[what].items():
            if re.fullmatch(pattern, word):
                return scale
    typical = float(np.nanmedian(np.abs(table.numbers(column, comma_is_decimal=True))))
    if {"data point", "test time"} <= {each.words for each in table.columns} or (
        what == "time" and 1e9 < typical < 5e9
    ):
        return 1.0
    if what == "voltage" and (typical < 10 or 1500 < typical < 5000):
        return 1.0 if typical < 10 else 1e-3
    choices = {"time": "ms, s, min or h", "current": "mA or A", "voltage": "mV or V"}[what]
    raise table.error(f"the file does not give the unit of {column}. Set {{{what}_unit}} to {choices}")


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


def time_parser(column: Column, options: LogOptions) -> Parser | None:
    """None where the times are plain numbers."""
    reference = FileReference(file="", date_order=options.date_order, timezone=options.timezone)

    def stamps(table: Table, own: Column) -> Floats:
        return every_time(table, When([own]), reference)

    if _DURATION.fullmatch(column.texts[len(column.texts) // 2]):
        return _durations
    return stamps if column.holds_dates else None


def directions(table: Table, column: Column) -> Floats:
    """+1 where a cycler's state says charge, -1 for discharge, and 0 otherwise."""
    signs = {
        text: -1.0 if re.search(r"^d$|dch|disch", text, re.I) else 1.0 if re.search(r"^c$|ch[ag]", text, re.I) else 0.0
        for text in set(column.texts)
    }
    return np.array([signs[text] for text in column.texts])
