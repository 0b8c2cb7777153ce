"""A text file or a workbook as rows of cells."""

import contextlib
import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from fastbms.errors import InputError
from fastbms.tables.entries import clean, is_value
from fastbms.tables.text import decode, read_bytes

LIMIT_MB = 50
_XLSX_START, _XLS_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|NV|DIV|VALUE|REF|NUM|NAME)+|//|%(?=[ \w]))\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


class Rows(NamedTuple):
    rows: list[Row]  # without the empty ones
    separator: str  # empty for a workbook or a single column
    description: str


def split_lines(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and its entries."""
    if not separator:
        yield from ((number, [line]) for number, line in enumerate(lines, 1))
    elif separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])])?', line)
    else:
        # A quoted cell may wrap over a few lines; a stray quote must not swallow the rest of the file.
        index = 0
        while index < len(lines):
            span = 1
            if lines[index].count('"') % 2 and re.search(rf'(?:^|{re.escape(separator)})"[^"]*$', lines[index]):
                span += next(
                    (more for more in (1, 2, 3) if "".join(lines[index + more : index + more + 1]).count('"') % 2), 0
                )
            text = " ".join(lines[index : index + span])
            quoted = '"' in text
            yield (
                index + 1,
                next(csv.reader([text], delimiter=separator, skipinitialspace=True))
                if quoted
                else text.split(separator),
            )
            index += span


def _score(lines: list[str], separator: str) -> float:
    """How well a separator cuts lines into several values."""
    score = 0.0
    for _, cells in split_lines(lines, separator):
        filled = [cell for cell in map(clean, cells) if cell]
        if len(cells) > 1 and filled:
            values = sum(map(is_value, filled))
            # A word is fine, but a cell that still holds a separator was cut in the wrong place.
            uncut = sum(
                not is_value(cell) and re.search(r"\d\s*[;\t|,]|[;\t|,]\s*\d", cell) is not None for cell in filled
            )
            score += (min(values, 1) + (values > 1 or len(filled) == 1)) / (1 + 2 * uncut)
    return score


def text_rows(lines: list[str], encoding: str, decimal: str | None, path: Path) -> Rows:
    """Cut by the separator that is declared, or else scores best."""
    try:
        return _cut(lines, encoding, decimal)
    except csv.Error as error:
        raise InputError(f"{path}: this is not a table ({error})") from None


def _cut(lines: list[str], encoding: str, decimal: str | None) -> Rows:
    declared = re.fullmatch(r'"?sep=(.)"?[;,\t]*', lines[0], re.IGNORECASE)
    if declared:
        separator, lines[0] = declared[1], ""
    else:
        filled = [line for line in lines if line.strip() and not _COMMENT.match(line)]
        sample = filled[:: len(filled) // 300 + 1]
        candidates = [mark for mark in _SEPARATORS if mark != decimal or any('"' in line for line in lines)]
        scores = {mark: _score(sample, mark) for mark in candidates}
        best = max(scores.values())
        separator = next(mark for mark in candidates if scores[mark] >= 0.9 * best) if best > 0.3 * len(sample) else ""
    marks = [_COMMENT.match(line) for line in lines]
    bare = [line[mark.end() :].replace('"', "") if mark else line for line, mark in zip(lines, marks, strict=True)]
    rows = [
        Row(number, list(map(clean, cells)), bool(marks[number - 1])) for number, cells in split_lines(bare, separator)
    ]
    layout = f"separated by {_SEPARATORS.get(separator, repr(separator))}" if separator else "one column"
    return Rows([row for row in rows if any(row.cells)], separator, f"{encoding} text, {layout}")


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):  # a workbook's times are floats, a hair off the second
        return (value + datetime.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, float):
        return f"{value:.17e}"  # cannot be taken for grouped thousands
    return "" if value is None else clean(str(value))


def _workbook_rows(content: bytes, path: Path, sheet: str | None) -> Rows:
    """The stored values of the named sheet, or of the only one that holds a table."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > 10 * LIMIT_MB * 1_000_000:
            raise ValueError(f"it unpacks to more than {10 * LIMIT_MB} MB")
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {}
            for page in book.worksheets:
                if sheet in (None, page.title):
                    page.reset_dimensions()
                    texts = ([_cell_text(value) for value in values] for values in page.iter_rows(values_only=True))
                    sheets[page.title] = [
                        Row(number, cells, bool(_COMMENT.match(cells[0])))
                        for number, cells in enumerate(texts, 1)
                        if any(cells)
                    ]
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise
        raise InputError(f"{path}: cannot open it as an .xlsx workbook ({error}); save it as .xlsx or CSV") from None
    if sheet is not None and not sheets:
        raise InputError(f"{path}: no sheet {sheet!r}; it has {', '.join(map(repr, book.sheetnames))}")
    tables = [name for name, rows in sheets.items() if sum(any(map(is_value, row.cells)) for row in rows[:200]) >= 3]
    if len(tables) > 1:
        raise InputError(f"{path}: several sheets hold tables: {', '.join(map(repr, tables))}. Pick one with {{sheet}}")
    return Rows(sheets[tables[0]], "", f"workbook, sheet {tables[0]!r}") if tables else Rows([], "", "workbook")


def read_rows(path: Path, sheet: str | None, decimal: str | None) -> Rows:
    content = read_bytes(path, LIMIT_MB)
    if content.startswith(_XLSX_START):
        return _workbook_rows(content, path, sheet)
    if content.startswith(_XLS_START):
        raise InputError(f"{path}: this is an old .xls or a protected workbook; save it as .xlsx or CSV")
    text, encoding = decode(content, path)
    return text_rows(text.split("\n"), encoding, decimal, path)


def is_workbook(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
        return file.read(4) in (_XLSX_START, _XLS_START)
    return False
