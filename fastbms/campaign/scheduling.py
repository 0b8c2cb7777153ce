"""Cuts the missing trials of several outputs into tasks, and files the reports that come back."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from fastbms.campaign.clusters.open_files import allow_many_files
from fastbms.campaign.clusters.pools import Pool, Task
from fastbms.campaign.output import Output
from fastbms.campaign.task import Report
from fastbms.compiled.vector import WIDTH, padded
from fastbms.engine.trials import block_width
from fastbms.errors import RunError
from fastbms.records import BATCH_BYTES
from fastbms.scenario.scenario import Scenario

_GUESSED_SECONDS = 5e-6  # per cell and step, until a task has been timed. On the slow side
_NARROWEST_SHARE = 3 * WIDTH  # trials; below this, sharing them out among idle workers gains nothing
_WIDE_ENOUGH = 30 * WIDTH  # trials; a wider block gains a few percent, which long tasks would lose in waiting
_FIRST_TASKS = 16
_MOST_OPEN_OUTPUTS = 100
_FILES_PER_OUTPUT = 4  # its lock, its lease and its progress, which is open twice while it is synced
_WRITERS = min(max((os.cpu_count() or 1) // 2, 1), 4)


def workload(scenario: Scenario, arm: str) -> str:
    """Equal for arms that need the same kernels and take about the same time per trial."""
    settings = scenario.assumed_by(arm).settings
    shared = settings.model_dump_json(exclude={"trials", "seed", "reference", "cost", "noise", "arms"})
    return shared + settings.arms[arm].model_dump_json(exclude={"probing", "period_hours", "options"})


class _ArmWork:
    """The trials of one arm of one output that no task has taken yet."""

    def __init__(self, output: Output, arm: str) -> None:
        scenario, settings = output.scenario, output.scenario.settings
        self.output, self.arm, self.workload = output, arm, workload(scenario, arm)
        self.ranges, self.width = deque(output.missing[arm]), block_width(scenario, arm)
        self.guessed_seconds = _GUESSED_SECONDS * settings.cell_count * settings.steps
        metrics = (
            12 + 4 * len(settings.estimators_of(settings.arms[arm]))
            if settings.keep is None
            else 6 + len(settings.keep)
        )
        # An own plant steps trial by trial anyway, and one that fails then takes no other trial with it.
        self.largest = 1 if output.own_plant else BATCH_BYTES // (8 * metrics)

    def cut(self, size: int) -> Task:
        """About `size` trials: whole blocks, or else equal parts, so that no narrow remainder is left."""
        start, end = self.ranges.popleft()
        size = min(size, self.largest)
        if size > self.width:
            size -= size % self.width
        else:
            size = min(padded(math.ceil((end - start) / math.ceil((end - start) / size))), size)
        if start + size < end:
            self.ranges.appendleft((start + size, end))
        return Task(self.output.scenario, self.arm, start, min(start + size, end))


class Dispatcher:
    """Keeps a pool busy until every output is written. `progress` gets the trials done so far, in this run."""

    def __init__(self, outputs: Sequence[Output], pool: Pool, progress: Callable[[float], None]) -> None:
        self._unopened, self._pool, self._progress = deque(outputs), pool, progress
        self._total = self._uncut = sum(output.missing_arm_trials for output in outputs)
        self._open: dict[Scenario, dict[str, _ArmWork]] = {}
        self._in_flight: dict[Task, float] = {}  # with the share of each that is done
        self._seconds: dict[str, float] = {}  # per trial, by workload
        self._writer, self._writing = ThreadPoolExecutor(_WRITERS, "fastbms-writer"), deque[Future[None]]()
        self._done, self._began = 0.0, time.monotonic()
        spare_files = allow_many_files() // 6  # the workers and the writers need the rest
        self._most_open = min(_MOST_OPEN_OUTPUTS, max(spare_files // _FILES_PER_OUTPUT, 1))

    def _size(self, work: _ArmWork) -> int:
        """What lasts the pool's time, less as the run ends, and never under a block unless workers would idle."""
        workers = max(self._pool.workers, 1)
        timely = self._pool.task_seconds / self._seconds.get(work.workload, work.guessed_seconds)
        share = math.ceil(self._total / workers)
        at_the_end = max(self._uncut / workers / 2, min(timely, share) / 4)
        return max(int(min(timely, at_the_end)), min(work.width, _WIDE_ENOUGH, max(padded(share), _NARROWEST_SHARE)))

    def _capacity(self) -> float:
        """Tasks of a guessed size are short, so only a few go out until one is timed. They double each second."""
        waited = time.monotonic() - self._began
        if waited < 20 and any(
            work.workload not in self._seconds for arms in self._open.values() for work in arms.values()
        ):
            return min(self._pool.capacity, _FIRST_TASKS * 2**waited)
        return self._pool.capacity

    def _next_task(self) -> Task | None:
        """From the first output that has any left. Its arms advance together."""
        while True:
            for arms in self._open.values():
                if waiting := [work for work in arms.values() if work.ranges]:
                    work = min(waiting, key=lambda work: work.ranges[0])
                    return work.cut(self._size(work))
            if not self._unopened or len(self._open) + len(self._writing) >= self._most_open:
                return None
            output = self._unopened.popleft()
            output.claim()
            if output.missing_arm_trials:
                output.begin()
                self._open[output.scenario] = {arm: _ArmWork(output, arm) for arm in output.missing}
            elif not output.finished:
                self._writing.append(self._writer.submit(output.finish))

    def _advance(self, task: Task, share: float) -> None:
        self._done += (share - self._in_flight[task]) * (task.stop - task.start) / len(task.scenario.settings.arms)
        self._in_flight[task] = share
        self._progress(self._done)

    def reported(self, task: Task, report: Report) -> None:
        work = self._open[task.scenario][task.arm]
        for record in report.records:
            work.output.append(record)
        self._advance(task, max(report.share_done, self._in_flight[task]))
        if report.seconds is not None:
            del self._in_flight[task]
            self._seconds[work.workload] = report.seconds / (task.stop - task.start)
            work.output.missing_arm_trials -= task.stop - task.start
            if not work.output.missing_arm_trials:
                del self._open[task.scenario]
                self._writing.append(self._writer.submit(work.output.finish))

    def lost(self, task: Task) -> None:
        """Narrower tasks need less memory, and less of a worker's life."""
        work, trials = self._open[task.scenario][task.arm], task.stop - task.start
        if trials <= WIDTH:
            raise RunError(
                f"workers keep dying or leaving on trials {task.start} to {task.stop - 1} of arm {task.arm!r}; "
                "give them more memory or a longer walltime. The finished trials are kept"
            )
        self._advance(task, 0.0)
        del self._in_flight[task]
        work.largest, self._uncut = min(work.largest, padded(trials // 4)), self._uncut + trials
        work.ranges.appendleft((task.start, task.stop))

    def run(self, computed: Callable[[], None] = lambda: None) -> None:
        """Finished outputs are written on other threads, so that no worker waits for one.

        `computed` is called once the last trial is in, and before the last file is written.
        """
        outputs = list(self._unopened)
        try:
            while self._unopened or self._open:
                while len(self._in_flight) < self._capacity() and (task := self._next_task()):
                    self._in_flight[task] = 0.0
                    self._uncut -= task.stop - task.start
                    self._pool.submit(task)
                if self._in_flight:
                    self._pool.collect(self)
                elif self._unopened:  # too many are open
                    self._writing[0].result()
                while self._writing and self._writing[0].done():
                    self._writing.popleft().result()
            computed()
            for writing in self._writing:
                writing.result()
        finally:
            for output in outputs:
                output.stopping = True
            self._writer.shutdown(cancel_futures=True)
