"""What a range of one arm's trials yields, as arrays named by their path below the arm in a result file.

A range yields one *outcome*, with a value per trial, and one batch for each *span* of steps, with the traces and the
totals per step. So no batch grows with the length of a trial. Two ranges merge exactly, in any order and at any
split: per-trial arrays join end to end, and totals are integers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.settings import Settings

FIXED_POINT = 2.0**34  # leaves room in an int64 for the most trials
OCCUPANCY_BINS = 50
OUTCOME = -1  # in place of a span's first step
WIDEST_BLOCK = 480  # trials side by side; not a power of two, whose rows would compete for the same cache sets
BATCH_BYTES = 8_000_000
_LONGEST_SPAN = 1024

Arrays = dict[str, NDArray[Any]]


class Batch(NamedTuple):
    start: int
    stop: int
    arrays: Arrays
    first_step: int = OUTCOME


def span_steps(settings: Settings, arm: str) -> int:
    """Steps in a span: as many as keep one block's traces within BATCH_BYTES. It must not depend on `trials`."""
    per_step = 8 * min(settings.traces, WIDEST_BLOCK) * settings.traced_values(settings.arms[arm])
    return max(1, min(settings.steps, _LONGEST_SPAN, BATCH_BYTES // max(per_step, 1)))


def path_name(name: str) -> str:
    """A user's name as one part of an HDF5 path."""
    return "%2E" if name == "." else name.replace("%", "%25").replace("/", "%2F")


def band_scales(settings: Settings) -> dict[str, float]:
    """Bounds on the series that have a band, which the fixed-point sums are relative to."""
    groups = settings.cells
    power = sum(
        group.size * group.energy / group.capacity_ah / group.converter_efficiency
        * (max(group.current_max_a, -group.current_min_a) + abs(group.current_bias_a) + 9 * group.current_bias_spread_a)
        for group in groups
    )  # fmt: skip
    return {"stored": settings.full_energy, "power": power or 1.0, "capacity_loss": 1.0}


def with_feedback(outcome: Arrays, feedback: str) -> Arrays:
    """The feedback's errors stand twice in a file, under its own name and as feedback_*, but travel only once."""
    names = [name for name in ("error", "rmse", "max_error") if f"{feedback}_{name}" in outcome]
    return outcome | {f"feedback_{name}": outcome[f"{feedback}_{name}"] for name in names}


def is_total(path: str) -> bool:
    return path.startswith(("totals/", "counts/"))


def is_trace(path: str) -> bool:
    return path.startswith("trace/")


def is_by_step(path: str) -> bool:
    """Whether it travels in spans. Its second axis is then the step."""
    return path.startswith(("trace/", "totals/")) and path != "totals/occupancy"


def add_totals(totals: Arrays, arrays: Arrays) -> None:
    """Counts add up. The only float total is a largest value."""
    for path, values in arrays.items():
        if is_total(path):
            combine = np.maximum if values.dtype.kind == "f" else np.add
            totals[path] = np.asarray(combine(totals[path], values)) if path in totals else values


def merge(batches: Sequence[Batch]) -> Batch:
    """Of consecutive ranges of trials, in order."""
    if len(batches) == 1:
        return batches[0]
    arrays: Arrays = {}
    for batch in batches:
        add_totals(arrays, batch.arrays)
    for path in batches[0].arrays:
        if not is_total(path):
            arrays[path] = np.concatenate([batch.arrays[path] for batch in batches if path in batch.arrays])
    return Batch(batches[0].start, batches[-1].stop, arrays, batches[0].first_step)
