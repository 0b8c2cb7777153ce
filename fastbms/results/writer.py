"""Writes a result file. docs/results.md describes the format."""

import functools
import importlib.metadata
import io
import json
import os
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastbms.compiled.sources import kernel_digest
from fastbms.metrics.base import Score
from fastbms.records import (
    FIXED_POINT,
    OUTCOME,
    Arrays,
    Batch,
    add_totals,
    band_scales,
    is_total,
    is_trace,
    path_name,
    span_steps,
    with_feedback,
)
from fastbms.results.processors import this_processor, with_processors
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.stored import FORMAT_NAME, FORMAT_VERSION
from fastbms.settings import Settings
from fastbms.version import __version__

_CHUNK = 8192  # trials
TRIALS_PER_WRITE = 8 * _CHUNK

# Given an arm and OUTCOME or a span's first step, yields every trial once, in order.
Batches = Callable[[str, int], Iterable[Batch]]


@functools.cache
def _library_versions() -> dict[str, str]:
    names = ("numba", "numpy", "scipy", this_processor()["solver"], "h5py")
    return {name: importlib.metadata.version(name) for name in names}


def run_texts(scenario: Scenario, plugin_digests: Mapping[str, str], own_scores: Iterable[Score]) -> dict[str, str]:
    """The root attributes that say what was run."""
    versions = {"fastbms": __version__, "kernels": kernel_digest(), "python": platform.python_version()}
    versions |= _library_versions()
    texts = {"versions": json.dumps(versions), "plugins": json.dumps(dict(plugin_digests))}
    if own := {score.name: {"unit": score.unit, "better": score.better} for score in own_scores}:
        texts["own_metrics"] = json.dumps(own)
    return with_processors(scenario.texts() | texts, [this_processor()])


class _GuardedFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file cleanly after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0


def _store(group: h5py.Group, path: str, values: Any) -> None:
    group.create_dataset(path, data=values, fletcher32=np.ndim(values) > 0 and np.size(values) > 0)


def _even_parts(batches: Iterable[Batch], totals: Arrays) -> Iterator[Arrays]:
    """Per-trial arrays recut at fixed places, so that the file's bytes do not depend on the batches."""
    held: dict[str, list[Any]] = {}
    count = 0
    for batch in batches:
        add_totals(totals, batch.arrays)
        for path, values in batch.arrays.items():
            if not is_total(path):
                held.setdefault(path, []).append(values)
        count += batch.stop - batch.start
        while count >= TRIALS_PER_WRITE:
            joined = {path: parts[0] if len(parts) == 1 else np.concatenate(parts) for path, parts in held.items()}
            yield {path: values[:TRIALS_PER_WRITE] for path, values in joined.items()}
            held = {path: [values[TRIALS_PER_WRITE:]] for path, values in joined.items()}
            count -= TRIALS_PER_WRITE
    if count:
        yield {path: np.concatenate(parts) for path, parts in held.items()}


class _ArmWriter:
    """Writes in an order that depends only on the scenario, since HDF5 lays out chunks as they come."""

    def __init__(self, group: h5py.Group, settings: Settings, arm: str, batches: Batches) -> None:
        self._group, self._settings, self._arm, self._batches = group, settings, arm, batches
        self._datasets: dict[str, h5py.Dataset] = {}

    def _dataset(self, path: str, shape: tuple[int, ...], kind: Any, chunks: tuple[int, ...]) -> h5py.Dataset:
        if path not in self._datasets:
            self._datasets[path] = self._group.create_dataset(path, shape, kind, chunks=chunks, fletcher32=True)
        return self._datasets[path]

    def _write_outcomes(self) -> Arrays:
        """Returns the counts and totals."""
        trials, totals = self._settings.trials, Arrays()
        for index, part in enumerate(_even_parts(self._batches(self._arm, OUTCOME), totals)):
            for path, values in sorted(with_feedback(part, self._settings.arms[self._arm].feedback).items()):
                dataset = self._dataset(path, (trials,), values.dtype, (min(_CHUNK, trials),))
                dataset[index * TRIALS_PER_WRITE : index * TRIALS_PER_WRITE + values.size] = values
        return totals

    def _write_span(self, first: int, span: int) -> Arrays:
        """Writes its traces, and returns its totals."""
        settings, totals = self._settings, Arrays()
        count = min(settings.traces, settings.trials)
        for batch in self._batches(self._arm, first):
            add_totals(totals, batch.arrays)
            traces = sorted((path, values) for path, values in batch.arrays.items() if is_trace(path))
            for trial in range(batch.start, min(batch.stop, count)):
                for path, values in traces:
                    cells = values.shape[2]
                    dataset = self._dataset(path, (count, settings.steps, cells), float, (1, span, cells))
                    dataset[trial, first : first + span] = values[trial - batch.start]
        return {path: values.copy() for path, values in totals.items()}  # a view would keep its whole batch

    def _write_bands(self, totals: Arrays) -> None:
        good, scales = self._settings.trials - int(totals["counts/failed_trials"]), band_scales(self._settings)
        for path, sums in sorted(totals.items()):
            name = path.removeprefix("totals/")
            if name in scales or name.startswith("errors/"):
                first, second = sums / (FIXED_POINT * good if good else np.nan)
                if name in scales:
                    variance = np.maximum(second - first**2, 0) * good / max(good - 1, 1)
                    bands = {"_mean": scales[name] * first, "_std": scales[name] * np.sqrt(variance)}
                else:
                    bands = {"/rmse": np.sqrt(first), "/sigma": np.sqrt(second)}
                for ending, values in bands.items():
                    _store(self._group, f"bands/{name}{ending}", values)

    def write(self) -> None:
        totals, span = self._write_outcomes(), span_steps(self._settings, self._arm)
        spans = [self._write_span(first, span) for first in range(0, self._settings.steps, span)]
        totals |= {path: np.concatenate([each[path] for each in spans], axis=1) for path in spans[0]}
        for path, values in sorted(totals.items()):
            _store(self._group, path, values)
        self._write_bands(totals)


def write_result(path: Path, scenario: Scenario, texts: Mapping[str, str], batches: Batches) -> None:
    """Memory grows with neither the trials nor the traces."""
    with _GuardedFile(path, "w+") as raw:

        def until_error(arm: str, first_step: int) -> Iterator[Batch]:
            for batch in batches(arm, first_step):
                if raw.error:
                    raise raw.error
                yield batch

        try:
            with h5py.File(raw, "w", libver=("v110", "v110"), rdcc_nbytes=0) as file:
                file.attrs.update({"format": FORMAT_NAME, "format_version": FORMAT_VERSION, **texts})
                for name, table in scenario.tables().items():
                    _store(file, name, table)
                arms = file.create_group("arms", track_order=True)
                for arm in scenario.settings.arms:
                    _ArmWriter(arms.create_group(path_name(arm)), scenario.settings, arm, until_error).write()
        finally:
            if raw.error:
                raise raw.error
        os.fsync(raw.fileno())
