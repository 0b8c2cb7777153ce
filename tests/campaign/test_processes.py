"""Real processes, killed or starved of disk. The final file must equal an undisturbed one, byte for byte."""

import contextlib
import os
import resource
import signal
import subprocess
import time

import psutil
import pytest

from fastbms.results.journal import journal_path, trials_kept
from tests.helpers import call, start, wait_until

STUDY = ("--trials", 16_000, "--set", "estimators=[]", "--quiet")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    path = tmp_path_factory.mktemp("undisturbed") / "x.h5"
    assert call("run", "--out", path, "--workers", 1, *STUDY).returncode == 0
    return path.read_bytes()


@contextlib.contextmanager
def running(out, workers):
    with start("run", "--out", out, "--workers", workers, *STUDY) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def workers_of(process):
    """They are forked from a child of the run."""
    return [worker for child in psutil.Process(process.pid).children() for worker in child.children()]


def test_a_killed_worker_changes_nothing_and_all_listen_on_loopback(tmp_path, undisturbed):
    out = tmp_path / "x.h5"
    with running(out, 2) as process:
        wait_until(lambda: trials_kept(out) > 200, process)
        workers = workers_of(process)
        sockets = [each for owner in [psutil.Process(process.pid), *workers] for each in owner.net_connections()]
        workers[0].kill()
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        assert process.wait(200) == 0
    assert out.read_bytes() == undisturbed


def test_a_run_killed_at_several_moments(tmp_path, undisturbed):
    out, kept = tmp_path / "x.h5", 0
    moments = [
        (1, signal.SIGKILL, journal_path(out).exists),
        (2, signal.SIGKILL, lambda: trials_kept(out) > 500),
        (2, signal.SIGINT, lambda: trials_kept(out) > kept + 500),
        (1, signal.SIGTERM, lambda: trials_kept(out) > kept),
        (1, signal.SIGKILL, lambda: trials_kept(out) == 16_000 or out.exists()),  # while the file is being written
    ]
    for workers, how, moment in moments:
        with running(out, workers) as process:
            wait_until(moment, process)
            seen, orphans = trials_kept(out), workers_of(process)
            (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)
            assert process.wait(60) == (-how if how == signal.SIGKILL else 130)
            wait_until(
                lambda orphans=orphans: not any(each.is_running() and each.status() != "zombie" for each in orphans),
                seconds=30,
            )
            assert how == signal.SIGKILL or "Traceback" not in process.stderr.read()
        kept = trials_kept(out)
        assert all(path.read_bytes() == undisturbed for path in tmp_path.glob("*.h5"))
        assert kept >= seen or out.exists()
    assert call("run", "--out", out, *STUDY).returncode == 0
    assert out.read_bytes() == undisturbed
    assert list(tmp_path.iterdir()) == [out]


def assert_stops_cleanly(outcome, out):
    assert (outcome.returncode, out.exists()) == (1, False), outcome.stderr
    assert "finished trials are kept" in outcome.stderr
    assert "Traceback" not in outcome.stderr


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
        time.sleep(0.1)
        subprocess.run(["umount", tmp_path], check=True)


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
