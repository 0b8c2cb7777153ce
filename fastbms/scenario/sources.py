"""Where scenario data comes from: a built-in name, a TOML file, a result file or a mapping."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fastbms.errors import InputError
from fastbms.scenario.scenario import Scenario
from fastbms.tables.text import decode, read_bytes

BUILT_IN_FOLDER = Path(__file__).parent / "builtin"
BUILT_IN = tuple(sorted(path.stem for path in BUILT_IN_FOLDER.glob("*.toml")))

_DEEPEST = 40  # tables and lists within each other
_LONGEST_INTEGER = 1000  # bits, so that a float can hold it

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario


class Source(NamedTuple):
    name: str
    label: str  # for messages
    data: Mapping[str, Any]
    folder: Path
    stored: Scenario | None = None  # its tables stand in for the files they came from


def check_extent(data: Mapping[str, Any], label: str) -> None:
    """Refuse what is too deep for Python to walk, or too long for it to print."""
    waiting = [(str(key), value, str(key).count(".")) for key, value in data.items()]
    while waiting:
        key, value, depth = waiting.pop()
        if depth > _DEEPEST:
            raise InputError(f"{label}: {key[:40]}...: tables or lists are nested more than {_DEEPEST} deep")
        if isinstance(value, int) and value.bit_length() > _LONGEST_INTEGER:
            raise InputError(f"{label}: {key}: this number has too many digits")
        if isinstance(value, Mapping):
            waiting += [(f"{key}.{name}", item, depth + 1 + str(name).count(".")) for name, item in value.items()]
        elif isinstance(value, list | tuple):
            waiting += [(key, item, depth + 1) for item in value]


def _name_of(path: Path) -> str:
    """A file's name need not be UTF-8, but a result's must be."""
    try:
        return path.stem.encode().decode()
    except UnicodeError:
        return os.fsencode(path.stem).decode("cp1252", errors="replace")


def read_toml(path: Path) -> dict[str, Any]:
    """A syntax error gets advice for its usual causes."""
    text, encoding = decode(read_bytes(path, limit_mb=5), path)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: tables or lists are nested more than {_DEEPEST} deep") from None
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
        advice = ""
        if "\\" in line:
            advice = " Write a Windows path with forward slashes or in single quotes."
        elif re.search(r"=\s*-?\d+,\d", line):
            advice = " Write numbers with a decimal point."
        elif not line.isascii():
            advice = " Use plain quotes, spaces and minus signs."
        raise InputError(f"{path}: not valid TOML: {error}: {line[:80]!r}.{advice}") from None
    except ValueError:  # from int()
        raise InputError(f"{path}: a number in it has too many digits") from None
    check_extent(data, str(path))
    if not encoding.startswith("utf") and not repr(data).isascii():
        raise InputError(
            f"{path}: a name or path in it has accents, and the file does not say its code page; save it as UTF-8"
        )
    return data


def open_source(given: ScenarioLike) -> Source:
    """The raw keys of a scenario, and the folder that its file names start from."""
    if isinstance(given, Scenario):
        return Source(given.name, given.name, given.to_dict(), given.folder, given)
    if isinstance(given, Mapping):
        check_extent(given, "scenario")
        return Source("scenario", "scenario", given, Path())
    path = Path(given)
    if isinstance(given, str) and given in BUILT_IN:
        return Source(given, given, read_toml(BUILT_IN_FOLDER / f"{given}.toml"), Path())
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file, and no built-in scenario of that name ({', '.join(BUILT_IN)})")
    if path.suffix == ".h5":
        from fastbms.scenario.stored import read_stored

        stored, _ = read_stored(path)
        return Source(stored.name, str(path), stored.to_dict(), Path(), stored)
    return Source(_name_of(path), str(path), read_toml(path), path.parent)
