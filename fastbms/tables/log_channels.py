"""Tells apart the tests, channels or cells that share one log."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.tables.log_columns import STATE, STEP, LogColumns
from fastbms.tables.table import Column, Table, listed

_NAMED = (
    r"^((test|channel|chan|ch|cell|battery|device|module|sample|slot|dut|kanal|zelle|canal|voie|cellule)"
    r" ?(id|no|nr|num|number|nummer|name|index)?|id|serial( no| number)?|barcode)$"
)
_WITHIN_A_TEST = rf"{STEP}|{STATE}|cyc|zykl|loop|^(ns|line)$|ox red|range|flag|temp"
_MOST_TESTS = 128

Labels = tuple[list[str], Integers]  # the different ones, and each row's place among them


class Codes:
    """A parser that numbers a column's different entries, through all its chunks."""

    def __init__(self) -> None:
        self._places: dict[str, int] = {}

    def __call__(self, table: Table, column: Column) -> Integers:
        return np.array([self._places.setdefault(text, len(self._places)) for text in column.texts], np.int64)

    @property
    def texts(self) -> list[str]:
        return list(self._places)


def _could_label(column: Column) -> bool:
    """By its header, or since it holds a few words or whole numbers."""
    different = set(column.texts)
    if column.holds_dates or len(different) > min(_MOST_TESTS, len(column.texts) // 3):
        return False
    if column.holds_numbers and not all(text.isdigit() for text in column.sample):
        return False
    return column.matches(_NAMED) or (len(different) > 1 and not column.matches(_WITHIN_A_TEST))


def _picked(table: Table, where: str) -> tuple[Column, str]:
    name, equals, value = (part.strip() for part in where.partition("="))
    if not equals:
        raise table.error(f"write {{where}} as COLUMN=VALUE, with one of {listed(table.columns)}")
    return table.pick(name, "where"), value


def label_columns(table: Table, columns: LogColumns, where: str | None) -> list[Column]:
    """Those that `one_test` needs."""
    measured = (columns.time, columns.current, columns.voltage, columns.counter_electrode)
    picked = [_picked(table, where)[0]] if where else []
    if picked and picked[0] in measured:
        raise table.error(f"{{where}} must name a column of labels, and not {picked[0]}")
    return picked + [each for each in table.columns if each not in (*measured, *picked) and _could_label(each)]


def _is_even(time: Floats) -> bool:
    """A channel is logged all along, while a flag such as "pulse" comes in bursts."""
    steps = np.abs(np.diff(time))
    return bool(steps.size and np.quantile(steps, 0.95) <= 1.5 * np.median(steps))


def _separates(label: Integers, time: Floats, voltage: Floats, is_named: bool) -> bool:
    """Whether the rows of different labels cover the same times, and each label makes a log of its own."""
    switches = np.diff(label) != 0
    order = np.argsort(label, kind="stable")
    within = np.diff(label[order]) == 0
    by_time = label[np.argsort(time, kind="stable")]
    labels = np.unique(label)
    if np.count_nonzero(np.diff(by_time)) <= 2 * labels.size:
        return False
    if is_named:
        return True
    stalls, stalls_within = np.sum(np.diff(time) <= 0), np.sum(np.diff(time[order])[within] <= 0)
    if switches.mean() < 0.1:  # one after the other
        return bool(np.sum(np.diff(time) < 0) == switches.sum() and not stalls_within)
    rough, rough_within = np.nansum(np.abs(np.diff(voltage))), np.nansum(np.abs(np.diff(voltage[order]))[within])
    if rough_within < 0.3 * rough and all(_is_even(time[label == each]) for each in labels):
        return True
    return bool(stalls > 0.3 * time.size and stalls_within < 0.1 * stalls)


def one_test(table: Table, labels: dict[Column, Labels], time: Floats, voltage: Floats, where: str | None) -> Integers:
    """The rows that `where` picks, or all. Raises if they hold several tests."""
    rows = np.arange(time.size)
    if where:
        column, value = _picked(table, where)
        texts, label = labels[column]
        rows = rows[np.array([text.lower() == value.lower() for text in texts])[label]]
        if not rows.size:
            raise table.error(f"{{where}} {where!r} matches no rows; {column} holds {', '.join(map(repr, texts[:20]))}")
    for column in sorted(labels, key=lambda each: not each.matches(_NAMED)):
        texts, label = labels[column]
        own = rows[np.array([bool(text) for text in texts])[label[rows]]]
        found = [texts[at] for at in np.unique(label[own])]
        if not 1 < len(found) <= min(_MOST_TESTS, own.size // 3):
            continue
        holds = f"{column} tells {len(found)} tests apart: {', '.join(map(repr, found[:12]))}"
        if _separates(label[own], time[own], voltage[own], column.matches(_NAMED)):
            advice = f"Set {{where}} to '{column.name or column.number}={found[0]}'"
            raise table.error(f"{holds}. {'Split the file' if where else advice}")
        if column.matches(_NAMED):
            table.note(f"warning: {holds}. They follow each other, and are read as one")
    return rows
