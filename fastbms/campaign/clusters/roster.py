"""Which of a Dask scheduler's workers can compute, and what to say when none can."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from fastbms.campaign.task import build_name, refusal
from fastbms.errors import RunError

PAUSE_SECONDS = 20.0  # that all workers may stay paused
_REMINDER_SECONDS = 60.0


class Supplier(Protocol):
    """Whatever starts this run's workers."""

    def replace_missing(self, workers: set[str]) -> None:
        """Given the names of the connected workers."""

    def where_to_look(self) -> str: ...


class _Worker(NamedTuple):
    name: str
    threads: int
    status: str
    memory: int
    memory_limit: int
    waiting: list[str]  # the keys of tasks that a paused worker holds and has not begun


def lost_scheduler() -> RunError:
    return RunError("lost the Dask scheduler. The finished trials are kept; run the same command again")


class Roster:
    """`refresh` asks the scheduler; the attributes hold its answer."""

    def __init__(self, client: Any, say: Callable[[str], None], supplier: Supplier | None) -> None:
        self._client, self._say, self._supplier = client, say, supplier
        self._checked: set[str] = set()
        self._paused: set[str] = set()
        self._reminded, self._working = -_REMINDER_SECONDS, time.monotonic()
        self.threads, self.stuck_keys, self.round_trip = 0, list[str](), float("inf")

    def _ask(self) -> dict[str, _Worker]:
        """Not by `scheduler_info`, which is large, and which some releases cut to five workers."""

        def describe(dask_scheduler: Any) -> dict[str, Any]:  # travels by value
            found = {}
            for address, each in dask_scheduler.workers.items():
                waiting = each.processing - each.executing.keys() if each.status.name == "paused" else ()
                facts = (str(each.name), each.nthreads, each.status.name, each.memory.process, each.memory_limit or 0)
                found[address] = (*facts, [task.key for task in waiting])
            return found

        began, answer = time.monotonic(), self._client.run_on_scheduler(describe)
        self.round_trip = min(self.round_trip, time.monotonic() - began)
        return {address: _Worker(*facts) for address, facts in answer.items()}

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

    def note_work(self) -> None:
        """A paused worker still finishes the task that it has begun."""
        self._working = time.monotonic()

    def _check_paused(self, paused: list[_Worker]) -> None:
        """Mention each pause once, and stop the run if nothing else is left."""
        if not paused or self.threads:
            self.note_work()
        if not paused:
            return
        usage = f"{paused[0].name} uses {paused[0].memory / 1e6:,.0f} MB of its {paused[0].memory_limit / 1e6:,.0f} MB"
        if new := {worker.name for worker in paused} - self._paused:
            self._say(f"Dask has paused {len(new)} worker(s) for lack of memory ({usage}).")
            self._paused |= new
        if time.monotonic() - self._working > PAUSE_SECONDS:
            raise RunError(
                f"Dask has paused every worker for lack of memory: {usage}, and a worker pauses at 80%. "
                f"Give each at least {max(2 * paused[0].memory, 1e9) / 1e9:.1f} GB. "
                f"{self._supplier.where_to_look() if self._supplier else 'Their own logs say more.'} "
                "The finished trials are kept"
            )

    def refresh(self) -> None:
        """Raises if the scheduler has gone, a worker has another fastbms, or no worker can ever compute."""
        if self._client.status != "running":
            raise lost_scheduler()
        try:
            workers = self._ask()
            if new := workers.keys() - self._checked:
                self._check_versions(list(new))
        except OSError:
            raise lost_scheduler() from None
        self.threads = sum(worker.threads for worker in workers.values() if worker.status == "running")
        self.stuck_keys = [key for worker in workers.values() for key in worker.waiting]
        self._check_paused([worker for worker in workers.values() if worker.status == "paused"])
        if self._supplier:
            self._supplier.replace_missing({worker.name for worker in workers.values()})
        if not workers and time.monotonic() - self._reminded > _REMINDER_SECONDS:
            self._reminded = time.monotonic()
            hint = f" {self._supplier.where_to_look()}" if self._supplier else ""
            self._say(f"Waiting for workers to join {self._client.scheduler.address} ...{hint}")
