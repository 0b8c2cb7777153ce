"""Running studies, from Python."""

import functools
import os
import shutil
import sys
import tempfile
import warnings
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fastbms.campaign.clusters.placement import Placement
from fastbms.campaign.runner import Campaign, outputs_for, run_campaign
from fastbms.campaign.sweep_files import point_paths
from fastbms.plugins.loading import given_plugins
from fastbms.protocols import ControllerFactory, EstimatorFactory, File, MetricFactory, PlantFactory, Plugins
from fastbms.results.result import Result, load_result
from fastbms.scenario.loading import load_scenario, load_sweep
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.sources import ScenarioLike
from fastbms.studies import tuning
from fastbms.studies.settling import Goal, settle, unsettled
from fastbms.studies.stress import run_stress
from fastbms.studies.tuning import Tuning


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _results(
    targets: Sequence[tuple[Path, Scenario]], plugins: Plugins, placement: Placement, overwrite: bool, progress: bool
) -> list[Result]:
    run_campaign(outputs_for(targets, plugins, overwrite), plugins, placement, not progress, _warn)
    return [load_result(path) for path, _ in targets]


def run(
    scenario: ScenarioLike = "paper",
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    controllers: Mapping[str, ControllerFactory | File] | None = None,
    estimators: Mapping[str, EstimatorFactory | File] | None = None,
    metrics: Mapping[str, MetricFactory | File] | None = None,
    plant: PlantFactory | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
    require: str | Sequence[str] = (),
    share: float | str | None = None,
    precision: float | None = None,
    metric: str | None = None,
    arm: str | None = None,
    max_trials: int | None = None,
) -> Result:
    """Run a scenario, or carry on from what `out` already holds.

    Without `out` the file is temporary and lasts as long as the result. `controllers` and `estimators` give your
    own code the names that arms use, `metrics` adds your own scores, and `plant` takes the place of the cells.
    It runs on all cores, on `workers` of them (1: in this process), or on a `distributed.Client`.

    With `require` and `share`, or with a `precision` for the mean of a `metric`, it adds trials until that is settled
    for each arm, or for `arm`. It warns if it gets to `max_trials` first.
    """
    loaded, placement = load_scenario(scenario, overrides), Placement(workers, client)
    plugins = given_plugins(controllers, estimators, plant, metrics)
    goal = Goal.of(require, share, precision, metric, arm, max_trials)

    def into(path: Path) -> Result:
        if goal is None:
            return _results([(path, loaded)], plugins, placement, overwrite, progress)[0]
        with Campaign(plugins, placement, not progress, _warn) as campaign:
            result, report = settle(loaded, path, goal, campaign, overwrite)
        if waiting := unsettled(report):
            _warn(f"it is not settled for {', '.join(waiting)} after {result.trials:,} trials; raise max_trials")
        return result

    if out is not None:
        return into(Path(out))
    folder = tempfile.mkdtemp(prefix="fastbms-")
    try:
        result = into(Path(folder) / "result.h5")
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    weakref.finalize(result, shutil.rmtree, folder, ignore_errors=True)
    return result


def sweep(
    scenario: ScenarioLike,
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    controllers: Mapping[str, ControllerFactory | File] | None = None,
    estimators: Mapping[str, EstimatorFactory | File] | None = None,
    metrics: Mapping[str, MetricFactory | File] | None = None,
    plant: PlantFactory | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> list[Result]:
    """As `run`, for each point of the scenario's [sweep] grid, with one file per point in the folder `out`."""
    points, plugins = load_sweep(scenario, overrides), given_plugins(controllers, estimators, plant, metrics)
    targets = list(zip(point_paths(Path(out), points), points, strict=True))
    return _results(targets, plugins, Placement(workers, client), overwrite, progress)


def tune(
    scenario: ScenarioLike,
    arm: str,
    ranges: Mapping[str, Sequence[float]],
    metric: str = "cost",
    *,
    overrides: Mapping[str, Any] | None = None,
    controllers: Mapping[str, ControllerFactory | File] | None = None,
    estimators: Mapping[str, EstimatorFactory | File] | None = None,
    metrics: Mapping[str, MetricFactory | File] | None = None,
    plant: PlantFactory | None = None,
    search_trials: int | None = None,
    evaluations: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Tuning:
    """Search what an arm assumes for the best mean of a metric. `ranges` maps each key to its (low, high)."""

    def say(message: str) -> None:
        if progress:
            print(message, file=sys.stderr)

    loaded, plugins = load_scenario(scenario, overrides), given_plugins(controllers, estimators, plant, metrics)
    return tuning.tune(
        loaded, arm, ranges, metric, plugins, Placement(workers, client), search_trials, evaluations, say
    )


def stress(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    metric: str | None = None,
    plot: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    controllers: Mapping[str, ControllerFactory | File] | None = None,
    estimators: Mapping[str, EstimatorFactory | File] | None = None,
    metrics: Mapping[str, MetricFactory | File] | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Run a scenario on plants that its arms do not know, and say whether their ranking survives.

    It gives what `fastbms stress --json` prints. The folder `out` keeps each plant's run, and `plot` gets the figure.
    """
    from fastbms.figures.stress import stress_figure
    from fastbms.figures.style import figure_path, save

    path = None if plot is None else figure_path(Path(plot), "stress", "png")
    plugins, placement = given_plugins(controllers, estimators, None, metrics), Placement(workers, client)
    with tempfile.TemporaryDirectory(prefix="fastbms-") as spare:
        run_all = functools.partial(
            _results, plugins=plugins, placement=placement, overwrite=overwrite, progress=progress
        )
        found = run_stress(load_scenario(scenario, overrides), metric, Path(out or spare), run_all)
    if path:
        save(lambda: stress_figure(found), path)
    return found
