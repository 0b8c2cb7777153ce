"""Starts or joins the cluster that a run asks for."""

import contextlib
import json
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastbms.campaign.clusters.local import default_workers, local_client
from fastbms.campaign.clusters.open_files import allow_many_files
from fastbms.campaign.clusters.pools import Pool, ThisProcess
from fastbms.campaign.clusters.tls_errors import isolate_tls_errors
from fastbms.errors import InputError
from fastbms.protocols import Plugins

SCHEDULER_FILE_SECONDS = 60.0  # to wait for one to appear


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
        return self.workers or default_workers()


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

    is_file = os.path.isfile(given) or (not re.search(r"://|:\d+$", given) and re.search(r"[/\\]|\.[a-zA-Z]+$", given))
    address = _address_in(Path(given), say) if is_file else given
    try:
        return stack.enter_context(Client(address, timeout=15, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler {given}: cannot connect to a Dask scheduler there ({error})") from None


@contextlib.contextmanager
def open_pool(placement: Placement, plugins: Plugins, say: Callable[[str], None]) -> Iterator[Pool]:
    """Whatever it starts is stopped again on leaving. A user's own client is left open."""
    if placement.is_local and placement.local_workers() == 1:
        yield ThisProcess(plugins)
        return
    isolate_tls_errors()
    with contextlib.ExitStack() as stack:
        client, jobs = placement.client, None
        if placement.cluster:
            from fastbms.campaign.clusters.batch_queue import batch_client

            allow_many_files()  # a scheduler holds several for each worker
            client, jobs = batch_client(placement.cluster, stack, say)
        elif placement.scheduler:
            client = _remote_client(placement.scheduler, stack, say)
        elif client is None:
            client = local_client(placement.local_workers(), stack)
        if not placement.is_local:
            say("A worker that has not run this fastbms before compiles its kernels first, for up to a minute.")
        from fastbms.campaign.clusters.dask_pool import DaskPool

        yield stack.enter_context(contextlib.closing(DaskPool(client, plugins, say, jobs)))
