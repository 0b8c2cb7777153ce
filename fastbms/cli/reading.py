"""The commands that read result files."""

from pathlib import Path

import click

from fastbms.cli.base import command, options, plugin_option, plugins_from, say
from fastbms.errors import InputError

_FIGURES = (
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
_files = click.argument("files", nargs=-1, required=True, type=Path)
_metrics = click.option("--metric", "metrics", multiple=True, help="Show this metric; repeat it for more.")
_figure_options = options(
    click.option("--out", type=Path, default="figures", show_default=True, help="A folder, or for one figure a file."),
    click.option("--format", "suffix", type=click.Choice(["png", "pdf", "svg"]), default="png", show_default=True),
)


@command()
@_files
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option("--markdown", is_flag=True, help="Print the compact comparison as Markdown.")
@click.option("--latex", is_flag=True, help="Print the compact comparison as LaTeX.")
@_metrics
@click.option(
    "--precision",
    type=float,
    default=0.01,
    show_default=True,
    help="Wanted half-width of an interval, as a share of the mean.",
)
def summary(
    files: tuple[Path, ...],
    as_json: bool,
    as_csv: bool,
    markdown: bool,
    latex: bool,
    metrics: tuple[str, ...],
    precision: float,
) -> None:
    """Compare the arms of finished runs."""
    if as_json + as_csv + markdown + latex > 1:
        raise InputError("give only one of --json, --csv, --markdown and --latex")
    if metrics and (as_json or as_csv):
        raise InputError("--json and --csv always hold every metric; leave out --metric")
    from fastbms.results import layouts, report
    from fastbms.results.files import summarise_files

    summaries, beside = summarise_files(files, precision)
    if markdown or latex or metrics:
        layout = layouts.markdown_table if markdown else layouts.latex_table if latex else layouts.plain_table
        click.echo(report.as_comparison(summaries, layout, metrics))
    else:
        click.echo((report.as_json if as_json else report.as_csv if as_csv else report.as_text)(summaries))
    for path in beside:
        say(f"note: {path} is unfinished, and is not included")
    if any(run["status"] != "finished" for run in summaries):
        click.get_current_context().exit(1)


def _draw(files: tuple[Path, ...], kinds: tuple[str, ...], metrics: tuple[str, ...], out: Path, suffix: str) -> None:
    from fastbms.figures import draw

    for path in draw(files, kinds, metrics, out, suffix):
        click.echo(f"Wrote {path}")


@command()
@_files
@click.option(
    "--kind", "kinds", type=click.Choice(_FIGURES), multiple=True, help="Only these.  [default: all that apply]"
)
@_metrics
@_figure_options
def plot(files: tuple[Path, ...], kinds: tuple[str, ...], metrics: tuple[str, ...], out: Path, suffix: str) -> None:
    """Draw figures of finished runs."""
    _draw(files, kinds, metrics, out, suffix)


def figure_script(kind: str, description: str | None) -> None:
    """The command line of a script in analysis/."""

    @command(help=description)
    @_files
    @_metrics
    @_figure_options
    def script(files: tuple[Path, ...], metrics: tuple[str, ...], out: Path, suffix: str) -> None:
        _draw(files, (kind,), metrics, out, suffix)

    script()


@command()
@click.argument("file", type=Path)
@click.option(
    "--trial", required=True, metavar="I", help='Its number, from 0, or "worst" by the first metric of its table.'
)
@click.option("--arm", help="The arm whose worst trial is meant.  [default: any]")
@plugin_option
@_figure_options
def replay(file: Path, trial: str, arm: str | None, plugin_files: tuple[str, ...], out: Path, suffix: str) -> None:
    """Recompute one trial, and save its full trace and a figure."""
    from fastbms.figures.details import trial_figure
    from fastbms.figures.style import figure_path, save, writing
    from fastbms.results.result import load_result
    from fastbms.studies.extremes import extremes, extremes_text
    from fastbms.studies.replay import choose_trial, comparison, recompute, trace_csv
    from fastbms.studies.stages import sources_of

    result = load_result(file)
    index = choose_trial(result, trial, arm)
    arms = recompute(result, index, say, plugins := plugins_from(plugin_files))
    click.echo(comparison(result, index, arms))
    click.echo(f"\n{extremes_text(extremes(result.scenario, index, sources_of(result.scenario, plugins)))}\n")
    path = figure_path(out, f"{file.stem}-trial-{index}", suffix)
    save(lambda: trial_figure(result.scenario, index, arms), path)
    with writing(path.with_suffix(".csv")) as table, table.open("w", encoding="utf-8") as text:
        text.writelines(trace_csv(arms))
    click.echo(f"Wrote {path}\nWrote {table}")
