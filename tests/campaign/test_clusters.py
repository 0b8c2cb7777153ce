import contextlib
import os
import subprocess
import sys

import dask.config
import pytest
from distributed import Client, LocalCluster

import fastbms
from fastbms.campaign import batch_queue, pools, task
from tests.helpers import ROOT, command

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


def test_a_users_threaded_client_with_bounded_tasks(paper_run, tmp_path, monkeypatch):
    flying, submit = [], pools.DaskPool.submit
    monkeypatch.setattr(
        pools.DaskPool, "submit", lambda self, *given: (submit(self, *given), flying.append(len(self._flying)))
    )
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        result = fastbms.run("paper", tmp_path / "x.h5", client=client, progress=False)
        assert client.status == "running"
    assert result.path.read_bytes() == paper_run.path.read_bytes()
    assert max(flying) == 4 < len(flying)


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
        task.run_task("0.0.1", b"", 0, 1)


@pytest.mark.parametrize(
    ("system", "walltime", "seconds"),
    [
        ("slurm", "1-02:00:00", 93_600),
        ("slurm", "2-12", 216_000),
        ("slurm", 30, 1800),
        ("slurm", "05:30", 330),
        ("lsf", "02:30", 9000),
        ("pbs", 600, 600),
    ],
)
def test_walltimes(system, walltime, seconds):
    assert batch_queue.walltime_seconds(system, walltime) == seconds


@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf"])
def test_job_scripts_use_tls_and_retire_early(system, tmp_path):
    settings = {"cores": 4, "memory": "8GB", "walltime": "01:00:00", "queue": "night", "jobs": 3, "use-stdin": True}
    settings["scheduler-options"] = {"host": "127.0.0.1"}
    import dask_jobqueue  # noqa: F401  its defaults must be in place first

    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in settings.items()}):
        kind, jobs, options = batch_queue.cluster_options(system, str(tmp_path))
        with kind(**options) as cluster:
            script = cluster.job_script()
    assert jobs == 3
    for part in ("tls://127.0.0.1", "--lifetime 3240s", "--nthreads 1", "--nworkers 4", "night", "BEGIN CERTIFICATE"):
        assert part in script
    assert str(tmp_path) not in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


def test_a_missing_cluster_setting_says_where_it_goes(cli):
    assert "DASK_JOBQUEUE__PBS__CORES" in cli("sweep", "--out", "runs", "--cluster", "pbs", code=2).output
    assert not [name for name in os.listdir("runs") if name.endswith(".h5")]
