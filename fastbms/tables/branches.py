"""Finds several curves stacked in the same two columns: temperatures, or charge and discharge."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Floats
from fastbms.battery.fitting import noise_level
from fastbms.tables import entries
from fastbms.tables.table import Column, Table

Groups = dict[str, NDArray[np.intp]]  # rows, by the `where` option that picks them

_FEWEST_ROWS = 4


def _label(text: str) -> str:
    number = entries.spelled(text)
    value = entries.to_number(number, ".") if number else None
    return text if value is None else f"{value:g}"


def _levels(values: Floats) -> list[str]:
    """The level of each value, where they jitter about a few, as a cycler's current does. Otherwise none."""
    known = np.unique(values[np.isfinite(values)])
    if known.size < 3:
        return []
    gaps = np.diff(known)
    groups = np.split(known, np.flatnonzero(gaps > 0.1 * np.ptp(known)) + 1)
    if (
        not 1 < len(groups) < known.size
        or max(map(np.ptp, groups)) > 0.15 * np.ptp(known)
        or (known % 1 == 0).all() > (np.abs(known).max() > 50)
    ):
        return []
    scale = 10.0 ** (np.floor(np.log10(np.abs(known).max())) - 2)
    names = [f"{round(np.median(group) / scale) * scale + 0:g}" for group in groups]
    return [names[max(at - 1, 0)] for at in np.searchsorted([group[0] for group in groups], values, "right")]


def _by(name: str, labels: NDArray[np.generic]) -> Groups:
    distinct = list(dict.fromkeys(labels.tolist()))
    return {f"{name}={label}": np.flatnonzero(labels == label) for label in distinct} if len(distinct) <= 100 else {}


def _sweeps(soc: Floats) -> NDArray[np.intp]:
    """Numbers the runs in which the SOC keeps its direction, ignoring jitter."""
    labels, direction, extreme, slack = np.ones(soc.size, np.intp), 0.0, 0, 0.03 * np.ptp(soc)
    for row in range(1, soc.size):
        change = soc[row] - soc[extreme]
        if direction * change < -slack:
            labels[extreme + 1 :] += 1
            direction, extreme = 0.0, row
        elif direction * change > 0 or (direction == 0 and abs(change) > slack):
            direction, extreme = np.sign(change), row
        if labels[-1] > 101:
            return np.arange(soc.size)
    return labels


def groupings(table: Table, used: list[Column], rows: NDArray[np.intp], soc: Floats) -> Iterator[Groups]:
    """Ways to divide the rows: by another column, by sweep, or by the repeats of one SOC."""
    for column in table.columns:
        if column not in used and column.holds_numbers and (levels := _levels(table.readings(column, True)[0][rows])):
            yield _by(column.name or str(column.number), np.array(levels))
        if column not in used and len(set(column.texts)) <= 100:
            yield _by(column.name or str(column.number), np.array([_label(column.texts[row]) for row in rows]))
    yield _by("sweep", _sweeps(soc))
    order = np.argsort(soc, kind="stable")
    repeats = np.empty(soc.size, np.intp)
    repeats[order] = np.arange(soc.size) - np.searchsorted(soc[order], soc[order]) + 1
    if 3 * np.count_nonzero(repeats > 1) > soc.size:
        yield _by("repeat", repeats)


def differ(groups: Groups, soc: Floats, voltage: Floats) -> bool:
    """Whether two groups cover the same SOC with voltages further apart than their noise and spacing explain."""
    curves = [rows[np.argsort(soc[rows])] for rows in groups.values() if rows.size >= _FEWEST_ROWS]
    for one, other in itertools.combinations(curves[:20], 2):
        shared = one[(soc[one] >= soc[other[0]]) & (soc[one] <= soc[other[-1]])]
        if shared.size >= _FEWEST_ROWS and np.ptp(soc[shared]) > 0.2 * np.ptp(soc):
            gap = np.median(np.abs(voltage[shared] - np.interp(soc[shared], soc[other], voltage[other])))
            chord = np.interp(soc[other[1::2]], soc[other[::2]], voltage[other[::2]]) - voltage[other[1::2]]
            spacing = 0.0 if np.isin(soc[shared], soc[other]).mean() > 0.8 else np.median(np.abs(chord))
            if gap > 1e-4 * np.abs(voltage).max() + spacing + 2 * noise_level(soc[other], voltage[other]):
                return True
    return False
