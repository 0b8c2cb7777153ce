"""The commands that compute trials."""

import json
import shlex
from pathlib import Path
from typing import Any

import click

from fastbms.cli.base import (
    command,
    options,
    overrides,
    placement_options,
    plugin_option,
    plugins_from,
    requirement_option,
    say,
    scenario_options,
)
from fastbms.errors import InputError

_campaign_options = options(
    scenario_options,
    plugin_option,
    placement_options,
    click.option("--overwrite", is_flag=True, help="Replace an output that holds something else."),
    click.option("--dry-run", is_flag=True, help="Only list the work, with its expected time and disk."),
    click.option("--quiet", is_flag=True, help="Print only errors."),
)


def _campaign(
    targets: list[Any],
    plugin_files: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    cluster: str | None,
    overwrite: bool,
    dry_run: bool,
    quiet: bool,
) -> None:
    """What `run` and `sweep` share. `targets` pairs each file with its scenario."""
    from fastbms.campaign import dry_run as forecast
    from fastbms.campaign import runner
    from fastbms.campaign.clusters.placement import Placement
    from fastbms.plugins.names import unused_warnings
    from fastbms.results.comparison import labelled
    from fastbms.results.report import as_comparison
    from fastbms.results.result import load_result
    from fastbms.results.summary import summarise

    placement = Placement(workers, scheduler=scheduler, cluster=cluster)
    plugins, tell = plugins_from(plugin_files), (lambda message: None) if quiet else say
    outputs = runner.outputs_for(targets, plugins, overwrite, tell)
    for warning in unused_warnings([output.scenario for output in outputs], plugins):
        tell(f"warning: {warning}")
    if dry_run:
        for note in dict.fromkeys(note for output in outputs for note in output.scenario.notes):
            click.echo(labelled(note))
        click.echo(forecast.dry_run(outputs, plugins, placement.local_workers() if placement.is_local else None, say))
        return
    runner.run_campaign(outputs, plugins, placement, quiet, lambda message: tell(f"warning: {message}"))
    if not quiet:
        click.echo(as_comparison([summarise(load_result(output.path), brief=True) for output in outputs]))
        first = outputs[0].path
        files = shlex.quote(str(first)) if len(outputs) == 1 else f"{shlex.quote(str(first.parent))}/*.h5"
        click.echo(f"Every metric, and the tails: fastbms summary {files}")
        click.echo("Whether this holds on cells that the arms do not know: fastbms stress, with the same scenario")


def _settle(
    scenario: Any, out: Path, goal: Any, plugin_files: tuple[str, ...], overwrite: bool, quiet: bool, **where: Any
) -> None:
    from fastbms.campaign.clusters.placement import Placement
    from fastbms.campaign.runner import Campaign
    from fastbms.results.verdicts import EXIT_CODES
    from fastbms.studies.settling import settle, settled_text

    tell = (lambda message: None) if quiet else say
    with Campaign(
        plugins_from(plugin_files), Placement(**where), quiet, lambda text: tell(f"warning: {text}")
    ) as campaign:
        result, report = settle(scenario, out, goal, campaign, overwrite)
    if not quiet:
        click.echo(settled_text(result, report))
        click.echo(f"Every metric, and the tails: fastbms summary {shlex.quote(str(out))}")
    click.get_current_context().exit(EXIT_CODES[report["verdict"]])


def share(text: str) -> float:
    """Such as 0.01 or 1%. Click shows this function's name."""
    return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


@command()
@click.option("--out", required=True, type=Path, metavar="FILE.h5", help="The result file.")
@_campaign_options
@requirement_option
@click.option("--share", help="Add trials until it is decided whether this share of them meets --require.")
@click.option("--precision", type=share, help="Add trials until each mean is known to this share of itself.")
@click.option("--metric", help="Whose mean that is.  [default: the first of the scenario's table]")
@click.option("--arm", help="Settle it for this arm alone.")
@click.option("--max-trials", type=int, help="Add no more than this.  [default: 1,000,000]")
def run(
    scenario: str, out: Path, assignments: tuple[str, ...], trials: int | None, seed: int | None, **how: Any
) -> None:
    """Run a scenario, or carry on with it.

    With --require or --precision, the exit code is 0 if that is met, 3 if it has failed, and 4 if it is undecided.
    """
    from fastbms.scenario.loading import load_scenario

    loaded = load_scenario(scenario, overrides(assignments, trials, seed))
    asked = {name: how.pop(name) for name in ("require", "share", "precision", "metric", "arm", "max_trials")}
    if any(value not in (None, ()) for value in asked.values()):
        from fastbms.studies.settling import Goal

        if how.pop("dry_run"):
            raise InputError("--dry-run cannot know how many trials will settle it; give --trials in its place")
        return _settle(loaded, out, Goal.of(**asked), **how)
    _campaign([(out, loaded)], **how)


@command()
@click.option("--out", required=True, type=Path, metavar="FOLDER", help="Gets one result file per point.")
@_campaign_options
def sweep(
    scenario: str, out: Path, assignments: tuple[str, ...], trials: int | None, seed: int | None, **how: Any
) -> None:
    """Run every point of a scenario's [sweep] grid."""
    from fastbms.scenario.loading import load_sweep

    points = load_sweep(scenario, overrides(assignments, trials, seed))
    from fastbms.campaign.sweep_files import point_paths

    _campaign(list(zip(point_paths(out, points), points, strict=True)), **how)


@command()
@scenario_options
@plugin_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def bench(
    scenario: str,
    assignments: tuple[str, ...],
    trials: int | None,
    seed: int | None,
    plugin_files: tuple[str, ...],
    as_json: bool,
) -> None:
    """Time each kernel of a scenario on one core."""
    from fastbms.scenario.loading import load_scenario
    from fastbms.studies.timing import kernel_table, time_scenario

    timings = time_scenario(
        load_scenario(scenario, overrides(assignments, trials, seed)), plugins_from(plugin_files), say, trials
    )
    click.echo(json.dumps(timings, indent=2) if as_json else "\n\n".join(kernel_table(*arm) for arm in timings.items()))
