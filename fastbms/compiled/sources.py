"""Digests of the source files that kernels are compiled from.

Numba's own cache key misses a change to a callee in another file. Each file is read once, when it is first asked
for, so a digest describes the code that this process runs even if the file is edited later.
"""

import functools
import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^ *from fastbms\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
# These only prepare or present trials. What they prepare is stored, and compared by itself. Any other file counts.
_AROUND_TRIALS = ("api", "campaign", "cli", "figures", "identify", "results", "scenario", "studies", "tables")


@functools.cache
def _source(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


@functools.cache
def _imported_by(path: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(_source(path)):
        base = _PACKAGE.joinpath(*module.decode().split("."))
        candidates = [base / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        found += [each for each in candidates if each.is_file()] if base.is_dir() else [base.with_suffix(".py")]
    return [each for each in found if each.name != "settings.py"]  # its values reach kernels as arguments


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(map(_source, sorted(paths, key=Path.as_posix)))).hexdigest()[:16]


@functools.cache
def module_digest(file: str) -> str:
    """Of a source file and of all that it imports from fastbms, however indirectly."""
    seen, waiting = set(), [Path(file)]
    while waiting:
        if (path := waiting.pop()) not in seen:
            seen.add(path)
            waiting += _imported_by(path)
    return _digest(seen)


@functools.cache
def kernel_digest() -> str:
    """Of every file that a trial's result depends on."""
    return _digest(path for path in _PACKAGE.rglob("*.py") if path.relative_to(_PACKAGE).parts[0] not in _AROUND_TRIALS)
