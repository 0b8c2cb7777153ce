"""The commands that ask whether a requirement is met, how rare its failures are, and what causes them."""

import json
import shlex
from collections.abc import Callable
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
)

_NO_ANSWER = 4
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_plot = click.option(
    "--plot", type=Path, default="figures", show_default=True, help="A folder or a file, for the figure."
)
_study_options = options(
    click.argument("scenario", default="paper"),
    click.option("--arm", help="The arm, if there are several."),
    click.option("--seed", type=int, help="Seed of the noise."),
    click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set a dotted key to a TOML value."),
    plugin_option,
    placement_options,
    click.option("--overwrite", is_flag=True, help="Replace an output that holds something else."),
    _plot,
    _json,
    click.option("--quiet", is_flag=True, help="Show no progress."),
)


def _show(report: dict[str, Any], as_text: Callable[[dict[str, Any]], str], as_json: bool) -> None:
    click.echo(json.dumps(report, indent=2) if as_json else as_text(report))
    if "figure" in report:
        click.echo(f"Wrote {report['figure']}", err=as_json)


def _keywords(how: dict[str, Any], trials: int | None) -> dict[str, Any]:
    """The shared options, as the functions of the API take them."""
    from fastbms.campaign.clusters.placement import Placement

    placement = Placement(how.pop("workers"), scheduler=how.pop("scheduler"), cluster=how.pop("cluster"))
    given = {"overrides": overrides(how.pop("assignments"), trials, how.pop("seed")), "progress": not how.pop("quiet")}
    return plugins_from(how.pop("plugin_files")).keywords | given | how | {"_placement": placement}


@command()
@click.argument("file", type=Path)
@requirement_option
@click.option("--share", required=True, help="Of the trials that must meet it, such as 0.999.")
@click.option("--arm", help="Check this arm alone.  [default: every arm]")
@_plot
@_json
def check(file: Path, require: tuple[str, ...], share: str, arm: str | None, plot: Path, as_json: bool) -> None:
    """Say whether enough of a run's trials meet a requirement.

    The exit code is 0 if they do in every arm, 3 if they do not in some arm, and otherwise 4: undecided.
    """
    from fastbms.api import assurance
    from fastbms.results.verdicts import EXIT_CODES, check_text

    _show(report := assurance.check(file, require, share, arm=arm, plot=plot), check_text, as_json)
    click.get_current_context().exit(EXIT_CODES[report["verdict"]])


@command()
@click.option("--metric", required=True, help="Of each trial.")
@click.option("--above", metavar="X", help="The level to pass, such as 0.05 or 5%.")
@click.option("--below", metavar="X", help="In its place, where a higher value is better.")
@click.option("--trials", type=int, default=50_000, show_default=True, help="What a chance of 1e-6 may take.")
@click.option("--out", type=Path, metavar="FILE.h5", help="Keep failing trials there, and carry on after a kill.")
@_study_options
def tail(as_json: bool, trials: int, **how: Any) -> None:
    """Estimate a chance that is too small to count. The exit code is 4 if there is no estimate."""
    from fastbms.api import assurance
    from fastbms.studies.tail import tail_text

    _show(report := assurance.tail(trials=trials, **_keywords(how, None)), tail_text, as_json)
    if report["kept_trials"]:
        out = shlex.quote(str(how["out"]))
        click.echo(f"Kept {report['kept_trials']} such trials. To see one: fastbms replay {out} --trial 0", err=as_json)
    click.get_current_context().exit(0 if report["status"] == "found" else _NO_ANSWER)


@command()
@click.option("--metric", help="Whose variance to split.")
@requirement_option
@click.option("--trials", type=int, help="Each is run again for each source.  [default: the scenario's]")
@click.option("--out", type=Path, metavar="FILE.h5", help="Keep the trials there, and carry on after a kill.")
@_study_options
def sensitivity(as_json: bool, trials: int | None, **how: Any) -> None:
    """Rank the sources of randomness by their share of a variance. The exit code is 4 if there is no estimate."""
    from fastbms.api import assurance
    from fastbms.studies.sensitivity import sensitivity_text

    _show(report := assurance.sensitivity(**_keywords(how, trials)), sensitivity_text, as_json)
    click.get_current_context().exit(0 if report["status"] == "found" else _NO_ANSWER)


@command()
@click.argument("file", type=Path)
def draws(file: Path) -> None:
    """Print CSV of what each trial drew, such as its bias and its capacities, beside every arm's metrics."""
    import numpy as np

    from fastbms.results.draws import draws_by_block
    from fastbms.results.layouts import csv_text
    from fastbms.results.result import load_result

    result, first = load_result(file), 0
    scores = {f"{arm}.{name}": result.values(arm, name) for arm in result.arms for name in result.metrics(arm)}
    for drawn in draws_by_block(result.scenario, 0, result.trials):
        columns = {f"{name}.{at}": column for name, values in drawn.items() for at, column in enumerate(values.T)}
        trials = range(first, first := first + len(drawn["initial_soc"]))
        table = np.column_stack(
            [*columns.values(), *(values[trials.start : trials.stop] for values in scores.values())]
        )
        rows = [[trial, *row] for trial, row in zip(trials, table.tolist(), strict=True)]
        click.echo(csv_text([["trial", *columns, *scores]] * (not trials.start) + rows), nl=False)
