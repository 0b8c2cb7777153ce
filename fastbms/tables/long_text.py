"""Chosen columns of a text table that may have millions of rows, a chunk at a time.

The table reader works out the layout from the first lines. NumPy then parses each chunk, and a chunk that it cannot
take (an empty entry, a repeated header, a stray word) goes through the table reader's own rules.
"""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastbms.errors import InputError
from fastbms.tables.entries import clean
from fastbms.tables.rows import is_workbook, split_lines, text_rows
from fastbms.tables.table import Column, Table, read_table, table_of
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
        whole = len(start) < _SNIFFED_BYTES
        encoding = decode(start if whole else start[: start.rfind(b"\n") // 4 * 4], path, stray_nul=True)[1]
        with path.open(encoding=encoding, errors="replace") as text:
            yield text, encoding
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None


class LongTable:
    """`head` holds the first rows. Lines above the first that `is_header` accepts are settings, and are passed over."""

    def __init__(self, path: Path, sheet: str | None, decimal: str | None, is_header: Callable[[str], bool]) -> None:
        self._skipped = 0
        if is_workbook(path):
            self.head = read_table(path, sheet, decimal)
            return
        with _lines_of(path) as (text, encoding):
            lines = [line.rstrip("\n").strip("\ufeff\x00\x1a") for line in itertools.islice(text, HEAD_LINES)]
            self._skipped = HEAD_LINES if next(text, None) else 0
        if first := next((number for number, line in enumerate(lines) if is_header(line)), 0):
            lines[:first] = [line if line.lower().startswith("sep=") else "" for line in lines[:first]]
        lines[first : first + 1] = [line.removeprefix("~") for line in lines[first : first + 1]]  # BaSyTec's
        self.head = table_of(text_rows(lines or [""], encoding, decimal, path), path, decimal)

    def _slowly(self, lines: list[str], first: int, columns: Sequence[Column]) -> Table:
        """Rows that repeat the header or hold nothing are left out."""
        head, kept, texts = self.head, [], [list[str]() for _ in columns]
        for number, row in split_lines([line.rstrip("\n\x00\x1a") for line in lines], head.separator):
            entries = [clean(row[column.number - 1]) if column.number <= len(row) else "" for column in columns]
            is_header = all(entry and entry in column.name for entry, column in zip(entries, columns, strict=True))
            if any(entries) and not is_header and not row[0].lstrip().startswith("#"):
                kept.append(first + number)
                for column_texts, entry in zip(texts, entries, strict=True):
                    column_texts.append(entry)
        return replace(
            head,
            columns=[Column(each.number, each.name, own) for each, own in zip(columns, texts, strict=True)],
            lines=np.array(kept, np.int64),
        )

    def _quickly(self, lines: list[str], first: int, parsers: dict[Column, Parser | None]) -> list[Any]:
        head, plain = self.head, [column for column, parser in parsers.items() if parser is None]
        options: Any = {"delimiter": head.separator.strip(" ") or None, "comments": None, "quotechar": '"', "ndmin": 2}
        with warnings.catch_warnings(action="error"):
            pointed = (
                [line.replace(",", ".") for line in lines] if head.decimal == "," and head.separator != "," else lines
            )
            values = np.loadtxt(pointed, usecols=[column.number - 1 for column in plain], **options)
            if len(values) != len(lines) or np.isinf(values).any():
                raise ValueError("it has empty lines or infinities")
            found = dict(zip(plain, values.T, strict=True))
            numbers = range(first + 1, first + 1 + len(lines))
            for column, parser in parsers.items():
                if parser:
                    texts = np.loadtxt(lines, object, usecols=column.number - 1, **options)[:, 0]
                    found[column] = parser(
                        replace(head, lines=np.array(numbers)),
                        Column(column.number, column.name, [text.strip() for text in texts]),
                    )
        return [*map(found.get, parsers), np.arange(numbers.start, numbers.stop)]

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
            marks = {self.head.decimal_mark(column) for column, parser in parsers.items() if parser is None}
            self.head.decimal = "," if "," in marks else "."
            with _lines_of(self.head.path) as (text, _):
                rest = itertools.islice(text, first, None)
                while lines := list(itertools.islice(rest, _CHUNK_LINES)):
                    try:
                        parts.append(self._quickly(lines, first, parsers))
                    except (ValueError, Warning):
                        table = self._slowly(lines, first, list(parsers))
                        parts += [parsed(table, table.columns)] if table.lines.size else []
                    first += len(lines)
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
