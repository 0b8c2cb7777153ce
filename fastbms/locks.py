"""Locks on shared folders, where the file system may have none of its own."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

LEASE_SECONDS = 10.0


@contextlib.contextmanager
def system_lock(path: Path, timeout: float) -> Iterator[bool]:
    """The operating system's lock, which ends with its process. Yields False where the file system has none.

    Raises TimeoutError if another process holds it.
    """
    lock = filelock.FileLock(path, timeout=timeout, fallback_to_soft=False, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise
    except (OSError, NotImplementedError):  # ENOLCK, ENOSYS, Lustre's 524 and more
        yield False
        return
    try:
        yield True
    finally:
        lock.release()


@contextlib.contextmanager
def sole_writer(file: Path) -> Iterator[Callable[[], bool]]:
    """Keep other runs from writing `file`. Yields a function that says whether the claim still stands.

    A lease backs the system's lock, which may be missing or may cover one node only. Its holder renews it, and it
    passes to a rival who has seen it unchanged for LEASE_SECONDS, so a killed run blocks nobody for long.
    Raises TimeoutError if a live run holds either.
    """
    lock, losses = file.with_name(f".{file.name}.lock"), list[object]()
    lease = filelock.SoftFileLease(
        lock.with_suffix(".lease"),
        lease_duration=LEASE_SECONDS,
        heartbeat_interval=LEASE_SECONDS / 10,
        on_compromise=losses.append,
        timeout=1.3 * LEASE_SECONDS,
        thread_local=False,
    )
    with system_lock(lock, timeout=0):
        try:
            with lease:
                yield lambda: not losses
        finally:
            if os.name == "posix":  # filelock notices a lock file that was removed under it
                lock.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Make a rename in it outlast a power cut. Not every file system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
