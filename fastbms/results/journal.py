"""FILE.h5.partial: the finished batches of an unfinished run.

It only grows. Each record carries a checksum, so whatever a kill or a full disk cuts short is recognised and dropped.
The first record describes the run; each other one holds a batch. A batch comes from one *attempt* at a range of one
arm's trials. An attempt's outcome comes last and commits its spans, so an attempt that was cut off counts for nothing.
An outcome also names the processor that computed it.
"""

import contextlib
import json
import math
import os
import re
import struct
import threading
import time
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fastbms.errors import InputError
from fastbms.records import OUTCOME, Arrays, Batch
from fastbms.results.processors import Processor
from fastbms.version import __version__

SUFFIX = ".partial"
_MAGIC, _MAGIC_1 = b"fastbms journal 2\n", b"fastbms journal 1\n"
_HEAD = struct.Struct("<6q")  # a `Head`; then the payload, then a CRC-32 of both
_TYPES = ("<f8", "<i8", "|b1")
_LINE_END = re.compile(b"\n")
_SYNC_SECONDS = 2.0


class Head(NamedTuple):
    attempt: int
    arm: int  # its place among the scenario's arms
    start: int
    stop: int
    first_step: int
    length: int


def journal_path(result: Path) -> Path:
    return Path(f"{result}{SUFFIX}")


def encode(batch: Batch, arm: int = 0, attempt: int = 0, facts: Mapping[str, Any] | None = None) -> bytes:
    index = [(path, values.dtype.str, values.shape) for path, values in batch.arrays.items()]
    parts = [json.dumps([index, facts]).encode(), b"\n", *(values.tobytes() for values in batch.arrays.values())]
    parts.insert(0, _HEAD.pack(attempt, arm, batch.start, batch.stop, batch.first_step, sum(map(len, parts))))
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, struct.pack("<I", checksum)])


def _head(record: bytes) -> Head:
    return Head(*_HEAD.unpack_from(record))


def _description(record: bytes) -> tuple[Any, Any, int]:
    """Its index, its facts, and where its arrays start. A record from a worker is a memoryview."""
    at = next(_LINE_END.finditer(record, _HEAD.size)).end()
    index, facts = json.loads(bytes(record[_HEAD.size : at]))
    return index, facts, at


def decode(record: bytes) -> tuple[Batch, Any]:
    head, (index, facts, at) = _head(record), _description(record)
    arrays: Arrays = {}
    for path, kind, shape in index:
        arrays[path] = np.frombuffer(record, _TYPES[_TYPES.index(kind)], math.prod(shape), at).reshape(shape)
        at += arrays[path].nbytes
    return Batch(head.start, head.stop, arrays, head.first_step), facts


def _next_record(file: BinaryIO) -> bytes | None:
    at, head = file.tell(), file.read(_HEAD.size)
    if len(head) < _HEAD.size or not 0 <= (length := _head(head).length) <= os.fstat(file.fileno()).st_size:
        return None
    file.seek(at)
    record = file.read(size := _HEAD.size + length + 4)
    whole = len(record) == size and struct.pack("<I", zlib.crc32(memoryview(record)[:-4])) == record[-4:]
    return record if whole else None


class Entry(NamedTuple):
    start: int
    stop: int
    offset: int


class Index:
    """Where the committed batches lie, by arm and first step."""

    def __init__(self) -> None:
        self._committed: dict[tuple[int, int], list[Entry]] = {}
        self._open: dict[int, dict[tuple[int, int], Entry]] = {}
        self.processors: list[Processor] = []  # each kind that computed one

    def add(self, record: bytes, offset: int) -> None:
        head = _head(record)
        self._open.setdefault(head.attempt, {})[head.first_step, head.start] = Entry(head.start, head.stop, offset)
        if head.first_step == OUTCOME:
            if (processor := _description(record)[1]) and processor not in self.processors:
                self.processors.append(processor)
            for (first_step, _), entry in self._open.pop(head.attempt).items():
                self._committed.setdefault((head.arm, first_step), []).append(entry)

    def entries(self, arm: int, first_step: int = OUTCOME) -> list[Entry]:
        return sorted(self._committed.get((arm, first_step), []))

    def reach(self) -> int:
        """One past the last trial that any arm has."""
        return max((self.entries(arm)[-1].stop for arm in self.trials()), default=0)

    def trials(self) -> Counter[int]:
        """By arm, for those that have any."""
        arms = [arm for arm, first_step in self._committed if first_step == OUTCOME]
        return Counter({arm: sum(entry.stop - entry.start for entry in self.entries(arm)) for arm in arms})


