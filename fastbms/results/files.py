"""Several result files at once: finding them, ordering them and summarising them."""

import math
from collections.abc import Sequence
from pathlib import Path

from fastbms.errors import InputError
from fastbms.results.journal import SUFFIX, journal_path, unfinished
from fastbms.results.result import Result, load_result
from fastbms.results.summary import Summary, summarise


def in_sweep_order(results: Sequence[Result]) -> list[Result]:
    """A shell sorts 10 before 2; this sorts the points of one sweep by their values."""
    if len({(result.scenario.name, *result.scenario.point) for result in results}) > 1:
        return list(results)
    return sorted(
        results,
        key=lambda result: [
            value if isinstance(value, int | float) else math.inf for value in result.scenario.point.values()
        ],
    )


def expanded(paths: Sequence[Path]) -> list[Path]:
    """Each run once, with any pattern that the shell left as it was filled in."""
    runs: list[Path] = []
    for path in paths:
        found = [path]
        if "*" in path.name and not path.exists():
            found = sorted([*path.parent.glob(path.name), *path.parent.glob(path.name + SUFFIX)])
        if not found:
            raise InputError(f"{path}: no such files")
        runs += [Path(str(each).removesuffix(SUFFIX)) for each in found]
    return list(dict.fromkeys(runs))


def summarise_files(paths: Sequence[Path], precision: float) -> tuple[list[Summary], list[Path]]:
    """The summaries, and the unfinished runs in the same folders, which a pattern such as *.h5 passes over."""
    named = expanded(paths)
    running = [path for path in named if journal_path(path).is_file()]
    results = [load_result(path) for path in named if path.exists() or path not in running]
    summaries = [summarise(result, precision) for result in in_sweep_order(results)]
    summaries += [
        {"file": str(path), "status": "unfinished", "notes": [unfinished(path)], "arms": {}} for path in running
    ]
    beside = {
        journal.with_suffix("")
        for folder in {path.parent for path in named}
        for journal in folder.glob(f"*.h5{SUFFIX}")
    }
    return summaries, sorted(beside - set(named))
