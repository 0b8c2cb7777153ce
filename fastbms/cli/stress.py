"""The command that tries a study on wrong plants."""

import json
import warnings
from pathlib import Path
from typing import Any

import click

from fastbms.cli.base import command, overrides, plugin_option, plugins_from, say, scenario_options
from fastbms.errors import InputError


@command()
@scenario_options
@plugin_option
@click.option("--metric", help="What ranks the arms.  [default: the first of the scenario's table]")
@click.option(
    "--out", type=Path, metavar="FOLDER", help="Keep each plant's run there, and carry on from what it holds."
)
@click.option("--plot", type=Path, default="figures", show_default=True, help="A folder or a file, for the figure.")
@click.option("--workers", type=click.IntRange(1, 4096), help="Local workers.  [default: all cores]")
@click.option("--overwrite", is_flag=True, help="Replace runs in --out that hold something else.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
def stress(
    scenario: str,
    assignments: tuple[str, ...],
    trials: int | None,
    seed: int | None,
    plugin_files: tuple[str, ...],
    as_json: bool,
    quiet: bool,
    **how: Any,
) -> None:
    """Say whether the ranking of a scenario's arms survives plants that they do not know."""
    from fastbms.api import running
    from fastbms.figures.style import figure_path
    from fastbms.studies.stress import stress_text

    how |= plugins_from(plugin_files).keywords
    if "plant" in how:
        raise InputError("stress changes the built-in cells, so it cannot run on your own plant")
    with warnings.catch_warnings(record=True) as caught:
        report = running.stress(scenario, overrides=overrides(assignments, trials, seed), progress=not quiet, **how)
    for message in dict.fromkeys(str(each.message) for each in caught):
        say(f"warning: {message}")
    click.echo(json.dumps(report, indent=2) if as_json else stress_text(report))
    click.echo(f"Wrote {figure_path(how['plot'], 'stress', 'png')}", err=as_json)
