"""A text file or a workbook as rows of cells."""

import contextlib
import csv
import datetime
import gc
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Integers
from fastbms.errors import InputError
from fastbms.tables.entries import QUANTITY, clean, is_value
from fastbms.tables.text import decode, read_bytes

LIMIT_MB, _LIMIT_UNPACKED_MB = 400, 500
_XLSX_START, _XLS_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|NV|DIV|VALUE|REF|NUM|NAME)+|//|%(?=[ \w]))\s*")
_RULE = re.compile(r"(?:[-=_*~+:#\u2500-\u257f]{3,}|[-+=:| ]*)")
_HEAD_LINES, _TAIL_LINES, _CHUNK_LINES = 3000, 300, 30_000
_NEM = "an Australian NEM12 or NEM13 meter data file"
_OTHER_FORMATS = {
    rb"(?i)\W*100\W+NEM1[23]": _NEM,
    rb"(?:.*\n)*?\W*200\W+\w{10}\W.*\n\W*300\W+20\d{6}\W": _NEM,  # a meter's record, and then a day's
    rb"(?:.*\n)*?\W*300\W+20\d{6}(?:[,;][\d.]+){48,}[,;][AEFNSV]\d*\W": _NEM,
    rb"(?s)\W*<\?xml.*espi": "Green Button XML",
    rb"(?i)\W*<(\?xml|!doctype|html|table)": "XML or HTML",
    rb"\W{0,3}\s*(\[\s*)?\{\s*\"": "JSON",
    rb"UN[AB][:+]": "an EDIFACT message, such as MSCONS",
    rb"%PDF-": "a PDF document",
    rb"PAR1": "a Parquet file",
    rb"\x1f\x8b": "packed with gzip",
    rb"SQLite format": "an SQLite database",
    rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd.oasis": "an OpenDocument file",
}


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


class Bulk(NamedTuple):
    """The plain lines in the middle of a long file, by column."""

    lines: Integers
    columns: list[list[str]]


class Rows(NamedTuple):
    rows: list[Row]  # without the empty ones, the ruled lines and those in `bulk`
    separator: str  # empty for a workbook or a single column
    description: str
    bulk: Bulk | None = None

    def every_row(self) -> list[Row]:
        if self.bulk is None:
            return self.rows
        plain = zip(self.bulk.lines.tolist(), *self.bulk.columns, strict=True)
        return sorted([*self.rows, *(Row(line, cells, False) for line, *cells in plain)])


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
            yield index + 1, _entries(text, separator)
            index += span


def _score(lines: list[str], separator: str) -> float:
    """How well a separator cuts lines into several values."""
    score = 0.0
    for _, cells in split_lines(lines, separator):
        filled = [cell for cell in map(clean, cells) if cell]
        if len(cells) > 1 and filled:
            words = [cell for cell in filled if not is_value(cell) and not QUANTITY.fullmatch(cell)]
            values = len(filled) - len(words)
            # A word is fine, but a cell that still holds a separator was cut in the wrong place.
            uncut = sum(re.search(r"\d\s*[;\t|,]|[;\t|,]\s*\d", cell) is not None for cell in words)
            score += (min(values, 1) + (values > 1 or len(filled) == 1)) / (1 + 2 * uncut)
    return score


def text_rows(lines: list[str], encoding: str, decimal: str | None, path: Path) -> Rows:
    """Cut by the separator that is declared, or else scores best."""
    try:
        return _cut(lines, encoding, decimal)
    except csv.Error as error:
        raise InputError(f"{path}: this is not a table ({error})") from None


def _cleaned(texts: list[str]) -> list[str]:
    """Where entries repeat, they also come to share their memory."""
    if len(set(texts[-5000:])) < 2500:
        known = {text: clean(text) for text in set(texts)}
        return list(map(known.__getitem__, texts))
    joined = "\n".join(["", *texts, ""])
    is_clean = joined.isascii() and not any(mark in joined for mark in ("\n ", " \n", "'", '"', "\t"))
    return texts if is_clean else list(map(clean, texts))


