"""Starts or joins the cluster that a run asks for."""

import contextlib
import json
import logging
import os
import re
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastbms.campaign.clusters.pools import Pool, ThisProcess
from fastbms.errors import InputError
from fastbms.protocols import Plugins

SCHEDULER_FILE_SECONDS = 60.0  # to wait for one to appear
_LONGEST_SOCKET_FOLDER = 70  # bytes; the fork server's socket lies in TMPDIR, and its path is limited to 107
_LOCAL_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.memory.monitor-interval": "2s",
}


@dataclass(frozen=True)
class Placement:
    """Where to compute. With nothing set: on all of this machine's cores."""

    workers: int | None = None
    client: Any = None
    scheduler: str | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and (type(self.workers) is not int or self.workers < 1):
            raise InputError(f"workers must be a whole number from 1 (got {self.workers!r})")
        if sum(choice is not None for choice in (self.workers, self.client, self.scheduler, self.cluster)) > 1:
            raise InputError(
                "give only one of --workers, --scheduler and --cluster (or, in Python, workers and client)"
            )

    @property
    def is_local(self) -> bool:
        return self.client is None and self.scheduler is None and self.cluster is None

    def local_workers(self) -> int:
        if self.workers:
            return self.workers
        from dask.system import CPU_COUNT  # respects affinity and container limits

        return CPU_COUNT


@contextlib.contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Spawned workers would run the user's script again. Dask sends its functions by value, so they need not."""
    namespace = vars(sys.modules["__main__"])
    kept: dict[str, Any] = {name: namespace[name] for name in ("__file__", "__spec__") if name in namespace}
    namespace.pop("__file__", None)
    namespace["__spec__"] = None
    try:
        yield
    finally:
        namespace.update(kept)


@contextlib.contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Workers started here inherit it, so Ctrl-C reaches only the process that can stop them in order."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _start_method() -> str:
    """Where it can, one process loads the libraries while the scheduler starts, and every worker is forked from it."""
    if sys.platform != "linux" or len(os.fsencode(tempfile.gettempdir())) > _LONGEST_SOCKET_FOLDER:
        return "spawn"
    from multiprocessing import forkserver, resource_tracker

    resource_tracker.ensure_running()
    forkserver.set_forkserver_preload(["distributed", "fastbms.engine.trials", "fastbms.results.journal"])
    with _interrupts_ignored():
        forkserver.ensure_running()
    return "forkserver"


def local_client(workers: int, stack: contextlib.ExitStack) -> Any:
    """One thread per worker, on loopback only: an open scheduler runs anybody's code."""
    from fastbms.compiled.cache import cache_folder

    stack.enter_context(_main_script_hidden())
    environment = dict(os.environ)
    stack.callback(os.environ.update, environment)  # Dask sets its workers' thread limits in this process
    stack.callback(os.environ.clear)
    os.environ["NUMBA_CACHE_DIR"] = str(cache_folder().parent)
    method = {"distributed.worker.multiprocessing-method": _start_method()}

    import dask.config
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(_LOCAL_CONFIG | method))
    scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="fastbms-", ignore_cleanup_errors=True))
    cluster = LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        local_directory=scratch,
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    stack.enter_context(cluster)
    client = stack.enter_context(Client(cluster, set_as_default=False))
    cluster.scale(workers)
    cluster.sync(lambda: cluster)
    return client


def _address_in(file: Path, say: Callable[[str], None]) -> str:
    """A scheduler that was started a moment ago may not have written its file yet."""
    deadline, told = time.monotonic() + SCHEDULER_FILE_SECONDS, False
    while True:
        try:
            return str(json.loads(file.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            pending = isinstance(error, FileNotFoundError) or (file.is_file() and not file.stat().st_size)
            if not pending:
                raise InputError(f"--scheduler {file}: this is not a Dask scheduler file") from None
        if time.monotonic() > deadline:
            raise InputError(f"--scheduler {file}: no scheduler wrote that file within {SCHEDULER_FILE_SECONDS:g} s")
        if not told:
            say(f"Waiting for the scheduler file {file} ...")
        told = True
        time.sleep(0.2)


def _remote_client(given: str, stack: contextlib.ExitStack, say: Callable[[str], None]) -> Any:
    """An address has a scheme or a port. A file exists, or has a folder or an ending."""
    from distributed import Client

    is_file = os.path.isfile(given) or (not re.search(r"://|:\d+$", given) and re.search(r"/|\.[a-zA-Z]+$", given))
    address = _address_in(Path(given), say) if is_file else given
    try:
        return stack.enter_context(Client(address, timeout=15, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler {given}: cannot connect to a Dask scheduler there ({error})") from None


def allow_many_sockets() -> None:
    """A scheduler holds several for each worker, and login nodes often start at 1,024 files."""
    if sys.platform == "linux":
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


@contextlib.contextmanager
def open_pool(placement: Placement, plugins: Plugins, say: Callable[[str], None]) -> Iterator[Pool]:
    """Whatever it starts is stopped again on leaving. A user's own client is left open."""
    if placement.is_local and placement.local_workers() == 1:
        yield ThisProcess(plugins)
        return
    with contextlib.ExitStack() as stack:
        client, jobs = placement.client, None
        if placement.cluster:
            from fastbms.campaign.clusters.batch_queue import batch_client

            allow_many_sockets()
            client, jobs = batch_client(placement.cluster, stack, say)
        elif placement.scheduler:
            client = _remote_client(placement.scheduler, stack, say)
        elif client is None:
            client = local_client(placement.local_workers(), stack)
        if not placement.is_local:
            say("A worker that has not run this fastbms before compiles its kernels first, for up to a minute.")
        from fastbms.campaign.clusters.dask_pool import DaskPool

        yield stack.enter_context(contextlib.closing(DaskPool(client, plugins, say, jobs)))
