"""A Dask cluster on this machine's cores."""

import contextlib
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

from fastbms.campaign.clusters import interrupts
from fastbms.campaign.clusters.open_files import allow_many_files
from fastbms.errors import InputError, RunError

_FILES_PER_WORKER = 12  # pipes and sockets in this process
_LONGEST_SOCKET_FOLDER = 70  # bytes; the fork server's socket lies in TMPDIR, and its path is limited to 107
_LOCAL_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.memory.monitor-interval": "2s",
}


def default_workers() -> int:
    """One for each core, unless they would take more than two thirds of the files that may be open."""
    try:
        from dask.system import CPU_COUNT  # respects affinity and container limits
    except ValueError as error:
        raise InputError(f"Dask cannot read its configuration: {' '.join(str(error).split())}") from None
    return max(min(CPU_COUNT, 2 * allow_many_files() // (3 * _FILES_PER_WORKER)), 1)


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


def _start_method() -> str:
    """Where it can, one process loads the libraries while the scheduler starts, and every worker is forked from it."""
    if sys.platform == "win32":
        return "spawn"
    from multiprocessing import forkserver, resource_tracker

    with interrupts.hidden_from_children():  # on its own, since starting it lets Ctrl-C through again
        resource_tracker.ensure_running()
    if sys.platform != "linux" or len(os.fsencode(tempfile.gettempdir())) > _LONGEST_SOCKET_FOLDER:
        return "spawn"
    forkserver.set_forkserver_preload(["distributed", "fastbms.engine.trials", "fastbms.results.journal"])
    with interrupts.hidden_from_children():
        forkserver.ensure_running()
    return "forkserver"


def _connections() -> dict[str, Any]:
    """Where Dask's configuration requires encryption, TLS with a key made for the run, or else with its own."""
    from distributed import Security

    security = Security()
    if not security.require_encryption:
        return {"protocol": "tcp://"}
    try:
        security = Security.temporary()
    except ImportError:
        if not all(security.get_tls_config_for_role(role)["cert"] for role in ("scheduler", "worker", "client")):
            raise InputError(
                "Dask's configuration sets require-encryption, but not the certificates. "
                "Run `pip install cryptography`, so that fastbms can make its own, or pass --workers 1"
            ) from None
    return {"protocol": "tls://", "security": security}


def _start(workers: int, stack: contextlib.ExitStack) -> Any:
    method = {"distributed.worker.multiprocessing-method": _start_method()}

    import dask.config
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(_LOCAL_CONFIG | method))
    scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="fastbms-", ignore_cleanup_errors=True))
    with interrupts.deferred(), interrupts.hidden_from_children():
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
            **_connections(),
        )
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        cluster.scale(workers)
        cluster.sync(lambda: cluster)
    return client


def local_client(workers: int, stack: contextlib.ExitStack) -> Any:
    """One thread per worker, on loopback only: an open scheduler runs anybody's code."""
    from fastbms.compiled.cache import cache_folder

    if workers * _FILES_PER_WORKER > (limit := allow_many_files()):
        raise InputError(f"{workers} workers need more than {limit} open files; raise `ulimit -n`, or use fewer")
    stack.enter_context(_main_script_hidden())
    environment = dict(os.environ)
    stack.callback(os.environ.update, environment)  # Dask sets its workers' thread limits in this process
    stack.callback(os.environ.clear)
    os.environ["NUMBA_CACHE_DIR"] = str(cache_folder().parent)
    try:
        return _start(workers, stack)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, ImportError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        raise RunError(
            f"cannot start local workers: {reason}. Check Dask's configuration, or pass --workers 1"
        ) from None
