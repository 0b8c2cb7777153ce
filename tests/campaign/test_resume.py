import itertools
import json
import os
import platform
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import fastbms
from fastbms.campaign.clusters import pools
from fastbms.campaign.output import Output
from fastbms.results import processors
from fastbms.results.journal import journal_path, trials_kept
from fastbms.results.writer import TRIALS_PER_WRITE
from tests.helpers import ROOT, scenario

SMALL = ("--workers", 1, "--set", "steps=4", "--set", "estimators=[]")


@pytest.fixture
def computed(monkeypatch):
    """The trials of `dual` computed so far. Setting `stop_after` interrupts a run after that many tasks."""

    class Log(list):
        stop_after = None

    log, compute = Log(), pools.compute

    def logged(prepared, start, stop, *reporting):
        if log.stop_after is not None:
            log.stop_after = log.stop_after - 1 if log.stop_after else None
            if log.stop_after is None:
                raise KeyboardInterrupt
        log.extend(range(start, stop) if prepared.name == "dual" else ())
        compute(prepared, start, stop, *reporting)

    monkeypatch.setattr(pools, "compute", logged)
    return log


def test_raising_trials_computes_only_the_new_ones(cli, computed, tmp_path):
    for trials in (5, 33, 9000, 70_000):
        cli("run", "--out", "x.h5", "--trials", trials, *SMALL)
    assert computed == list(range(70_000))
    cli("run", "--out", "whole.h5", "--trials", 70_000, *SMALL)
    assert Path("x.h5").read_bytes() == Path("whole.h5").read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["whole.h5", "x.h5"]


