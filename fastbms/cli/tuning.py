"""The command that tunes an arm."""

import json
from typing import Any

import click

from fastbms.cli.base import command, overrides, plugin_option, plugins_from, scenario_options
from fastbms.errors import InputError


def _ranges(keys: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    ranges = {}
    for text in keys:
        try:
            key, _, ends = text.partition("=")
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise InputError(f"--key {text}: write it as KEY=LOW:HIGH, such as cost.current=0.01:1") from None
        ranges[key.strip()] = low, high
    return ranges


def _text(found: Any, arm: str, metric: str) -> str:
    """All but the table are comments, so the whole output can be pasted."""
    from fastbms.metrics import score_of

    def interval(estimate: Any, form: str, scale: float = score_of(metric).scale) -> str:
        return "{:{form}} [{:{form}}, {:{form}}]".format(*(scale * part for part in estimate), form=form)

    lines = [
        f"Tuned {arm} for {score_of(metric).label} over {found.evaluations} candidates.",
        f"On fresh noise (seed {found.seed}, {found.gain.trials:,} trials), with 95% intervals:",
        f"  before  {interval(found.before, '#.4g')}",
        f"  after   {interval(found.after, '#.4g')}",
        f"  change  {interval(found.gain.change, '+#.3g')}, or {interval(found.gain.percent, '+.1f', 1)} %",
        *(f"note: {note}" for note in found.notes),
        "Paste this in place of the arm's table:",
    ]
    return "\n".join(f"# {line}" for line in lines) + "\n" + found.toml.rstrip()


@command()
@scenario_options
@plugin_option
@click.option("--arm", required=True, help="The arm to tune.")
@click.option(
    "--key",
    "keys",
    required=True,
    multiple=True,
    metavar="KEY=LOW:HIGH",
    help="options.NAME, probing, period_hours, or a key that it can assume.",
)
@click.option("--metric", default="cost", show_default=True, help="Whose mean to improve.")
@click.option("--search-trials", type=click.IntRange(1), help="Trials for each candidate.  [default: at most 480]")
@click.option("--evaluations", type=click.IntRange(1), help="About how many candidates to try.")
@click.option("--workers", type=click.IntRange(1, 4096), help="Local workers.  [default: all cores]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
def tune(
    scenario: str, assignments: tuple[str, ...], trials: int | None, seed: int | None, arm: str, keys: tuple[str, ...],
    metric: str, search_trials: int | None, evaluations: int | None, workers: int | None, as_json: bool, quiet: bool,
    plugin_files: tuple[str, ...],
) -> None:  # fmt: skip
    """Search what an arm assumes for the best mean of a metric."""
    from fastbms.api import running
    from fastbms.results.layouts import known

    found = running.tune(
        scenario, arm, _ranges(keys), metric, overrides=overrides(assignments, trials, seed),
        search_trials=search_trials, evaluations=evaluations, workers=workers, progress=not quiet,
        **plugins_from(plugin_files).keywords,
    )  # fmt: skip
    if as_json:
        estimates = {"before": found.before, "after": found.after, "change": found.gain.change}
        estimates["change_percent"] = found.gain.percent
        figures = {name: estimate._asdict() for name, estimate in estimates.items()}
        facts = {name: getattr(found, name) for name in ("values", "seed", "evaluations", "toml", "notes")}
        click.echo(json.dumps(known({"metric": metric, "trials": found.gain.trials, **facts, **figures}), indent=2))
    else:
        click.echo(_text(found, arm, metric))
