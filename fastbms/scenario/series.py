"""Reads or makes up the series that a reference names, and an arm's forecast of it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from fastbms.arrays import Floats, Integers
from fastbms.duty.mains import droop, shared_response
from fastbms.errors import InputError
from fastbms.scenario import synthetic
from fastbms.scenario.scenario import WARNING
from fastbms.scenario.validation import suggestion
from fastbms.settings import (
    TRADE_HOURS,
    Arbitrage,
    CurrentCommand,
    Frequency,
    PeakShaving,
    PowerCommand,
    Profile,
    Series,
    Settings,
)

if TYPE_CHECKING:
    from fastbms.tables.load import Load

FromSeries = Profile | PeakShaving | PowerCommand | CurrentCommand | Frequency | Arbitrage

_MADE_UP_HOURS = {"frequency": 24, "arbitrage": 168}  # of a trial that gives no `steps`
_HIDDEN_SWING = 0.02  # of the prices' standard deviation


class Read(NamedTuple):
    """A load, a command, a share of the reserve or a price per MWh, as its mean over each step."""

    values: Floats
    notes: list[str]
    clear: Integers | None = None  # as a `Duty` has them
    midnights: Integers | None = None


def user_path(written: str, folder: Path) -> Path:
    """Relative to the scenario's folder. Backslashes from Windows work anywhere."""
    path = folder / Path(written).expanduser() if written.startswith("~/") else folder / written
    return folder / written.replace("\\", "/") if "\\" in written and not path.exists() else path


def of_file(name: str, note: str) -> str:
    return f"{WARNING}{name}: {note.removeprefix(WARNING)}" if note.startswith(WARNING) else f"{name}: {note}"


def is_made_up(reference: FromSeries) -> bool:
    if reference.file not in synthetic.NAMES or isinstance(reference, Profile):
        return False
    own = {"frequency": [synthetic.FREQUENCY], "arbitrage": [synthetic.PRICES]}.get(reference.kind, synthetic.DUTIES)
    if reference.file not in own:
        raise InputError(
            f'reference.file: {reference.file} does not suit kind = "{reference.kind}"; use {" or ".join(own)}'
        )
    return True


