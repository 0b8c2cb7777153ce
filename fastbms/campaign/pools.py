"""Where tasks run: in this process, or on a Dask client."""

import queue
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from fastbms.campaign.shipping import pack_job
from fastbms.campaign.task import Done, build_name, compute, refusal, run_task
from fastbms.errors import RunError
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario

_POLL_SECONDS = 1.0
_REMINDER_SECONDS = 60.0
_ATTEMPTS = 5


class Task(NamedTuple):
    scenario: Scenario
    start: int
    stop: int


class Pool(Protocol):
    workers: int

    @property
    def capacity(self) -> int:
        """The most tasks in flight."""

    def submit(self, task: Task) -> None: ...

    def collect(self) -> tuple[Task, Done] | None:
        """A finished task, or None if there is none yet."""


class ThisProcess:
    workers = capacity = 1

    def __init__(self, plugins: Plugins) -> None:
        self._plugins = plugins
        self._setup: Any = None

    def submit(self, task: Task) -> None:
        self._task = task

    def collect(self) -> tuple[Task, Done]:
        from fastbms.engine.policy import Setup

        task = self._task
        if self._setup is None or self._setup.scenario is not task.scenario:
            self._setup = Setup(task.scenario, self._plugins)
        return task, compute(self._setup, task.start, task.stop)


class DaskPool:
    """`tend` is called with the workers' names on every poll."""

    def __init__(
        self, client: Any, plugins: Plugins, say: Callable[[str], None], tend: Callable[[set[str]], None] | None = None
    ) -> None:
        self._client, self._plugins, self._say, self._tend = client, plugins, say, tend
        self._flying: dict[Any, tuple[Task, int]] = {}
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._job: tuple[Scenario, bytes] | None = None
        self._checked: set[str] = set()
        self._reminded = -_REMINDER_SECONDS
        self._poll()

    @property
    def capacity(self) -> int:
        return 2 * max(self.workers, 1)

    def _check_versions(self, addresses: list[str]) -> None:
        def installed() -> str:  # travels by value, so it also runs where fastbms is missing
            try:
                from fastbms.campaign import task

                return task.build_name()
            except ImportError as error:
                return f"not installed ({error})"

        for address, theirs in self._client.run(installed, workers=addresses, on_error="ignore").items():
            if theirs != build_name():
                raise refusal(f"worker {address}", theirs, build_name())
        self._checked.update(addresses)

    def _poll(self) -> None:
        self._polled = time.monotonic()
        try:
            threads = self._client.nthreads() if self._client.status == "running" else None
            if threads and threads.keys() - self._checked:
                self._check_versions(list(threads.keys() - self._checked))
        except OSError:
            threads = None
        if threads is None:
            raise RunError("lost the Dask scheduler. The finished trials are kept; run the same command again")
        self.workers = sum(threads.values())
        if self._tend:
            self._tend(
                {str(worker["name"]) for worker in self._client.scheduler_info(n_workers=-1)["workers"].values()}
            )
        if not self.workers and self._polled - self._reminded > _REMINDER_SECONDS:
            self._reminded = self._polled
            self._say(f"Waiting for workers to join {self._client.scheduler.address} ...")

    def submit(self, task: Task, attempt: int = 1) -> None:
        if self._job is None or self._job[0] is not task.scenario:
            self._job = task.scenario, pack_job(task.scenario, self._plugins)
        future = self._client.submit(run_task, build_name(), self._job[1], task.start, task.stop, pure=False)
        self._flying[future] = task, attempt
        future.add_done_callback(self._landed.put)

    def collect(self) -> tuple[Task, Done] | None:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        if time.monotonic() - self._polled > _POLL_SECONDS:
            self._poll()
        try:
            future = self._landed.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return None
        task, attempt = self._flying[future]
        try:
            done = future.result(timeout=0.1)
        except TimeoutError:  # its worker died with the answer, and Dask is computing it again
            self._landed.put(future)
            return None
        except (KilledWorker, CancelledError):
            del self._flying[future]
            self._poll()
            if attempt == _ATTEMPTS:
                raise RunError(
                    f"workers keep dying on trials {task.start} to {task.stop - 1}; give them more memory or time"
                ) from None
            self.submit(task, attempt + 1)
            return None
        del self._flying[future]
        future.release()
        return task, done

    def close(self) -> None:
        for future in self._flying:
            future.release()
