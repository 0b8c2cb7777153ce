"""`ambient_c` from a file, lined up with the dates of the duty."""

import contextlib
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np

from fastbms.arrays import Floats
from fastbms.errors import InputError
from fastbms.scenario.series import FromSeries, of_file, read_file, user_path
from fastbms.settings import AmbientFile, Settings


def _start_of_duty(settings: Settings, folder: Path) -> datetime | None:
    """On the clock of its file, if it has one with dates. It has an offset if the file's zone is known."""
    from fastbms.tables.window import start_of

    reference = settings.reference
    if isinstance(reference, FromSeries):
        with contextlib.suppress(InputError):  # a made-up series, or a stored scenario whose file has gone
            load = read_file(reference, settings.step_hours, folder)
            start = start_of(load, reference.start)
            zone = timezone(timedelta(seconds=load.clock.offset_at(start))) if load.zoned else None
            return load.clock.wall(start).replace(tzinfo=zone) if load.clock.dated else None
    return None


def read_ambient(settings: Settings, options: AmbientFile, steps: int, folder: Path) -> tuple[Floats, list[str]]:
    """Its mean over each of `steps`, or over fewer that then repeat."""
    from fastbms.tables.table import option_names, with_option_names
    from fastbms.tables.weather import read_weather, weather_by_step

    naming = ["steps", *AmbientFile.model_fields], lambda name: name if name == "steps" else f"ambient_c.{name}"
    duty_start = None if options.start else _start_of_duty(settings, folder)
    with option_names(*naming):
        weather = read_weather(user_path(options.file, folder), options, settings.step_hours)
        values, notes = weather_by_step(weather, options, duty_start, steps, settings.step_hours)
    return np.ascontiguousarray(values), [of_file(options.file, with_option_names(note, *naming)) for note in notes]
