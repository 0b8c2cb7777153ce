import csv
import io
import json
import shutil

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

import fastbms
from tests.helpers import ROOT

FORMAT_1 = ROOT / "tests" / "data" / "format-1.h5"


def test_plain_h5py_reads_the_contract(paper_run):
    with h5py.File(paper_run.path) as file:
        assert file.attrs["format_version"] == 3
        assert json.loads(file.attrs["scenario"])["cells"][2]["ocv"] == "li-s"
        assert json.loads(file.attrs["versions"])["fastbms"] == fastbms.__version__
        assert list(file["arms"]) == ["linear", "dual"]
        for metric in ("cost", "tracking_cost", "covariance_trace", "overshoot", "ukf_error", "mhe_coverage"):
            assert (file["arms/dual"][metric].shape, file["arms/dual"][metric].dtype) == ((2000,), np.float64)
        for name in ("soc", "current", "voltage", "ekf/mean", "mhe/variance"):
            assert file["arms/dual/trace"][name].shape == (20, 50, 9)


def test_the_kept_format_2_file_keeps_the_noise_that_it_was_made_with(cli):
    """Never regenerate this file either."""
    path = FORMAT_1.with_name("format-2.h5")
    result = fastbms.load_result(path)
    assert result.scenario.to_dict()["noise"]["voltage_variance"] == 4e-6
    assert "unserved_kwh" in cli("summary", path).output
    cli("plot", path)
    cli("replay", path, "--trial", "worst")
    cli("run", path, "--out", "again.h5")
    again = fastbms.load_result("again.h5")
    for arm in result.arms:
        for metric in result.metrics(arm):
            np.testing.assert_allclose(again.values(arm, metric), result.values(arm, metric), rtol=1e-6, atol=1e-12)


def test_the_kept_format_1_file_opens_whole(cli):
    """Never regenerate this file: it stands for what users have stored."""
    result = fastbms.load_result(FORMAT_1)
    with h5py.File(FORMAT_1) as file:
        for arm, group in zip(result.arms, file["arms"].values(), strict=True):
            for metric in result.metrics(arm):
                np.testing.assert_array_equal(result.values(arm, metric), group[metric])
            np.testing.assert_array_equal(result.trace(arm, "ekf/mean"), group["trace/ekf/mean"])
    assert (result.arms, result.trials, len(result.metrics("dual/2"))) == (["linear", "dual/2"], 6, 10)
    assert "peak_reduction_kw" in cli("summary", FORMAT_1).output
    assert "load.png" in cli("plot", FORMAT_1).output
    cli("run", FORMAT_1, "--out", "again.h5")  # its CSV files are not beside it
    np.testing.assert_allclose(
        fastbms.load_result("again.h5").values("dual/2", "cost"), result.values("dual/2", "cost"), rtol=1e-6
    )


def test_a_newer_damaged_or_foreign_file_gets_a_clear_message(cli, tmp_path):
    shutil.copy(FORMAT_1, "newer.h5")
    with h5py.File("newer.h5", "r+") as file:
        file.attrs["format_version"] = 4
        at = file["arms/linear/cost"].id.get_chunk_info(0).byte_offset
    h5py.File("foreign.h5", "w").close()
    content = FORMAT_1.read_bytes()
    (tmp_path / "cut.h5").write_bytes(content[:9000])
    (tmp_path / "flipped.h5").write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
    (tmp_path / "text.h5").write_text("hello")
    cases = {
        "newer": "upgrade",
        "foreign": "not a fastbms result",
        "cut": "damaged",
        "flipped": "damaged",
        "text": "not an HDF5",
        "none": "no such",
    }
    assert "folder" in cli("summary", ".", code=2).output
    for name, message in cases.items():
        assert message in cli("summary", f"{name}.h5", code=2).output


def test_text_json_and_csv_agree(cli, paper_run):
    row = json.loads(cli("summary", paper_run.path, "--json").stdout)["runs"][0]["arms"]["dual"]["metrics"]["cost"]
    assert row["change"] == pytest.approx(
        (paper_run.values("dual", "cost") - paper_run.values("linear", "cost")).mean()
    )
    table = csv.DictReader(io.StringIO(cli("summary", paper_run.path, "--csv").stdout))
    cells = next(each for each in table if (each["arm"], each["metric"]) == ("dual", "cost"))
    assert {name: float(cells[name]) for name in row} == row
    assert cells["qp_solves"] == "100000"
    assert f"{row['mean']:.3f} [{row['mean_low']:.3f}, {row['mean_high']:.3f}]" in cli("summary", paper_run.path).output


def test_one_trial_still_summarises_and_plots(cli):
    cli("run", "--out", "x.h5", "--trials", 1, "--set", "steps=1", "--set", "traces=0")
    assert (
        json.loads(cli("summary", "x.h5", "--json").stdout)["runs"][0]["arms"]["dual"]["metrics"]["cost"]["mean_low"]
        is None
    )
    assert cli("plot", "x.h5").output.count("Wrote") == 5


def test_users_text_stays_text(cli, tmp_path):
    names = ["=SUM(A1)", "a/b", ".", "_$\\frac{$", "a%2Fb", "Zelle \u00e4"]
    fastbms.run(
        "paper", "x.h5", overrides={"trials": 3, "steps": 3, "arms": {name: {} for name in names}}, progress=False
    )
    with h5py.File("x.h5") as file:
        assert len(file["arms"]) == len(names)
    assert fastbms.load_result("x.h5").arms == names
    assert next(csv.DictReader(io.StringIO(cli("summary", "x.h5", "--csv").stdout)))["arm"] == "'=SUM(A1)"
    cli("plot", "x.h5", "--format", "svg")
    assert "_$\\frac{$" in (tmp_path / "figures" / "histograms.svg").read_text()
    cli("replay", "x.h5", "--trial", 0)
    assert "\n'=SUM(A1),0,0," in (tmp_path / "figures" / "x-trial-0.csv").read_text()


def test_figures_of_many_files(cli, tmp_path):
    cli(
        "sweep",
        "--out",
        "runs",
        "--trials",
        8,
        "--workers",
        1,
        "--set",
        "steps=5",
        "--set",
        'sweep={horizon=[2, 3, 4, 10], "cells.0.ocv"=["nmc", [1, 2]]}',
    )
    assert len(list(tmp_path.glob("runs/*.h5"))) == 8
    cli("plot", "runs/*.h5")
    drawn = sorted(tmp_path.glob("figures/*"))
    assert [path.stem for path in drawn if "-" not in path.stem] == [
        "bands",
        "errors",
        "heatmap",
        "histograms",
        "occupancy",
        "sweep",
        "tradeoff",
    ]
    assert len(drawn) == 12
    assert all(imread(path).std() > 0.03 for path in drawn)
    assert "load profile" in cli("plot", "runs/*.h5", "--kind", "load", code=2).output


def test_replay_recomputes_the_worst_trial(cli, paper_run, tmp_path):
    worst = paper_run.values("dual", "cost").argmax()
    output = cli("replay", paper_run.path, "--trial", "worst", "--arm", "dual", "--out", "worst.pdf").output
    assert f"trial {worst}\n" in output
    assert "Identical" in output
    assert len((tmp_path / "worst.csv").read_text().splitlines()) == 1 + 2 * 50 * 9
    assert "0 to 1999" in cli("replay", paper_run.path, "--trial", 2000, code=2).output
