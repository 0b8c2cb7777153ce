"""Which columns of a table hold a load or a command, and in what unit."""

import re

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.tables.stamps import distinct
from fastbms.tables.table import Column, Table, listed

_LOAD = r"load|demand|consum|usage|power|verbrauch|leistung|\blast\b|import"
EXPORT = r"export|inject|einspeis|teruglev|feed ?in|\breturn"
_NOT_LOAD = rf"\bpv\b|solar|\bgen|{EXPORT}|price|cost|temp|reactive|kvar|factor|\b(eur|usd|gbp|ct|p) [km]?wh"
_IDENTIFIER = (
    r"\b(id|ids|no|nr|num|number|ean|mpan|mprn|nmi|pod|cups|serial|account|code|zip|postcode|obis|row|unnamed)\b|nummer"
    r"|z[aä]hlpunkt|[a-z]{4}(?<!gr)id$|\b(quality|status|flag|duration|length|year|month|weekday|week|dst)\b"
)
_UNIT = r"(?<![a-z])(?:([kmg]) ?)?w ?(h?)(?![a-z])"
_CURRENT, _CURRENT_UNIT = r"current|\bstrom|\bamp|^i\b", r"(?<![a-z])([km]?)(?:a|amps?|amperes?)(?![a-z])(?! h\b)"
_NOT_COMMAND = r"volt|spannung|\bsoc\b|\bm?(v|ah)\b|speed"
_SCALES = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "GW": 1e6, "mA": 1e-3, "A": 1.0, "kA": 1e3}  # to kW or A


def units_in(text: str) -> set[str]:
    """Of power or energy. A milliwatt is left out, since it is as often a megawatt."""
    text = re.sub(
        r"kilo ?watt|mega ?watt|watt", lambda found: found[0][0].strip("w") + "w", text.replace("mW", "").lower()
    )
    text = re.sub(r"wh ?/ ?h\b", "w", re.sub(r"(?<![a-z])([km]?w)s?[ -]?(hours?|hrs?)\b", r"\1h", text))
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<![a-z])([km]?w)s\b", r"\1", text)))
    return {prefix.replace("m", "M").replace("g", "G") + "W" + hours for prefix, hours in re.findall(_UNIT, words)}


def is_identifier(column: Column) -> bool:
    """By its header, or since it holds one long whole number, or counts the rows."""
    if units_in(column.name) or column.unit:
        return False
    texts, sample = column.texts, set(column.sample)
    counts = (
        not column.matches(_LOAD)
        and len(texts) > 9
        and texts[:10] in ([str(row + base) for row in range(10)] for base in (0, 1))
    )
    long = all(
        re.fullmatch(r"\d{12,}|\d[.,]\d+E\+1\d" if len(sample) > 3 else r"\d{6,}|\d[.,]\d+E\+1\d", text)
        for text in sample
    )
    return column.matches(_IDENTIFIER) or long or (counts and column.matches(r"^(index|n|k|step|interval|period)?$"))


def pick_several(table: Table, choice: int | str | list[int | str], option: str) -> list[Column]:
    """A list, or names joined by +."""
    if (
        isinstance(choice, str)
        and "+" in choice
        and not any(choice.lower() in each.name.lower() for each in table.columns)
    ):
        choice = [part.strip() for part in choice.split("+")]
    found = [table.pick(each, option) for each in (choice if isinstance(choice, list) else [choice])]
    if len(set(found)) < len(found):
        raise table.error(f"{{{option}}} names one column twice")
    return found


