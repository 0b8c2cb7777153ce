"""`make sweep CLUSTER=slurm` on a real, private, one-node SLURM at 127.0.0.1."""

import contextlib
import os
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.helpers import ROOT, call, wait_until

pytestmark = pytest.mark.slurm

CONFIGURATION = """
ClusterName=fastbms
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=test Nodes={host} Default=YES State=UP
"""

JOBQUEUE = """
jobqueue:
  slurm:
    queue: test
    cores: {cores}
    jobs: {jobs}
    memory: 2GB
    walltime: "00:01:00"
    log-directory: {folder}/logs
    scheduler-options: {{host: 127.0.0.1}}
    worker-extra-args: [--host, 127.0.0.1]
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    """Runs a SLURM command against the private cluster."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        folder, host = Path(name), socket.gethostname().split(".")[0]
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(host=host, folder=folder, ports=(free_port(), free_port()))
        )
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        def daemon(*line):
            process = stack.enter_context(subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
            stack.callback(process.terminate)

        def ask(*line):
            return subprocess.run(line, capture_output=True, text=True).stdout.split()

        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
        daemon("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, seconds=20)
        daemon("slurmctld", "-D")
        daemon("slurmd", "-D")
        wait_until(lambda: ask("sinfo", "--noheader", "--format=%T") == ["idle"], seconds=60)
        yield ask
        ask("scancel", "--partition=test")


def sweep_on_slurm(folder, cores, jobs, options, more=""):
    (folder / "jobqueue.yaml").write_text(JOBQUEUE.format(folder=folder, cores=cores, jobs=jobs) + more)
    line = ["make", "sweep", "CLUSTER=slurm", f"OUT={folder}/slurm", f"ARGS={' '.join(options)}"]
    environment = os.environ | {"DASK_CONFIG": str(folder / "jobqueue.yaml"), "MAKEFLAGS": ""}
    return subprocess.Popen(
        line, cwd=ROOT, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


# Each worker reads this as it starts. It holds the last point's tasks until the test opens the gate, so the sweep
# outlasts its first jobs however fast the machine is.
GATE = """
import pathlib, time
from fastbms.campaign.clusters import worker

def held(prepared, *rest, compute=worker.compute):
    while prepared.scenario.settings.reference.mean == 6 and not pathlib.Path({gate!r}).exists():
        time.sleep(0.1)
    compute(prepared, *rest)

worker.compute = held
"""


@pytest.mark.parametrize(("cores", "jobs", "cancel"), [(1, 2, True), (2, 1, False)], ids=["cancelled", "retired"])
def test_a_sweep_outlives_its_jobs(slurm, tmp_path, cores, jobs, cancel):
    options = ["--trials", "3000", "--set", "sweep.reference.mean=[3,4,5,6]"]
    assert call("sweep", "--out", tmp_path / "local", *options).returncode == 0
    (tmp_path / "gate.py").write_text(GATE.format(gate=str(tmp_path / "open")))
    with sweep_on_slurm(
        tmp_path, cores, jobs, options, f"distributed: {{worker: {{preload: [{tmp_path}/gate.py]}}}}"
    ) as process:
        try:
            if cancel:
                wait_until((tmp_path / "slurm" / "paper_reference.mean=4.h5").exists, process)
                wait_until(
                    lambda: sum("Registered to" in log.read_text() for log in tmp_path.glob("logs/*")) == 2, process
                )
                slurm("scancel", slurm("squeue", "--noheader", "--states=running", "--format=%i")[0])
            wait_until(lambda: len(list(tmp_path.glob("logs/*.err"))) > jobs, process)
            (tmp_path / "open").touch()
            said = process.communicate(timeout=300)[1]
        finally:
            process.terminate()
    assert process.returncode == 0, said
    logs = [path.read_text() for path in sorted(tmp_path.glob("logs/*.err"), key=lambda path: path.stat().st_mtime)]
    assert "tls://127.0.0.1" in logs[0]
    assert cancel or any("worker-lifetime-reached" in log for log in logs)
    assert not any("DUE TO TIME LIMIT" in log for log in logs)
    wait_until(lambda: not slurm("squeue", "--noheader"), seconds=60)
    files = sorted(path.name for path in tmp_path.glob("local/*"))
    assert len(files) == 4
    assert all((tmp_path / "slurm" / name).read_bytes() == (tmp_path / "local" / name).read_bytes() for name in files)


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("job-extra-directives: [-p nowhere]", "invalid partition specified: nowhere"),
        ("job-script-prologue: ['echo no such module >&2; exit 1']", ".err ends: no such module"),
    ],
)
def test_jobs_that_cannot_start_end_the_run_with_the_reason(slurm, tmp_path, setting, reason):
    with sweep_on_slurm(tmp_path, 1, 2, [], f"    {setting}") as process:
        try:
            said = process.communicate(timeout=200)[1]
        finally:
            process.terminate()
    assert process.returncode
    assert reason in said
    assert "Traceback" not in said
