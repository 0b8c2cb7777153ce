"""Runs tasks on a Dask client, and hears their reports."""

import asyncio
import contextlib
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from distributed import KilledWorker, Queue, Scheduler
from distributed.protocol import dumps, loads

from fastbms.campaign.clusters.pools import TASK_SECONDS, Listener, Task
from fastbms.campaign.clusters.roster import Roster, Supplier, lost_scheduler
from fastbms.campaign.clusters.worker import Order, Unheard, run_task
from fastbms.campaign.task import Report, build_name
from fastbms.plugins.shipping import pack_job
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario

_POLL_SECONDS = 1.0
_TASKS_A_SECOND = 40  # that the scheduler is asked to handle, however many workers there are
_QUEUED_REPORTS = 16  # on the scheduler; a worker with one more waits
_MOST_ATTEMPTS = 3


@dataclass
class _Submitted:
    task: Task
    future: Any
    attempts: set[object] = field(default_factory=set)


class DaskPool:
    """Dask places the tasks, and runs one again when its worker dies. The first attempt to finish counts."""

    work = staticmethod(run_task)

    def __init__(
        self, client: Any, plugins: Plugins, say: Callable[[str], None], supplier: Supplier | None = None
    ) -> None:
        self._client, self._plugins, self._roster = client, plugins, Roster(client, say, supplier)
        self._submitted: dict[str, _Submitted] = {}
        self._job: tuple[Scenario, bytes] | None = None
        self._poll()
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()  # reports, and futures that have ended
        self._queue, self._closing = Queue(client=client, maxsize=_QUEUED_REPORTS), False
        self._receiving = asyncio.run_coroutine_threadsafe(self._receive(), client.loop.asyncio_loop)

    @property
    def capacity(self) -> int:
        return 2 * max(self.workers, 1)

    async def _receive(self) -> None:
        """Move reports from the scheduler's queue to the inbox, until the None that `close` sends."""
        scheduler: Any = getattr(self._client.cluster, "scheduler", None)
        at_hand = isinstance(scheduler, Scheduler) and scheduler.loop is self._client.loop
        while True:
            if at_hand:  # in this process, so its reports need not pass through a socket again
                entry = await scheduler.handlers["queue_get"](name=self._queue.name)
                reports = [loads(dumps(entry))["value"]]  # unwraps its frames, without copying them
            else:
                reports = [await self._queue.get(asynchronous=True)]
                reports += await self._queue.get(batch=True, asynchronous=True)
            if None in reports:
                return
            for report in reports if not self._closing else ():
                self._inbox.put(report)
            while self._inbox.qsize() > _QUEUED_REPORTS and not self._closing:
                await asyncio.sleep(0.002)

    def _poll(self) -> None:
        roster = self._roster
        roster.refresh()
        self._polled, self.workers = time.monotonic(), roster.threads
        self.task_seconds = max(TASK_SECONDS, roster.threads / _TASKS_A_SECOND, min(20 * roster.round_trip, 5))
        for key in self._submitted.keys() & roster.stuck_keys:
            stuck = self._withdraw(key)
            self.submit(stuck.task, stuck.attempts)

    def submit(self, task: Task, attempts: set[object] | None = None) -> None:
        if self._job is None or self._job[0] is not task.prepared_from:
            self._job = task.prepared_from, pack_job(task.prepared_from, self._plugins)
        key, interval = f"fastbms-{uuid.uuid4().hex}", 1.5 * self.task_seconds
        order = Order(build_name(), self._job[1], task.arm, task.start, task.stop, self._queue.name, interval)
        if mixture := task.scenario.mixture_of(task.start, task.stop):
            order = order._replace(mixture=pickle.dumps(mixture))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the reference of a very long trial
            future = self._client.submit(self.work, *order, key=key)
        self._submitted[key] = _Submitted(task, future, attempts or set())
        future.add_done_callback(self._inbox.put)

    def _withdraw(self, key: str) -> _Submitted:
        self._submitted[key].future.release()
        return self._submitted.pop(key)

    def _hear(self, key: str, report: Report, listener: Listener) -> None:
        self._roster.note_work()
        submitted = self._submitted[key]
        submitted.attempts.add(report.attempt)
        if report.seconds is not None:
            self._withdraw(key)
        elif len(submitted.attempts) > _MOST_ATTEMPTS:
            listener.lost(self._withdraw(key).task)
            return
        listener.reported(submitted.task, report)

    def _ended(self, future: Any, listener: Listener) -> None:
        """A task that succeeded has a report on its way. Any other is tried again, or its error is raised."""
        try:
            error = future.exception(timeout=_POLL_SECONDS)
        except TimeoutError:  # Dask is computing it again
            future.add_done_callback(self._inbox.put)
            return
        except CancelledError as cancelled:
            error = cancelled
        if future.cancelled():  # as when the client has had to connect again; it then holds no exception
            error = CancelledError()
        if error is None:
            return
        if not isinstance(error, KilledWorker | CancelledError | Unheard):
            raise error.with_traceback(future.traceback())
        ended = self._withdraw(future.key)
        self._poll()
        if isinstance(error, KilledWorker) or len(ended.attempts) >= _MOST_ATTEMPTS:
            listener.lost(ended.task)
        else:
            self.submit(ended.task, ended.attempts | {future.key})

    def collect(self, listener: Listener) -> None:
        if self._receiving.done():
            raise lost_scheduler()
        if time.monotonic() - self._polled > _POLL_SECONDS:
            self._poll()
        try:
            news = self._inbox.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return
        if isinstance(news, tuple | list):
            if news[0] in self._submitted:
                self._hear(news[0], Report(*news[1:]), listener)
        elif news.key in self._submitted:
            self._ended(news, listener)

    def close(self) -> None:
        """Leave nothing behind on a scheduler that goes on."""
        self._closing = True
        for key in list(self._submitted):
            self._withdraw(key)
        with contextlib.suppress(OSError, RuntimeError, CancelledError):
            if self._client.status == "running" and not self._receiving.done():
                self._queue.put(None, callback_timeout=5)
                self._receiving.result(timeout=5)
                self._queue.close()
        self._receiving.cancel()