def _entries(line: str, separator: str) -> list[str]:
    return (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )


def _take_bulk(lines: list[str], separator: str) -> Bulk | None:
    """Cuts out the lines of a long file that are shaped like most, without a step in Python for each of their cells."""
    middle = lines[_HEAD_LINES : len(lines) - _TAIL_LINES]
    if len(middle) < _HEAD_LINES or separator in ("", " "):
        return None
    marks, quotes = (np.fromiter(map(str.count, middle, itertools.repeat(mark)), np.int64) for mark in (separator, '"'))
    if (quotes % 2).any():  # a cell may run over several lines
        return None
    starts, width = np.array(middle, "U2").view("U1").reshape(-1, 2), int(np.bincount(marks).argmax()) + 1
    plain = (marks == width - 1) & np.strings.isalnum(
        np.where(np.isin(starts[:, 0], ('"', " ", separator)), *starts.T[::-1])
    )
    for header in {
        line for line in lines[:200] if line and not any(is_value(clean(each)) for each in line.split(separator))
    }:
        alike = np.flatnonzero(plain & (starts[:, 0] == header[0]) & (starts[:, 1] == header[1:2]))
        plain[[at for at in alike.tolist() if middle[at] == header]] = False
    chosen = list(itertools.compress(middle, plain.tolist()))
    columns: list[list[str]] = [[] for _ in _entries("".join(chosen[:1]), separator)]
    for first in range(0, len(chosen), _CHUNK_LINES):
        chunk = chosen[first : first + _CHUNK_LINES]
        if len(flat := _entries(separator.join(chunk), separator)) != len(columns) * len(chunk):
            return None
        for at, column in enumerate(columns):
            column += _cleaned(flat[at :: len(columns)])
    return Bulk(np.flatnonzero(plain) + _HEAD_LINES + 1, columns) if chosen else None


def _is_empty(cells: list[str]) -> bool:
    """Or a ruled line."""
    return not any(cells) or (any(len(text) > 2 for text in cells) and all(map(_RULE.fullmatch, cells)))


