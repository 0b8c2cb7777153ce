"""Blocks of rows that cover the same times, one below the other, with only a title to tell them apart."""

import itertools
import re

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.tables.load_columns import units_in
from fastbms.tables.stacks import is_stacked
from fastbms.tables.table import Column, Table

_MOST_BLOCKS = 50
_CLOCK_CHANGE_S = 3600


def _labels(titles: list[str]) -> list[str]:
    """The words that each title has and some other lacks, if those tell all of them apart."""
    words = [re.findall(r"[^\W_]+", title) for title in titles]
    common = set(words[0]).intersection(*words[1:])
    labels = [" ".join([word for word in dict.fromkeys(own) if word not in common][:6]) for own in words]
    return labels if all(labels) and len(set(labels)) == len(labels) else []


def _disagree(numbers: list[Column], one: Integers, other: Integers, moments: Floats) -> bool:
    """Two downloads that overlap hold the same readings. Two series do not."""
    _, in_one, in_other = np.intersect1d(moments[one], moments[other], return_indices=True)
    pairs = list(zip(one[in_one].tolist(), other[in_other].tolist(), strict=True))
    differing = sum(any(each.texts[a] != each.texts[b] for each in numbers) for a, b in pairs)
    return 2 * len(pairs) > min(one.size, other.size) and differing > max(0.2 * len(pairs), 2)


def label_blocks(table: Table, taken: list[Column], rows: Integers, moments: Floats) -> set[int]:
    """Gives such a table a column called block, for `where` to pick from. Returns the rows of the titles."""
    steps = np.diff(moments[rows])
    restarts = 1 + np.flatnonzero(steps * np.sign(np.sign(steps).sum()) < -_CLOCK_CHANGE_S)
    if not 0 < restarts.size < _MOST_BLOCKS:
        return set()
    blocks = np.split(rows, restarts)
    numbers = [column for column in table.numeric if column not in taken]
    if not any(_disagree(numbers, *pair, moments) for pair in itertools.pairwise(blocks)):
        return set()
    if is_stacked(table, taken, rows, moments):
        return set()
    between = [range(above[-1] + 1, below[0]) for above, below in itertools.pairwise(blocks)]
    titles = [" ".join(column.texts[row] for row in own for column in table.columns) for own in between]
    title = " ".join(table.title)
    with_header = " ".join([title, *(column.name for column in table.columns)])
    labels = _labels([title, *titles]) or _labels([with_header, *titles]) or list(map(str, range(1, len(blocks) + 1)))
    for label, own in zip(labels[1:], titles, strict=True):
        if other_units := units_in(own) - units_in(with_header):
            table.note(f"warning: the block {label!r} names {min(other_units)}. To read it in that, set {{unit}}")
    block_of_row = np.searchsorted(rows[restarts], np.arange(len(table.lines)), "right")
    table.columns.append(Column(table.columns[-1].number + 1, "block", [labels[at] for at in block_of_row.tolist()]))
    return {row for own in between for row in own}
