"""Splits a metric's variance between the sources of randomness (Sobol 2001).

Each row has a trial A, an independent twin B, and for each source A with that source redrawn from B. The first-order
index is Saltelli's (2010) and the total one Jansen's (1999). Both are ratios of means over the rows, so the delta
method gives their intervals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastbms.arrays import Floats
from fastbms.errors import InputError
from fastbms.mixture import TWIN, Mixture
from fastbms.noise import Source
from fastbms.results.layouts import aligned
from fastbms.results.requirements import Requirement
from fastbms.results.statistics import Estimate, mean_of
from fastbms.scenario.scenario import WARNING
from fastbms.settings import MAX_TRIALS
from fastbms.studies.stages import Stages

Report = dict[str, Any]
_FEWEST_ROWS, _FEWEST_CARRYING = 50, 20  # rows; and those that hold the variance, by Kish's effective number
_WIDE = 0.15  # half an interval


def design(rows: int, sources: Mapping[str, Sequence[Source]]) -> Mixture:
    """Row after row: A, B, and then one trial for each source."""
    most = MAX_TRIALS // (len(sources) + 2)
    if not _FEWEST_ROWS <= rows <= most:
        raise InputError(f"--trials: sensitivity takes from {_FEWEST_ROWS} to {most:,} for this scenario (got {rows})")
    trials = np.arange(rows, dtype=np.int64)[:, None] + TWIN * (np.arange(len(sources) + 2) == 1)
    return Mixture.redrawing(trials.ravel(), np.tile([-1, -1, *range(len(sources))], rows), sources.values())


def _share(terms: Floats, variances: Floats) -> Estimate:
    ratio = terms.mean() / variances.mean()
    return mean_of(ratio + (terms - ratio * variances) / variances.mean())


def sobol_indices(values: Floats) -> list[tuple[Estimate, Estimate]]:
    """The first-order and the total index of each source, from [rows, 2 + sources]."""
    one, twin, *redrawn = (values - values[:, :2].mean()).T
    variances = (one**2 + twin**2) / 2
    return [(_share(twin * (each - one), variances), _share((each - one) ** 2 / 2, variances)) for each in redrawn]


def _carrying_rows(values: Floats) -> float:
    squares = (values[:, :2] - values[:, :2].mean()).ravel() ** 2 if values.size else np.zeros(1)
    is_flat = squares.max() <= (1e-12 * np.abs(values).max(initial=0)) ** 2
    return 0.0 if is_flat else float(squares.sum() ** 2 / np.sum(squares**2))


def _entry(first: Estimate, total: Estimate) -> Report:
    ends = ("", "_low", "_high")
    return {
        name + end: value
        for name, each in (("first", first), ("total", total))
        for end, value in zip(ends, each, strict=True)
    }


def run_sensitivity(
    stages: Stages, sources: Sequence[str], mixture: Mixture, asked: str | Requirement, out: Path
) -> Report:
    """A failed trial misses a requirement. For a metric, its row is left out."""
    study = stages.study
    note = f"{WARNING}sensitivity picked these trials, and they are not independent, so no interval over them holds"
    result = stages.result(out, replace(study.with_trials(len(mixture.trials), mixture), notes=(*study.notes, note)))
    if isinstance(asked, str):
        values = result.values(stages.arm, asked).reshape(-1, len(sources) + 2)
    else:
        values = (
            asked.met_by(lambda metric: result.values(stages.arm, metric)).reshape(-1, len(sources) + 2).astype(float)
        )
    values, carrying = (kept := values[np.isfinite(values).all(axis=1)]), _carrying_rows(kept)
    status = "found" if carrying >= _FEWEST_CARRYING else "too few" if carrying else "flat"
    indices = sobol_indices(values) if status == "found" else []
    entries = {key: _entry(*each) for key, each in zip(sources, indices, strict=False)}
    warnings = [each.removeprefix(WARNING) for each in study.notes if each.startswith(WARNING)]
    warnings += [] if isinstance(asked, str) else asked.doubts()
    if len(values) < study.settings.trials:
        warnings.append(f"left out {study.settings.trials - len(values):,} rows with a failed trial")
    if any(each.high - each.value > _WIDE for pair in indices for each in pair):
        warnings.append("some intervals are wide; four times the --trials would halve them")
    return {
        "scenario": study.name,
        "arm": stages.arm,
        "of": str(asked),
        "status": status,
        "sources": dict(sorted(entries.items(), key=lambda item: -item[1]["total"])),
        "mean": float(values[:, :2].mean()) if values.size else None,
        "std": float(values[:, :2].std()) if values.size else None,
        "trials": stages.trials,
        "failed_trials": int(result.failed(stages.arm).sum()),
        "warnings": warnings,
    }


def _percent(entry: Report, name: str) -> str:
    value, low, high = (round(100 * entry[name + end], 1) + 0.0 for end in ("", "_low", "_high"))
    return f"{value:.1f} [{low:.1f}, {high:.1f}]"


def sensitivity_text(report: Report) -> str:
    sources, asked = report["sources"], report["of"]
    rows = [("source", "alone (%)", "in all (%)")]
    rows += [(key, _percent(each, "first"), _percent(each, "total")) for key, each in sources.items()]
    same = f"{asked} is the same in every trial"
    if report["mean"] is None:
        same = "every row has a failed trial"
    elif set(asked) & set("<>"):
        same = f"{'every' if report['mean'] else 'no'} trial meets {asked}"
    answer = {
        "found": [
            *aligned(rows),
            "",
            f"These are shares of the variance of {asked}, with 95% intervals.",
            "Alone is what knowing that source would explain. In all adds its interactions with the others.",
        ],
        "flat": [f"There is nothing to split: {same}."],
        "too few": [
            f"There is no estimate: fewer than {_FEWEST_CARRYING} trials hold the variance of {asked}. "
            "Raise --trials, or ask about a metric or a level that more trials come near."
        ],
    }
    counts = (
        f"It simulated {report['trials']:,} trials of {report['arm']}. {report['failed_trials']:,} failed numerically."
    )
    return "\n".join([*answer[report["status"]], counts, *(WARNING + each for each in report["warnings"])])
