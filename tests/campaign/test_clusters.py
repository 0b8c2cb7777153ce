import asyncio
import contextlib
import itertools
import os
import socket
import ssl
import subprocess
import sys

import dask.config
import pytest
from distributed import Client, LocalCluster, Security, Status
from distributed.queues import QueueExtension
from tornado.iostream import SSLIOStream, StreamClosedError

import fastbms
from fastbms.campaign.clusters import dask_pool, local, placement, roster
from fastbms.campaign.clusters.tls_errors import isolate_tls_errors
from fastbms.campaign.clusters.worker import run_task
from fastbms.records import BATCH_BYTES
from tests.helpers import ROOT, call, command, scenario, wait_until

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@contextlib.contextmanager
def worker(address, folder, prelude=""):
    script = f"{prelude}\nfrom distributed.cli.dask_worker import main; main()"
    options = [
        "--host",
        "127.0.0.1",
        "--nthreads",
        "1",
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    with subprocess.Popen(
        [sys.executable, "-c", script, address, *options], cwd=folder, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield
        finally:
            process.kill()


@contextlib.contextmanager
def threaded(workers=1, threads=2):
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=threads, processes=False, protocol="tcp://", **LOOPBACK
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_users_threaded_client_with_bounded_tasks(paper_run, tmp_path, monkeypatch):
    in_flight, submit = [], dask_pool.DaskPool.submit
    monkeypatch.setattr(
        dask_pool.DaskPool,
        "submit",
        lambda self, *given: (submit(self, *given), in_flight.append(len(self._submitted))),
    )
    with threaded() as client:
        result = fastbms.run("paper", tmp_path / "x.h5", client=client, progress=False)
        assert client.status == "running"
    assert result.path.read_bytes() == paper_run.path.read_bytes()
    assert max(in_flight) == 4 < len(in_flight)


def test_a_scheduler_is_waited_on_and_its_workers_need_no_files(tmp_path):
    arguments = (ROOT / "examples/tutorial/site.toml", "--trials", 12, "--set", "steps=20")
    subprocess.run(command("run", *arguments, "--out", tmp_path / "here.h5"), check=True, capture_output=True)
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        line = command("run", *arguments, "--out", tmp_path / "there.h5", "--scheduler", cluster.scheduler_address)
        with subprocess.Popen(line, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
            assert any("Waiting for workers" in said for said in process.stderr)
            blind = "import fastbms.tables.text as text; del text.read_bytes"
            with worker(cluster.scheduler_address, tmp_path, blind):
                assert process.wait(200) == 0
    assert (tmp_path / "there.h5").read_bytes() == (tmp_path / "here.h5").read_bytes()


@pytest.mark.parametrize(
    ("prelude", "reason"),
    [
        ("import fastbms.version as v; v.__version__ = '9.9'", "it has fastbms 9.9"),
        ("import sys; sys.modules['fastbms'] = None", "not installed"),
    ],
)
def test_a_worker_with_another_version_is_refused(cli, tmp_path, prelude, reason):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, worker(cluster.scheduler_address, tmp_path, prelude):
        cluster.wait_for_workers(1)
        assert reason in cli("run", "--out", "x.h5", "--scheduler", cluster.scheduler_address, code=2).output


def test_a_task_checks_the_version_too():
    with pytest.raises(fastbms.InputError, match="refused a worker"):
        run_task("0.0.1", b"", "dual", 0, 1, "", 1.0)


def test_a_scheduler_file_is_waited_for(tmp_path):
    line = command("run", "--out", "x.h5", "--trials", 3, "--scheduler", "later.json")
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        assert any("Waiting for the scheduler file" in said for said in process.stderr)
        with threaded() as client:
            client.write_scheduler_file(tmp_path / "draft")
            (tmp_path / "draft").rename(tmp_path / "later.json")
            assert process.wait(200) == 0


def test_a_scheduler_file_that_never_comes_or_is_none(cli, monkeypatch):
    monkeypatch.setattr(placement, "SCHEDULER_FILE_SECONDS", 0.1)
    assert "no scheduler wrote that file" in cli("run", "--out", "x.h5", "--scheduler", "a/s.json", code=2).output
    assert "not a Dask scheduler file" in cli("run", "--out", "x.h5", "--scheduler", __file__, code=2).output


def test_slow_transfers_of_long_trials_give_the_same_file_and_leave_nothing_behind(tmp_path, monkeypatch):
    study, put, sizes = scenario(trials=40, steps=1500, estimators=[]), QueueExtension.put, []

    async def slow(self, name=None, data=None, timeout=None):
        sizes.append(sum(len(frame) for record in data[2] for frame in record.frames) if data else 0)
        await asyncio.sleep(0.3)
        await put(self, name=name, data=data, timeout=timeout)

    monkeypatch.setattr(QueueExtension, "put", slow)
    with threaded() as client:
        result = fastbms.run(study, tmp_path / "x.h5", client=client, progress=False)
        scheduler = client.cluster.scheduler
        wait_until(lambda: not scheduler.tasks and not scheduler.extensions["queues"].queues, seconds=30)
    assert max(sizes) < 1.1 * BATCH_BYTES < sum(sizes)
    assert result.path.read_bytes() == fastbms.run(study, tmp_path / "y.h5", workers=1).path.read_bytes()


def pause(worker):
    worker.memory_manager.memory_pause_fraction = False
    worker.status = Status.paused


def test_paused_workers_stop_the_run_with_the_reason(cli, monkeypatch):
    monkeypatch.setattr(roster, "PAUSE_SECONDS", 0.5)
    with threaded() as client:
        client.run(lambda dask_worker: pause(dask_worker))
        said = cli("run", "--out", "x.h5", "--scheduler", client.scheduler.address, code=1).output
    assert "paused every worker for lack of memory" in said


def test_the_tasks_of_a_paused_worker_go_to_the_others(paper_run, tmp_path, monkeypatch):
    submit, submitted = dask_pool.DaskPool.submit, itertools.count(1)
    with dask.config.set({"distributed.scheduler.work-stealing": False}), threaded(workers=2, threads=1) as client:

        def pausing(self, *given):
            submit(self, *given)
            if next(submitted) == 4:
                first = client.cluster.workers[0]
                wait_until(lambda: first.state.tasks)
                client.run(lambda dask_worker: pause(dask_worker), workers=[first.address])

        monkeypatch.setattr(dask_pool.DaskPool, "submit", pausing)
        result = fastbms.run("paper", tmp_path / "x.h5", client=client, progress=False)
    assert result.path.read_bytes() == paper_run.path.read_bytes()


def test_a_long_temporary_folder(tmp_path):
    (folder := tmp_path / ("t" * 120)).mkdir()
    outcome = call(
        "run", "--out", tmp_path / "x.h5", "--trials", 3, "--workers", 2, env=os.environ | {"TMPDIR": str(folder)}
    )
    assert outcome.returncode == 0, outcome.stderr


ENCRYPTED = {"distributed.comm.require-encryption": True}


def test_local_workers_use_tls_where_dasks_configuration_requires_it(paper_run, monkeypatch):
    addresses, close = [], dask_pool.DaskPool.close
    monkeypatch.setattr(
        dask_pool.DaskPool, "close", lambda self: (addresses.append(self._client.scheduler.address), close(self))
    )
    with dask.config.set(ENCRYPTED):
        result = fastbms.run("paper", workers=2, progress=False)
    assert addresses[0].startswith("tls://127.0.0.1:")
    assert result.path.read_bytes() == paper_run.path.read_bytes()


def test_required_encryption_that_cannot_be_had_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with dask.config.set(ENCRYPTED):
        assert "require-encryption" in cli("run", "--out", "x.h5", "--workers", 2, code=2).output


def test_no_more_workers_start_than_the_open_files_allow(cli, monkeypatch):
    monkeypatch.setattr(local, "allow_many_files", lambda: 256)
    monkeypatch.setattr("dask.system.CPU_COUNT", 64)
    assert local.default_workers() == 14
    assert "raise `ulimit -n`" in cli("run", "--out", "x.h5", "--workers", 64, code=2).output


def test_a_task_that_dask_cancels_is_submitted_again(paper_run, tmp_path, monkeypatch):
    submit, submitted = dask_pool.DaskPool.submit, itertools.count()
    with threaded() as client:

        def cancelling(self, *given):
            first = next(submitted) == 0
            self.work = (lambda *order: None) if first else run_task  # so that it never reports
            submit(self, *given)
            if first:
                (future,) = (each.future for each in self._submitted.values())
                future.cancel()
                self._inbox.put(future)

        monkeypatch.setattr(dask_pool.DaskPool, "submit", cancelling)
        result = fastbms.run("paper", tmp_path / "x.h5", client=client, progress=False)
    assert result.path.read_bytes() == paper_run.path.read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="a socket pair there does not break at once")
def test_a_broken_tls_connection_leaves_the_others_alone():
    security = Security.temporary()
    serving = security.get_listen_args("scheduler")["ssl_context"]
    calling = security.get_connection_args("client")["ssl_context"]

    async def connected():
        one, other = socket.socketpair()
        server = SSLIOStream(serving.wrap_socket(one, server_side=True, do_handshake_on_connect=False))
        client = SSLIOStream(calling.wrap_socket(other, do_handshake_on_connect=False))
        await asyncio.gather(server.write(b"x"), client.read_bytes(1))
        return server, client

    async def break_one():
        (broken, gone), sound = await connected(), await connected()
        gone.close()
        with pytest.raises(StreamClosedError):
            await broken.write(b"x")
        with pytest.raises(ssl.SSLWantReadError):
            sound[0].socket.recv(1)
        for stream in sound:
            stream.close()

    isolate_tls_errors()
    asyncio.run(break_one())