class Contents(NamedTuple):
    tables: Arrays
    texts: dict[str, str]
    batches: Index
    end: int  # of the last whole record


def scan(path: Path) -> Contents | None:
    """None if there is no journal, or one cut short before it said anything."""
    try:
        with path.open("rb") as file:
            magic = file.read(len(_MAGIC))
            if magic == _MAGIC_1:
                raise InputError(f"{path}: this is the progress of a run by fastbms 0.1.0, which alone can finish it")
            if not _MAGIC.startswith(magic):
                raise InputError(f"{path}: not the progress of a run by this fastbms")
            header = _next_record(file)
            if header is None:
                return None
            index, end = Index(), file.tell()
            while record := _next_record(file):
                index.add(record, end)
                end = file.tell()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    batch, texts = decode(header)
    return Contents(batch.arrays, texts, index, end)


def read_batches(path: Path, entries: list[Entry]) -> Iterator[Batch]:
    with path.open("rb") as file:
        for entry in entries:
            file.seek(entry.offset)
            if (record := _next_record(file)) is None:
                raise OSError(0, "its progress file was changed during the run")
            yield decode(record)[0]


def _kept(contents: Contents | None) -> int:
    return contents.batches.trials().total() // len(json.loads(contents.texts["scenario"])["arms"]) if contents else 0


def trials_kept(result: Path) -> int:
    """In the progress of a result, per arm."""
    return _kept(scan(journal_path(result)))


def trials_begun(result: Path) -> int:
    """One past the last trial that any arm has in the progress of a result."""
    contents = scan(journal_path(Path(os.path.realpath(result))))
    return contents.batches.reach() if contents else 0


def unfinished(result: Path) -> str:
    try:
        contents = scan(journal_path(result))
    except InputError as error:
        return f"unfinished; {error}"
    done, release = _kept(contents), json.loads(contents.texts["versions"])["fastbms"] if contents else __version__
    command = "the same command" + (f" of fastbms {release}" if release != __version__ else "")
    further = " further" if result.exists() else ""
    return f"unfinished, with {done:,}{further} trials kept so far. If it has stopped, {command} carries on"


def _sync_and_close(descriptor: int) -> None:
    with contextlib.suppress(OSError):  # a record that never reached the disk fails its checksum
        os.fsync(descriptor)
    os.close(descriptor)


class Journal:
    """Open for appending, after `contents` or else from the start."""

    def __init__(self, path: Path, contents: Contents | None, tables: Arrays, texts: Mapping[str, str]) -> None:
        self._synced = time.monotonic()
        self.index = contents.batches if contents else Index()
        self._file = path.open("r+b" if contents else "wb", buffering=0)
        self._syncing = threading.Thread()
        try:
            if contents:
                self._file.truncate(contents.end)
                self._file.seek(contents.end)
            else:
                self._write(_MAGIC + encode(Batch(0, 0, tables), facts=texts))
        except OSError:
            self.close()
            raise

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def append(self, record: bytes) -> None:
        offset = self._file.tell()
        self._write(record)
        self.index.add(record, offset)
        if time.monotonic() - self._synced > _SYNC_SECONDS and not self._syncing.is_alive():
            self._syncing = threading.Thread(target=_sync_and_close, args=[os.dup(self._file.fileno())], daemon=True)
            self._syncing.start()  # so that a slow disk does not hold up the workers
            self._synced = time.monotonic()

    def close(self) -> None:
        if os.name == "nt" and self._syncing.is_alive():  # where a file cannot be deleted while it is open
            self._syncing.join()
        self._file.close()