def _cut(lines: list[str], encoding: str, decimal: str | None) -> Rows:
    declared = re.fullmatch(r'"?sep=(.)"?[;,\t]*', lines[0], re.IGNORECASE)
    if declared:
        separator, lines[0] = declared[1], ""
    else:
        filled = [
            line for line in lines[:: len(lines) // 3001 + 1] if not _COMMENT.match(line) and not _RULE.fullmatch(line)
        ]
        sample = filled[:: len(filled) // 300 + 1]
        candidates = [mark for mark in _SEPARATORS if mark != decimal or any('"' in line for line in lines)]
        scores = {mark: _score(sample, mark) for mark in candidates}
        best = max(scores.values())
        separator = next(mark for mark in candidates if scores[mark] >= 0.9 * best) if best > 0.3 * len(sample) else ""
    every, bulk = np.arange(1, len(lines) + 1), _take_bulk(lines, separator)
    numbers = (every if bulk is None else np.delete(every, bulk.lines - 1)).tolist()
    lines = [lines[number - 1] for number in numbers]
    marks = [_COMMENT.match(line) for line in lines]
    bare = [line[mark.end() :].replace('"', "") if mark else line for line, mark in zip(lines, marks, strict=True)]
    rows = [
        Row(numbers[at - 1], list(map(clean, cells)), bool(marks[at - 1])) for at, cells in split_lines(bare, separator)
    ]
    layout = f"separated by {_SEPARATORS.get(separator, repr(separator))}" if separator else "one column"
    return Rows([row for row in rows if not _is_empty(row.cells)], separator, f"{encoding} text, {layout}", bulk)


def _since_zero(value: Any) -> datetime.timedelta | None:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value)
    if isinstance(value, datetime.datetime):
        return value - datetime.datetime.min
    return value if isinstance(value, datetime.timedelta) else None


def _has_close_times(values: list[Any]) -> bool:
    """Whether any row follows another so soon that parts of a second matter."""
    pairs = (map(_since_zero, pair) for rows in itertools.pairwise(values) for pair in zip(*rows, strict=False))
    return any(0 < abs((b - a).total_seconds()) < 50 for a, b in pairs if a is not None and b is not None)


def _cell_text(value: Any, close_times: bool) -> str:
    """A workbook's times are floats, a hair off. They are rounded to seconds, or if they lie close to milliseconds."""
    if (time := _since_zero(value)) is not None:
        seconds, thousandths = divmod(round(1000 * round(time.total_seconds(), 3 * close_times)), 1000)
        fraction = f".{thousandths:03}" if thousandths else ""
        if isinstance(value, datetime.datetime):
            return f"{datetime.datetime.min + datetime.timedelta(seconds=seconds)}{fraction}"
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"  # as [h]:mm gives it
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else f"{value:.17e}"  # never like 1.234
    return "" if value is None else clean(str(value))


def _sheet_rows(values: list[Any]) -> list[Row]:
    close = _has_close_times(values)
    texts = ([_cell_text(value, close) for value in row] for row in values)
    return [
        Row(number, cells, bool(_COMMENT.match(cells[0])))
        for number, cells in enumerate(texts, 1)
        if not _is_empty(cells)
    ]


def sheets_of(content: bytes, path: Path, sheet: str | None) -> dict[str, list[Row]]:
    """The stored values of the sheets that are not empty. `sheet` is one's name, or else a part of several names."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise ValueError("it is a ZIP archive, which must be unpacked first")
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > _LIMIT_UNPACKED_MB * 1_000_000:
            raise ValueError(f"it unpacks to more than {_LIMIT_UNPACKED_MB} MB")
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {}
            for page in book.worksheets:
                if sheet == page.title or (sheet not in book.sheetnames and (sheet or "") in page.title):
                    page.reset_dimensions()
                    sheets[page.title] = _sheet_rows(list(page.iter_rows(values_only=True)))
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise
        raise InputError(f"{path}: cannot open it as an .xlsx workbook ({error}); save it as .xlsx or CSV") from None
    if sheet is not None and not sheets:
        raise InputError(f"{path}: no sheet {sheet!r}; it has {', '.join(map(repr, book.sheetnames))}")
    return {name: rows for name, rows in sheets.items() if rows}


def only_sheet(sheets: dict[str, list[Row]], path: Path) -> Rows:
    """The only one that holds a table."""
    tables = [name for name, rows in sheets.items() if sum(any(map(is_value, row.cells)) for row in rows[:200]) >= 3]
    if len(tables) > 1:
        raise InputError(f"{path}: several sheets hold tables: {', '.join(map(repr, tables))}. Pick one with {{sheet}}")
    return Rows(sheets[tables[0]], "", f"workbook, sheet {tables[0]!r}") if tables else Rows([], "", "workbook")


@contextlib.contextmanager
def no_collection() -> Iterator[None]:
    """Python would look for cycles among millions of new cells, again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def refuse_other_formats(content: bytes, path: Path) -> None:
    for start, name in _OTHER_FORMATS.items():
        if re.match(start, content[:4000]):
            raise InputError(f"{path}: this is {name}, which fastbms does not read. Export or convert it to CSV")
    if content.startswith(_XLS_START):
        raise InputError(f"{path}: this is an old .xls or a protected workbook; save it as .xlsx or CSV")


def read_rows(path: Path, sheet: str | None, decimal: str | None) -> Rows:
    content = read_bytes(path, LIMIT_MB)
    refuse_other_formats(content, path)
    if content.startswith(_XLSX_START):
        return only_sheet(sheets_of(content, path, sheet), path)
    text, encoding = decode(content, path)
    lines = text.split("\n")
    del content, text
    return text_rows(lines, encoding, decimal, path)


def is_workbook(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
        return file.read(4) in (_XLSX_START, _XLS_START)
    return False