def test_a_finished_file_is_left_alone(cli):
    cli("run", "--out", "x.h5", "--trials", 9, *SMALL)
    before = Path("x.h5").stat()
    for more in (("--trials", 9), ("--trials", 4), ("--trials", 9, "--overwrite")):
        assert "left alone" in cli("run", "--out", "x.h5", *more, *SMALL).output
    assert (Path("x.h5").stat().st_ino, Path("x.h5").stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_progress_cut_at_any_byte_resumes_to_the_same_file(cli, computed):
    arguments = ("run", "--out", "x.h5", "--trials", 60_000, *SMALL)
    computed.stop_after = 3
    cli(*arguments, code=130)
    progress, kept = journal_path(Path("x.h5")).read_bytes(), trials_kept(Path("x.h5"))
    assert f"unfinished, with {kept:,} trials" in cli("summary", "x.h5", code=1).output
    assert json.loads(cli("summary", "*.h5", "--json", code=1).stdout)["runs"][0]["status"] == "unfinished"
    assert "seed is 0 there and 1 here" in cli(*arguments, "--seed", 1, code=2).output
    assert "already holds" in cli(*arguments, "--trials", 5, code=2).output
    cli(*arguments)
    assert computed == list(range(60_000))
    whole = Path("x.h5").read_bytes()
    for damaged in (
        b"",
        progress[:7],
        progress[:300],
        progress[:-1],
        progress[:-9] + b"wrong!!!!",
        progress + bytes(100),
    ):
        Path("x.h5").unlink()
        journal_path(Path("x.h5")).write_bytes(damaged)
        cli(*arguments)
        assert Path("x.h5").read_bytes() == whole
    journal_path(Path("x.h5")).write_bytes(progress)  # as a kill just after the rename leaves it
    cli(*arguments)
    assert not journal_path(Path("x.h5")).exists()


def test_another_scenario_or_file_is_never_overwritten_unasked(cli, computed):
    Path("cell.csv").write_text("SOC,OCV\n0,3\n0.5,3.4\n1,4\n")
    arguments = ("--trials", 3, "--set", "cells.0.ocv=cell.csv", *SMALL)
    cli("run", "--out", "x.h5", *arguments)
    before = Path("x.h5").read_bytes()
    assert (
        "cost.current is 0.1 there and 0.2 here"
        in cli("run", "--out", "x.h5", *arguments, "--set", "cost.current=0.2", code=2).output
    )
    Path("cell.csv").write_text("SOC,OCV\n0,3\n0.5,3.5\n1,4\n")
    assert "OCV data differs" in cli("run", "--out", "x.h5", *arguments, code=2).output
    assert "--overwrite" in cli("run", "--out", "cell.csv", *arguments, code=2).output
    computed.stop_after = 0
    cli("run", "--out", "x.h5", *arguments, "--overwrite", code=130)
    assert Path("x.h5").read_bytes() == before  # kept until its replacement is whole
    cli("run", "--out", "x.h5", *arguments, "--overwrite")
    assert Path("x.h5").read_bytes() != before


def test_a_run_that_never_got_a_trial_does_not_block_another(cli):
    assert "cannot connect" in cli("run", "--out", "x.h5", "--scheduler", "nonsense", code=2).output
    cli("run", "--out", "x.h5", "--trials", 2, *SMALL)
    assert fastbms.load_result("x.h5").trials == 2


def test_a_second_writer_or_an_unwritable_output_fails_before_computing(cli, computed):
    first = Output(Path("x.h5"), scenario(), {}, False)
    first.claim()
    assert "another run is writing" in cli("run", "--out", "x.h5", "--overwrite", code=2).output
    first.release()
    Path("file").touch()
    unwritable = "a|b/x.h5" if sys.platform == "win32" else "/proc/x.h5"
    for out, message in [("file/x.h5", "cannot write"), (unwritable, "cannot write"), (".", "folder")]:
        assert message in cli("run", "--out", out, code=2).output
    assert not computed


def test_a_dry_run_lists_the_points_and_writes_nothing(cli, tmp_path):
    lines = cli("sweep", "--out", "runs", "--dry-run", "--trials", 400).stdout.splitlines()
    assert [line.split(":")[0] for line in lines[:5]] == [f"reference.mean = {mean}.0" for mean in range(3, 8)]
    assert not list(tmp_path.iterdir())
    cli("run", "--out", "x.h5", "--trials", 400, "--workers", 1)
    assert float(lines[0].split(" MB")[0].split()[-1]) == pytest.approx(Path("x.h5").stat().st_size / 1e6, rel=0.15)


def test_a_dry_run_counts_every_value_that_a_trial_adds(cli):
    trials = TRIALS_PER_WRITE  # whole HDF5 chunks, so the file holds no padding
    run = ("run", "--out", "x.h5", "--trials", trials, "--workers", 1, "--set", "steps=2", "--set", "traces=0")
    expected = float(cli(*run, "--dry-run").stdout.split(" MB")[0].split()[-1])
    cli(*run)
    assert expected == pytest.approx(Path("x.h5").stat().st_size / 1e6, rel=0.05)


def test_sweep_files_have_safe_distinct_names(tmp_path):
    grid = {"sweep": {"arms": [{"../a": {}}, {"..\\a": {}}, {"../A": {}}]}, "trials": 1, "steps": 1}
    results = fastbms.sweep("paper", tmp_path, overrides=grid, progress=False)
    assert [result.arms for result in results] == [["../a"], ["..\\a"], ["../A"]]
    assert len({path.name.lower() for path in tmp_path.glob("*.h5")}) == 3


LONG = ("--trials", 30, "--workers", 1, "--set", "steps=700", "--set", "estimators=[]", "--set", "traces=26")


def test_long_trials_resume_and_extend_to_the_same_file(cli, monkeypatch):
    monkeypatch.setattr("fastbms.records._LONGEST_SPAN", 64)
    cli("run", "--out", "whole.h5", *LONG)
    cli("run", "--out", "x.h5", *LONG, "--trials", 9)
    append, appended = Output.append, itertools.count()

    def interrupted(self, record):
        append(self, record)
        if next(appended) == 16:  # one arm is done, and the other has sent some of its spans
            raise KeyboardInterrupt

    monkeypatch.setattr(Output, "append", interrupted)
    cli("run", "--out", "x.h5", *LONG, code=130)
    assert "resuming; 19 trials are kept" in cli("run", "--out", "x.h5", *LONG).output
    assert Path("x.h5").read_bytes() == Path("whole.h5").read_bytes()


def test_a_result_that_another_program_holds_open_is_not_blamed_on_the_disk(cli, monkeypatch):
    def as_on_windows(self, target):
        raise PermissionError(13, "Access is denied")

    cli("run", "--out", "x.h5", "--trials", 3, *SMALL)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        said = cli("run", "--out", "x.h5", "--trials", 5, *SMALL, code=1).output
    assert "close any program that has the file open" in said
    assert "disk" not in said
    assert "5 trials are kept" in cli("run", "--out", "x.h5", "--trials", 5, *SMALL).output


def test_a_result_names_every_processor_that_worked_on_it(cli, computed, monkeypatch):
    here = processors.this_processor()
    older = here | {"name": "x86_64 nehalem", "fma": False}
    with monkeypatch.context() as patch:
        patch.setattr(processors, "this_processor", lambda: older)  # only the tasks look it up there
        computed.stop_after = 1
        cli("run", "--out", "x.h5", "--trials", 3, *SMALL, code=130)
    for trials in (3, 5):
        cli("run", "--out", "x.h5", "--trials", trials, *SMALL)
        recorded = json.loads(cli("summary", "x.h5", "--json").stdout)["runs"][0]["versions"]["processors"]
        assert recorded in ([here, older], [older, here])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
@pytest.mark.parametrize(("name", "features", "fused"), [("nehalem", "", False), ("haswell", "+avx2,+fma", True)])
def test_a_processor_says_whether_it_fuses(name, features, fused):
    script = "import json, fastbms.results.processors as p; print(json.dumps(p.this_processor()))"
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    found = json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))
    assert (found["name"], found["fma"]) == (f"x86_64 {name}", fused)


