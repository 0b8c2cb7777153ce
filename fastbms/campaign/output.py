"""One result file and its progress: what is already there, who may write, and the final rename."""

import contextlib
import errno
import filecmp
import itertools
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from fastbms.campaign.reuse import Provenance, require_same, unvouched
from fastbms.errors import InputError, RunError
from fastbms.locks import sole_writer, sync_folder
from fastbms.metrics.base import Score
from fastbms.protocols import OWN_PLANT
from fastbms.results.assembly import Assembly, assemble, assemble_apart
from fastbms.results.journal import Contents, Journal, journal_path, scan
from fastbms.results.reader import check_whole, stored_texts
from fastbms.results.result import Result, load_result
from fastbms.results.writer import run_texts
from fastbms.scenario.scenario import Scenario
from fastbms.version import __version__

_LARGE_BYTES = 300_000_000  # of progress; worth starting a process to write


class Output:
    """`inspect` or `claim` it first. Once no trial is missing, `finish` turns its progress into the file."""

    def __init__(
        self,
        path: Path,
        scenario: Scenario,
        plugin_digests: Mapping[str, str],
        overwrite: bool,
        own_scores: Sequence[Score] = (),
    ) -> None:
        self.path, self.scenario, self._overwrite = path, scenario, overwrite
        self._target = Path(os.path.realpath(path))
        self._run = Provenance(run_texts(scenario, plugin_digests, own_scores), scenario.tables())
        self.own_plant = OWN_PLANT in plugin_digests
        self._base: Result | None = None  # a finished file with the first trials
        self._progress: Contents | None = None
        self._journal: Journal | None = None
        self._held = contextlib.ExitStack()
        self._still_claimed: Callable[[], bool] | None = None
        self.missing: dict[str, list[tuple[int, int]]] = {}  # ranges of trials, by arm
        self.missing_arm_trials = 0
        self.unvouched: list[str] = []  # the user's code for whose sake stored trials are computed again
        self.stopping = False  # set from another thread, to give up a `finish` that is under way

    @property
    def finished(self) -> bool:
        return self.stored_trials >= self.scenario.settings.trials

    @property
    def stored_trials(self) -> int:
        return self._base.trials if self._base else 0

    @property
    def kept_trials(self) -> int:
        """Per arm."""
        settings = self.scenario.settings
        return int(settings.trials - self.missing_arm_trials / len(settings.arms))

    @property
    def other_release(self) -> str | None:
        """The one that wrote the finished file, unless it is this one."""
        release = Provenance(stored_texts(self._base), {}).read("versions")["fastbms"] if self._base else None
        return None if release == __version__ else release

    def _keep_if_different(self, draft: Path) -> None:
        """A finished file that is computed again unasked is moved aside, unless it comes out the same."""
        unasked = self.unvouched and not self._overwrite and not self._base and self._target.exists()
        if unasked and not filecmp.cmp(self._target, draft, shallow=False):
            names = (Path(f"{self._target}.previous-{count}") for count in itertools.count(1))
            self._target.replace(next(name for name in names if not name.exists()))

    def _vouched_for(self, stored: Provenance) -> bool:
        names = unvouched(stored, self._run)
        self.unvouched = self.unvouched or names
        return not names

    def _usable_base(self) -> Result | None:
        if not self._target.exists():
            return None
        base, trials = load_result(self.path), self.scenario.settings.trials
        strict = self._overwrite or base.trials < trials
        stored = Provenance(stored_texts(base), base.scenario.tables())
        require_same(self.path, stored, self._run, extending=strict)
        if not self._vouched_for(stored):
            return None
        if strict:
            check_whole(base)
        return None if self._overwrite and base.trials > trials else base

    def _usable_progress(self) -> Contents | None:
        path, trials = journal_path(self._target), self.scenario.settings.trials
        progress = scan(path)
        if progress is None or not progress.batches.trials():  # a run that never got a trial has nothing to keep
            return None
        stored = Provenance(progress.texts, progress.tables)
        require_same(path, stored, self._run, extending=True)
        if not self._vouched_for(stored):
            return None
        if (reached := progress.batches.reach()) > trials:
            raise InputError(f"{path} already holds trials up to {reached}; ask for at least that many")
        return progress

    def inspect(self) -> None:
        """Work out which trials are missing. Changes nothing."""
        if os.path.exists(self._target) and not os.path.isfile(self._target):
            raise InputError(f"{self.path}: this is a folder or a device; name a file, such as runs/study.h5")
        self._base = self._progress = None
        self.unvouched = []
        with self._refusing():
            self._base = self._usable_base()
        if not self.finished:
            with self._refusing():
                self._progress = self._usable_progress()
        for index, arm in enumerate(self.scenario.settings.arms):
            entries = self._progress.batches.entries(index) if self._progress else []
            done = [(entry.start, entry.stop) for entry in entries if entry.start >= self.stored_trials]
            edges = [self.stored_trials, *itertools.chain(*done), self.scenario.settings.trials]
            self.missing[arm] = [(low, high) for low, high in zip(edges[::2], edges[1::2], strict=True) if low < high]
        self.missing_arm_trials = sum(stop - start for start, stop in itertools.chain(*self.missing.values()))

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not self._overwrite:
                raise InputError(f"{error}. Nothing was changed: choose another --out, or pass --overwrite") from None

    def claim(self) -> None:
        """Become the only writer, until `release`. A finished file needs no claim."""
        if self._still_claimed:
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
            self._still_claimed = self._held.enter_context(sole_writer(self._target))
        except TimeoutError:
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
        with contextlib.suppress(InputError, PermissionError):
            if self.finished and (progress := scan(journal_path(self._target))):
                require_same(self.path, Provenance(progress.texts, progress.tables), self._run, extending=False)
                if progress.batches.reach() <= self.stored_trials and not self.other_release:
                    journal_path(self._target).unlink()

    def release(self) -> None:
        self._held.close()
        self._journal = self._still_claimed = None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Journal]:
        if not (self._still_claimed and self._still_claimed()):
            raise RunError(f"{self.path}: another run took it over while this one was not responding")
        try:
            if self._journal is None:
                self._journal = Journal(journal_path(self._target), self._progress, self._run.tables, self._run.texts)
                self._held.callback(self._journal.close)
            yield self._journal
        except OSError as error:
            raise RunError(
                f"{self.path}: cannot write: {error.strerror}. The finished trials are kept; "
                f"{_remedy(error)} and run the same command again"
            ) from None

    def begin(self) -> None:
        with self._writing():
            pass

    def append(self, record: bytes) -> None:
        with self._writing() as journal:
            journal.append(record)

    def finish(self) -> None:
        """Write the whole file beside its place, and rename it there. The progress goes once that is on disk."""
        draft, progress = self._target.with_name(self._target.name + ".writing"), journal_path(self._target)
        with self._writing() as journal:
            assembly = Assembly(draft, self.scenario, self._run.texts, self._base, progress, journal.index)
            try:
                (assemble_apart if progress.stat().st_size > _LARGE_BYTES else assemble)(
                    assembly, lambda: self.stopping
                )
                self._keep_if_different(draft)
                draft.replace(self._target)
            finally:
                draft.unlink(missing_ok=True)
            sync_folder(self._target.parent)
            journal.close()
            with contextlib.suppress(PermissionError):  # Windows, while another program reads it; the next run drops it
                progress.unlink()
        self.release()


def _remedy(error: OSError) -> str:
    if isinstance(error, PermissionError):  # Windows cannot replace a file that is open
        return "close any program that has the file open, check that you may change it,"
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return "allow more open files with `ulimit -n`"
    return "free some disk space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "check the folder"
