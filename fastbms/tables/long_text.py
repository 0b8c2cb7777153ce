"""Chosen columns of a text table that may have millions of rows, a chunk at a time.

The table reader works out the layout from the first lines. NumPy then parses each chunk, and a chunk that it cannot
take (an empty entry, a repeated header, a stray word) goes through the table reader's own rules.
"""

import contextlib
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastbms.arrays import Integers
from fastbms.errors import InputError
from fastbms.tables.entries import clean, is_value
from fastbms.tables.rows import Rows, is_workbook, refuse_other_formats, split_lines, text_rows
from fastbms.tables.sheets import continued_sheets
from fastbms.tables.table import Column, Table, table_of
from fastbms.tables.text import decode

HEAD_LINES = 3000
_CHUNK_LINES = 200_000
_SNIFFED_BYTES = 1 << 20

# Turns one column of a table into an array.
Parser = Callable[[Table, Column], Any]


@contextlib.contextmanager
def _lines_of(path: Path) -> Iterator[tuple[Iterator[str], str]]:
    """Its lines, and their encoding. Some cyclers write a NUL byte among their settings."""
    try:
        with path.open("rb") as file:
            start = file.read(_SNIFFED_BYTES)
        refuse_other_formats(start, path)
        whole = len(start) < _SNIFFED_BYTES
        encoding = decode(start if whole else start[: start.rfind(b"\n") // 4 * 4], path, stray_nul=True)[1]
        with path.open(encoding=encoding, errors="replace") as text:
            yield text, encoding
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None


def _indent(line: str) -> int:
    """How many empty cells it starts with."""
    return len(re.findall(r"[\t;,|]", line[: len(line) - len(line.lstrip('\t;,|" '))]))


def _find_header(lines: list[str], is_header: Callable[[str], bool]) -> tuple[int, int]:
    """Its place, and the indent of its rows if they are nested in others, whose headers stand above it."""
    first = next((at for at, line in enumerate(lines) if is_header(line)), 0)
    for at in range(first + 1, min(first + 3, len(lines))):
        if _indent(lines[at]) > _indent(lines[first]) and is_header(lines[at]):
            first = at
    if not first or not (indent := _indent(lines[first])):
        return first, 0
    above = [line for line in lines[max(first - 5, 0) : first] if _indent(line) < indent]
    names = ([cell for cell in map(clean, re.split(r"[\t;,|]", line)) if cell] for line in above)
    has_outer_header = any(len(cells) > 1 and not any(map(is_value, cells)) for cells in names)
    has_inner_rows = any(_indent(line) == indent for line in lines[first + 1 : first + 6])
    return first, indent if has_outer_header and has_inner_rows else 0


class LongTable:
    """`head` holds the first rows. Lines above the first that `is_header` accepts are settings, and are passed over.

    Where records are nested in the rows of cycles and steps, `indent` is above zero and only the records are read.
    `seams` holds the first line of each sheet that continues another.
    """

    def __init__(self, path: Path, sheet: str | None, decimal: str | None, is_header: Callable[[str], bool]) -> None:
        self._skipped = 0
        self.indent = 0
        self.seams: dict[int, str] = {}
        if is_workbook(path):
            content = self._workbook(path, sheet, is_header)
        else:
            content = self._text(path, decimal, is_header)
        self.head = table_of(content, path, decimal)
        if self.indent:
            self.head.description += ", without the rows of cycles and steps"

    def _workbook(self, path: Path, sheet: str | None, is_header: Callable[[str], bool]) -> Rows:
        content, self.seams = continued_sheets(path, sheet, is_header)
        first, self.indent = _find_header(["\t".join(row.cells) for row in content.rows[:HEAD_LINES]], is_header)
        return content._replace(rows=[row for row in content.rows[first:] if not any(row.cells[: self.indent])])

    def _text(self, path: Path, decimal: str | None, is_header: Callable[[str], bool]) -> Rows:
        with _lines_of(path) as (text, encoding):
            lines = [line.rstrip("\n").strip("\ufeff\x00\x1a") for line in itertools.islice(text, HEAD_LINES)]
            self._skipped = HEAD_LINES if next(text, None) else 0
        first, self.indent = _find_header(lines, is_header)
        lines = [
            line if line.lower().startswith("sep=") or (at >= first and _indent(line) >= self.indent) else ""
            for at, line in enumerate(lines)
        ]
        lines[first : first + 1] = [line.removeprefix("~") for line in lines[first : first + 1]]  # BaSyTec's
        return text_rows(lines or [""], encoding, decimal, path)

    def _slowly(self, lines: list[str], numbers: Integers, columns: Sequence[Column]) -> Table:
        """Rows that repeat the header or hold nothing are left out."""
        head, kept, texts = self.head, [], [list[str]() for _ in columns]
        for number, row in split_lines([line.rstrip("\n\x00\x1a") for line in lines], head.separator):
            entries = [clean(row[column.number - 1]) if column.number <= len(row) else "" for column in columns]
            is_header = all(entry and entry in column.name for entry, column in zip(entries, columns, strict=True))
            if any(entries) and not is_header and not row[0].lstrip().startswith("#"):
                kept.append(numbers[number - 1])
                for column_texts, entry in zip(texts, entries, strict=True):
                    column_texts.append(entry)
        return replace(
            head,
            columns=[Column(each.number, each.name, own) for each, own in zip(columns, texts, strict=True)],
            lines=np.array(kept, np.int64),
        )

    def _quickly(self, lines: list[str], numbers: Integers, parsers: dict[Column, Parser | None]) -> list[Any]:
        head, plain = self.head, [column for column, parser in parsers.items() if parser is None]
        options: Any = {"delimiter": head.separator.strip(" ") or None, "comments": None, "quotechar": '"', "ndmin": 2}
        with warnings.catch_warnings(action="error"):
            pointed = (
                [line.replace(",", ".") for line in lines] if head.decimal == "," and head.separator != "," else lines
            )
            used = [column.number - 1 for column in plain]
            values = np.loadtxt(pointed, usecols=used, **options) if plain else np.empty((len(lines), 0))
            if len(values) != len(lines) or np.isinf(values).any():
                raise ValueError("it has empty lines or infinities")
            found = dict(zip(plain, values.T, strict=True))
            for column, parser in parsers.items():
                if parser:
                    texts = np.loadtxt(lines, object, usecols=column.number - 1, **options)[:, 0]
                    if len(texts) != len(lines):
                        raise ValueError("it has empty lines")
                    found[column] = parser(
                        replace(head, lines=numbers),
                        Column(column.number, column.name, [text.strip() for text in texts]),
                    )
        return [*map(found.get, parsers), numbers]

    def read(self, parsers: dict[Column, Parser | None]) -> list[Any]:
        """An array for each column, and then each row's line. Without a parser a column holds numbers."""

        def parsed(table: Table, columns: Sequence[Column]) -> list[Any]:
            arrays = [
                (parser or Table.numbers)(table, column)
                for column, parser in zip(columns, parsers.values(), strict=True)
            ]
            return [*arrays, np.array(table.lines, np.int64)]

        parts, first = [parsed(self.head, list(parsers))], self._skipped
        if first:
            marks = {self.head.decimal_mark(column) for column, parser in parsers.items() if not parser or column.unit}
            self.head.decimal = "," if "," in marks else "."
            with _lines_of(self.head.path) as (text, _):
                rest = itertools.islice(text, first, None)
                while lines := list(itertools.islice(rest, _CHUNK_LINES)):
                    numbers = first + 1 + np.arange(len(lines))
                    first += len(lines)
                    if self.indent:
                        inner = [_indent(line) >= self.indent for line in lines]
                        lines, numbers = list(itertools.compress(lines, inner)), numbers[inner]
                    try:
                        parts.append(self._quickly(lines, numbers, parsers))
                    except (ValueError, Warning):
                        table = self._slowly(lines, numbers, list(parsers))
                        parts += [parsed(table, table.columns)] if table.lines.size else []
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
