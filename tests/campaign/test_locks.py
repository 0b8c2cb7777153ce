"""File systems whose `flock` fails, as NFS without its lock daemon and Lustre without `flock` do."""

import errno
import fcntl
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

import fastbms
from fastbms import locks
from fastbms.campaign.output import Output
from tests.helpers import scenario, wait_until

RUN = ("run", "--out", "x.h5", "--trials", 2, "--workers", 1)


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS, 524])
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)


def test_a_run_works_and_still_keeps_a_second_writer_out(cli, no_locks, tmp_path, monkeypatch):
    lease = filelock.SoftFileLease
    never_lapsing = {"lease_duration": 3600.0, "timeout": 0}  # however late its holder is to renew it
    monkeypatch.setattr(filelock, "SoftFileLease", lambda path, **options: lease(path, **options | never_lapsing))
    first = Output(Path("x.h5"), scenario(), {}, False)
    first.claim()
    assert "another run is writing" in cli(*RUN, code=2).output
    first.release()
    cli(*RUN)
    assert [path.name for path in tmp_path.iterdir()] == ["x.h5"]


def test_a_run_killed_on_another_node_does_not_block_the_next(cli, no_locks):
    killed = (
        "import os, pathlib, socket; socket.gethostname = lambda: 'node17'; from fastbms import locks; "
        "locks.LEASE_SECONDS = 1.0; claim = locks.sole_writer(pathlib.Path('x.h5')); claim.__enter__(); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", killed])
    assert b"node17" in Path(".x.h5.lease").read_bytes()
    Path(".x.h5.lock").write_text("4242\nnode17\n")  # the soft lock of fastbms 0.1.0
    cli(*RUN)


def test_a_run_whose_claim_was_taken_stops_writing(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    output = Output(tmp_path / "x.h5", scenario(), {}, False)
    output.claim()
    (tmp_path / ".x.h5.lease").unlink()
    with pytest.raises(fastbms.RunError, match="took it over"):
        wait_until(output.begin, seconds=30)
    output.release()
