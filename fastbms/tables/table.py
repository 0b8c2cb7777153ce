"""The one reader behind every user table: finds the header and the data, and parses columns.

Messages write an option as {name}; `option_names` spells it for the command line or for a scenario.
"""

import contextlib
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.errors import InputError
from fastbms.tables import entries
from fastbms.tables.rows import Bulk, Row, Rows, read_rows

ZONE_NAME = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)(?:/[A-Z][\w-]+)+"


def with_option_names(text: str, names: Iterable[str], spell: Callable[[str], str]) -> str:
    return re.sub(rf"\{{({'|'.join(names)})\}}", lambda match: spell(match[1]), text)


@contextlib.contextmanager
def option_names(names: Iterable[str], spell: Callable[[str], str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(with_option_names(str(error), names, spell)) from None


@dataclass(eq=False)
class Column:
    """A header and the entries below it, still as text."""

    number: int  # from 1
    name: str
    texts: list[str]

    def __str__(self) -> str:
        return f"column {self.number} ({self.name!r})" if self.name else f"column {self.number}"

    @functools.cached_property
    def words(self) -> str:
        """The header in lower case, with anything but letters, digits and % as single spaces."""
        return " ".join(re.findall(r"[^\W_]+|%", self.name.lower()))

    @functools.cached_property
    def sample(self) -> list[str]:
        """Up to 200 of the entries that are not missing, from all over. They are not evenly spaced, as days are."""
        some = self.texts if len(self.texts) < 40_000 else self.texts[:: len(self.texts) // 20_000 | 1]
        filled = [text for text in some if not entries.is_missing(text)]
        filled = filled or [text for text in self.texts if not entries.is_missing(text)]
        return filled if len(filled) <= 200 else [filled[int(at * 0.6180339887 % 1 * len(filled))] for at in range(200)]

    @functools.cached_property
    def holds_dates(self) -> bool:
        return 2 * sum(map(entries.is_date, self.sample)) > len(self.sample)

    @functools.cached_property
    def holds_numbers(self) -> bool:
        return not self.holds_dates and 2 * sum(map(entries.is_value, self.sample)) > len(self.sample)

    @functools.cached_property
    def unit(self) -> str:
        """The unit written after its numbers, if any."""
        return next((number.unit for number in map(entries.spelled, self.sample) if number and number.unit), "")

    def matches(self, pattern: str) -> bool:
        return re.search(pattern, self.words) is not None

    @functools.cached_property
    def proven_marks(self) -> Counter[str]:
        """How many cells make sense with one decimal mark only."""
        numbers = filter(
            None,
            map(entries.spelled, dict.fromkeys(self.texts[:5000] + self.texts[5000 :: len(self.texts) // 20_000 | 1])),
        )
        return Counter(marks.pop() for marks in map(entries.decimal_marks, numbers) if len(marks) == 1)


@dataclass
class Table:
    """The data rows of a file, by column. `lines` holds each row's line in the file, for messages."""

    path: Path
    columns: list[Column]
    lines: Integers
    separator: str
    decimal: str | None
    description: str
    notes: list[str]
    title: list[str]  # the lines above the header

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def error(self, message: str, row: int | None = None) -> InputError:
        return InputError(f"{self.path}{'' if row is None else f', line {self.lines[row]}'}: {message}")

    @property
    def numeric(self) -> list[Column]:
        return [column for column in self.columns if column.holds_numbers]

    def pick(self, choice: int | str, option: str, unlikely: Sequence[Column] = ()) -> Column:
        """By header, by number, or by a part of the header that only one likely column has."""
        text = entries.clean(str(choice)).lower()
        by_name = [column for column in self.columns if column.name.lower() == text]
        by_number = [column for column in self.columns if str(column.number) == text]
        by_part = [column for column in self.columns if text in column.name.lower()]
        likely = [column for column in by_part if column not in unlikely]
        found = (by_number if isinstance(choice, int) else []) or by_name or by_number or likely or by_part
        if len(found) != 1:
            problem = "matches several columns" if found else "matches no column; there are"
            raise self.error(f"{{{option}}} {choice!r} {problem}: {listed(found or self.columns)}")
        return found[0]

    def decimal_mark(self, column: Column, comma_is_decimal: bool = False) -> str:
        proven = column.proven_marks or sum((other.proven_marks for other in self.numeric), Counter[str]())
        if self.decimal or proven:
            return self.decimal or proven.most_common(1)[0][0]
        marked = (
            (row, text)
            for row, text in enumerate(column.texts)
            if ("." in text or "," in text) and entries.spelled(text)
        )
        row, text = next(marked, (0, ""))
        if not text:
            return "."
        if "." in text and (self.separator != ";" or comma_is_decimal):
            return "."
        if comma_is_decimal:
            return ","
        raise self.error(
            f"{text!r} could hold a decimal mark or a thousands separator. Set {{decimal}} to '.' or ','", row
        )

    def readings(self, column: Column, comma_is_decimal: bool = False) -> tuple[Floats, Flags]:
        """NaN where a value is missing, and where it is no number; and which are the latter.

        `comma_is_decimal` settles 3,234 where nothing in the table does.
        """
        mark = self.decimal_mark(column, comma_is_decimal)

        @functools.lru_cache(1 << 16)
        def value(text: str) -> float:
            if entries.is_missing(text):
                return np.nan
            number = entries.spelled(text)
            found = entries.to_number(number, mark) if number and number.unit in ("", column.unit) else None
            return np.inf if found is None else found

        def read(texts: list[str]) -> Floats:
            joined = "\n".join(texts)
            if not any(other in joined for other in ("_", "," if mark == "." else ".", ",\n")):
                with contextlib.suppress(ValueError):
                    return np.array(joined.replace(",", ".").split("\n") if mark == "," else texts, float)
            half = len(texts) // 2
            return np.append(read(texts[:half]), read(texts[half:])) if half > 16 else np.array(list(map(value, texts)))

        values = np.concatenate([read(column.texts[at : at + 2048]) for at in range(0, len(column.texts) or 1, 2048)])
        bad = np.abs(values) > 1e100
        return np.where(bad, np.nan, values), bad

    def not_a_number(self, column: Column, row: int) -> str:
        return f"{column.texts[row][:40]!r} in {column} is not a number like the others; correct or empty it"

    def numbers(self, column: Column, comma_is_decimal: bool = False) -> Floats:
        """As `readings`, where every entry must be a number or missing."""
        values, bad = self.readings(column, comma_is_decimal)
        if bad.any():
            raise self.error(self.not_a_number(column, int(bad.argmax())), int(bad.argmax()))
        return values


def listed(columns: Iterable[Column]) -> str:
    names = [str(column) for column in columns]
    return ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")


def cell_at(row: Row, index: int) -> str:
    return row.cells[index] if index < len(row.cells) else ""


def _kinds(row: Row, value_columns: list[int]) -> str:
    """One letter per value column: v for a value, t for text, a dot for nothing."""
    texts = (cell_at(row, index) for index in value_columns)
    return "".join("." if entries.is_missing(text) else "v" if entries.is_value(text) else "t" for text in texts)


def _first_data_row(body: list[Row], value_columns: list[int]) -> int:
    """Where the titles and the header end."""
    kinds = [_kinds(row, value_columns) for row in body[:500]]
    enough = min(2, len(value_columns))
    data = [index for index, kind in enumerate(kinds) if kind.lstrip(".")[:1] == "v"]
    headers = [index for index, kind in enumerate(kinds) if "v" not in kind and kind.count("t") >= enough]
    # A few numbers above a header are part of a title block.
    for header in headers:
        if enough > 1 and data and data[0] < header < data[-1] and sum(index < header for index in data) < 3:
            data = [index for index in data if index > header]
    if not data:
        return len(body)
    # Below a header, a row with any value is data, so that a bad first cell is reported and not passed over.
    start = data[0]
    while start > 0 and "v" in kinds[start - 1] and any(header < start for header in headers):
        start -= 1
    return start


def _header(above: list[Row], value_columns: list[int], width: int) -> tuple[list[str], Row | None]:
    """The nearest row that names the value columns, joined with the row before if it only gives units."""

    def names_columns(row: Row) -> bool:
        return sum(bool(cell_at(row, index)) for index in value_columns) >= max(
            min(2, len(value_columns)), len(value_columns) // 2
        )

    rows = [row for row in above if names_columns(row) and any(re.search(r"[^\W\d]|%", text) for text in row.cells)]
    rows = [row for row in rows if not row.comment] or rows
    if not rows:
        return [""] * width, None
    unit = r"[\[(].*[\])]|%|-|1|m?V|m?Ah|[kKMG]?W[hH]?|\W?[CKF]|degC|m?s|sec|h|min|m?A|[av]|percent|[Vv]olts?|"
    unit += rf"|{ZONE_NAME}.*|(?i:[dmytj]{{2,4}}[-/.][dmytj]{{2}}[-/.].*)"  # what stands for a unit under a time
    words = [cell_at(rows[-1], index) for index in value_columns]
    units = [text for text in rows[-1].cells if text and re.fullmatch(unit, text)]
    only_units = all(re.fullmatch(unit, text) for text in words) or (
        len(set(units)) < len(units) >= _filled_width(rows[-1]) - 1  # the same unit twice cannot be the names
    )
    used = rows[-2:] if only_units else rows[-1:]
    below = [row for row in above if row.line > rows[-1].line and not row.comment]
    used += [row for row in below[:1] if all(re.fullmatch(unit, text) for text in row.cells)]  # under only some columns
    return [" ".join(cell_at(row, index) for row in used).strip() for index in range(width)], used[0]


def _filled_width(row: Row) -> int:
    return max(index for index, text in enumerate(row.cells) if text) + 1


def read_table(path: Path, sheet: str | None = None, decimal: str | None = None) -> Table:
    return table_of(read_rows(path, sheet, decimal), path, decimal)


def table_of(content: Rows, path: Path, decimal: str | None) -> Table:
    """Find the header and the data among a file's titles, comments and footers."""
    rows, separator, description, bulk = content
    body = [row for row in rows if not row.comment]
    sample = body[:: len(body) // 500 + 1]
    counts = Counter(index for row in sample for index, text in enumerate(row.cells) if entries.is_value(text))
    value_columns = sorted(index for index, count in counts.items() if 2 * count >= max(counts.values()))
    start = _first_data_row(body, value_columns)
    if len(body) - start < 2:
        raise InputError(f"{path}: found no rows of numbers; a table needs at least two")
    above = [row for row in rows if row.line < body[start].line]
    names, header = _header(above, value_columns, max(len(row.cells) for row in body))

    data, notes = body[start:], []
    while len(data) > 2 and _kinds(data[-1], value_columns).lstrip(".")[:1] != "v" and not _is_gap(data[-1]):
        notes.append(f"line {data.pop().line} is not data and was left out")
    data = [row for row in data if header is None or row.cells != header.cells]
    width = max(map(_filled_width, data))
    if separator == ",":
        _refuse_split_numbers(path, data, header or next((row for row in above[::-1] if not row.comment), None), header)
    if separator == " " and header and _filled_width(header) != width:
        names = [""] * width  # names with spaces cannot be matched to their columns
    texts, lines = (
        [[cell_at(row, index) for row in data] for index in range(width)],
        np.array([row.line for row in data]),
    )
    if bulk:
        texts, lines = _with_bulk(texts, lines, bulk)
    columns = [Column(at + 1, "".join(names[at : at + 1]), own) for at, own in enumerate(texts)]
    description += f", header on line {header.line}" if header else ", no header"
    columns = [column for column in columns if any(column.texts)]
    title = [" ".join(row.cells) for row in above if header is None or row.line < header.line]
    return Table(path, columns, lines, separator, decimal, description, notes, title)


def _with_bulk(texts: list[list[str]], lines: Integers, bulk: Bulk) -> tuple[list[list[str]], Integers]:
    """In the file's order."""
    places = np.searchsorted(bulk.lines, lines).tolist()
    merged = []
    for own, plain in itertools.zip_longest(texts, bulk.columns):
        own, plain, column, done = own or [""] * lines.size, plain or [""] * bulk.lines.size, list[str](), 0
        for text, place in zip(own, places, strict=True):
            column += plain[done:place]
            column.append(text)
            done = place
        merged.append(column + plain[done:])
    return merged, np.sort(np.append(lines, bulk.lines))


def _is_gap(row: Row) -> bool:
    return all(map(entries.is_missing, row.cells))


def _refuse_split_numbers(path: Path, data: list[Row], last_above: Row | None, header: Row | None) -> None:
    """A decimal comma or a thousands separator, unquoted among commas, shows as a row wider than its header."""
    named = len(last_above.cells) if last_above else Counter(map(_filled_width, data)).most_common(1)[0][0]
    for row in data:
        width = _filled_width(row)
        if (
            width > named
            and row.cells[width - 1].isdigit()
            and (header or all(text.isdigit() for text in row.cells[-2:]))
        ):
            raise InputError(
                f"{path}, line {row.line}: {width} cells where the table has {named}. If its numbers hold commas, "
                "save it with semicolons or quotes; for a single column, set {decimal} to ','"
            )
