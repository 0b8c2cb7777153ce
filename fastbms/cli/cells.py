"""The commands that work on a real cell's logs."""

import json
from pathlib import Path
from typing import Any

import click

from fastbms.cli.base import command, flag_name, options, overrides, plugin_option, plugins_from, say
from fastbms.errors import InputError

_CSV_ROWS = 100_000  # written at a time
_LEARNT = (
    "The state of health is {state_of_health:.1%}, with a sigma of {state_of_health_std:.1%}.\n"
    "It has learnt these, each with its sigma:\n"
    "  capacity      {capacity_ah:.4g} +- {capacity_std_ah:.2g} Ah\n"
    "  lithium lost  {lithium_loss:.1%} +- {lithium_loss_std:.1%}\n"
    "  hysteresis    {hysteresis_v:.4f} +- {hysteresis_std_v:.4f} V\n"
    "  resistance    {resistance_ohm:.3g} +- {resistance_std_ohm:.2g} ohm"
)
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_plot = click.option("--plot", type=Path, metavar="FILE.png", help="The figure.  [default: beside --out]")
_log_options = options(
    *(
        click.option(f"--{what}-column", help="Its header, a part of it, or its number from 1.")
        for what in ("time", "current", "voltage", "temperature")
    ),
    click.option("--time-unit", type=click.Choice(["ms", "s", "min", "h"])),
    click.option("--current-unit", type=click.Choice(["mA", "A"])),
    click.option("--voltage-unit", type=click.Choice(["mV", "V"])),
    click.option("--temperature-unit", type=click.Choice(["C", "K", "F"], case_sensitive=False)),
    click.option("--temperature-c", type=float, help="The cell's temperature, in place of a column."),
    click.option("--positive", type=click.Choice(["charge", "discharge"]), help="What a positive current does."),
    click.option("--where", metavar="COLUMN=VALUE", help="Use only these rows, of a file with several tests."),
    click.option("--date-order", type=click.Choice(["day-first", "month-first"])),
    click.option("--timezone", help="Such as Europe/Berlin."),
    click.option("--sheet", help="The sheet of a workbook."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
)


def _by_file(_context: Any, _option: Any, given: tuple[tuple[Path, str], ...]) -> dict[Path, dict[str, str]]:
    per_file: dict[Path, dict[str, str]] = {}
    for file, assignment in given:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise click.BadParameter(f"write {assignment!r} as OPTION=VALUE, such as current-unit=mA")
        per_file.setdefault(file, {})[name.strip(" -").replace("-", "_")] = value
    return per_file


@command(name="log")
@click.argument("file", type=Path)
@_json
@_log_options
def show_log(file: Path, as_json: bool, **reading: Any) -> None:
    """Show how a cycler's log of time, current and voltage is read."""
    from fastbms.api.cells import load_log

    log = load_log(file, reading, flag_name)
    facts = log.facts()
    if as_json:
        click.echo(json.dumps(facts | {"read_as": log.notes}, indent=2))
        return
    click.echo("\n  ".join([str(file), *log.notes]))
    click.echo(
        "\n{rows:,} rows over {duration_s:,.1f} s, with a net charge of {net_ah:+.6g} Ah.\n"
        "The current runs from {current_min_a:.5g} to {current_max_a:.5g} A, with positive charging, "
        "and the voltage from {voltage_min_v:.5g} to {voltage_max_v:.5g} V.".format(**facts)
    )
    if log.temperature_c is not None:
        click.echo("The temperature runs from {temperature_min_c:.4g} to {temperature_max_c:.4g} C.".format(**facts))


def _temperatures(facts: dict[str, Any]) -> tuple[str, ...]:
    if "temperature_min_c" not in facts:
        return ()
    missed = f"{facts['temperature_rmse_k']:.2f}" if "temperature_rmse_k" in facts else ""
    return "{temperature_min_c:.1f} to {temperature_max_c:.1f}".format(**facts), missed


@command()
@click.argument("logs", nargs=-1, required=True, type=Path)
@click.option("--slow", multiple=True, type=Path, help="A slow test with a whole discharge; repeat it for a charge.")
@click.option("--ocv", help="An OCV table or a built-in curve, instead of --slow.")
@click.option("--capacity-ah", type=float, help="The capacity, with --ocv.")
@click.option("--out", required=True, type=Path, metavar="CELL.toml", help="The cell file.")
@click.option(
    "--soc",
    multiple=True,
    type=float,
    default=[1.0],
    help="The true SOC at the start: once, or for each log and test.  [default: 1]",
)
@click.option("--test", multiple=True, type=Path, help="A log that is not fitted, to report the error on.")
@click.option(
    "--for",
    "per_file",
    multiple=True,
    type=(Path, str),
    metavar="FILE OPTION=VALUE",
    callback=_by_file,
    help="One of the options below for one file only, as in --for slow.csv current-unit=mA.",
)
@_plot
@_json
@_log_options
def fit(
    logs: tuple[Path, ...], slow: tuple[Path, ...], out: Path, plot: Path | None, as_json: bool, **more: Any
) -> None:
    """Fit a cell's model to its logs."""
    from fastbms.api import cells
    from fastbms.figures.logs import fit_figure
    from fastbms.figures.style import figure_path, save
    from fastbms.results.layouts import aligned

    path = figure_path(plot, out.stem, "png") if plot else out.with_suffix(".png")
    found = cells.fit(logs, slow, out, _spell_option=flag_name, **more)
    save(lambda: fit_figure(found), path)
    values = {key: value for key, value in found.keys.items() if isinstance(value, float)}
    errors = {"fit": [each.facts() for each in found.fitted], "test": [each.facts() for each in found.tested]}
    if as_json:
        more = {"curve": found.curve, "held_out_rmse_v": found.held_out_rmse_v, "warnings": found.warnings}
        more |= {"signs": found.signs}
        click.echo(json.dumps(errors | {"cell": values} | more, indent=2))
    else:
        rows: list[tuple[str, ...]] = [("log", "use", "RMSE (mV)", "largest (mV)", "SOC")] + [
            (each["file"], use, f"{1e3 * each['voltage_rmse_v']:.1f}", f"{1e3 * each['voltage_max_error_v']:.0f}",
             f"{each['soc_min']:.2f} to {each['soc_max']:.2f}")
            for use, facts in errors.items()
            for each in facts
        ]  # fmt: skip
        if any(map(_temperatures, logs_read := [*errors["fit"], *errors["test"]])):
            columns = [("temperature (C)", "its RMSE (K)"), *(_temperatures(each) or ("", "") for each in logs_read)]
            rows = [(*row, *added) for row, added in zip(rows, columns, strict=True)]
        lines = [*aligned([(key, f"{value:.5g}") for key, value in values.items()]), f"The curve is {found.curve}.", ""]
        lines += [
            *aligned(rows),
            f"On held-out blocks of the fitted logs the RMSE is {1e3 * found.held_out_rmse_v:.1f} mV.",
        ]
        lines += [f"note: {each}" for each in found.signs]
        click.echo("\n".join([*lines, *(f"warning: {each}" for each in found.warnings)]))
    click.echo(f"Wrote {out}\nWrote {path}", err=as_json)


def _write_csv(found: Any, path: Path) -> None:
    formats = {"time_s": "%.15g", "soc": "%.7g", "soc_std": "%.5g", "current_a": "%.7g", "voltage_v": "%.7g"}
    formats |= {"model_voltage_v": "%.6g", "believed": "%d"} | ({} if found.true_soc is None else {"true_soc": "%.7g"})
    formats |= dict.fromkeys(found.learnt, "%.5g")
    line = ",".join(formats.values()) + "\n"
    with path.open("w") as file:
        file.write(",".join(formats) + "\n")
        for first in range(0, found.soc.size, _CSV_ROWS):
            rows = zip(*(getattr(found, name)[first : first + _CSV_ROWS].tolist() for name in formats), strict=True)
            file.write("".join([line % row for row in rows]).replace("nan", ""))


@command()
@click.argument("cell", type=Path)
@click.argument("log", type=Path)
@click.option("--out", required=True, type=Path, metavar="FILE.csv", help="Gets a row for each row of the log.")
@click.option("--soc", type=float, default=0.5, show_default=True, help="The first guess.")
@click.option("--soc-std", type=float, default=0.3, show_default=True, help="Its standard deviation.")
@click.option(
    "--estimator",
    help="augmented, adaptive, coulomb, ekf, ukf, mhe, bayes or a plug-in.  [default: the first plug-in, or augmented]",
)
@plugin_option
@click.option("--option", "assignments", multiple=True, metavar="KEY=VALUE", help="One of the estimator's options.")
@click.option("--true-soc", type=float, help="The true SOC at the start. Every estimator is then scored.")
@click.option("--current-bias-a", type=float, help="How far off the current sensor may be.  [default: C/500]")
@_plot
@_json
@_log_options
def estimate(cell: Path, log: Path, out: Path, plot: Path | None, as_json: bool, **more: Any) -> None:
    """Estimate a cell's SOC over a log."""
    import numpy as np

    from fastbms.api import cells
    from fastbms.compiled.jit import compiling
    from fastbms.figures.logs import estimate_figure
    from fastbms.figures.style import figure_path, save, writing
    from fastbms.results.comparison import labelled
    from fastbms.results.layouts import aligned, known

    if out.resolve() in (cell.resolve(), log.resolve()):
        raise InputError(f"{out}: this is one of the inputs; choose another --out")
    path = figure_path(plot, out.stem, "png") if plot else out.with_suffix(".png")
    plugins = plugins_from(more.pop("plugin_files"))
    if plugins.keywords and not plugins.estimators:
        raise InputError("--plugin: only an estimator runs on a log, and its class needs the method update")
    more["estimator"] = more["estimator"] or next(iter(plugins.estimators), "augmented")
    more |= {"estimators": plugins.estimators, "options": overrides(more.pop("assignments"), None, None)}
    with compiling(say):
        found = cells.estimate(cell, log, _spell_option=flag_name, **more)
    with writing(out):
        _write_csv(found, out)
    rows = np.flatnonzero(found.believed)
    rows = rows[np.argsort(found.time_s[rows], kind="stable")]
    series = [each[rows] for each in (found.soc, found.soc_std, found.voltage_v, found.model_voltage_v)]
    truth = None if found.true_soc is None else found.true_soc[rows]
    capacity = [found.learnt[name][rows] for name in ("capacity_ah", "capacity_std_ah") if found.learnt]
    title = f"{log.name}, by {more['estimator']}"
    save(lambda: estimate_figure(title, found.time_s[rows], series, truth, capacity), path)
    end = {"soc": float(series[0][-1]), "soc_std": float(series[1][-1])}
    end |= {name: float(values[rows[-1]]) for name, values in found.learnt.items()}
    end |= found.health._asdict() if found.health else {}
    if as_json:
        scores = {name: score._asdict() for name, score in found.scores.items()}
        click.echo(
            json.dumps(known({"rows": found.soc.size, "last": end, "scores": scores, "notes": found.notes}), indent=2)
        )
    else:
        lines = [f"The SOC ends at {end['soc']:.1%}, with a sigma of {end['soc_std']:.2%}."]
        if found.health and np.isnan(found.health.state_of_health):
            lines.append("The state of health could not be found.")
        elif found.health:
            lines.append(_LEARNT.format(**end))
        if found.scores:
            header = ("estimator", "RMSE (% SOC)", "largest (% SOC)", "within 2 sigma (%)", "mean sigma (% SOC)")
            table = [(name, *(f"{100 * each:.2f}" for each in score)) for name, score in found.scores.items()]
            lines += ["", *aligned([header, *table]), "These leave out the first tenth of the log."]
            lines += ["The truth is a count of the log's own current, so it flatters a counter that starts right.", ""]
        click.echo("\n".join([*lines, *map(labelled, found.notes)]))
    click.echo(f"Wrote {out}\nWrote {path}", err=as_json)
