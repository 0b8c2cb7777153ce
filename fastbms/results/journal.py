"""FILE.h5.partial: the finished batches of an unfinished run.

It only grows. Each record carries a checksum, so whatever a kill or a full disk cuts short is recognised and dropped.
The first record describes the run; each other one holds a range of trials.
"""

import json
import math
import os
import struct
import time
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fastbms.errors import InputError
from fastbms.records import Arrays, Batch

SUFFIX = ".partial"
_MAGIC = b"fastbms journal 1\n"
_HEAD = struct.Struct("<qqq")  # start, stop, payload length; then the payload, then a CRC-32 of both
_TYPES = ("<f8", "<i8", "|b1")
_SYNC_SECONDS = 2.0


def journal_path(result: Path) -> Path:
    return Path(f"{result}{SUFFIX}")


def encode(batch: Batch, facts: Mapping[str, Any] | None = None) -> bytes:
    index = [(path, values.dtype.str, values.shape) for path, values in batch.arrays.items()]
    payload = b"".join(
        [json.dumps([index, facts]).encode(), b"\n", *(values.tobytes() for values in batch.arrays.values())]
    )
    record = _HEAD.pack(batch.start, batch.stop, len(payload)) + payload
    return record + struct.pack("<I", zlib.crc32(record))


def decode(record: bytes) -> tuple[Batch, Any]:
    start, stop, _ = _HEAD.unpack_from(record)
    at = record.index(b"\n", _HEAD.size) + 1
    index, facts = json.loads(record[_HEAD.size : at])
    arrays: Arrays = {}
    for path, kind, shape in index:
        arrays[path] = np.frombuffer(record, _TYPES[_TYPES.index(kind)], math.prod(shape), at).reshape(shape)
        at += arrays[path].nbytes
    return Batch(start, stop, arrays), facts


def _next_record(file: BinaryIO) -> bytes | None:
    head = file.read(_HEAD.size)
    if len(head) < _HEAD.size or not 0 <= (length := _HEAD.unpack(head)[2]) <= os.fstat(file.fileno()).st_size:
        return None
    record = head + file.read(length + 4)
    whole = len(record) == _HEAD.size + length + 4 and struct.pack("<I", zlib.crc32(record[:-4])) == record[-4:]
    return record if whole else None


class Entry(NamedTuple):
    start: int
    stop: int
    offset: int


def _entry(record: bytes, offset: int) -> Entry:
    start, stop, _ = _HEAD.unpack_from(record)
    return Entry(start, stop, offset)


class Contents(NamedTuple):
    tables: Arrays
    texts: dict[str, str]
    entries: list[Entry]
    end: int  # of the last whole record


def scan(path: Path) -> Contents | None:
    """None if there is no journal, or one cut short before it said anything."""
    try:
        with path.open("rb") as file:
            if not _MAGIC.startswith(file.read(len(_MAGIC))):
                raise InputError(f"{path}: not the progress of a run by this fastbms")
            header = _next_record(file)
            if header is None:
                return None
            entries, end = [], file.tell()
            while record := _next_record(file):
                entries.append(_entry(record, end))
                end = file.tell()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    batch, texts = decode(header)
    return Contents(batch.arrays, texts, entries, end)


def unfinished(result: Path) -> str:
    contents = scan(journal_path(result))
    done = sum(entry.stop - entry.start for entry in contents.entries) if contents else 0
    further = " further" if result.exists() else ""
    return f"unfinished, with {done:,}{further} trials kept so far. If it has stopped, the same command carries on"


class Journal:
    """Open for appending, after `contents` or else from the start."""

    def __init__(self, path: Path, contents: Contents | None, tables: Arrays, texts: Mapping[str, str]) -> None:
        self._path, self._synced = path, time.monotonic()
        self.entries = list(contents.entries) if contents else []
        self._file = path.open("r+b" if contents else "wb", buffering=0)
        try:
            if contents:
                self._file.truncate(contents.end)
                self._file.seek(contents.end)
            else:
                self._write(_MAGIC + encode(Batch(0, 0, tables), texts))
        except OSError:
            self.close()
            raise

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def append(self, record: bytes) -> None:
        entry = _entry(record, self._file.tell())
        self._write(record)
        self.entries.append(entry)
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def batches(self, first_trial: int) -> Iterator[Batch]:
        with self._path.open("rb") as file:
            for entry in sorted(self.entries):
                if entry.start >= first_trial:
                    file.seek(entry.offset)
                    record = _next_record(file)
                    if record is None:
                        raise OSError(0, "its progress file was changed during the run")
                    yield decode(record)[0]

    def close(self) -> None:
        self._file.close()