def test_edited_kernels_are_not_taken_for_the_old_ones(cli, monkeypatch):
    cli("run", "--out", "x.h5", "--trials", 3, *SMALL)
    monkeypatch.setattr("fastbms.results.writer.kernel_digest", lambda: "edited")
    for trials in (3, 5):
        assert "kernels has changed" in cli("run", "--out", "x.h5", "--trials", trials, *SMALL, code=2).output
    assert "left alone" not in cli("run", "--out", "x.h5", "--trials", 3, *SMALL, "--overwrite").output


def test_the_last_releases_result_stands_with_a_warning_and_gets_no_new_trials(cli):
    shutil.copy(ROOT / "tests/data/format-1.h5", "x.h5")
    before = Path("x.h5").read_bytes()
    assert "computed by fastbms 0.1.0" in cli("run", "x.h5", "--out", "x.h5").output
    assert "0.1.0 there" in cli("run", "x.h5", "--out", "x.h5", "--trials", 9, code=2).output
    assert Path("x.h5").read_bytes() == before
    cli("run", "x.h5", "--out", "x.h5", "--overwrite")
    assert "feedback_rmse" in fastbms.load_result("x.h5").metrics("linear")


@pytest.mark.parametrize("release", [1, 2])
def test_an_earlier_releases_progress_is_left_untouched(cli, release):
    kept = ROOT / f"tests/data/progress-{release}.h5.partial"
    shutil.copy(kept, "x.h5.partial")
    said = cli("run", "--trials", 4, "--set", "traces=0", "--out", "x.h5", code=2).output
    assert {1: "fastbms 0.1.0, which alone can finish it", 2: "fastbms is 0.2.0 there"}[release] in said
    assert f"fastbms 0.{release}.0" in cli("summary", "x.h5", code=1).output
    assert Path("x.h5.partial").read_bytes() == kept.read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot sync a folder")
def test_the_folder_is_synced_between_the_rename_and_the_loss_of_the_progress(cli, monkeypatch):
    seen, fsync = [], os.fsync

    def watched(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            seen.append((Path("x.h5").exists(), Path("x.h5.partial").exists()))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    cli("run", "--out", "x.h5", "--trials", 2, *SMALL)
    assert seen == [(True, True)]


def test_a_large_file_is_written_by_another_process_with_the_same_bytes_and_errors(cli, monkeypatch):
    cli("run", "--out", "here.h5", "--trials", 9, *SMALL)
    monkeypatch.setattr("fastbms.campaign.output._LARGE_BYTES", 0)
    for trials in (4, 9):
        cli("run", "--out", "x.h5", "--trials", trials, *SMALL)
    assert Path("x.h5").read_bytes() == Path("here.h5").read_bytes()
    monkeypatch.setattr("fastbms.results.journal.Journal._write", lambda self, data: self._file.write(data[:-1]))
    assert "progress file was changed" in cli("run", "--out", "y.h5", "--trials", 2, *SMALL, code=1).output
