"""An estimator in C as a shared library: building it, and loading a copy that has globals of its own."""

import _ctypes
import contextlib
import ctypes
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import weakref
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from fastbms.compiled.cache import cache_folder
from fastbms.errors import InputError

HEADER = Path(__file__).with_name("fastbms.h")
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
# No fused multiply-add, so that it rounds alike everywhere. On Linux its names must not give way to the C library's.
_FLAGS = ["-O2", "-shared", "-fPIC", "-ffp-contract=off", *["-Wl,-Bsymbolic"] * (sys.platform == "linux")]
_REQUIRED, _OPTIONAL = ("bms_size", "bms_start", "bms_update"), ("bms_option", "bms_bleed")
_WRITABLE = re.compile(r"^\w+ [bBdDC] (?!_[_A-Z]|_e[dn]|completed\.)(\w+)", re.MULTILINE)  # in nm's list


@dataclass(frozen=True)
class Firmware:
    """The library itself, so that it travels to the workers, and an edit during a run changes nothing."""

    name: str
    file: str
    library: bytes = field(repr=False)
    writable: tuple[str, ...] = ()  # its global and static variables, where they could be listed

    def __str__(self) -> str:
        return f"plug-in {self.name!r} ({self.file})"

    def __call__(self, model: Any, trials: int, **options: Any) -> NoReturn:
        """It stands among the estimators' factories, as one that takes every option."""
        raise InputError(f"{self} is an estimator in C, which only fastbms can call")

    @property
    def number(self) -> int:
        return int(hashlib.sha256(self.name.encode()).hexdigest()[:15], 16)


def _run(command: list[str], folder: Path | str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
        errors="replace", check=False,
    )  # fmt: skip


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""), posix=os.name == "posix")
    except ValueError as error:
        raise InputError(f"cannot read the environment variable {variable}: {error}") from None


def _compile(source: Path, library: Path) -> None:
    """The header is always included, so that a function with other types is an error and not nonsense."""
    compiler = _words("CC") or [found for name in ("cc", "gcc", "clang") if (found := shutil.which(name))][:1]
    if not compiler or not shutil.which(compiler[0]):
        problem = f"CC names {compiler[0]}, which was not found" if compiler else "there is no C compiler here"
        raise InputError(f"{problem}. Install gcc or clang, set CC to one, or give a library that is already built")
    named = os.path.join(os.curdir, source) if str(source).startswith(("-", "@")) else str(source)
    ours = ["-I", str(HEADER.parent), "-include", str(HEADER), "-o", str(library), named]
    built = _run([*compiler, *_FLAGS, *ours, *_words("CFLAGS"), "-lm"], os.curdir)
    if built.returncode or not library.is_file():
        raise InputError(f"it does not compile. {Path(compiler[0]).name} says:\n{built.stdout.rstrip()}")
    sys.stderr.write(built.stdout)


def _writable(library: Path) -> tuple[str, ...]:
    listed = _run(["nm", str(library.absolute())], os.curdir).stdout if shutil.which("nm") else ""
    return tuple(dict.fromkeys(_WRITABLE.findall(listed)))


def read_firmware(name: str, path: Path) -> Firmware:
    """A .c file is compiled. Any other is taken for a library."""
    if path.suffix != ".c":
        return Firmware(name, str(path), path.read_bytes(), _writable(path))
    with tempfile.TemporaryDirectory(prefix="fastbms-") as folder:
        library = Path(folder) / f"firmware{_SUFFIX}"
        _compile(path, library)
        return Firmware(name, str(path), library.read_bytes(), _writable(library))


def _unload(handle: int, path: str) -> None:
    getattr(_ctypes, "FreeLibrary" if os.name == "nt" else "dlclose")(handle)
    with contextlib.suppress(OSError):
        os.unlink(path)


def _load(firmware: Firmware) -> tuple[ctypes.CDLL, str]:
    """From a file of its own. Some systems run no code from their temporary folder."""
    for folder in (None, cache_folder()):
        path = ""
        try:
            with tempfile.NamedTemporaryFile(prefix="fastbms-", suffix=_SUFFIX, dir=folder, delete=False) as file:
                path = file.name
                file.write(firmware.library)
            return ctypes.CDLL(path), path
        except OSError as error:
            reason = str(error).replace(f"{path}: ", "")
        finally:
            with contextlib.suppress(OSError):  # Windows keeps it until it is unloaded
                os.unlink(path)
    if "undefined symbol" in reason:
        raise InputError(f"{firmware} cannot be loaded: {reason}. Define that, or name its file in CFLAGS")
    raise InputError(
        f"{firmware} cannot be loaded: {reason}. Give a .c file, or a library for the machines that run it"
    )


class Loaded:
    """A fresh copy, whose globals are as the compiler left them. `address` is 0 for a missing function."""

    def __init__(self, firmware: Firmware) -> None:
        self._library, path = _load(firmware)
        weakref.finalize(self, _unload, self._library._handle, path)
        self.address = {
            name: ctypes.cast(getattr(self._library, name, 0), ctypes.c_void_p).value or 0
            for name in (*_REQUIRED, *_OPTIONAL)
        }
        if missing := [name for name in _REQUIRED if not self.address[name]]:
            raise InputError(
                f'{firmware} lacks {" and ".join(missing)}. Define each as in {HEADER}, and in C++ as extern "C"'
            )

    def size(self, cells: int) -> int:
        return int(ctypes.CFUNCTYPE(ctypes.c_size_t, ctypes.c_int)(self.address["bms_size"])(cells))
