"""How many workers one sweep can feed. This is a simulation.

The scheduler, the run, its files and the Dask workers are real. The workers do not compute: each waits as long as the
trials took on this machine, and then reports a recorded batch of the right size.
"""

import asyncio
import contextlib
import functools
import logging
import multiprocessing
import os
import pickle
import secrets
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import dask.config
import numpy as np
from distributed import Client, LocalCluster, Worker

from benchmarks.common import computed, say
from fastbms.campaign.clusters.dask_pool import DaskPool
from fastbms.campaign.clusters.open_files import allow_many_files
from fastbms.campaign.clusters.worker import Order, sender
from fastbms.campaign.dry_run import file_bytes
from fastbms.campaign.runner import outputs_for
from fastbms.campaign.scheduling import Dispatcher
from fastbms.campaign.sweep_files import point_paths
from fastbms.campaign.task import Report, warm_up
from fastbms.engine.policy import PreparedArm
from fastbms.protocols import Plugins
from fastbms.records import Batch, is_total
from fastbms.results.journal import decode, encode
from fastbms.scenario.loading import load_sweep

_RECORDED_TRIALS = 2400
_WORKERS_PER_PROCESS = 125
_DISK_SHARE = 0.72  # of the free space, since one point of the five is held twice while its file is written
# Hundreds of workers share this machine, so they do not also watch it.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1h",
}


@functools.cache
def _recording(folder: str) -> dict[str, Any]:
    return pickle.loads((Path(folder) / "recording").read_bytes())


def _replay(folder: str, *fields: object) -> None:
    order, began, attempt = Order._make(fields), time.perf_counter(), secrets.randbits(63)
    (index, seconds_per_trial, batches), trials = _recording(folder)[order.arm], order.stop - order.start
    records = []
    for batch in batches:
        arrays = {path: each if is_total(path) else np.resize(each, trials) for path, each in batch.arrays.items()}
        records.append(encode(Batch(order.start, order.stop, arrays, batch.first_step), index, attempt))
    time.sleep(max(seconds_per_trial * trials - (time.perf_counter() - began), 0))
    sender(order)(Report(attempt, records, 1.0, seconds_per_trial * trials))


def _host(address: str, count: int, folder: str) -> None:
    async def serve() -> None:
        options: Any = {"host": "127.0.0.1", "nthreads": 1, "memory_limit": 0, "local_directory": folder}
        workers = [await Worker(address, dashboard_address="127.0.0.1:0", **options) for _ in range(count)]
        await asyncio.gather(*(worker.finished() for worker in workers))

    logging.disable(logging.CRITICAL)
    os.nice(10)  # it stands for other machines, so it should not take the run's time
    with dask.config.set(_QUIET):
        asyncio.run(serve())


def measure(workers: int, seconds: float = 100, keep: list[str] | None = None) -> dict[str, float]:
    """The paper's sweep, with as many trials as keep the workers busy for `seconds`, if the disk holds them."""
    keys = {"traces": 0, "keep": keep}
    scenario, recording, bytes_per_trial = load_sweep("paper", keys | {"trials": 10**6})[2], {}, 0.0
    for index, arm in enumerate(scenario.settings.arms):
        warm_up(prepared := PreparedArm(scenario, arm), say)
        (report,) = computed(prepared, 0, _RECORDED_TRIALS)
        recording[arm] = index, (report.seconds or 0) / _RECORDED_TRIALS, [decode(each)[0] for each in report.records]
        bytes_per_trial += file_bytes(prepared) / scenario.settings.trials
    per_trial = sum(each[1] for each in recording.values())
    trials, room = workers * seconds / per_trial, _DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free
    if trials * bytes_per_trial > room:
        say(f"{workers} workers would write {trials * bytes_per_trial / 1e9:.0f} GB. The run is cut to fit the disk.")
        trials = room / bytes_per_trial
    points = load_sweep("paper", keys | {"trials": round(trials / 5)})
    work = per_trial * sum(point.settings.trials for point in points)

    allow_many_files()
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fastbms-"))
        (Path(folder) / "recording").write_bytes(pickle.dumps(recording))
        local: Any = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
        local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        client = stack.enter_context(Client(stack.enter_context(LocalCluster(n_workers=0, **local))))
        hosts = stack.enter_context(contextlib.ExitStack())
        for first in range(0, workers, _WORKERS_PER_PROCESS):
            given = (client.scheduler.address, min(_WORKERS_PER_PROCESS, workers - first), folder)
            host = multiprocessing.get_context("spawn").Process(target=_host, args=given, daemon=True)
            host.start()
            hosts.callback(host.kill)
        client.wait_for_workers(workers)
        outputs = outputs_for(list(zip(point_paths(Path(folder), points), points, strict=True)), Plugins(), False)
        for output in outputs:
            output.inspect()
        pool = stack.enter_context(contextlib.closing(DaskPool(client, Plugins(), say)))
        pool.work = functools.partial(_replay, folder)
        began, processor, landed = time.perf_counter(), time.process_time(), list[float]()

        def computed_all() -> None:
            landed.extend([time.perf_counter() - began, time.process_time() - processor])
            hosts.close()

        Dispatcher(outputs, pool, lambda done: None).run(computed_all)
        whole = time.perf_counter() - began
        return {
            "workers": workers,
            "trials_per_arm": points[0].settings.trials * len(points),
            "gigabytes": sum(output.path.stat().st_size for output in outputs) / 1e9,
            "computing_s": landed[0],
            "with_all_files_s": whole,
            "busy_share": work / workers / landed[0],
            "cores_for_scheduling": landed[1] / landed[0],
        }
