"""Which column of a table holds a temperature, and in what unit."""

import re
from collections.abc import Sequence

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.settings import COLDEST_C, HOTTEST_C, ZERO_C_IN_K
from fastbms.tables.stamps import distinct
from fastbms.tables.table import Column, Table

_NAMED = (
    r"temp(?!s\b|o\b|or|l)|\btmp\b|\btemp[eé]rat|celsius|fahrenheit|kelvin|dry ?bulb|thermo(couple|meter)|\bntc"
    r"|\bt ?(cell|batt?|can|surf|skin|core|amb|air|env|ext|out|chamber)\w*|\bt2m\b|\bdeg ?[cfk]\b"
)
_WITH_UNIT = r"^(aux ?)?(t|tc|th) ?\d* ?(c|f|k)$"
_NOT_MEASURED = r"\bd ?t ?dt\b|dtemp|delta|\brate|limit|\b(min|max)(imum)?\b|dew|wet ?bulb|feels|apparent|flag|quality"
SURROUNDINGS = r"amb|chamber|kammer|\bt?env|umgebung|room|\bt?air\b|oven|climat|\bset|target|soll|outdoor|outside|dry"
_OF_THE_CELL = r"cell|batt|\bt?can\b|surf|skin|zell|core"
_NOT_THE_CELL = r"circuit|board|pcb|internal|cpu|cold ?junction|heat ?sink|mos|shunt"
_UNITS = {"C": r"c|degc|celsius|centigrade|oc", "K": r"k|degk|kelvins?", "F": r"f|degf|fahrenheit|of"}
_MARKED = re.compile(r"([-+.,\d]+) ?(?:[°º]|deg ?|o)?([CKF]?)", re.IGNORECASE)
_WARMEST_UNLABELLED, _MOST_GLITCHES = 60.0, 0.05


def temperature_columns(columns: Sequence[Column]) -> list[Column]:
    """The cell's own come first, and those of its surroundings last."""
    found = [
        each
        for each in columns
        if (each.matches(_NAMED) or each.matches(_WITH_UNIT) or re.search(r"[°º] ?[CF]\b", each.name))
        and not each.matches(f"{_NOT_MEASURED}|{_NOT_THE_CELL}")
        and any(map(_MARKED.fullmatch, each.sample)) | each.holds_numbers
        and not each.holds_dates
    ]
    return sorted(found, key=lambda each: (each.matches(SURROUNDINGS), not each.matches(_OF_THE_CELL)))


def degrees(table: Table, column: Column) -> Floats:
    """In the file's unit, which an entry may carry. NaN where there is nothing, and infinite where it is no number."""
    of_row: Integers | slice = slice(None)
    if any(text[-1].isalpha() or text[-1] == "°" for text in column.sample):
        different, of_row = distinct(column.texts)
        bare = [parts[1] if (parts := _MARKED.fullmatch(text)) else text for text in different]
        column = Column(column.number, column.name, bare)
    values, bad = table.readings(column, comma_is_decimal=True)
    return np.where(bad, np.inf, values)[of_row]


def _stated_unit(column: Column) -> str | None:
    carried = {parts[2].upper() for parts in map(_MARKED.fullmatch, column.sample) if parts and parts[2]}
    # Only at its end, since a K before that is a type of thermocouple.
    last = re.sub(r"(?<=[a-z])(?=[CKF]$)|type ?k", " ", column.name).lower()
    words = re.findall(r"[a-z]+", last)[-1:]
    named = {unit for unit, pattern in _UNITS.items() if any(re.fullmatch(pattern, word) for word in words)}
    return next(iter(carried or named)) if len(carried or named) == 1 else None


def in_celsius(table: Table, column: Column, values: Floats, given: str | None, option: str, way_out: str) -> Floats:
    """A few readings that no sensor could give become NaN. `option` sets the unit, and `way_out` ends an error."""
    if (texts := np.isinf(values)).sum() > _MOST_GLITCHES * np.count_nonzero(~np.isnan(values)):
        raise table.error(f"{texts.sum():,} entries of {column} are not plain numbers. Correct them{way_out}")
    if texts.any():
        table.note(f"warning: {texts.sum():,} entries of {column} are not numbers, and were left out")
    values = np.where(texts, np.nan, values)
    unit, typical = given or _stated_unit(column), float(np.nanmedian(values))
    if unit is None and typical > _WARMEST_UNLABELLED:
        raise table.error(
            f"the file does not give the unit of {column}, and {typical:.4g} would be hot for Celsius. "
            f"Set {{{option}}} to K, F or C{way_out}"
        )
    celsius = {"K": values - ZERO_C_IN_K, "F": (values - 32) / 1.8}.get(unit or "C", values)
    absurd = (celsius < COLDEST_C) | (celsius > HOTTEST_C)
    if absurd.sum() > _MOST_GLITCHES * np.isfinite(values).sum():
        value = float(np.median(values[absurd]))
        kelvin = unit != "K" and COLDEST_C <= value - ZERO_C_IN_K <= HOTTEST_C
        advice = f"It looks like kelvin: set {{{option}}} to K" if kelvin else f"Check {{{option}}}"
        raise table.error(
            f"{column} reads {value:.5g} {unit or 'C'}, outside {COLDEST_C:g} to {HOTTEST_C:g} C. {advice}{way_out}"
        )
    if absurd.any():
        table.note(
            f"warning: {absurd.sum():,} readings of {column}, such as {values[absurd][0]:g}, lie outside "
            f"{COLDEST_C:g} to {HOTTEST_C:g} C and were not believed"
        )
    if unit is None:
        table.note(f"{column} names no unit, and is taken as Celsius")
    return np.where(absurd, np.nan, celsius)
