"""A log that a cycler carried on in a new sheet whenever one was full."""

from collections.abc import Callable
from pathlib import Path

from fastbms.tables.entries import is_value
from fastbms.tables.rows import LIMIT_MB, Row, Rows, only_sheet, refuse_other_formats, sheets_of
from fastbms.tables.text import read_bytes


def _header(rows: list[Row], is_header: Callable[[str], bool]) -> Row | None:
    return next((row for row in rows[:200] if is_header("\t".join(row.cells))), None)


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def continued_sheets(path: Path, sheet: str | None, is_header: Callable[[str], bool]) -> tuple[Rows, dict[int, str]]:
    """The sheets that hold a log, joined if they have one header; and the line on which each later one starts."""
    content = read_bytes(path, LIMIT_MB)
    refuse_other_formats(content, path)
    sheets = sheets_of(content, path, sheet)
    first: Row | None = None
    parts: dict[str, list[Row]] = {}
    for name, rows in sheets.items():
        header = _header(rows, is_header)
        if header and not first:
            first, parts[name] = header, rows
        elif header and first and header.cells == first.cells:
            below = rows[rows.index(header) + 1 :]
            parts[name] = below[not _has_values(below[0]) :] if below else []  # without a row of units
        elif header:
            return only_sheet(sheets, path), {}
        elif first and _has_values(rows[0]) and len(rows[0].cells) == len(first.cells):
            parts[name] = rows
    if len(parts) < 2:
        return only_sheet(parts or sheets, path), {}
    joined: list[Row] = []
    seams: dict[int, str] = {}
    for name, rows in parts.items():
        last = joined[-1].line if joined else 0
        seams |= {last + 1: name} if joined else {}
        joined += [row._replace(line=last + row.line) for row in rows]
    names = ", ".join(map(repr, parts))
    return Rows(joined, "", f"workbook, sheets {names} joined, with their lines counted through"), seams
