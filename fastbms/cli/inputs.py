"""The commands that help to prepare a scenario."""

import json
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fastbms.cli.base import command, flag_name, say
from fastbms.errors import InputError

_SOC_UNITS = ["fraction", "percent", "ah-charged", "ah-discharged", "dod-fraction", "dod-percent"]


def _soc_list(text: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if not values or not all(0 <= value <= 1 for value in values):
        raise InputError(f"--at {text}: give SOC fractions from 0 to 1, such as 0.2,0.5,0.8")
    return values


@command()
@click.argument("table")
@click.option("--at", default="0,0.05,0.2,0.5,0.8,0.95,1", show_default=True, help="SOC fractions to print.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--plot", type=Path, metavar="FILE.png", help="Draw the curve and its slope.")
@click.option("--soc-column", help="Its header, or its number from 1.")
@click.option("--voltage-column", help="Its header, a part of it, or its number from 1.")
@click.option("--soc-unit", type=click.Choice(_SOC_UNITS))
@click.option("--voltage-unit", type=click.Choice(["V", "mV"]))
@click.option("--branch", type=click.Choice(["charge", "discharge", "mean"]))
@click.option("--where", metavar="COLUMN=VALUE", help="Use only these rows.")
@click.option("--sheet", help="The sheet of a workbook.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
def ocv(table: str, at: str, as_json: bool, plot: Path | None, **reading: Any) -> None:
    """Show how an OCV table (or a built-in curve) is read and fitted."""
    import numpy as np

    from fastbms.scenario.curves import read_curve
    from fastbms.settings import OcvOptions

    soc, fit = _soc_list(at), {}
    curve, points = read_curve(table, OcvOptions(**reading), Path(), flag_name)
    if points:
        inside = np.abs(points.soc - 0.5) <= 0.5 + 1e-9
        error = 1e3 * np.abs(curve(points.soc) - points.voltage)[inside]
        fit = {
            "fit_rms_mv": np.sqrt(np.mean(error**2)),
            "fit_max_mv": error.max(),
            "fit_max_at_soc": points.soc[inside][error.argmax()],
        }
    notes = points.notes if points else ["a built-in curve"]
    if as_json:
        values = {"soc": soc, "voltage": curve(soc).tolist(), "slope": curve(soc, 1).tolist()}
        click.echo(json.dumps(values | fit | {"read_as": notes}, indent=2))
    else:
        click.echo("\n  ".join([table, *notes]))
        if fit:
            click.echo("  fit error: {:.2f} mV rms, at most {:.2f} mV (at SOC {:.4g})".format(*fit.values()))
        click.echo("\n   SOC  voltage (V)  slope (V per unit SOC)")
        click.echo("\n".join(f"{x:6.3f}  {curve(x):11.4f}  {curve(x, 1):.4g}" for x in soc))
    if plot:
        from fastbms.figures.details import ocv_figure
        from fastbms.figures.style import figure_path, save

        path = figure_path(plot, Path(table).stem, "png")
        save(lambda: ocv_figure(Path(table).name, curve, points), path)
        click.echo(f"Wrote {path}", err=as_json)


def _choices(given: tuple[str, ...]) -> list[str] | None:
    """A flag may be repeated, or hold a list as a scenario writes it."""
    found: list[str] = []
    for text in given:
        try:
            found += map(str, tomllib.loads(f"each = {text}")["each"]) if text.startswith("[") else [text]
        except tomllib.TOMLDecodeError:
            found.append(text)
    return found or None


_LOAD_OPTIONS = [
    click.option(
        "--kind",
        type=click.Choice(["power", "current", "frequency", "arbitrage"]),
        help="Read it for this kind of reference, and not as a load.",
    ),
    click.option(
        "--column", multiple=True, help="Its header, a part of it, or its number from 1. Repeat it for a sum."
    ),
    click.option("--where", multiple=True, metavar="COLUMN=VALUE", help="Use only these rows. Repeat it for a sum."),
    click.option("--subtract", multiple=True, help="A column, or the rows of COLUMN=VALUE, to take off."),
    click.option(
        "--unit",
        help="W, kW, MW, Wh, kWh or MWh; for a current, mA, A or kA; "
        "for a frequency, Hz, mHz or signal; for prices, MWh, kWh or ct/kWh.",
    ),
    click.option("--readings", type=click.Choice(["intervals", "register", "changes"]), help="What a row holds."),
    click.option("--time-column", help="Its header, a part of it, or its number from 1."),
    click.option("--interval", help="The time between rows that have no times, such as '15 min'."),
    click.option("--stamps", type=click.Choice(["start", "end"]), help="Which end of its interval a time gives."),
    click.option("--date-order", type=click.Choice(["day-first", "month-first"])),
    click.option("--timezone", help="Such as Europe/Berlin, for times that carry no offset."),
    click.option("--sheet", help="The sheet of a workbook."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
]


def _load_options(function: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_LOAD_OPTIONS):
        function = option(function)
    return function


def _as_keys(reading: dict[str, Any]) -> dict[str, Any]:
    return reading | {key: _choices(reading[key]) for key in ("column", "where", "subtract")}


@command()
@click.argument("file", type=Path)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--plot", type=Path, metavar="FILE.png", help="Draw it, and the day of its peak.")
@_load_options
def load(file: Path, as_json: bool, plot: Path | None, **reading: Any) -> None:
    """Show how a load, such as a meter's export, is read. The flags are keys of a scenario's [reference]."""
    from fastbms.api.loads import survey, survey_figure

    found = survey(file, _as_keys(reading), flag_name)
    if as_json:
        click.echo(json.dumps(found.facts | {"read_as": found.notes}, indent=2))
    else:
        rows, start, end, interval, mean, least, peak, peak_at, total, *_ = found.facts.values()
        every, unit = f"{interval / 60:.4g} min" if interval >= 60 else f"{interval:.4g} s", found.unit
        summed = "" if unit not in ("kW", "A") else f", and add up to {total:,.6g} {unit}h"
        click.echo("\n  ".join([str(file), *found.notes]))
        click.echo(
            f"\n{rows:,} rows run from {start} to {end}, mostly {every} apart{summed}.\n"
            f"The mean is {mean:.5g} {unit}, the least {least:.5g} and the peak {peak:.5g}, at {peak_at}."
        )
    if plot:
        from fastbms.figures.style import figure_path, save

        path = figure_path(plot, file.stem, "png")
        save(lambda: survey_figure(found), path)
        click.echo(f"Wrote {path}", err=as_json)


@command()
@click.argument("file", type=Path, default="scenario.toml")
@click.option("--from", "built_in", metavar="NAME", help="Copy this built-in scenario instead.")
@click.option("--cell", type=Path, metavar="FILE.toml", help="Your cell, as `fastbms fit` wrote it.")
@click.option("--load", type=Path, metavar="FILE", help="Your meter's export, whose peaks the pack will shave.")
@click.option("--energy-kwh", type=float, help="Of the whole pack.")
@_load_options
def init(file: Path, **given: Any) -> None:
    """Write a scenario for your cell and load, or a commented one to start from."""
    from fastbms.api import starting

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        starting.init(file, _spell_option=flag_name, **_as_keys(given))
    for each in caught:
        say(f"warning: {each.message}")
    first = "Run it" if given["cell"] or given["load"] else "Edit it, then"
    click.echo(f"Wrote {file}. {first}: fastbms run {file} --out runs/{file.stem}.h5")