def find_load(table: Table, taken: list[Column], what: str) -> Column:
    """`what` is load, power or current. `taken` holds the times, and whatever else is known not to be it."""
    numeric = [column for column in table.numeric if column not in taken]
    numeric = [column for column in numeric if not is_identifier(column) or len(table.columns) == 1]
    plausible = [column for column in numeric if not column.matches(_NOT_LOAD)]
    if what != "load":  # a battery's log has other columns of numbers
        plausible = [column for column in plausible if not column.matches(_NOT_COMMAND)]
    if what == "current":
        found = [column for column in table.columns if column not in taken and column.matches(_CURRENT)]
        found = found or [column for column in plausible if column.matches(_CURRENT_UNIT)] or plausible
    else:
        with_unit = [column for column in plausible if units_in(column.name) or "W" in column.unit]
        found = [column for column in plausible if column.matches(_LOAD)] or with_unit or plausible
    if not found:
        others = f"; to use {listed(numeric)}, set {{column}}" if numeric else ""
        raise table.error(f"it has no column of {what}s{others}")
    if len(found) > 1:
        numbers = ", ".join(str(column.number) for column in found[:30])
        raise table.error(
            f"several columns could be the {what}: {listed(found)}. Pick one with {{column}}, "
            f"or for their sum set {{column}} to [{numbers}]"
        )
    if what == "load" and (
        rest := [
            each for each in numeric if each not in found and units_in(each.name) and not each.matches("price|cost")
        ]
    ):
        table.note(f"not used: {listed(rest)}. {{column}} takes a list to add up, and {{subtract}} takes an export off")
    return found[0]


def _unit_column(table: Table, column: Column) -> Column | None:
    """The nearest that holds nothing but units, first on the right; or else labels that each name one."""
    found = [
        each
        for each in table.columns
        if each.sample and any(units_in(text) for text in each.sample)
        and all(re.fullmatch(r"(?i)[kmg]? ?(w|var?) ?h?|kilowatt.*|watts?|.{0,4}", text) for text in set(each.sample))
    ]  # fmt: skip
    labels = (each for each in table.columns if each.sample and not each.holds_numbers and len(set(each.sample)) < 10)
    found = found or [
        each for each in labels if all(len(units_in(_without_ratings(text))) == 1 for text in each.sample)
    ]
    return min(found, key=lambda each: (each.number < column.number, abs(each.number - column.number)), default=None)


def _without_ratings(text: str) -> str:
    """A unit after a number or a slash belongs to a rating or a price, and says nothing of the readings."""
    return re.sub(r"(?i)(\d ?|/ ?|per )[kmg]?wh?\b", "", text)


def unit_of(table: Table, column: Column, rows: Integers, given: str | None, what: str) -> tuple[str, Floats | float]:
    """The unit's name, and the factor to kW, kWh or A, which may differ by row."""
    if given is None and what == "current":
        if len(stated := set(re.findall(_CURRENT_UNIT, column.words))) != 1:
            raise table.error(f"the file does not give the unit of {column} as a current. Set {{unit}} to mA, A or kA")
        given = stated.pop() + "A"
    stated = {given} if given else units_in(f"{column.name} {column.unit}")
    if not stated and (beside := _unit_column(table, column)):
        names, name_of_row = distinct(beside.texts[row] for row in rows.tolist())
        units = [next(iter(units_in(_without_ratings(name))), "") for name in names]
        stated = set(units) - {""}
        if len({unit.endswith("h") for unit in stated}) != 1 or any(
            name and not unit for name, unit in zip(names, units, strict=True)
        ):
            name = beside.name or beside.number
            held, usable = ", ".join(map(repr, names[:9])), names[units.index(max(units))]
            advice = f"Set {{where}} to '{name}={usable}'" if stated else "It must be a power or an energy"
            raise table.error(f"{beside} holds {held}. {advice}")
        scales = [
            _SCALES[(unit or min(stated)).removesuffix("h")] if unit or len(stated) == 1 else np.nan for unit in units
        ]
        return " and ".join(sorted(stated)), np.array(scales)[name_of_row]
    if len(stated := stated or units_in(" ; ".join(map(_without_ratings, table.title)))) != 1:
        raise table.error(f"the file does not give the unit of {column}. Set {{unit}} to W, kW, MW, Wh, kWh or MWh")
    return min(stated), _SCALES[min(stated).removesuffix("h")]
