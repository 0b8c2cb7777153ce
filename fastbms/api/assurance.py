"""Whether a requirement is met, how rare its failures are and what causes them, from Python."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fastbms.campaign.clusters.placement import Placement
from fastbms.campaign.runner import Campaign, progress_bar
from fastbms.errors import InputError
from fastbms.metrics import OWN_SCORES
from fastbms.plugins.loading import given_plugins
from fastbms.protocols import ControllerFactory, EstimatorFactory, File, MetricFactory, PlantFactory, Plugins
from fastbms.results.reader import own_scores
from fastbms.results.requirements import Requirement, level_of, share_of
from fastbms.results.result import Result, load_result
from fastbms.results.verdicts import check_result
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.sources import ScenarioLike
from fastbms.studies.sensitivity import design, run_sensitivity
from fastbms.studies.stages import Stages, learn_own_scores, one_arm, sources_of
from fastbms.studies.tail import USUAL_TRIALS, Question, run_tail, trials_per_level

Report = dict[str, Any]


def _figure_file(plot: File | None, name: str) -> Path | None:
    if plot is None:
        return None
    from fastbms.figures.style import figure_path

    return figure_path(Path(plot), name, "png")


def _save(path: Path, make: Callable[[], Any]) -> Report:
    from fastbms.figures.style import save

    save(make, path)
    return {"figure": os.fspath(path)}


@contextlib.contextmanager
def _staged(
    study: Scenario, plugins: Plugins, placement: Placement, folder: Path | None, overwrite: bool, progress: bool,
    total: int | None = None,
) -> Iterator[tuple[Stages, Path]]:  # fmt: skip
    """The reports carry the scenario's warnings, so none is raised here."""
    with contextlib.ExitStack() as stack:
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fastbms-")))
        campaign = stack.enter_context(Campaign(plugins, placement, not progress, lambda warning: None))
        yield (
            Stages(study, campaign, folder, overwrite, stack.enter_context(progress_bar(total, 0, not progress))),
            folder,
        )


def check(
    result: Result | File, require: str | Sequence[str], share: float | str, *, arm: str | None = None,
    plot: File | None = None,
) -> Report:  # fmt: skip
    """Whether at least this `share` of a run's trials meet a requirement, such as "feedback_max_error<5%".

    It gives what `fastbms check --json` prints. `plot` gets the figure.
    """
    loaded = result if isinstance(result, Result) else load_result(result)
    OWN_SCORES.update(own_scores(loaded))
    requirement, path = Requirement.parse(require), _figure_file(plot, "check")
    report = check_result(loaded, requirement, share_of(share), arm)
    if not path:
        return report
    from fastbms.figures.chances import chances_figure

    return report | _save(path, lambda: chances_figure(loaded, requirement, report))


def tail(
    scenario: ScenarioLike,
    arm: str | None,
    metric: str,
    above: float | str | None = None,
    out: File | None = None,
    *,
    below: float | str | None = None,
    trials: int = USUAL_TRIALS,
    plot: File | None = None,
    overrides: Mapping[str, Any] | None = None,
    controllers: Mapping[str, ControllerFactory | File] | None = None,
    estimators: Mapping[str, EstimatorFactory | File] | None = None,
    metrics: Mapping[str, MetricFactory | File] | None = None,
    plant: PlantFactory | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
    _placement: Placement | None = None,
) -> Report:
    """The chance that an arm's metric is `above` a level, or `below` it. `trials` are enough for a chance of 1e-6.

    It gives what `fastbms tail --json` prints. `out` keeps some failing trials, and lets a study that was cut carry on.
    """
    level = below if above is None else above
    if level is None or None not in (above, below):
        raise InputError("give either --above or --below")
    plugins, path = given_plugins(controllers, estimators, plant, metrics), _figure_file(plot, "tail")
    learn_own_scores(plugins)
    study = one_arm(load_scenario(scenario, overrides), arm, [metric], plugins)
    question = Question(metric, level_of(metric, level), -1 if above is None else 1, trials_per_level(trials))
    kept, folder = (None, None) if out is None else (Path(out), Path(f"{os.fspath(out)}.stages"))
    if kept and folder and kept.exists() and not (overwrite or folder.exists()):
        raise InputError(f"{kept} holds something else. Nothing was changed: choose another --out, or pass --overwrite")
    with _staged(study, plugins, _placement or Placement(workers, client), folder, overwrite, progress) as (stages, _):
        report = run_tail(stages, question, kept)
    if not path:
        return report
    from fastbms.figures.chances import tail_figure

    return report | _save(path, lambda: tail_figure(report))


def sensitivity(
    scenario: ScenarioLike,
    arm: str | None,
    metric: str | None = None,
    out: File | None = None,
    *,
    require: str | Sequence[str] = (),
    plot: File | None = None,
    overrides: Mapping[str, Any] | None = None,
    controllers: Mapping[str, ControllerFactory | File] | None = None,
    estimators: Mapping[str, EstimatorFactory | File] | None = None,
    metrics: Mapping[str, MetricFactory | File] | None = None,
    plant: PlantFactory | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
    _placement: Placement | None = None,
) -> Report:
    """Each source's share of the variance of a metric, or of whether a requirement is met.

    It gives what `fastbms sensitivity --json` prints. `out` keeps the trials, so that a study that was cut carries on.
    """
    if bool(metric) == bool(require):
        raise InputError("give either --metric or --require")
    plugins, path = given_plugins(controllers, estimators, plant, metrics), _figure_file(plot, "sensitivity")
    learn_own_scores(plugins)
    asked = metric if metric and not set(metric) & set("<>") else Requirement.parse(metric or require)
    study = one_arm(
        load_scenario(scenario, overrides), arm, [asked] if isinstance(asked, str) else asked.metrics, plugins
    )
    sources, placement = sources_of(study, plugins), _placement or Placement(workers, client)
    mixture = design(study.settings.trials, sources)
    with _staged(study, plugins, placement, None, overwrite, progress, len(mixture.trials)) as (stages, folder):
        report = run_sensitivity(stages, list(sources), mixture, asked, Path(out or folder / "trials.h5"))
    if not (path and report["sources"]):
        return report
    from fastbms.figures.sensitivity import sensitivity_figure

    return report | _save(path, lambda: sensitivity_figure(report))
