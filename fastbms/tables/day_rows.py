"""Turns a table with a row per day and a column per interval, or the other way round, into a row per interval."""

import re
from pathlib import Path

import numpy as np

from fastbms.tables import entries
from fastbms.tables.rows import Row, Rows
from fastbms.tables.table import Column, Table, cell_at

_FEWEST_SLOTS = 12
_SLOT = re.compile(
    r"([^\d]*?)(\d{1,2}:\d\d(?:.*\d:\d\d)?(?::\d\d)?(?: ?[ap]m)?|\d{1,2} ?[ap]m|\d{1,4}(?: ?- ?\d{1,2})?[ab*x]?)(\D*)",
    re.I,
)
_NOT_SLOT = r"quality|status|flag|total|sum"
_LABEL = r"^(year|month|day|date|jahr|monat|tag)$|\b(id|meter|channel|register|mpan|nmi|ean|account)\b"


def _slots(row: Row) -> dict[int, re.Match[str]]:
    """The cells that name the intervals of a day: clocks, or numbers that count up from 0 or 1."""
    texts = (re.sub(r"^1900-01-01 00:00:00$", "24:00", re.sub(r"(?<=:\d\d) (?=\d)", "-", text)) for text in row.cells)
    found = {
        at: slot
        for at, text in enumerate(texts)
        if (slot := _SLOT.fullmatch(text)) and not re.search(_NOT_SLOT, text, re.I)
    }
    clocks = {at: slot for at, slot in found.items() if re.search(":|m", slot[2], re.I)}
    if len({slot[2] for slot in clocks.values()}) >= _FEWEST_SLOTS:
        return clocks
    numbers = list(dict.fromkeys(int(re.split(r"\D", slot[2])[0]) for slot in found.values()))
    counts = len(numbers) >= 23 and numbers in (list(range(base, base + len(numbers))) for base in (0, 1))
    return found if counts and not any(map(entries.is_date, row.cells[: min(found)])) else {}


def _as_clocks(slots: dict[int, re.Match[str]]) -> dict[int, str]:
    """A last column of 00:00 is the day's end."""
    texts = {at: re.sub(r"(?i)^(\d+) ?([ap]m)", r"\1:00 \2", slot[2]) for at, slot in slots.items()}
    return texts | {max(texts): re.sub(r"(?i)^(0?0:00(:00)?|12:00(:00)? ?am)$", "24:00", texts[max(texts)])}


def _is_day(text: str) -> bool:
    return (entries.is_date(text) and not re.match(r"\d{1,2}:", text)) or bool(re.fullmatch(r"(19|20)\d{6}", text))


def _headerless(rows: list[Row]) -> Row | None:
    """A date and then 24, 48 or 96 numbers need no header."""
    cells = [text for text in rows[0].cells if text]
    if len(cells) - 1 in (24, 48, 96) and _is_day(cells[0]) and not re.search("[1-9]", cells[0].partition(" ")[2]):
        if len(rows) == 1 or (
            rows[1].cells[0] != cells[0] and not re.search("[1-9]", rows[1].cells[0].partition(" ")[2])
        ):
            return Row(0, ["date", *map(str, range(1, len(cells)))], False)
    return None


def _long(content: Rows, path: Path, decimal: str | None, header: Row, slots: dict[int, str], by_day: bool) -> Table:
    """`slots` holds what the header says of each column of readings: its time of day, or if not `by_day` its date."""
    data = [
        row for row in content.every_row() if row.line > header.line and not row.comment and row.cells != header.cells
    ]
    pairs = [(row, at) for row in data for at in slots] if by_day else [(row, at) for at in slots for row in data]
    pairs = [(row, at) for row, at in pairs if not entries.is_missing(cell_at(row, at))]
    columns = []
    for at in range(len(header.cells)):
        own = Column(at + 1, header.cells[at], [cell_at(row, at) for row in data])
        if at not in slots and own.sample and (at < min(slots) or not own.holds_numbers) and not own.matches(_NOT_SLOT):
            is_serial = re.fullmatch(r"[345]\d{4}([.,]0*)?", own.sample[0]) and len(set(own.sample)) > 1
            if not own.holds_numbers or own.matches(_LABEL) or _is_day(own.sample[0]) or not by_day or is_serial:
                columns.append(Column(at + 1, own.name, [cell_at(row, at) for row, _ in pairs]))
    first, wording = min(slots), re.sub(r"(?i)[\d:]+|\b[ap]m\b|-", " ", header.cells[min(slots)]).strip()
    name = ("date", "hour ending" if re.match(r"he\b|hour end", wording, re.I) else "time")[by_day]
    columns.append(Column(first + 1, name, [slots[at] for _, at in pairs]))
    columns.append(Column(first + 2, f"load {wording}".strip(), [cell_at(row, at) for row, at in pairs]))
    layout = "a row per day and a column per interval" if by_day else "a column per day and a row per interval"
    title = [" ".join(row.cells) for row in content.rows if row.line < header.line]
    title += header.cells[:first]
    lines = np.array([row.line for row, _ in pairs], np.int64)
    return Table(path, columns, lines, content.separator, decimal, f"{content.description}, {layout}", [], title)


def day_table(content: Rows, path: Path, decimal: str | None) -> Table | None:
    """None unless the file has such a layout."""
    rows = content.rows
    for header, below in zip(rows[:60], [*rows[1:61], None], strict=False):
        if below and (slots := _slots(header)):
            return _long(content, path, decimal, header, _as_clocks(slots), by_day=True)
        days = {at: text for at, text in enumerate(header.cells) if at and _is_day(text)}
        if below and len(set(days.values())) > 1 and not entries.is_value(header.cells[0]):
            readings = [cell_at(below, at) for at in days]
            if len(days) >= len([text for text in header.cells if text]) - 2 and re.match(
                r"\d{1,2}(:\d\d.*)?$", below.cells[0]
            ):
                if all(entries.spelled(text) for text in readings):
                    return _long(content, path, decimal, header, days, by_day=False)
    if rows and (implied := _headerless(rows)):
        return _long(content, path, decimal, implied, dict(list(enumerate(implied.cells))[1:]), by_day=True)
    return None
