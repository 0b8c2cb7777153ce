"""Job scripts, and a stand-in queue of shell scripts that refuses and kills jobs as real ones do."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

import dask.config
import dask_jobqueue  # noqa: F401  its defaults must be in place first
import pytest
import yaml

import fastbms
from fastbms.campaign.clusters import batch_queue, queue_commands
from fastbms.campaign.clusters.job_scripts import cluster_options
from fastbms.campaign.clusters.queue_answers import JobId, submitted_job
from fastbms.campaign.clusters.walltime import walltime_seconds
from tests.helpers import call

SETTINGS = {"cores": 4, "memory": "8GB", "walltime": "01:00:00", "queue": "night", "jobs": 3, "use-stdin": True}
SETTINGS["scheduler-options"] = {"host": "127.0.0.1"}


def configured(system, **settings):
    return dask.config.set({f"jobqueue.{system}.{key}": value for key, value in (SETTINGS | settings).items()})


def script_of(system, **settings):
    with configured(system, **settings):
        kind, jobs, options = cluster_options(system)
        with kind(**options) as cluster:
            assert jobs == 3
            return cluster.job("a").job_script()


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
    assert walltime_seconds(system, walltime) == seconds


@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf"])
def test_an_unquoted_walltime_means_what_it_says(system, tmp_path, monkeypatch):
    monkeypatch.setattr(dask.config, "paths", [str(tmp_path)])
    (tmp_path / "broken.yaml").write_text("[")
    (tmp_path / "jobqueue.yaml").write_text(text := f"jobqueue:\n  {system}:\n    walltime: 12:00:00\n")
    assert walltime_seconds(system, yaml.safe_load(text)["jobqueue"][system]["walltime"]) == 12 * 3600


def test_a_large_bare_walltime_is_minutes_only_if_written_so(tmp_path, monkeypatch):
    monkeypatch.setattr(dask.config, "paths", [str(tmp_path)])
    with pytest.raises(fastbms.InputError, match="minutes or seconds"):
        walltime_seconds("slurm", 4320)
    (tmp_path / "jobqueue.yaml").write_text("jobqueue: {slurm: {walltime: 4320}}")
    assert walltime_seconds("slurm", 4320) == 3 * 86_400


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH -t 01:00:00"]),
        ("pbs", ["#PBS -l walltime=01:00:00"]),
        ("sge", ["#$ -l h_rt=01:00:00", "#$ -S /bin/bash", "#$ -pe smp 4"]),
        ("lsf", ["#BSUB -W 01:00"]),
    ],
)
def test_job_scripts_use_tls_and_retire_early(system, lines):
    script = script_of(system)
    for part in ("tls://127.0.0.1", "--lifetime 3240s", "--nthreads 1", "--nworkers 4", "night", "BEGIN CERTIFICATE"):
        assert part in script
    assert set(lines) <= set(script.splitlines())
    assert "--tls-key" not in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


def test_sge_keeps_the_users_own_parallel_environment():
    script = script_of("sge", **{"job-extra-directives": ["-pe threads 4"]})
    assert re.findall("-pe .*", script) == ["-pe threads 4"]


@pytest.mark.parametrize(("system", "mark"), [("slurm", "#SBATCH"), ("sge", "#$")])
def test_the_former_names_of_keys_still_count(system, mark):
    former = {"env-extra": ["module load site"], "extra": ["--resources", "tag=1"], "job-extra": "-A ours"}
    script = script_of(system, **former, **{"header-skip": ["night"]})
    assert {"module load site", f"{mark} -A ours"} <= set(script.splitlines())
    assert "--resources tag=1" in script
    assert " night" not in script
    assert "module load site" not in script_of(system, **former, **{"job-script-prologue": ["newer"]})


def test_a_missing_cluster_setting_says_where_it_goes(cli):
    assert "DASK_JOBQUEUE__PBS__CORES" in cli("sweep", "--out", "runs", "--cluster", "pbs", code=2).output
    assert not [name for name in os.listdir("runs") if name.endswith(".h5")]


# Each line of `fates` decides one submission, and the last line all later ones.
SBATCH = """
set -m  # each job is a process group
id=$(( $(cat count 2>/dev/null || echo 0) + 1 )); echo $id > count
case $(sed -n "${id}p;\\$p" fates | head -1) in
  refuse) echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1;;
  die) echo 'python: command not found' > slurm-$id.out;;
  hang) touch slurm-$id.out; sleep 3600 >/dev/null 2>&1 & echo $! > pid-$id;;
  run) cp $1 job-$id.sh; bash job-$id.sh > slurm-$id.out 2>&1 & echo $! > pid-$id;;
