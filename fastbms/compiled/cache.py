"""Where compiled kernels are kept between runs."""

import atexit
import functools
import hashlib
import os
import shutil
import stat
import tempfile
from pathlib import Path

import platformdirs

_PACKAGE = Path(__file__).parent.parent


@functools.cache
def kernel_digest() -> str:
    """A digest of every file that holds or feeds a kernel.

    Numba's own cache key misses a change to a callee in another file.
    """
    digest = hashlib.sha256()
    for folder in ("compiled", "battery", "estimators", "control", "qp", "engine"):
        for source in sorted((_PACKAGE / folder).glob("*.py")):
            digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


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
    name = f"kernels-{kernel_digest()}"
    for root in (os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("fastbms")):
        if root and _writable(Path(root) / name):
            return Path(root) / name
    folder = _private_temporary_folder() / name
    folder.mkdir(exist_ok=True)
    return folder
