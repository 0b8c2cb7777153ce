"""Comparing, summarising and drawing results, from Python."""

import functools
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastbms.errors import InputError
from fastbms.protocols import ControllerFactory, EstimatorFactory, File, PlantFactory
from fastbms.results import statistics
from fastbms.results.files import in_sweep_order
from fastbms.results.result import Result, load_result
from fastbms.results.summary import records

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ResultLike = Result | str | os.PathLike[str]


def _results(given: ResultLike | Sequence[ResultLike]) -> list[Result]:
    listed = [given] if isinstance(given, Result | str | os.PathLike) else given
    return in_sweep_order([each if isinstance(each, Result) else load_result(each) for each in listed])


def compare(
    result: Result, arm: str, baseline: str | None = None, metric: str = "cost", *, against: ResultLike | None = None
) -> statistics.Comparison:
    """The paired change in a metric from `baseline` to `arm`.

    The baseline is by default the first arm. With `against` it lies in that other run, which must have the same seed,
    and is by default the arm of the same name. Only the trials that both runs have are compared.
    """
    other, default = (result, result.arms[0]) if against is None else (_results(against)[0], arm)
    ours, theirs = result.scenario.settings.seed, other.scenario.settings.seed
    if ours != theirs:
        raise InputError(
            f"{result.path} has seed {ours} and {other.path} has seed {theirs}, so their trials are not pairs. "
            "Run one again with the other's seed"
        )
    shared = slice(min(result.trials, other.trials))
    before = other.values(default if baseline is None else baseline, metric)[shared]
    return statistics.paired(result.values(arm, metric)[shared], before, statistics.direction(metric))


def summary(results: ResultLike | Sequence[ResultLike], precision: float = 0.01) -> list[dict[str, Any]]:
    """One record for each run, arm and metric, as `pandas.DataFrame` takes them. Swept keys are fields."""
    return [record for result in _results(results) for record in records(result, precision)]


def plot(
    results: ResultLike | Sequence[ResultLike],
    kind: str = "histograms",
    *,
    metrics: str | Sequence[str] = (),
    trial: int | str = "worst",
    controllers: Mapping[str, ControllerFactory | File] | None = None,
    estimators: Mapping[str, EstimatorFactory | File] | None = None,
    plant: PlantFactory | None = None,
) -> "Figure":
    """A figure of `fastbms plot`, on one page; or with the kind "trial", that of `fastbms replay`, on your own code."""
    from fastbms.figures import pages
    from fastbms.figures.style import styled

    loaded = _results(results)
    if kind != "trial":
        return styled(pages(loaded, kind, [metrics] if isinstance(metrics, str) else metrics, paged=False)[0])
    from fastbms.figures.details import trial_figure
    from fastbms.plugins.loading import given_plugins
    from fastbms.studies.replay import choose_trial, recompute

    if len(loaded) != 1:
        raise InputError("a trial figure needs exactly one result")
    index = choose_trial(loaded[0], str(trial), None)
    arms = recompute(
        loaded[0], index, functools.partial(print, file=sys.stderr), given_plugins(controllers, estimators, plant)
    )
    return styled(lambda: trial_figure(loaded[0].scenario, index, arms))


def plot_ocv(table: str | os.PathLike[str], **options: Any) -> "Figure":
    """The figure of `fastbms ocv`, for a table or a built-in curve. `options` are the keys of `ocv_table`."""
    from fastbms.figures.details import ocv_figure
    from fastbms.figures.style import styled
    from fastbms.scenario.curves import read_curve
    from fastbms.scenario.validation import validate

    group = validate({"cells": [{"ocv": os.fspath(table), "ocv_table": options}]}).cells[0]
    curve, points = read_curve(group.ocv, group.ocv_table, Path(), str)
    return styled(lambda: ocv_figure(Path(table).name, curve, points))
