"""Opens a result file, and reads back the scenario that it holds."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from fastbms.errors import InputError
from fastbms.scenario.scenario import Scenario

FORMAT_NAME = "fastbms"
FORMAT_VERSION = 3
_TEXTS = ("name", "scenario", "notes", "point", "versions", "plugins")


def _open(path: Path) -> h5py.File:
    """Results never change in place, so reading needs no lock, which network file systems may lack."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # the caller may hold it open with a lock, and HDF5 wants one setting per process
        return h5py.File(path, "r")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        with _open(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"{path}: the file is damaged ({reason}). Restore it, or run again with --overwrite") from None


def datasets_in(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """By their path below the group."""
    found: dict[str, h5py.Dataset] = {}
    group.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    return found


def _check_format(path: Path, file: h5py.File) -> None:
    version = file.attrs.get("format_version")
    if str(file.attrs.get("format")) != FORMAT_NAME or not isinstance(version, np.integer):
        raise InputError(f"{path}: this HDF5 file is not a fastbms result")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: it has the newer format {version}, and this fastbms reads up to {FORMAT_VERSION}; upgrade fastbms"
        )


def read_stored(path: Path) -> tuple[Scenario, dict[str, str]]:
    """The scenario, and the root attributes that say what was run."""
    if not path.is_file():
        raise InputError(
            f"{path}: " + ("this is a folder; name the .h5 files in it" if path.is_dir() else "no such file")
        )
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it")
    if not h5py.is_hdf5(path):
        raise InputError(f"{path}: not a fastbms result, or damaged: it is not an HDF5 file")
    with opened(path) as file:
        _check_format(path, file)
        texts = {name: str(file.attrs[name]) for name in _TEXTS} | {"derived": str(file.attrs.get("derived", "[]"))}
        texts["own_metrics"] = str(file.attrs.get("own_metrics", "{}"))
        tables = {f"inputs/{name}": item[()] for name, item in datasets_in(file["inputs"]).items()}
        return Scenario.restore(texts, tables), texts
