"""Computes the missing trials of several outputs on one pool of workers."""

import contextlib
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from fastbms.campaign.clusters import Placement, open_pool
from fastbms.campaign.output import Output
from fastbms.campaign.pools import Pool, Task
from fastbms.campaign.shipping import check_names, plugin_digests
from fastbms.campaign.task import warm_up
from fastbms.engine.loop import block_width
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario

TASK_SECONDS = 1.0  # long enough to hide the scheduler, short enough that a kill loses little
_FIRST_TASK, _LARGEST_TASK = 8, 5000  # trials


class _Cutter:
    """Cuts an output's missing trials into tasks, sized by how long the last one took."""

    def __init__(self, output: Output) -> None:
        self.output, self.unfinished = output, output.missing_trials
        self._ranges, self._size = deque(output.missing), _FIRST_TASK
        self._width = block_width(output.scenario.settings)

    def tasks(self, pool: Pool) -> Iterator[Task]:
        while self._ranges:
            start, end = self._ranges.popleft()
            size = min(self._size, max((end - start) // max(pool.workers, 1), self._width))
            stop = min(start + (size - size % self._width if size > self._width else size), end)
            if stop < end:
                self._ranges.appendleft((stop, end))
            yield Task(self.output.scenario, start, stop)

    def record(self, task: Task, seconds: float) -> None:
        trials = task.stop - task.start
        self.unfinished -= trials
        self._size = max(1, min(int(TASK_SECONDS * trials / seconds), _LARGEST_TASK))


def _pump(outputs: Sequence[Output], pool: Pool, progress: Callable[[int], object]) -> None:
    cutters: dict[Scenario, _Cutter] = {}

    def all_tasks() -> Iterator[Task]:
        for output in outputs:
            output.claim()
            if output.missing:
                output.begin()
                cutters[output.scenario] = _Cutter(output)
                yield from cutters[output.scenario].tasks(pool)
            elif not output.finished:
                output.finish()

    tasks, flying = all_tasks(), 0
    while True:
        while flying < pool.capacity and (waiting := next(tasks, None)):
            pool.submit(waiting)
            flying += 1
        if not flying:
            return
        if landed := pool.collect():
            (task, done), flying = landed, flying - 1
            cutter = cutters[task.scenario]
            cutter.output.append(done.record)
            cutter.record(task, done.seconds)
            progress(task.stop - task.start)
            if not cutter.unfinished:
                cutter.output.finish()


def workload(scenario: Scenario) -> str:
    """Equal for scenarios that need the same kernels and take about the same time per trial."""
    return scenario.settings.model_dump_json(exclude={"trials", "seed", "reference", "cost", "noise"})


def outputs_for(targets: Sequence[tuple[Path, Scenario]], plugins: Plugins, overwrite: bool) -> list[Output]:
    for _, scenario in targets:
        check_names(scenario, plugins)
    return [Output(path, scenario, plugin_digests(scenario, plugins), overwrite) for path, scenario in targets]


def run_campaign(outputs: Sequence[Output], plugins: Plugins, placement: Placement, quiet: bool) -> None:
    def say(message: str) -> None:
        if not quiet:
            tqdm.write(message, file=sys.stderr)

    with contextlib.ExitStack() as stack:
        for output in outputs:  # every output is checked before anything is computed
            stack.callback(output.release)
            output.claim()
            output.release()
        for output in outputs:
            kept = output.scenario.settings.trials - output.missing_trials
            if output.finished:
                say(f"{output.path}: already finished, with {output.stored_trials:,} trials; left alone.")
            elif kept:
                say(f"{output.path}: resuming; {kept:,} trials are kept.")
        outputs = [output for output in outputs if not output.finished]
        if not outputs:
            return
        outputs[0].claim()
        outputs[0].begin()
        missing, settings = sum(output.missing_trials for output in outputs), outputs[0].scenario.settings
        if not missing or (placement == Placement() and missing <= block_width(settings) and settings.solver == "auto"):
            placement = Placement(workers=1)  # one block is done before a cluster has started
        if placement.is_local:
            for scenario in {workload(output.scenario): output.scenario for output in outputs}.values():
                warm_up(scenario, plugins, say)
        pool = stack.enter_context(open_pool(placement, plugins, say))
        total, interval = sum(output.scenario.settings.trials for output in outputs), 0.2 if sys.stderr.isatty() else 10
        with tqdm(
            total=total, initial=total - missing, unit="trial", disable=quiet, mininterval=interval, smoothing=0.05
        ) as bar:
            _pump(outputs, pool, bar.update)
