"""What a pool of workers must do, and the pool that is just this process."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

from fastbms.campaign.task import Report, compute
from fastbms.engine.policy import PreparedArm
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario

TASK_SECONDS = 1.0  # long enough to hide the scheduler, short enough that a kill loses little


class Task(NamedTuple):
    scenario: Scenario
    arm: str
    start: int
    stop: int

    @property
    def prepared_from(self) -> Scenario:
        """The stages of a study share this, so a worker prepares its arm once."""
        return self.scenario.origin or self.scenario


class Listener(Protocol):
    def reported(self, task: Task, report: Report) -> None: ...

    def lost(self, task: Task) -> None:
        """Several workers in a row died or left while computing it. The pool has given it up."""


class Pool(Protocol):
    workers: int  # that can compute now
    task_seconds: float  # how long a task should last

    @property
    def capacity(self) -> int:
        """The most tasks in flight."""

    def submit(self, task: Task) -> None: ...

    def collect(self, listener: Listener) -> None:
        """Pass on what has happened. It may wait a moment for something to."""


class ThisProcess:
    """Computes each task when asked to collect it."""

    workers = capacity = 1
    task_seconds = TASK_SECONDS

    def __init__(self, plugins: Plugins) -> None:
        self._prepare: Callable[[Scenario, str], PreparedArm] = functools.lru_cache(maxsize=10)(
            functools.partial(PreparedArm, plugins=plugins)
        )

    def submit(self, task: Task) -> None:
        self._task = task

    def collect(self, listener: Listener) -> None:
        task = self._task
        send = functools.partial(listener.reported, task)
        prepared, mixture = self._prepare(task.prepared_from, task.arm), task.scenario.mixture_of(task.start, task.stop)
        compute(prepared, task.start, task.stop, send, TASK_SECONDS, mixture)
