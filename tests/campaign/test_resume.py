import json
from pathlib import Path

import pytest

import fastbms
from fastbms.campaign import pools
from fastbms.campaign.output import Output
from fastbms.results.journal import journal_path
from tests.helpers import scenario, trials_kept

SMALL = ("--workers", 1, "--set", "steps=4", "--set", "estimators=[]")


@pytest.fixture
def computed(monkeypatch):
    """The trials computed so far. Setting `stop_after` interrupts a run after that many tasks."""

    class Log(list):
        stop_after = None

    log, compute = Log(), pools.compute

    def logged(setup, start, stop):
        if log.stop_after is not None:
            log.stop_after = log.stop_after - 1 if log.stop_after else None
            if log.stop_after is None:
                raise KeyboardInterrupt
        log.extend(range(start, stop))
        return compute(setup, start, stop)

    monkeypatch.setattr(pools, "compute", logged)
    return log


def test_raising_trials_computes_only_the_new_ones(cli, computed, tmp_path):
    for trials in (5, 33, 9000, 17_000):
        cli("run", "--out", "x.h5", "--trials", trials, *SMALL)
    assert computed == list(range(17_000))
    cli("run", "--out", "whole.h5", "--trials", 17_000, *SMALL)
    assert Path("x.h5").read_bytes() == Path("whole.h5").read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["whole.h5", "x.h5"]


def test_a_finished_file_is_left_alone(cli):
    cli("run", "--out", "x.h5", "--trials", 9, *SMALL)
    before = Path("x.h5").stat()
    for more in (("--trials", 9), ("--trials", 4), ("--trials", 9, "--overwrite")):
        assert "left alone" in cli("run", "--out", "x.h5", *more, *SMALL).output
    assert (Path("x.h5").stat().st_ino, Path("x.h5").stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_progress_cut_at_any_byte_resumes_to_the_same_file(cli, computed):
    arguments = ("run", "--out", "x.h5", "--trials", 12_000, *SMALL)
    computed.stop_after = 3
    cli(*arguments, code=130)
    progress, kept = journal_path(Path("x.h5")).read_bytes(), trials_kept(Path("x.h5"))
    assert f"unfinished, with {kept:,} trials" in cli("summary", "x.h5", code=1).output
    assert json.loads(cli("summary", "*.h5", "--json", code=1).stdout)["runs"][0]["status"] == "unfinished"
    assert "seed is 0 there and 1 here" in cli(*arguments, "--seed", 1, code=2).output
    assert "already holds" in cli(*arguments, "--trials", 5, code=2).output
    cli(*arguments)
    assert computed == list(range(12_000))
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
    for out, message in [("file/x.h5", "cannot write"), ("/proc/x.h5", "cannot write"), (".", "folder")]:
        assert message in cli("run", "--out", out, code=2).output
    assert not computed


def test_a_dry_run_lists_the_points_and_writes_nothing(cli, tmp_path):
    lines = cli("sweep", "--out", "runs", "--dry-run", "--trials", 400).stdout.splitlines()
    assert [line.split(":")[0] for line in lines[:5]] == [f"reference.mean = {mean}.0" for mean in range(3, 8)]
    assert not list(tmp_path.iterdir())
    cli("run", "--out", "x.h5", "--trials", 400, "--workers", 1)
    assert float(lines[0].split(" MB")[0].split()[-1]) == pytest.approx(Path("x.h5").stat().st_size / 1e6, rel=0.15)


def test_sweep_files_have_safe_distinct_names(tmp_path):
    grid = {"sweep": {"arms": [{"../a": {}}, {"..\\a": {}}, {"../A": {}}]}, "trials": 1, "steps": 1}
    results = fastbms.sweep("paper", tmp_path, overrides=grid, progress=False)
    assert [result.arms for result in results] == [["../a"], ["..\\a"], ["../A"]]
    assert len({path.name.lower() for path in tmp_path.glob("*.h5")}) == 3
