"""Reads a result file."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.errors import InputError
from fastbms.records import Arrays, Batch, is_total, is_trace, path_name
from fastbms.results.journal import journal_path, unfinished
from fastbms.results.writer import CHUNK, FORMAT_NAME, FORMAT_VERSION
from fastbms.scenario.scenario import Scenario

_FIRST_METRICS = ("cost", "tracking_cost", "feedback_error", "covariance_trace", "overshoot", "peak_reduction_kw")


def _open(path: Path) -> h5py.File:
    """Results never change in place, so reading needs no lock, which network file systems may lack."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # the caller may hold it open with a lock, and HDF5 wants one setting per process
        return h5py.File(path, "r")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with _open(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"{path}: the file is damaged ({reason}). Restore it, or run again with --overwrite") from None


def _datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    found: dict[str, h5py.Dataset] = {}
    group.visititems(lambda _, item: found.update({item.name[1:]: item}) if isinstance(item, h5py.Dataset) else None)
    return found


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run, made by `run` or `load_result`. Arrays are read from the file when asked for."""

    path: Path
    scenario: Scenario
    _texts: dict[str, str]
    _paths: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Result {self.path}: {self.trials} trials of {', '.join(self.arms)}>"

    @property
    def arms(self) -> list[str]:
        """The first is the baseline."""
        return list(self.scenario.settings.arms)

    @property
    def trials(self) -> int:
        return self.scenario.settings.trials

    def metrics(self, arm: str) -> list[str]:
        names = [name for name in self._names(arm, "") if "/" not in name]
        rest = sorted(set(names) - set(_FIRST_METRICS), key=lambda name: (name.endswith("_coverage"), name))
        return [name for name in _FIRST_METRICS if name in names] + rest

    def values(self, arm: str, metric: str) -> Floats:
        """One value per trial, in trial order. A failed trial has NaN."""
        return self._read(arm, "", metric, self.metrics(arm))

    def failed(self, arm: str) -> Flags:
        return self._read(arm, "flags/", "failed")

    def trace(self, arm: str, name: str) -> Floats:
        """[traces, steps, cells] of "soc", "current", "voltage", "ekf/mean", "ekf/variance" and so on."""
        return self._read(arm, "trace/", name)

    def band(self, arm: str, name: str = "stored") -> tuple[Floats, Floats]:
        """Per step, the mean and standard deviation over all trials of the "stored" energy or the pack's "power"."""
        return self._read(arm, "bands/", f"{name}_mean"), self._read(arm, "bands/", f"{name}_std")

    def occupancy(self, arm: str) -> Floats:
        """[cell groups, bins]: the share of time spent in equal bins of SOC."""
        counts = self._read(arm, "totals/", "occupancy")
        return counts / counts.sum(axis=1, keepdims=True)

    def counts(self, arm: str) -> dict[str, float]:
        """Solver counts and numerical trouble."""
        with _opened(self.path) as file:
            return {name: item[()].item() for name, item in file[f"{self._root(arm)}counts"].items()}

    def _root(self, arm: str) -> str:
        if arm not in self.arms:
            raise InputError(f"{self.path}: no arm {arm!r}; it has {', '.join(self.arms)}")
        return f"arms/{path_name(arm)}/"

    def _names(self, arm: str, section: str) -> list[str]:
        prefix = self._root(arm) + section
        return [path.removeprefix(prefix) for path in self._paths if path.startswith(prefix)]

    def _read(self, arm: str, section: str, name: str, known: list[str] | None = None) -> Any:
        known = known or self._names(arm, section)
        if name not in known:
            raise InputError(f"{self.path}: arm {arm!r} has no {section}{name}; it has {', '.join(known) or 'none'}")
        with _opened(self.path) as file:
            return file[self._root(arm) + section + name][()]


def stored_texts(result: Result) -> dict[str, str]:
    return result._texts


def stored_batches(result: Result) -> Iterator[Batch]:
    """The run as it was written, for carrying on from it."""
    with _opened(result.path) as file:
        datasets = {path: item for path, item in _datasets(file["arms"]).items() if path.split("/")[2] != "bands"}
        for start in range(0, result.trials, CHUNK):
            stop = min(start + CHUNK, result.trials)
            arrays: Arrays = {
                path: np.asarray(item[()]) if is_total(path) else item[start:stop]
                for path, item in datasets.items()
                if start == 0 or not (is_total(path) or (is_trace(path) and start >= len(item)))
            }
            yield Batch(start, stop, arrays)


def _check_format(path: Path, file: h5py.File) -> None:
    version = file.attrs.get("format_version")
    if str(file.attrs.get("format")) != FORMAT_NAME or not isinstance(version, np.integer):
        raise InputError(f"{path}: this HDF5 file is not a fastbms result")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: it has the newer format {version}, and this fastbms reads up to {FORMAT_VERSION}; upgrade fastbms"
        )


def load_result(path: str | os.PathLike[str]) -> Result:
    path = Path(path)
    if not path.is_file():
        if journal_path(path).is_file():
            raise InputError(f"{path}: {unfinished(path)}")
        raise InputError(
            f"{path}: " + ("this is a folder; name the .h5 files in it" if path.is_dir() else "no such file")
        )
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it")
    if not h5py.is_hdf5(path):
        raise InputError(f"{path}: not a fastbms result, or damaged: it is not an HDF5 file")
    with _opened(path) as file:
        _check_format(path, file)
        texts = {name: str(file.attrs[name]) for name in ("name", "scenario", "notes", "point", "versions", "plugins")}
        scenario = Scenario.restore(texts, {name: item[()] for name, item in _datasets(file["inputs"]).items()})
        datasets = _datasets(file["arms"])
        for arm in scenario.settings.arms:
            for name in ("cost", "feedback_error", "flags/failed"):
                if f"arms/{path_name(arm)}/{name}" not in datasets:
                    raise ValueError(f"arm {arm!r} lacks {name}")
        for name, item in datasets.items():
            if name.count("/") == 2 and item.shape != (scenario.settings.trials,):
                raise ValueError(f"{name} does not hold {scenario.settings.trials} trials")
        return Result(path, scenario, texts, tuple(datasets))
