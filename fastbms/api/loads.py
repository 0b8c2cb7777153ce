"""Looking at a load file on its own, before any scenario uses it."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastbms.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fastbms.tables.load import Load


class Survey(NamedTuple):
    load: "Load"
    unit: str  # of its means: kW, A, Hz, or that of a price or a deviation
    facts: dict[str, Any]
    notes: list[str]


def survey(file: str | os.PathLike[str], options: Mapping[str, Any], spell: Callable[[str], str]) -> Survey:
    """The whole file. What would refuse a window of it, such as a long gap or a bad row, is only noted."""
    from pydantic import ValidationError

    from fastbms.settings import Arbitrage, CurrentCommand, Frequency, PowerCommand, Profile
    from fastbms.tables.levels import SIGNAL, read_levels
    from fastbms.tables.load import read_whole
    from fastbms.tables.table import option_names, with_option_names
    from fastbms.tables.window import extent, gaps_of, named_gaps, outlier_note

    given = {"kind": "profile", "file": os.fspath(file)} | {
        key: value for key, value in options.items() if value is not None
    }
    kinds = {"power": PowerCommand, "current": CurrentCommand, "frequency": Frequency, "arbitrage": Arbitrage}
    model: Any = kinds.get(given["kind"], Profile)
    given |= {"reserve_kw": 1.0} if model is Frequency else {}
    try:
        reading = model.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{spell(str(first['loc'][0]))}: {first['msg'].removeprefix('Value error, ')}") from None
    names = [name for name in model.model_fields if name not in ("start", "max_gap_hours")]
    with option_names(names, spell):
        if model in (Frequency, Arbitrage):
            load, what = read_levels(Path(file), reading, None)
            unit = "per MWh" if model is Arbitrage else "of the reserve" if what == SIGNAL else "Hz off nominal"
        else:
            load = read_whole(Path(file), reading, or_frequency=True)
            unit = "Hz" if load.is_frequency else "A" if given["kind"] == "current" else "kW"
        # Rows that share a time show that the file is not yet read as meant.
        if repeats := [fault for fault in load.faults if "{timezone}" in fault.message]:
            raise load.table.error(repeats[0].message, repeats[0].row)
    (edges, means), table, (first_s, last_s), gaps = load.series, load.table, extent(load), gaps_of(load)
    notes = [table.description, load.source, *table.notes, *outlier_note(load, first_s, last_s)]
    notes += [f"warning: line {table.lines[fault.row]}: {fault.message}" for fault in load.faults[:5]]
    notes += [f"warning: and {len(load.faults) - 5:,} more bad rows"] * (len(load.faults) > 5)
    notes += [f"gaps: {named_gaps(load, gaps)}"] * bool(gaps.size)
    known = np.isfinite(means)
    hours, key = np.diff(edges)[known] / 3600, unit.lower().replace(" ", "_")
    facts = {
        "rows": len(table.lines),
        "start": load.clock.spell(first_s),
        "end": load.clock.spell(last_s),
        "interval_s": float(3600 * np.median(hours)),
        f"mean_{key}": float(means[known] @ hours / hours.sum()),
        f"min_{key}": float(np.nanmin(means)),
        f"peak_{key}": float(np.nanmax(means)),
        "peak_at": load.clock.spell(edges[np.nanargmax(means)]),
        "net_ah" if unit == "A" else "energy_kwh": float(means[known] @ hours),
        "gaps": len(gaps),
        "bad_rows": len(load.faults),
    }
    if unit not in ("kW", "A"):
        del facts["energy_kwh"]
    return Survey(
        load, unit, facts, [with_option_names(note, names, spell).replace("{start}", "start") for note in notes]
    )


def survey_figure(found: Survey) -> "Figure":
    from fastbms.figures.loads import load_figure

    figure = load_figure(found.load, found.unit)
    if found.load.is_frequency:
        margin = max(0.1 * (found.facts["peak_hz"] - found.facts["min_hz"]), 0.01)
        for panel in figure.axes:
            panel.set(ylabel="frequency (Hz)", ylim=(found.facts["min_hz"] - margin, found.facts["peak_hz"] + margin))
    return figure


def plot_load(file: str | os.PathLike[str], **options: Any) -> "Figure":
    """The figure of `fastbms load`. `options` are the keys of `[reference]` that say how to read the file."""
    from fastbms.figures.style import styled

    found = survey(file, options, str)
    return styled(lambda: survey_figure(found))
