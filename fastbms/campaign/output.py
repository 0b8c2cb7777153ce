"""One result file and its progress: what is already there, who may write, and the final rename."""

import contextlib
import itertools
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock
import numpy as np

from fastbms.errors import InputError, RunError
from fastbms.records import Arrays, Batch
from fastbms.results.journal import Contents, Journal, journal_path, scan
from fastbms.results.result import Result, load_result, stored_batches, stored_texts
from fastbms.results.writer import run_texts, write_result
from fastbms.scenario.keys import flatten
from fastbms.scenario.scenario import Scenario


def _differences(
    there: Mapping[str, str], their_tables: Arrays, here: Mapping[str, str], our_tables: Arrays
) -> list[str]:
    theirs, ours = (
        flatten(json.loads(texts["scenario"]) | {"code of": json.loads(texts["plugins"])}) for texts in (there, here)
    )
    found = [
        f"{key} is {json.dumps(theirs.get(key))} there and {json.dumps(ours.get(key))} here".replace("null", "not set")
        for key in {**ours, **theirs}
        if key != "trials" and theirs.get(key) != ours.get(key)
    ]
    if not found and list(theirs) != list(ours):
        found.append("the arms are in another order")
    changed = {
        path.split("/")[1] for path in our_tables if not np.array_equal(our_tables[path], their_tables.get(path, []))
    }
    return found or [f"the {'OCV' if name == 'ocv' else name} data differs" for name in sorted(changed)]


class Output:
    def __init__(self, path: Path, scenario: Scenario, plugin_digests: Mapping[str, str], overwrite: bool) -> None:
        self.path, self.scenario, self._overwrite = path, scenario, overwrite
        self._target = Path(os.path.realpath(path))
        self._texts = run_texts(scenario, plugin_digests)
        self._base: Result | None = None  # a finished file with the first trials
        self._progress: Contents | None = None
        self._journal: Journal | None = None
        self._held = contextlib.ExitStack()
        self.missing: list[tuple[int, int]] = []

    @property
    def finished(self) -> bool:
        return self.stored_trials >= self.scenario.settings.trials

    @property
    def stored_trials(self) -> int:
        return self._base.trials if self._base else 0

    @property
    def missing_trials(self) -> int:
        return sum(stop - start for start, stop in self.missing)

    def _require_same(self, path: Path, texts: Mapping[str, str], tables: Arrays, extending: bool) -> None:
        found = _differences(texts, tables, self._texts, self.scenario.tables())
        theirs, ours = (json.loads(each["versions"])["fastbms"] for each in (texts, self._texts))
        if extending and theirs != ours:
            found.append(f"fastbms is {theirs} there and {ours} here")
        if found:
            more = f"; and {len(found) - 5} more" if len(found) > 5 else ""
            raise InputError(f"{path} is from another scenario: {'; '.join(found[:5])}{more}")

    def _usable_base(self) -> Result | None:
        if not self._target.exists():
            return None
        base, trials = load_result(self.path), self.scenario.settings.trials
        self._require_same(self.path, stored_texts(base), base.scenario.tables(), extending=base.trials < trials)
        if self._overwrite or base.trials < trials:
            for _ in stored_batches(base):  # reading checks every checksum
                pass
        return None if self._overwrite and base.trials > trials else base

    def _usable_progress(self) -> Contents | None:
        path = journal_path(self._target)
        progress = scan(path)
        if progress is None or not progress.entries:  # a run that never got a trial has nothing to keep
            return None
        self._require_same(path, progress.texts, progress.tables, extending=True)
        reached = max(entry.stop for entry in progress.entries)
        if reached > self.scenario.settings.trials:
            raise InputError(f"{path} already holds trials up to {reached}; ask for at least that many")
        return progress

    def inspect(self) -> None:
        """Work out which trials are missing. Changes nothing."""
        if os.path.exists(self._target) and not os.path.isfile(self._target):
            raise InputError(f"{self.path}: this is a folder or a device; name a file, such as runs/study.h5")
        self._base = self._progress = None
        with self._refusing():
            self._base = self._usable_base()
        if not self.finished:
            with self._refusing():
                self._progress = self._usable_progress()
        done = (
            sorted(entry[:2] for entry in self._progress.entries if entry.start >= self.stored_trials)
            if self._progress
            else []
        )
        edges = [self.stored_trials, *itertools.chain(*done), self.scenario.settings.trials]
        self.missing = [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not self._overwrite:
                raise InputError(f"{error}. Nothing was changed: choose another --out, or pass --overwrite") from None

    def claim(self) -> None:
        """Become the only writer, until `release`. A finished file needs no claim."""
        if self._journal:
            return
        try:
            self.inspect()
            if self.finished and not journal_path(self._target).exists():
                return
            self._target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self._target.parent, buffering=0) as probe:
                probe.write(b"0")
            if self._target.exists() and not os.access(self._target, os.W_OK):
                raise PermissionError(0, "the file is read-only")
            lock = self._target.with_name(f".{self._target.name}.lock")
            self._held.enter_context(filelock.FileLock(lock, blocking=False))
            if os.name == "posix":  # filelock notices a lock file that was removed under it
                self._held.callback(lock.unlink, missing_ok=True)
        except filelock.Timeout:
            raise InputError(
                f"{self.path}: another run is writing it. Wait for that one, or choose another --out"
            ) from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot write there: {error.strerror}. Choose another --out") from None
        try:
            self.inspect()
            self._drop_spent_progress()
        except BaseException:
            self.release()
            raise

    def _drop_spent_progress(self) -> None:
        """A kill just after the rename leaves a journal whose trials are all in the file."""
        with contextlib.suppress(InputError):
            if self.finished and (progress := scan(journal_path(self._target))):
                self._require_same(self.path, progress.texts, progress.tables, extending=False)
                if all(entry.stop <= self.stored_trials for entry in progress.entries):
                    journal_path(self._target).unlink()

    def release(self) -> None:
        self._held.close()
        self._journal = None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Journal]:
        try:
            if self._journal is None:
                self._journal = Journal(journal_path(self._target), self._progress, self.scenario.tables(), self._texts)
                self._held.callback(self._journal.close)
            yield self._journal
        except OSError as error:
            raise RunError(
                f"{self.path}: cannot write: {error.strerror}. The finished trials are kept; "
                "free some disk space and run the same command again"
            ) from None

    def begin(self) -> None:
        with self._writing():
            pass

    def append(self, record: bytes) -> None:
        with self._writing() as journal:
            journal.append(record)

    def finish(self) -> None:
        """Write the whole file beside its place, then rename it there."""
        draft = self._target.with_name(self._target.name + ".writing")
        with self._writing() as journal:

            def batches() -> Iterator[Batch]:
                yield from stored_batches(self._base) if self._base else ()
                yield from journal.batches(self.stored_trials)

            try:
                write_result(draft, self.scenario, self._texts, batches)
                draft.replace(self._target)
            finally:
                draft.unlink(missing_ok=True)
            journal.close()
            journal_path(self._target).unlink()
        self.release()
