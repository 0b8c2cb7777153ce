"""Which columns of a table hold a load or a command, and in what unit."""

import re

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.tables.stamps import distinct
from fastbms.tables.table import Column, Table, listed

_USE = r"load|demand|consum|usage|verbrauch|verbruik|consomm|\blast\b"
_HOME = r"^(home|house|household|haus|haushalt)( (power|energy|[km]|[km]?wh?))*$"
_LOAD = rf"{_USE}|{_HOME}|power|leistung|import"
EXPORT = r"export|inject|einspeis|eingespeist|teruglev|feed ?in|\breturn"
_SOLAR = r"\bpv\b|solar|\bgen|erzeug"
_NOT_LOAD = rf"{_SOLAR}|{EXPORT}|price|cost|temp|reactive|kvar|factor|\b(eur|usd|gbp|ct|p) [km]?wh|per[km]wh"
_STORAGE = r"batter|powerwall|storage|speicher|akku|\b(accu|bess|ess)\b"
_NOT_ELECTRIC = r"\b(gas|gaz|wasser)|\b(water|eau|agua)\b(?! (heat|pump))|\b(m3|therms?)\b"
# What one source gives to the load.
_SHARE = rf"self ?(con|use)|eigen|dire[ck]t(?!ion)|auto ?cons|\bto ({_USE}|home|house)|({_USE})\w* (from|aus|vom|von)\b"
_TARIFF_OR_PHASE = r"tari|phase|fase|peak|\b([a-z]?\d|low|normal|high|day|night|shoulder|ht|nt|hc|hp|dal|piek)\b"
_NO_ADDEND = r"total|gesamt|\bsum|\b(2 8 \d|1 8 0)\b"  # OBIS 2.8.x is an export, and 1.8.0 a total
_IDENTIFIER = (
    r"\b(id|ids|no|nr|num|number|ean|mpan|mprn|nmi|pod|cups|serial|account|code|zip|postcode|obis|row|block|unnamed)\b|nummer"
    r"|z[aä]hlpunkt|[a-z]{4}(?<!gr)id$|\b(quality|status|flag|duration|length|year|month|weekday|week|dst)\b"
)
_UNIT = r"(?<![a-z])(?:([kmg]) ?)?w ?(h?)(?![a-z])"
# As in UsageKwh, usagekwh or PowerW. PeakWh could be read in two ways, so it is not read.
_GLUED_UNIT = re.compile(
    r"(?:(?i:(?<!pea)(?<!wee)(?<!ban)(?<!loc)(?<!pac)(?<!rac)(?<!wor)(?<!rui)(?<!bru)kwh?)"
    r"|(?<=[a-z])(?:Kwh?|KW[hH]?|M[wW]h|MW)|(?<=[a-z][a-jln-z])Wh?)(?![a-z])"
)
_CURRENT, _CURRENT_UNIT = r"current|\bstrom|\bamp|^i\b", r"(?<![a-z])([km]?)(?:a|amps?|amperes?)(?![a-z])(?! h\b)"
_NOT_COMMAND = r"volt|spannung|\bsoc\b|\bm?(v|ah)\b|speed"
_SCALES = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "GW": 1e6, "mA": 1e-3, "A": 1.0, "kA": 1e3}  # to kW or A


def units_in(text: str) -> set[str]:
    """Of power or energy, also where it is glued to a word."""
    return _units_apart(text) or _units_apart(_GLUED_UNIT.sub(r" \g<0> ", text))


def _units_apart(text: str) -> set[str]:
    """A milliwatt is left out, since it is as often a megawatt."""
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


def is_frequency(table: Table, column: Column) -> bool:
    """Of the grid. "Frequency" alone may also head a response in MW, or the minutes between rows."""
    if column.matches(r"\bm?hz\b") or column.unit.endswith("Hz"):
        return not units_in(column.name)
    return column.matches(r"fr[eé][qck]u?[ev]n|\bfreq\b") and not units_in(column.name) and _is_mains(table, column)


