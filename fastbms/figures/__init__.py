"""Figures of result files."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

from fastbms.errors import InputError
from fastbms.figures import comparisons, runs
from fastbms.figures.style import figure_path, names_a_file, save
from fastbms.results.result import load_result
from fastbms.results.summary import expanded, in_sweep_order

_RUNS_PER_PAGE = 6
_DRAWERS = {
    "histograms": runs.histograms,
    "bands": runs.bands,
    "occupancy": runs.occupancy,
    "load": runs.load,
    "tradeoff": comparisons.tradeoff,
    "sweep": comparisons.sweep,
}


def draw(files: Sequence[Path], kinds: Sequence[str], out: Path, suffix: str) -> Iterator[Path]:
    """Without `kinds`, every figure that applies. Many runs go on over numbered pages."""
    results = in_sweep_order([load_result(file) for file in expanded(files)])
    with_load = [result for result in results if result.scenario.load_kw is not None]
    if "load" in kinds and not with_load:
        raise InputError("a load figure needs a run whose reference is a load profile")
    skipped = {"load": not with_load, "sweep": not comparisons.is_sweep(results)}
    kinds = kinds or [kind for kind in _DRAWERS if not skipped.get(kind)]
    if len(kinds) > 1 and names_a_file(out):
        raise InputError(f"--out {out} names one file: pick one figure with --kind, or give a folder")
    for kind in kinds:
        chosen, first = with_load if kind == "load" else results, figure_path(out, kind, suffix)
        size = len(chosen) if kind == "sweep" else _RUNS_PER_PAGE
        for page, start in enumerate(range(0, len(chosen), size), 1):
            path = first.with_stem(f"{first.stem}-{page}") if page > 1 else first
            save(functools.partial(_DRAWERS[kind], chosen[start : start + size]), path)
            yield path
