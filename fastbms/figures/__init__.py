"""Figures of result files."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from fastbms.errors import InputError
from fastbms.figures import ageing, distributions, duties, over_time, probing, sweeps, tradeoff
from fastbms.figures.rows import Row, family, pages_of, rows_of
from fastbms.figures.style import figure_path, names_a_file, save
from fastbms.metrics import lead_metric
from fastbms.results.files import expanded, in_sweep_order
from fastbms.results.reader import own_scores, refuse_dropped
from fastbms.results.result import Result, load_result

KINDS = (
    "histograms",
    "bands",
    "errors",
    "occupancy",
    "load",
    "tradeoff",
    "sweep",
    "heatmap",
    "modules",
    "probing",
    "ageing",
)
_RUNS_PER_PAGE = 6
_BY_ROW: dict[str, Callable[[Sequence[Row]], Figure]] = {
    "bands": over_time.bands,
    "errors": over_time.errors,
    "occupancy": distributions.occupancy,
    "load": duties.load,
    "ageing": ageing.ageing,
}
_NEEDS = {
    "ageing": "an ageing figure needs a run whose cells have the key ageing",
    "load": "a load figure needs a run whose reference is a load profile or a command",
    "errors": "an errors figure needs a run by fastbms 0.2 or later; `fastbms run OLD.h5 --out NEW.h5` repeats one",
    "modules": "a modules figure needs a run with traces; set traces to 1 or more",
    "probing": "a probing figure needs a run by fastbms 0.2 or later that keeps the metric cycles",
}


def _has_rmse(result: Result) -> bool:
    return "feedback_rmse" in result.metrics(result.arms[0])


def _suitable(results: Sequence[Result], kind: str) -> list[Result]:
    if kind == "load":
        return [result for result in results if result.scenario.duty.has_power]
    if kind == "ageing":
        return [result for result in results if "capacity_loss" in result.metrics(result.arms[0])]
    if kind == "modules":
        return [result for result in results if result.scenario.settings.traces]
    if kind == "probing":
        return [result for result in results if "cycles" in result.metrics(result.arms[0])]
    return [result for result in results if kind != "errors" or _has_rmse(result)]


def _metrics(results: Sequence[Result], kind: str, chosen: Sequence[str]) -> list[str]:
    known = list(dict.fromkeys(metric for result in results for arm in result.arms for metric in result.metrics(arm)))
    if absent := [metric for metric in chosen if metric not in known]:
        for result in results:
            refuse_dropped(result, result.arms, absent)
        raise InputError(f"no arm has the metric {absent[0]!r}; choose from {', '.join(known)}")
    leads = {lead_metric(result.scenario.settings) for result in results}
    first = leads.pop() if len(leads) == 1 else "cost"
    usual = [first, "feedback_rmse" if all(map(_has_rmse, results)) else "feedback_error"]
    if kind == "tradeoff":
        everywhere = all(name in each.metrics(arm) for name in chosen for each in results for arm in each.arms)
        return list(chosen) if len(chosen) == 2 and everywhere else usual
    return list(dict.fromkeys(chosen or [*usual, *(name for result in results for name in own_scores(result))]))


def pages(results: Sequence[Result], kind: str, metrics: Sequence[str], paged: bool) -> list[Callable[[], Figure]]:
    """A function that draws each page."""
    if kind not in KINDS:
        raise InputError(f"no figure {kind!r}; choose from {', '.join(KINDS)}")
    if not (results := _suitable(results, kind)):
        raise InputError(_NEEDS.get(kind, "give at least one result"))
    metrics = _metrics(results, kind, metrics)
    if kind in ("sweep", "heatmap"):
        return [functools.partial(getattr(sweeps, kind), results, metrics)]
    if kind == "modules":
        arms = [(result, arm) for result in results for arm in probing.steered_arms(result) or result.arms]
        return [functools.partial(probing.modules, *each) for each in arms]
    if kind == "probing":
        return [functools.partial(probing.probing, each, metrics) for each in probing.same_but_for_arms(results)]
    if kind == "tradeoff":
        size = _RUNS_PER_PAGE if paged else len(results)
        starts = range(0, len(results), size)
        return [functools.partial(tradeoff.tradeoff, results[start : start + size], metrics) for start in starts]
    drawer = _BY_ROW.get(kind) or functools.partial(distributions.histograms, metrics=metrics)
    return [functools.partial(drawer, rows) for rows in (pages_of(results) if paged else [rows_of(results)])]


def _kinds_that_apply(results: Sequence[Result]) -> list[str]:
    """Unrelated runs differ in many keys, and are no sweep."""
    swept, one_sweep = len(sweeps.swept_values(results)), len(set(map(family, results))) == 1
    applies = {"sweep": swept and (one_sweep or swept <= 2), "heatmap": swept == 2}
    if not any(map(probing.steered_arms, results)) or len(results) > _RUNS_PER_PAGE:
        applies["modules"] = False
    if not any(map(probing.steered_arms, results)) or len(probing.same_but_for_arms(results)) > 1:
        applies["probing"] = False
    return [kind for kind in KINDS if applies.get(kind, _suitable(results, kind))]


def draw(files: Sequence[Path], kinds: Sequence[str], metrics: Sequence[str], out: Path, suffix: str) -> Iterator[Path]:
    """Without `kinds`, every figure that applies. Many runs go on over numbered pages."""
    results = in_sweep_order([load_result(file) for file in expanded(files)])
    kinds = kinds or _kinds_that_apply(results)
    if len(kinds) > 1 and names_a_file(out):
        raise InputError(f"--out {out} names one file: pick one figure with --kind, or give a folder")
    for kind, makers in {kind: pages(results, kind, metrics, paged=True) for kind in kinds}.items():
        first = figure_path(out, kind, suffix)
        for page, make in enumerate(makers, 1):
            path = first.with_stem(f"{first.stem}-{page}") if page > 1 else first
            save(make, path)
            yield path
