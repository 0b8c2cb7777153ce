"""Series that are stacked in the rows of one table, such as import and export, tariffs, or several sensors."""

from collections.abc import Iterator

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.tables.load_columns import EXPORT, units_in
from fastbms.tables.stamps import distinct
from fastbms.tables.table import Column, Table, listed

_SERIES = (
    r"entity|sensor|meter|register|channel|obis|direction|richtung|device"
    r"|\b(type|kind|flow|ean|mpan|nmi|id|site|zone)\b"
)
_MOST_SERIES = 500


def _repeats(*keys: Floats | Integers) -> int:
    order = np.lexsort(keys)
    return int(np.all([np.diff(key[order]) == 0 for key in keys], axis=0).sum())


def _matching(table: Table, condition: str, option: str, rows: Integers) -> tuple[Column, list[Integers]]:
    """The rows of each label that COLUMN=VALUE names, in full or else by a part."""
    name, equals, value = (part.strip() for part in condition.partition("="))
    if not equals:
        raise table.error(f"write {{{option}}} as COLUMN=VALUE, with one of {listed(table.columns)}")
    column = table.pick(name, option)
    labels, label_of_row = distinct(column.texts[row] for row in rows.tolist())
    found = [at for at, label in enumerate(labels) if label.lower() == value.lower()]
    if not (
        found := found
        or [at for at, label in enumerate(labels) if value and not value.isdigit() and value.lower() in label.lower()]
    ):
        raise table.error(
            f"{{{option}}} {condition!r} matches no rows; {column} holds {', '.join(map(repr, labels[:20]))}"
        )
    return column, [rows[label_of_row == at] for at in found]


def select(table: Table, conditions: list[str], option: str, rows: Integers, moments: Floats) -> list[Integers]:
    """Series to add up. Labels of one column add, and other columns narrow the choice.

    Labels that take turns, as tariffs do, are one series.
    """
    by_column: dict[Column, list[Integers]] = {}
    for condition in conditions:
        column, groups = _matching(table, condition, option, rows)
        known = by_column.setdefault(column, [])
        known += [group for group in groups if not any(group[0] == other[0] for other in known)]
    series = [rows]
    for groups in by_column.values():
        series = [
            both for one in series for other in groups if (both := np.intersect1d(one, other, assume_unique=True)).size
        ]
    if not series:
        raise table.error(f"no row meets all of {{{option}}}")
    joined = np.sort(np.concatenate(series))
    shared = _repeats(moments[joined]) - sum(_repeats(moments[each]) for each in series)
    steps = np.diff(np.sort(moments[joined]))
    take_turns = len(series) > 1 and shared < 0.1 * min(map(len, series)) and np.mean(steps == np.median(steps)) > 0.9
    return [joined] if take_turns else series


def _is_export(label: str) -> bool:
    return Column(0, label, []).matches(rf"{EXPORT}|\bgen|produc|received")


def _stacking(
    table: Table, taken: list[Column], rows: Integers, times: Floats
) -> Iterator[tuple[int, Column, list[str]]]:
    """The columns that tell series apart, with the repeated times that each leaves, and its labels."""
    repeats, steps = _repeats(times), np.diff(np.sort(times))
    shared, regular = repeats >= 0.1 * rows.size, steps.size and np.mean(steps == np.median(steps)) > 0.9
    for column in table.columns:
        few = len(set(column.sample)) <= min(_MOST_SERIES, max(len(column.sample) // 2, 2))
        measured = column.holds_numbers and (units_in(column.name) or not all(map(str.isdigit, column.sample)))
        if column in taken or column.holds_dates or not few or measured or not (shared or column.matches(_SERIES)):
            continue
        labels, label_of_row = distinct(column.texts[row] for row in rows.tolist())
        if len(labels) < 2:
            continue
        left, switches = _repeats(times, label_of_row), np.count_nonzero(np.diff(label_of_row[np.argsort(times)]))
        # Sensors that log at their own times share none.
        apart = any(map(_is_export, labels)) or not (regular or column.matches("type|kind"))
        if (shared and left < 0.8 * repeats) or (column.matches(_SERIES) and switches > 2 * len(labels) and apart):
            yield left, column, labels


def is_stacked(table: Table, taken: list[Column], rows: Integers, moments: Floats) -> bool:
    return any(_stacking(table, taken, rows, moments[rows]))


def refuse_stacked(table: Table, taken: list[Column], rows: Integers, moments: Floats, narrowed: bool) -> None:
    """Raises if a column tells several series apart in these rows."""
    if not (found := list(_stacking(table, taken, rows, moments[rows]))):
        return
    _, column, labels = min(found, key=lambda each: (each[0], each[1].holds_numbers, len(each[2])))
    name, exports = column.name or column.number, list(filter(_is_export, labels))
    wanted, times = [label for label in labels if label not in exports] or labels[:1], moments[rows]
    alone = np.unique(times[[column.texts[row] == wanted[0] for row in rows.tolist()]]).size

    def spelled(some: list[str]) -> str:
        listing = ", ".join(f"'{name}={label}'" for label in some)
        return f"[{listing}]" if len(some) > 1 else listing

    few, take_turns = 1 < len(wanted) <= 6, alone < 0.9 * np.unique(times).size and not column.matches("entity|sensor")
    advice = f"Set {{where}} to {spelled(wanted if few and take_turns else wanted[:1])}"
    if narrowed:
        advice = f"Add one to the list in {{where}}, such as {spelled(wanted[:1])}"
    elif few and not take_turns:
        advice += f", or for a sum to a list such as {spelled(wanted)}"
    if exports and len(exports) < len(labels):
        advice += f". For the net, also set {{subtract}} to {spelled(exports)}"
    raise table.error(f"{column} stacks {len(labels)} series: {', '.join(map(repr, labels[:12]))}. {advice}")
