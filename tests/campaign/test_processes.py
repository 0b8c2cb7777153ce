"""Real processes, killed or starved of disk. The final file must equal an undisturbed one, byte for byte."""

import contextlib
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from fastbms.results.journal import trials_kept
from tests.helpers import ROOT, call, wait_until

STUDY = ("--trials", 16_000, "--set", "estimators=[]", "--quiet")
INTERRUPTED = "\nInterrupted. The same command carries on from here.\n"
PRESS_ONCE = """
import contextlib, os, signal, sys
if "--multiprocessing-fork" in sys.orig_argv:
    with contextlib.suppress(FileExistsError), open(__file__ + ".pressed", "x"):
        os.killpg(0, signal.SIGINT)
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    path = tmp_path_factory.mktemp("undisturbed") / "x.h5"
    assert call("run", "--out", path, "--workers", 1, *STUDY).returncode == 0
    return path.read_bytes()


@contextlib.contextmanager
def running(moment, out, workers, **options):
    line = [sys.executable, Path(__file__).with_name("held_run.py"), moment, "run", "--out", out, "--workers", workers]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*map(str, (*line, *STUDY))], text=True, start_new_session=True, **pipes, **options) as run:
        try:
            yield run
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(run.pid, signal.SIGKILL)


@contextlib.contextmanager
def held(moment, out, workers):
    with running(moment, out, workers) as process:
        assert process.stdout.readline() == "held\n", process.stderr.read()
        yield process


def workers_of(process):
    """Forked or spawned, they alone of its descendants listen."""
    return [each for each in psutil.Process(process.pid).children(recursive=True) if listening(each)]


def listening(process):
    return {each.laddr.ip for each in process.net_connections() if each.status == psutil.CONN_LISTEN}


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_worker_changes_nothing_and_all_listen_on_loopback(tmp_path, undisturbed):
    out = tmp_path / "x.h5"
    with held("computing", out, 2) as process:
        workers = workers_of(process)
        assert [listening(each) for each in (psutil.Process(process.pid), *workers)] == [{"127.0.0.1"}] * 3
        workers[0].kill()
        process.stdin.close()
        assert process.wait(200) == 0
    assert out.read_bytes() == undisturbed


def test_a_run_killed_at_several_moments(tmp_path, undisturbed):
    out, kept = tmp_path / "x.h5", 0
    for moment, workers, send, how in [
        ("begun", 1, os.kill, signal.SIGKILL),
        ("computing", 2, os.kill, signal.SIGKILL),
        ("computing", 2, os.killpg, signal.SIGINT),
        ("computing", 2, os.killpg, signal.SIGHUP),
        ("computing", 1, os.kill, signal.SIGTERM),
        ("writing", 1, os.kill, signal.SIGKILL),
    ]:
        with held(moment, out, workers) as process:
            orphans = workers_of(process)
            send(process.pid, how)
            assert process.wait(200) == (-how if how == signal.SIGKILL else 130)
            wait_until(lambda orphans=orphans: all(map(has_ended, orphans)))
            assert how == signal.SIGKILL or process.stderr.read() == INTERRUPTED
        before, kept = kept, trials_kept(out)
        assert (kept > before, out.exists()) == (moment != "begun", False)
    assert kept == 16_000
    assert call("run", "--out", out, *STUDY).returncode == 0
    assert out.read_bytes() == undisturbed
    assert list(tmp_path.iterdir()) == [out]


def test_ctrl_c_while_spawned_workers_start(tmp_path):
    (spawning := tmp_path / ("t" * 80)).mkdir()  # too long a name for a fork server
    (tmp_path / "sitecustomize.py").write_text(PRESS_ONCE)
    environment = os.environ | {"TMPDIR": str(spawning), "PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    with running("computing", tmp_path / "x.h5", 2, env=environment) as process:
        assert (process.wait(200), process.stderr.read()) == (130, INTERRUPTED)


def test_a_sweep_keeps_within_few_open_files(tmp_path):
    small = ("--trials", 1, "--set", "steps=1", "--set", "estimators=[]", "--set", "reference.mean=5", "--quiet")
    outcome = call(
        *("sweep", "--out", tmp_path, "--workers", 2, "--set", f"sweep.seed={list(range(60))}", *small),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100)),
    )
    assert (outcome.returncode, len(list(tmp_path.iterdir()))) == (0, 60), outcome.stderr


def assert_stops_cleanly(outcome, out):
    assert (outcome.returncode, out.exists()) == (1, False), outcome.stderr
    assert "finished trials are kept" in outcome.stderr
    assert "Traceback" not in outcome.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="mounts a tmpfs")
def test_a_full_disk(tmp_path, undisturbed):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1500k", "tmpfs", tmp_path], capture_output=True).returncode:
        pytest.skip("cannot mount a small file system here")
    out = tmp_path / "x.h5"
    try:
        for grown, all_computed in (("4m", False), ("20m", True)):  # full while computing, then while writing the file
            assert_stops_cleanly(call("run", "--out", out, "--workers", 1, *STUDY), out)
            assert (trials_kept(out) == 16_000) == all_computed
            subprocess.run(["mount", "-o", f"remount,size={grown}", tmp_path], check=True)
        assert call("run", "--out", out, *STUDY).returncode == 0
        assert out.read_bytes() == undisturbed
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_file_size_limit(tmp_path, undisturbed):
    out = tmp_path / "x.h5"
    limited = call(
        "run",
        "--out",
        out,
        "--workers",
        2,
        *STUDY,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000,) * 2),
    )
    assert_stops_cleanly(limited, out)
    assert call("run", "--out", out, "--workers", 1, *STUDY).returncode == 0
    assert out.read_bytes() == undisturbed