def _is_mains(table: Table, column: Column) -> bool:
    values = table.readings(column, comma_is_decimal=True)[0]
    return bool(np.mean(np.abs(np.abs(values[np.isfinite(values)] - 55) - 5) < 1) > 0.9)  # near 50 or 60


def _likely(columns: list[Column]) -> list[Column]:
    """By their names, or else by their units."""
    with_unit = [column for column in columns if units_in(column.name) or "W" in column.unit]
    return [column for column in columns if column.matches(_LOAD)] or with_unit


def _likely_loads(plausible: list[Column], numeric: list[Column]) -> list[Column]:
    """Beside solar panels or a battery there are several flows, and only a clear name shows which is the load."""
    electric = [each for each in plausible if not each.matches(_NOT_ELECTRIC)] or plausible
    whole = [each for each in electric if not each.matches(f"{_STORAGE}|{_SHARE}")]
    found = _likely(whole) or _likely(electric) or electric
    if any(each.matches(f"{_USE}|{_HOME}") and each in whole for each in found):
        return found
    rivals = [each for each in numeric if each.matches(_SHARE)]
    if any(each.matches(f"{_SOLAR}|{_STORAGE}") for each in numeric) and not any(e.matches("import") for e in found):
        rivals += whole
    units = [units_in(each.name) for each in found]
    return [each for each in numeric if each in found or (each in rivals and units_in(each.name) in units)]


def _addends(table: Table, found: list[Column]) -> list[Column]:
    """Those that are surely parts of one load: tariffs, phases, or what each source gives to the consumers."""
    parts = [
        each for each in found if each.matches(rf"{_TARIFF_OR_PHASE}|\bto ({_USE})") and not each.matches(_NO_ADDEND)
    ]
    if len(parts) < 2 or any(units_in(each.name) != units_in(parts[0].name) for each in parts):
        return []
    totals = np.array([np.nansum(table.readings(each, comma_is_decimal=True)[0]) for each in parts])
    has_total = np.count_nonzero(totals) > 2 and np.isclose(2 * totals.max(), totals.sum(), rtol=1e-3)
    return [] if has_total else parts


def find_load(table: Table, taken: list[Column], what: str) -> Column:
    """`what` is load, power or current. `taken` holds the times, and whatever else is known not to be it."""
    numeric = [column for column in table.numeric if column not in taken]
    numeric = [column for column in numeric if not is_identifier(column) or len(table.columns) == 1]
    frequencies = [column for column in numeric if is_frequency(table, column)]
    plausible = [column for column in numeric if not column.matches(_NOT_LOAD) and column not in frequencies]
    if what != "load":  # a battery's log has other columns of numbers
        plausible = [column for column in plausible if not column.matches(_NOT_COMMAND)]
    if what == "current":
        found = [column for column in table.columns if column not in taken and column.matches(_CURRENT)]
        found = found or [column for column in plausible if column.matches(_CURRENT_UNIT)] or plausible
    else:
        found = _likely_loads(plausible, numeric) if what == "load" else _likely(plausible) or plausible
    if not (found := found or frequencies):
        others = f"; to use {listed(numeric)}, set {{column}}" if numeric else ""
        raise table.error(f"it has no column of {what}s{others}")
    if len(found) > 1:
        addends = [column.number for column in _addends(table, found)]
        advice = f"for a sum set {{column}} to {addends}" if addends else "give it a list to add up"
        raise table.error(
            f"several columns could be the {what}: {listed(found)}. Pick one with {{column}}, or {advice}"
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
    """The unit's name, and the factor to kW, kWh, A or Hz, which may differ by row."""
    if is_frequency(table, column):
        return "Hz", 1e-3 if "mhz" in f"{column.words} {column.unit}".lower() else 1.0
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
        doubt = ", which looks like a frequency in Hz. If it is not, set" if _is_mains(table, column) else ". Set"
        raise table.error(f"the file does not give the unit of {column}{doubt} {{unit}} to W, kW, MW, Wh, kWh or MWh")
    return min(stated), _SCALES[min(stated).removesuffix("h")]