esac
echo "Submitted batch job $id"
"""
SQUEUE = "kill -0 $(cat pid-${@: -1}) 2>/dev/null && echo RUNNING; true"
SCANCEL = "for id; do kill -9 -- -$(cat pid-$id); done; true"


@pytest.fixture
def commands(tmp_path, monkeypatch):
    def install(**bodies):
        for name, body in bodies.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{body}")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return install


@pytest.fixture
def queue(cli, commands, monkeypatch):
    commands(sbatch=SBATCH, squeue=SQUEUE, scancel=SCANCEL)
    monkeypatch.setattr(batch_queue, "FIRST_DELAY_SECONDS", 0.01)

    def run(*fates, code, jobs=1):
        Path("fates").write_text("\n".join(fates) + "\n")
        with configured("slurm", cores=1, jobs=jobs, **{"worker-extra-args": ["--host", "127.0.0.1"]}):
            return cli("run", "--out", "x.h5", "--trials", 5, "--cluster", "slurm", code=code).output

    return run


def test_a_refused_first_job_stops_the_run_with_the_queues_reason(queue):
    said = queue("refuse", code=1)
    assert "error: the queue refused a job: sbatch: error: QOSMaxSubmitJobPerUserLimit" in said
    assert "Submitted" not in said


def test_a_dead_job_and_a_refused_replacement_are_both_tried_again(queue):
    said = queue("die", "refuse", "run", code=0)
    assert re.search("Job 1 ended before any worker.*The queue refused a job.*0 failed trials", said, re.DOTALL)


def test_a_run_goes_on_with_the_jobs_that_the_queue_allows(queue):
    assert "Submitted 1 SLURM job" in queue("run", "refuse", jobs=3, code=0)


@pytest.mark.parametrize(("fate", "words"), [("die", "python: command not found"), ("hang", "(nothing)")])
def test_jobs_that_never_connect_stop_the_run_with_their_log(queue, tmp_path, monkeypatch, fate, words):
    monkeypatch.setattr(batch_queue, "_CONNECT_SECONDS", 0)
    assert f"{tmp_path}/slurm-4.out ends: {words}" in queue(fate, code=1).rpartition("error:")[2]


def test_lsf_gives_its_reason_too(cli, commands):
    commands(bsub="grep -q '#BSUB' && echo 'night: No such queue. Job not submitted.' >&2; exit 255")
    with configured("lsf"):
        assert "No such queue" in cli("run", "--out", "x.h5", "--cluster", "lsf", code=1).output


@pytest.mark.parametrize(
    ("system", "name", "body", "state"),
    [
        ("slurm", "squeue", "echo PENDING", "waiting"),
        ("slurm", "squeue", "echo 'Invalid job id specified' >&2; exit 1", "ended"),
        ("slurm", "squeue", "echo 'Socket timed out' >&2; exit 1", "unknown"),
        ("slurm", "squeue", "echo 'Jobs that FAILED are refunded'; echo 'CLUSTER: annex'; echo PENDING", "waiting"),
        ("slurm", "squeue", "echo 'Jobs RUNNING on Monday will be killed'", "ended"),
        ("lsf", "bjobs", "echo 'Maintenance is DONE'; echo PEND", "waiting"),
        ("sge", "qstat", "echo 'Disk usage is high'; echo 'job_number:  7'", "waiting"),
        ("pbs", "qstat", "echo '    job_state = R'", "running"),
        ("sge", "qstat", "echo 'Following jobs do not exist:'; exit 1", "ended"),
        ("lsf", "bjobs", "echo EXIT", "ended"),
    ],
)
def test_a_jobs_state(commands, system, name, body, state):
    commands(**{name: body})
    assert queue_commands.state(system, JobId("7")) == state


@pytest.mark.parametrize(
    ("system", "output", "expected"),
    [
        ("slurm", "Checking login2...OK\nSubmitted batch job 81\n4000 hours are left", JobId("81")),
        ("slurm", "2026\n\x1b[1mSubmitted batch job 81 on cluster annex\x1b[0m\r\n", JobId("81", "annex")),
        ("slurm", "Checking login2...Submitted batch job 81", JobId("81")),
        ("slurm", "Checking login2...OK\n81;annex\nGoodbye", JobId("81", "annex")),
        ("slurm", "2026\n81", None),
        ("slurm", "8\nQueued as 81", None),
        ("slurm", "Look for 'Submitted batch job 123'\nQueued as 81", None),
        ("slurm", "Submitted batch job 80\nSubmitted batch job 81", None),
        ("pbs", "Rocky 9.4 at\n10.0.0.1\n81.pbs-01.site\n", JobId("81.pbs-01.site")),
        ("sge", 'Node 2\nYour job 81 ("dask-worker") has been submitted', JobId("81")),
        ("lsf", "Memory is <4> GB\nJob <81> is submitted to default queue <night>.", JobId("81")),
    ],
)
def test_only_the_queues_own_receipt_gives_a_jobs_id(system, output, expected):
    assert submitted_job(system, output, "", True) == expected


@pytest.fixture
def waiting_jobs(commands, tmp_path, monkeypatch):
    """Starts and closes three jobs that stay pending, and gives the calls to the queue."""
    monkeypatch.chdir(tmp_path)

    def run(receipt):
        noted = 'echo "${0##*/} $*" >> calls'
        count = "echo sbatch >> calls; id=$(( 80 + $(wc -l < calls) )); echo 'Welcome to login2'"
        commands(sbatch=f"{count}; {receipt}", squeue=f"{noted}; echo PENDING", scancel=noted)
        with configured("slurm"), contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            _, jobs = batch_queue.batch_client("slurm", stack, lambda message: None)
            for job in jobs._jobs.values():
                job.asked -= 3600
            jobs.replace_missing(set())
        return Path("calls").read_text().splitlines()

    return run


def test_jobs_on_another_cluster_are_asked_after_and_cancelled_there(waiting_jobs):
    asked = [f"squeue -M annex --noheader --format=%T --jobs {id}" for id in (81, 82, 83)]
    calls = waiting_jobs('echo "Submitted batch job $id on cluster annex"')
    assert calls == ["sbatch"] * 3 + asked + ["scancel -M annex 81 82 83"]


def test_a_job_without_a_clear_id_is_never_cancelled_and_waits_alone(waiting_jobs):
    assert waiting_jobs('echo "Queued as $id"') == ["sbatch"]


def test_an_interrupt_during_a_submission_does_not_lose_that_job(waiting_jobs):
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        assert waiting_jobs('kill -TERM $PPID; echo "Submitted batch job $id"') == ["sbatch", "scancel 81"]
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("name", ["INT", "HUP"])
def test_ctrl_c_or_a_dropped_login_cancels_the_jobs_and_says_so(commands, tmp_path, name):
    commands(sbatch="echo Submitted batch job 81", squeue=f"kill -{name} $PPID; echo PENDING", scancel="echo $* > gone")
    (tmp_path / "dask.yaml").write_text(yaml.dump({"jobqueue": {"slurm": SETTINGS | {"jobs": 1}}}))
    outcome = call(
        *("run", "--out", "x.h5", "--cluster", "slurm"),
        cwd=tmp_path,
        env=os.environ | {"DASK_CONFIG": "dask.yaml"},
        preexec_fn=lambda: signal.signal(getattr(signal, f"SIG{name}"), signal.SIG_DFL),
    )
    assert (outcome.returncode, (tmp_path / "gone").read_text()) == (130, "81\n"), outcome.stderr
