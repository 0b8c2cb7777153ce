"""What one entry of a table holds: nothing, a number, a date or other text."""

import re
import unicodedata
from typing import NamedTuple

_MISSING = {"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "?", "missing", "\u2013", "\u2014"}
_MISSING |= {"unavailable", "unknown", "n/e", "n.a.", "no data", "undefined", "---"}
_NUMBER = re.compile(r"([+-]?(?:\d[\d.,' \u2019]*?|[.,]\d+))([eE][+-]?\d+)? ?(%|m?V|m?Ah|[kM]?Wh?|m?Hz)?")
# Units that only a log's entries may carry. Elsewhere 2A or 1h is more often a label.
QUANTITY = re.compile(r"([-+.,\d][-+.,\deE' ]*?) ?((?i:[mu\u03bc]?[av]|ms|s|secs?|min|h|hrs?))")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark} '\u2019]\d{{3}})+") for mark in ".,"}
# German and Dutch, where they differ from English.
OTHER_MONTHS = ["januar januari", "februar februari", "m\u00e4r m\u00e4rz mrz mrt maart", "", "mai mei", "juni", "juli"]
OTHER_MONTHS += ["augustus", "", "okt oktober", "", "dez dezember"]
_MONTH = r"(?:jan|feb|m[a\u00e4]r|mr[tz]|maa|apr|ma[yi]|mei|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_REST = r"[\d:.,+\-a-z ()/*~\u2013\u2014]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d{{1,4}}(?:(?:,? +|[T_-]| - )\d{{1,2}}(?:[:.h]\d\d| ?[ap]m){_REST}|T\d\dZ?"
    rf"|(?: [-\u2013] | to |/)\d{{1,4}}\1{_REST})?"
    rf"|\d{{8}}[T_ ]\d\d:?\d\d[\d:]*(?:Z|[+-][\d:]+)?(?:/{_REST})?"
    r"|\d{3,5}:\d\d:\d\d(?:\.\d+)?"
    rf"|(?:\d{{1,2}}[-/.]\d{{1,2}}\.? +|1 day, )?\d{{1,2}}:\d\d(?::\d\d(?:\.\d+)?)?"
    r"(?: ?[-+a-z*(~\u2013][\d:+\-a-z ()/.]*)?"
    r"|\d\d?/\d\d?|\d\d\.\d\d\."
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[- ]?{_MONTH}(?:[-, ]*\d.*)?"
    rf"|{_MONTH} +\d{{1,2}}\w{{0,2}}(?:,? +\d.*)?)",
    re.IGNORECASE,
)


class Spelled(NamedTuple):
    digits: str  # with sign and separators
    exponent: str
    unit: str


def clean(cell: str) -> str:
    """Without the padding, invisible characters and text markers that spreadsheets add."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
        cell = "".join(character for character in cell if unicodedata.category(character) != "Cf")
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'\"").strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def spelled(cell: str) -> Spelled | None:
    match = _NUMBER.fullmatch(cell) if len(cell) < 60 else None
    return Spelled(*match.groups("")) if match else None


def to_number(number: Spelled, decimal: str) -> float | None:
    """None if it cannot be written so with this decimal mark."""
    whole, mark, fraction = number.digits.partition(decimal)
    if mark and not fraction.isdigit() and (fraction or decimal == ","):
        return None
    if not whole.lstrip("+-").isdigit() and whole.lstrip("+-"):
        if not _GROUPED["," if decimal == "." else "."].fullmatch(whole):
            return None
        whole = re.sub(r"[^\d+-]", "", whole)
    return float(f"{whole}.{fraction}0{number.exponent}")


def decimal_marks(number: Spelled) -> set[str]:
    """The marks under which it is a number."""
    return {mark for mark in ".," if to_number(number, mark) is not None}


def is_value(cell: str) -> bool:
    number = spelled(cell)
    return bool(number and decimal_marks(number)) or is_date(cell)
