"""What a Dask worker runs.

A task does not return its results. It pushes them to a bounded queue on the scheduler as they arise, so a long task
shows progress, no transfer grows with the trial, and nobody waits to fetch from a host that has been cut off.
"""

import asyncio
import concurrent.futures
import functools
import pickle
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from fastbms.campaign.clusters.tls_errors import isolate_tls_errors
from fastbms.campaign.task import Report, build_name, compute, refusal, warm_up

if TYPE_CHECKING:
    from fastbms.engine.policy import PreparedArm

_PATIENCE_SECONDS = 600  # with a full queue, after which the task gives up and the run submits it again
_recent = threading.local()


class Order(NamedTuple):
    build: str
    job: bytes  # the pickled scenario and plug-ins, from the run's own client. It holds every table
    arm: str
    start: int
    stop: int
    queue: str
    report_seconds: float
    mixture: bytes = b""  # pickled, where the trials are not plain


class Unheard(Exception):
    """A report could not be delivered, or the run no longer wants it."""


def sender(order: Order) -> Callable[[Report], None]:
    """Over the worker's own connection; `distributed.Queue` would start a client on every worker."""
    from distributed import get_worker
    from distributed.protocol import to_serialize

    worker: Any = get_worker()
    key = worker.get_current_task()

    def check_wanted() -> None:
        if getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled":
            raise Unheard

    def send(report: Report) -> None:
        check_wanted()
        # Marked so that the records travel as frames of their own, which the scheduler passes on without a copy.
        marked = report._replace(records=[to_serialize(memoryview(record)) for record in report.records])  # type: ignore[misc]
        put = worker.scheduler.queue_put(name=order.queue, data=(key, *marked), timeout=_PATIENCE_SECONDS)
        sending = asyncio.run_coroutine_threadsafe(put, worker.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([sending], timeout=1).done:
                check_wanted()
            sending.result()
        except (OSError, KeyError, RuntimeError, concurrent.futures.CancelledError):
            raise Unheard from None
        finally:
            sending.cancel()

    return send


def _prepared(order: Order) -> "PreparedArm":
    """Each thread keeps its last job, and that job's last few arms."""
    if getattr(_recent, "job", None) != order.job:
        from fastbms.engine.policy import PreparedArm

        scenario, plugins = pickle.loads(order.job)

        @functools.lru_cache(maxsize=10)
        def prepare(arm: str) -> PreparedArm:
            prepared = PreparedArm(scenario, arm, plugins)
            warm_up(prepared, lambda message: None)
            return prepared

        _recent.prepare, _recent.job = prepare, order.job
    return _recent.prepare(order.arm)


def run_task(*fields: object) -> None:
    """Takes the fields of an `Order`."""
    isolate_tls_errors()
    if fields[0] != build_name():  # first, since another release's order may have other fields
        raise refusal("a worker", build_name(), str(fields[0]))
    order = Order._make(fields)
    mixture = pickle.loads(order.mixture) if order.mixture else None
    compute(_prepared(order), order.start, order.stop, sender(order), order.report_seconds, mixture)
