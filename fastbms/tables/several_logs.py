"""Which options apply to which of several logs, which may come from different cyclers."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fastbms.errors import InputError
from fastbms.tables.log import Log
from fastbms.tables.log_columns import OVERRULED

Options = Mapping[str, Any]
_OF_ONE_LAYOUT = ("_column", "_unit", "where", "sheet")


def _own_options(paths: list[Path], per_file: Mapping[Any, Options]) -> dict[Path, Options]:
    """A file is named by its path, or by its bare name."""
    own: dict[Path, Options] = {path: {} for path in paths}
    for file, options in per_file.items():
        named = [path for path in paths if path.resolve() == Path(file).resolve()]
        if not (named := named or [path for path in paths if path.name == os.fspath(file)]):
            raise InputError(f"{file} has options of its own, but is none of the logs: {', '.join(map(str, paths))}")
        own |= {path: {**own[path], **options} for path in named}
    return own


def _suits(outcome: Log | InputError) -> bool:
    return isinstance(outcome, Log) and not any(note.endswith(OVERRULED) for note in outcome.notes)


def read_each(
    files: Sequence[str | os.PathLike[str]],
    shared: Options,
    per_file: Mapping[Any, Options],
    read: Callable[[Path, Options], Log],
) -> dict[Path, Log]:
    """Shared columns and units that suit only some of the files are kept from those that read without them."""
    own = _own_options(list(map(Path, files)), per_file)
    general = {key: value for key, value in shared.items() if value is None or not key.endswith(_OF_ONE_LAYOUT)}
    outcomes: dict[Path, Log | InputError] = {}
    for path, options in own.items():
        try:
            outcomes[path] = read(path, {**shared, **options})
        except InputError as error:
            outcomes[path] = error
    suit_some = general != shared and any(map(_suits, outcomes.values()))
    logs = {}
    for path, outcome in outcomes.items():
        if suit_some and not _suits(outcome):
            with contextlib.suppress(InputError):
                outcome = read(path, {**general, **own[path]})
                outcome.notes.append(f"the options for all files do not suit it, so it has its {outcome.notes[1]}")
        if isinstance(outcome, InputError):
            advice = ". To give one file an option of its own, use --for FILE OPTION=VALUE, or per_file in Python"
            raise InputError(f"{outcome}{advice * (len(own) > 1 and any(map(_suits, outcomes.values())))}")
        logs[path] = outcome
    return logs
