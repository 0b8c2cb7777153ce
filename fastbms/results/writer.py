"""Writes a result file. docs/results.md describes the format."""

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

from fastbms.records import FIXED_POINT, Arrays, Batch, add_totals, band_scales, is_total, is_trace, path_name
from fastbms.scenario.scenario import Scenario
from fastbms.version import __version__

FORMAT_NAME = "fastbms"
FORMAT_VERSION = 1
CHUNK = 8192  # trials


def run_texts(scenario: Scenario, plugin_digests: Mapping[str, str]) -> dict[str, str]:
    """The root attributes that say what was run."""
    versions = {"fastbms": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in ("numba", "numpy", "scipy", "proxsuite", "h5py")}
    return scenario.texts() | {"versions": json.dumps(versions), "plugins": json.dumps(dict(plugin_digests))}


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


def _store(file: h5py.File, path: str, values: Any) -> None:
    file.create_dataset(path, data=values, fletcher32=np.ndim(values) > 0 and np.size(values) > 0)


def _even_chunks(batches: Iterable[Batch], totals: Arrays) -> Iterator[Arrays]:
    """Per-trial arrays recut at multiples of CHUNK, so that the file's bytes do not depend on the batches."""
    held: dict[str, list[Any]] = {}
    count = 0
    for batch in batches:
        add_totals(totals, batch.arrays)
        for path, values in batch.arrays.items():
            if not is_total(path) and not is_trace(path):
                held.setdefault(path, []).append(values)
        count += batch.stop - batch.start
        while count >= CHUNK:
            joined = {path: parts[0] if len(parts) == 1 else np.concatenate(parts) for path, parts in held.items()}
            yield {path: values[:CHUNK] for path, values in joined.items()}
            held, count = {path: [values[CHUNK:]] for path, values in joined.items()}, count - CHUNK
    if count:
        yield {path: np.concatenate(parts) for path, parts in held.items()}


def _write_traces(file: h5py.File, batches: Iterable[Batch], count: int) -> None:
    for batch in batches:
        if batch.start >= count:
            return
        traces = {path: values for path, values in sorted(batch.arrays.items()) if is_trace(path)}
        datasets = {
            path: file.require_dataset(
                path, (count, *values.shape[1:]), float, chunks=(1, *values.shape[1:]), fletcher32=True
            )
            for path, values in traces.items()
        }
        for trial in range(batch.start, min(batch.stop, count)):
            for path, dataset in datasets.items():
                dataset[trial] = traces[path][trial - batch.start]


def _write_bands(file: h5py.File, scenario: Scenario, totals: Arrays) -> None:
    for arm in scenario.settings.arms:
        root = f"arms/{path_name(arm)}"
        good = scenario.settings.trials - int(totals[f"{root}/counts/failed_trials"])
        for name, scale in band_scales(scenario.settings).items():
            if f"{root}/totals/{name}" in totals:
                mean, square = totals[f"{root}/totals/{name}"] / (FIXED_POINT * good if good else np.nan)
                _store(file, f"{root}/bands/{name}_mean", scale * mean)
                _store(
                    file,
                    f"{root}/bands/{name}_std",
                    scale * np.sqrt(np.maximum(square - mean**2, 0) * good / max(good - 1, 1)),
                )


def write_result(
    path: Path, scenario: Scenario, texts: Mapping[str, str], batches: Callable[[], Iterable[Batch]]
) -> None:
    """`batches()` yields every trial once, in order. Memory does not grow with the trials."""
    settings = scenario.settings
    with _GuardedFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", libver=("v110", "v110"), rdcc_nbytes=0) as file:
                file.attrs.update({"format": FORMAT_NAME, "format_version": FORMAT_VERSION, **texts})
                for name, table in scenario.tables().items():
                    _store(file, name, table)
                arms = file.create_group("arms", track_order=True)
                for arm in settings.arms:
                    arms.create_group(path_name(arm))
                _write_traces(file, batches(), min(settings.traces, settings.trials))
                totals: Arrays = {}
                for index, chunk in enumerate(_even_chunks(batches(), totals)):
                    for name, values in sorted(chunk.items()):
                        layout = {"chunks": (min(CHUNK, settings.trials),), "fletcher32": True}
                        dataset = file.require_dataset(name, (settings.trials,), values.dtype, **layout)
                        dataset[index * CHUNK : index * CHUNK + values.size] = values
                    if raw.error:
                        raise raw.error
                for name, values in sorted(totals.items()):
                    _store(file, name, values)
                _write_bands(file, scenario, totals)
        finally:
            if raw.error:
                raise raw.error
        os.fsync(raw.fileno())