def _made_up(reference: FromSeries, steps: int | None, step_hours: float) -> Read:
    hours, notes = _MADE_UP_HOURS.get(reference.kind), [f"{reference.file} is made up, not measured"]
    steps = steps or (max(round(hours / step_hours), 1) if hours else Settings.model_fields["steps"].default)
    if isinstance(reference, Frequency):
        return Read(shared_response(reference, steps, step_hours), notes)
    values = getattr(reference, "scale", 1.0) * synthetic.duty(reference.file, steps, step_hours)
    if not isinstance(reference, Arbitrage):
        return Read(values, notes)
    return Read(
        values, notes, None, np.round(np.arange(steps * step_hours // 24 + 2) * 24 / step_hours).astype(np.int64)
    )


@contextlib.contextmanager
def _naming(reference: FromSeries, table: str) -> Iterator[Callable[[list[str]], list[str]]]:
    """Spells the options in errors. Gives a function that does so in notes, and puts the file's name before each."""
    from fastbms.tables.table import option_names, with_option_names

    naming = ["steps", *type(reference).model_fields], lambda name: name if name == "steps" else f"{table}.{name}"
    with option_names(*naming):
        yield lambda notes: [of_file(reference.file, with_option_names(note, *naming)) for note in notes]


def read_file(reference: FromSeries, step_hours: float, folder: Path) -> "Load":
    """The droop line acts on each row, before any are averaged."""
    from fastbms.tables.levels import SIGNAL, read_levels
    from fastbms.tables.load import read_whole

    path = user_path(reference.file, folder)
    if not isinstance(reference, Frequency | Arbitrage):
        return read_whole(path, reference, step_hours)
    load, what = read_levels(path, reference, step_hours)
    if isinstance(reference, Arbitrage) or what == SIGNAL:
        return load
    share = droop(load.series.means, reference.deadband_hz, reference.full_hz)
    return load._replace(series=load.series._replace(means=share))


def _hidden_prices(load: "Load", start: float, values: Floats, step_hours: float) -> list[str]:
    """A file of quarter hours that only repeats each hour's price hides nothing."""
    from fastbms.tables.window import resampled

    if (parts := math.ceil(step_hours / TRADE_HOURS - 1e-9)) < 2:
        return []
    finer = resampled(load, start + 3600 * step_hours / parts * np.arange(parts * values.size + 1))
    hidden = (finer - np.repeat(values, parts)).std() > _HIDDEN_SWING * finer.std() + 1e-6
    warning = "its prices change within a step, so revenue and its bound come out low; set step_hours = 0.25"
    return [WARNING + warning] * bool(hidden)


def read_series(reference: FromSeries, steps: int | None, step_hours: float, folder: Path) -> Read:
    """Without `steps`, or with draws, all that the file holds."""
    if is_made_up(reference):
        return _made_up(reference, steps, step_hours)

    from fastbms.tables.levels import midnights
    from fastbms.tables.window import start_of, whole, window

    with _naming(reference, "reference") as spelled:
        load, clear, days = read_file(reference, step_hours, folder), None, None
        if reference.draw_hours:
            values, clear, notes = whole(load, reference, step_hours)
        else:
            values, notes = window(load, reference, steps, step_hours)
        if isinstance(reference, Arbitrage):
            start = start_of(load, reference.start)
            days = midnights(load, start, values.size, step_hours)
            notes += _hidden_prices(load, start, values, step_hours)
            if load.clock.dated and not load.clock.zone and not load.clock.offsets.any():
                notes.append("a day runs from 00:00 on the file's clock; if the market's differs, set {timezone}")
        return Read(getattr(reference, "scale", 1.0) * values, spelled(notes), clear, days)


def _forecast_options(reference: FromSeries, given: Mapping[str, Any], key: str) -> FromSeries:
    """It has the reference's scale, sign and zone. Another column of the same file is read as the first was."""
    known = [
        name for name in type(reference).model_fields if name in (*Series.model_fields, "unit", "scale", "positive")
    ]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"{key}.{unknown[0]}: unknown key; {suggestion(unknown[0], known)}")
    kept = known if given["file"] == reference.file else ["scale", "positive", "timezone", "max_gap_hours"]
    inherited = reference.model_dump(include={"kind", *kept} - {"start"})
    try:
        return type(reference).model_validate(inherited | dict(given))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{key}.{first['loc'][0]}: {first['msg'].removeprefix('Value error, ')}") from None


def _same_moment(reference: FromSeries, forecast: "Load", step_hours: float, folder: Path) -> str | None:
    """Where the reference's series begins, on the forecast's clock. None if only one of them has dates."""
    from fastbms.tables.window import start_of

    if is_made_up(reference):
        return None
    with _naming(reference, "reference"):
        load = read_file(reference, step_hours, folder)
        start = start_of(load, reference.start)
    if load.clock.dated != forecast.clock.dated:
        return None
    by_the_wall = load.clock.dated and not (load.zoned and forecast.zoned)
    return load.clock.wall(start).isoformat(" ") if by_the_wall else forecast.clock.spell(start)


def read_forecast(settings: Settings, given: Mapping[str, Any], key: str, steps: int, folder: Path) -> Read:
    """The table `given` at `key`, for the first `steps` of the reference's series. A positive command charges."""
    from fastbms.tables.window import window

    reference, hours = settings.reference, settings.step_hours
    assert isinstance(reference, FromSeries)
    options = _forecast_options(reference, given, key)
    if is_made_up(options):
        values, notes, *_ = _made_up(options, steps, hours)
    else:
        with _naming(options, key) as spelled:
            load = read_file(options, hours, folder)
            start = options.start or _same_moment(reference, load, hours, folder)
            try:
                values, notes = window(load, options.model_copy(update={"start": start}), steps, hours)
            except InputError as error:
                reason = str(error)
                if start and not options.start:  # another start of its own would shift it against the duty
                    reason = reason.replace("Change {start}", "Set reference.start")
                raise InputError(
                    f"{key}: a forecast must cover all that trials use of {reference.file}. {reason}"
                ) from None
            values = getattr(options, "scale", 1.0) * values
            notes = spelled([note for note in notes if "the run uses only" not in note])
    return Read(-values if getattr(options, "positive", "") == "discharge" else values, notes)
