"""Keeps a number of jobs going on a batch queue, or stops the run with the reason why it cannot."""

import contextlib
import itertools
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Client

from fastbms.campaign.clusters import interrupts
from fastbms.campaign.clusters import queue_commands as commands
from fastbms.campaign.clusters.job_scripts import cluster_options
from fastbms.campaign.clusters.queue_answers import JobId
from fastbms.errors import InputError, RunError

FIRST_DELAY_SECONDS = 2.0  # after a setback; it doubles with each further one
_LONGEST_DELAY_SECONDS = 120.0
_MOST_SETBACKS = 4  # in a row, before a run with no job left gives up
_CONNECT_SECONDS = 300.0  # that a running job may take to bring a worker
_JOBS_PER_CALL = 4  # submitted or asked after, so that the workers are not kept waiting


@dataclass
class _Job:
    job: Any
    queued: JobId | None  # None if the queue did not say for certain
    submitted: float
    asked: float  # when the queue was last asked about it
    running_since: float | None = None
    connected: bool = False


class Jobs:
    """A job is replaced when its workers have all gone, or when it ends or hangs without bringing any.

    A refusal or such a death is a setback, and delays the next submission. Setbacks end the run only once no job is
    left that could compute.
    """

    def __init__(self, system: str, make: Callable[[str], Any], count: int, say: Callable[[str], None]) -> None:
        self._system, self._make, self._count, self._say = system, make, count, say
        self._jobs: dict[str, _Job] = {}
        self._names = (f"fastbms-{number}" for number in itertools.count())  # never reused, or Dask confuses them
        self._setbacks, self._not_before, self._reason = 0, 0.0, ""
        self._sample = make("fastbms")

    def where_to_look(self) -> str:
        return f"The jobs' logs are in {commands.log_folder(self._sample)}."

    def _setback(self, reason: str) -> None:
        """Those that fall within one delay count once."""
        if time.monotonic() >= self._not_before:
            self._not_before = time.monotonic() + min(FIRST_DELAY_SECONDS * 2**self._setbacks, _LONGEST_DELAY_SECONDS)
            self._setbacks = min(self._setbacks + 1, 30)
            if reason != self._reason:
                self._say(f"{reason[0].upper()}{reason[1:]}. Trying again.")
        self._reason = reason

    def _submit(self, count: int) -> None:
        """A job without an id cannot be cancelled, so no other is submitted while it waits."""
        for _ in range(count):
            if any(job.queued is None and not job.connected for job in self._jobs.values()):
                return
            job, queued = self._make(name := next(self._names)), None
            with interrupts.deferred():
                try:
                    queued = commands.submit(job)
                except commands.Unidentified as words:
                    self._say(
                        f"The queue gave no clear id for a job: '{words}'. "
                        "If it is still waiting when the run ends, cancel it yourself."
                    )
                self._jobs[name] = _Job(job, queued, time.monotonic(), time.monotonic())

    def start(self) -> None:
        """If the first job is refused, so would all be."""
        try:
            self._submit(self._count)
        except commands.Refused as refusal:
            if not self._jobs:
                raise RunError(f"the queue refused a job: {refusal}") from None
            self._setback(f"the queue refused a job: {refusal}")
        self._say(f"Submitted {len(self._jobs)} {self._system.upper()} job(s).")

    def _failure(self, job: _Job) -> str | None:
        """Why a job that has brought no worker never will."""
        if job.queued is None:
            job.asked = time.monotonic()
            return None
        job.asked, state = time.monotonic(), commands.state(self._system, job.queued)
        log = commands.log_of(job.job, job.queued)
        if state == "running" or (state == "unknown" and log):
            job.running_since = job.running_since or job.asked
        if state != "ended" and job.asked - (job.running_since or job.asked) < _CONNECT_SECONDS:
            return None
        fate = "ended before any worker connected" if state == "ended" else "is running, but no worker has connected"
        if log is None:
            return f"job {job.queued.id} {fate}, and left no log in {commands.log_folder(job.job)}"
        return f"job {job.queued.id} {fate}; its log {log} ends: {commands.last_words(log) or '(nothing)'}"

    def _drop(self, names: list[str]) -> None:
        with interrupts.deferred():
            commands.cancel(self._sample, [queued for name in names if (queued := self._jobs.pop(name).queued)])

    def replace_missing(self, workers: set[str]) -> None:
        """A job with several workers gives each its own name and a number."""
        present, now = workers | {name.rpartition("-")[0] for name in workers}, time.monotonic()
        for name in present & self._jobs.keys():
            if not self._jobs[name].connected:
                self._jobs[name].connected, self._setbacks = True, 0
        if ended := [name for name, job in self._jobs.items() if job.connected and name not in present]:
            self._say(f"{len(ended)} job(s) ended; submitting replacements.")
            self._drop(ended)
        due = [
            name
            for name, job in self._jobs.items()
            if not job.connected and now - job.asked > min(max((now - job.submitted) / 4, 1), 60)
        ]
        for name in sorted(due, key=lambda name: self._jobs[name].asked)[:_JOBS_PER_CALL]:
            if failure := self._failure(self._jobs[name]):
                self._drop([name])
                self._setback(failure)
        if self._setbacks >= _MOST_SETBACKS and not self._jobs:
            raise RunError(
                f"no job is left, after {self._setbacks} tries: {self._reason}. The finished trials are kept"
            )
        if time.monotonic() >= self._not_before:
            try:
                self._submit(min(self._count - len(self._jobs), _JOBS_PER_CALL))
            except commands.Refused as refusal:
                self._setback(f"the queue refused a job: {refusal}")

    def close(self) -> None:
        self._drop(list(self._jobs))


def batch_client(system: str, stack: contextlib.ExitStack, say: Callable[[str], None]) -> tuple[Any, Jobs]:
    """A scheduler in this process, and jobs on their way to it."""
    kind, count, options = cluster_options(system)
    command = kind.job_cls.submit_command.split()[0]
    if shutil.which(command) is None:
        raise InputError(
            f"--cluster {system}: `{command}` is not on this machine; start the sweep where you submit jobs"
        )
    try:
        cluster = stack.enter_context(kind(**options))
    except (ValueError, TypeError, OSError) as error:
        raise InputError(f"jobqueue.{system} in Dask's configuration: {error}") from None
    client = stack.enter_context(Client(cluster, set_as_default=False))
    jobs = stack.enter_context(contextlib.closing(Jobs(system, cluster.job, count, say)))
    jobs.start()
    return client, jobs
