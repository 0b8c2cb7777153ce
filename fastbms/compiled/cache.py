"""Where compiled kernels are kept between runs.

Each is one file with a checksum, named by a digest of all that it was compiled from and for. There is no index, so
writers need no lock, and processors of different kinds can share a folder.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import stat
import tempfile
import uuid
from pathlib import Path

import platformdirs

_FOLDER = "fastbms-kernels"


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path:
    """A folder that only this user controls: a cache holds machine code, so nobody else may write to it."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"fastbms-{os.getuid()}"
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            status = folder.lstat()
            private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077
            if private and _writable(folder):
                return folder
        except OSError:
            pass
    name = tempfile.mkdtemp(prefix="fastbms-")
    atexit.register(shutil.rmtree, name, ignore_errors=True)
    return Path(name)


@functools.cache
def cache_folder() -> Path:
    """The first writable one of NUMBA_CACHE_DIR, the user's cache folder and a private temporary folder."""
    for root in (os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("fastbms")):
        if root and _writable(Path(root) / _FOLDER):
            return Path(root) / _FOLDER
    folder = _private_temporary_folder() / _FOLDER
    folder.mkdir(exist_ok=True)
    return folder


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def entry_path(name: str, key: object) -> Path:
    return cache_folder() / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.bin"


def read_entry(path: Path) -> bytes | None:
    """None if it is missing, damaged, or was written under another name."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == _checksum(path, stored[32:]) else None


def write_entry(path: Path, content: bytes) -> None:
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):  # a full disk costs only a later compilation
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(path, content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
