"""What a range of trials yields, as arrays named by their path in the result file.

Two ranges merge exactly, in any order and at any split: per-trial arrays join end to end, and totals are integers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.settings import Settings

FIXED_POINT = 2.0**34  # leaves room in an int64 for the most trials
OCCUPANCY_BINS = 50

Arrays = dict[str, NDArray[Any]]


class Batch(NamedTuple):
    start: int
    stop: int
    arrays: Arrays


def path_name(name: str) -> str:
    """A user's name as one part of an HDF5 path."""
    return "%2E" if name == "." else name.replace("%", "%25").replace("/", "%2F")


def band_scales(settings: Settings) -> dict[str, float]:
    """Bounds on the stored energy and on the pack's power, which the fixed-point sums are relative to."""
    groups = settings.cells
    power = sum(
        group.count * group.energy / group.capacity_ah
        * (max(group.current_max_a, -group.current_min_a) + abs(group.current_bias_a) + 9 * group.current_bias_spread_a)
        for group in groups
    )  # fmt: skip
    return {"stored": settings.full_energy, "power": power or 1.0}


def _section(path: str) -> str:
    parts = path.split("/")
    return parts[2] if len(parts) > 3 else ""


def is_total(path: str) -> bool:
    return _section(path) in ("totals", "counts")


def is_trace(path: str) -> bool:
    return _section(path) == "trace"


def add_totals(totals: Arrays, arrays: Arrays) -> None:
    """Counts add up. The only float total is a largest value."""
    for path, values in arrays.items():
        if is_total(path):
            combine = np.maximum if values.dtype.kind == "f" else np.add
            totals[path] = np.asarray(combine(totals[path], values)) if path in totals else values


def merge(batches: Sequence[Batch]) -> Batch:
    """Of consecutive ranges, in order."""
    arrays: Arrays = {}
    for batch in batches:
        add_totals(arrays, batch.arrays)
    for path in batches[0].arrays:
        if not is_total(path):
            arrays[path] = np.concatenate([batch.arrays[path] for batch in batches if path in batch.arrays])
    return Batch(batches[0].start, batches[-1].stop, arrays)
