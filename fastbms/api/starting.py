"""Writing a scenario to start from."""

import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastbms.errors import InputError

if TYPE_CHECKING:
    from fastbms.tables.load import Load

File = str | os.PathLike[str]


def _as_written(file: File, folder: Path) -> str:
    """From the scenario's folder, unless it was given in full."""
    path = Path(file)
    try:
        return (path if path.is_absolute() else Path(os.path.relpath(path.resolve(), folder.resolve()))).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _longest_stretch(load: "Load", options: dict[str, Any]) -> tuple[str | None, float | None]:
    """Its start and its length in seconds, if long gaps or bad rows keep a run from using the whole file."""
    from fastbms.settings import Series
    from fastbms.tables.window import clear_stretches

    lows, highs = clear_stretches(load, options.get("max_gap_hours", Series.model_fields["max_gap_hours"].default))
    if lows.size == 1 or "start" in options:
        return None, None
    low, high = max(zip(lows, highs, strict=True), key=lambda ends: ends[1] - ends[0])
    start = load.clock.spell(low)
    warnings.warn(
        f"the load has long gaps or bad rows, so the scenario takes its longest stretch without any: "
        f"{start} to {load.clock.spell(high)}",
        stacklevel=4,
    )
    return start, float(high - low)


def _own_study(
    folder: Path,
    cell: File | None,
    load: File | None,
    energy_kwh: float | None,
    options: dict[str, Any],
    spell: Callable[[str], str],
) -> str:
    from fastbms.api.loads import survey
    from fastbms.scenario.cell_files import keys_in
    from fastbms.scenario.first_study import first_study

    kind = options.pop("kind", "peak-shaving")
    if built := {"frequency": "frequency-reserve", "arbitrage": "day-ahead"}.get(kind):
        raise InputError(f"for {spell('kind')} {kind}, copy the built-in scenario {built} and name your file in it")
    if load is None and (options or kind != "peak-shaving"):
        raise InputError(f"{spell(next(iter(options), 'kind'))} says how to read a load; give {spell('load')} too")
    if kind == "current" and energy_kwh is not None:
        raise InputError(f"a current is carried by one string of these cells, so leave {spell('energy_kwh')} out")
    if kind != "current" and energy_kwh is None:
        raise InputError(f"give {spell('energy_kwh')}, the energy of the whole pack")
    if energy_kwh is not None and not (math.isfinite(energy_kwh) and energy_kwh > 0):
        raise InputError(f"{spell('energy_kwh')} must be above 0 (got {energy_kwh})")
    keys, facts = {} if cell is None else keys_in(os.fspath(cell), Path()), None
    if load is None:
        assert energy_kwh is not None
        reference = {"kind": "sine", "mean": energy_kwh / 2, "amplitude": energy_kwh / 5, "period": 96}
    else:
        found = survey(load, options | ({} if kind == "peak-shaving" else {"kind": kind}), spell)
        start, seconds = _longest_stretch(found.load, options)
        facts = found.facts | {"stretch_s": seconds}
        reference = {"kind": kind, "file": _as_written(load, folder), **options} | ({"start": start} if start else {})
        reference |= {"soc_band": [0.1, 0.9]} if kind == "peak-shaving" else {}
    return first_study(None if cell is None else _as_written(cell, folder), keys, reference, facts, energy_kwh)


def _template(built_in: str | None, spell: Callable[[str], str]) -> str:
    from fastbms.scenario.sources import BUILT_IN, BUILT_IN_FOLDER

    if built_in is not None and built_in not in BUILT_IN:
        raise InputError(f"{spell('from')} {built_in}: choose from {', '.join(BUILT_IN)}")
    source = BUILT_IN_FOLDER / f"{built_in}.toml" if built_in else BUILT_IN_FOLDER.parent / "starter.toml"
    return source.read_text(encoding="utf-8")


def _write_new(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as target:
            target.write(text.encode())
    except FileExistsError:
        raise InputError(f"{path} already exists and was left alone; give another name") from None
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def init(
    file: File = "scenario.toml",
    *,
    cell: File | None = None,
    load: File | None = None,
    energy_kwh: float | None = None,
    built_in: str | None = None,
    _spell_option: Callable[[str], str] = str,
    **load_options: Any,
) -> Path:
    """Write a scenario: for a pack of your `cell` that shaves the peaks of your `load`, or else a template.

    `built_in` copies that scenario instead. `load_options` are the keys of `[reference]` that say how to read the load.
    """
    path, options = Path(file), {key: value for key, value in load_options.items() if value is not None}
    if cell is None and load is None and energy_kwh is None and not options:
        _write_new(path, _template(built_in, _spell_option))
        return path
    if built_in is not None:
        raise InputError("a built-in scenario has its own cells and load; copy it without those options")
    from fastbms.scenario.loading import load_scenario

    _write_new(path, _own_study(path.parent, cell, load, energy_kwh, options, _spell_option))
    try:
        load_scenario(path)
    except InputError as error:
        raise InputError(f"{path} was written, but needs an edit before it runs. {error}") from None
    return path
