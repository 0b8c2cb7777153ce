"""Tables and figures, from the command line and from Python."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fastbms
from tests.helpers import ROOT, run

SMALL = {"trials": 30, "steps": 8, "estimators": []}


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    study = SMALL | {"arms": {"only": {}}, "sweep": {"horizon": [2, 3, 10], "cells.*.capacity_ah": [1.0, 4.0]}}
    return fastbms.sweep("paper", tmp_path_factory.mktemp("grid"), overrides=study, workers=1, progress=False)


def test_a_sweep_prints_one_compact_table(cli):
    lines = cli("sweep", "--out", "runs", "--trials", 20, "--workers", 1).stdout.splitlines()
    assert len(lines) == 16 and "fastbms stress" in lines[-1]
    rmse = fastbms.load_result("runs/paper_reference.mean=3.0.h5").values("linear", "feedback_rmse").mean()
    assert float(lines[1].split()[4]) == pytest.approx(100 * rmse, abs=0.1)
    assert "99th percentile needs 368" in cli("summary", "runs/paper_reference.mean=3.0.h5").output


def test_pandas_takes_the_summary(grid):
    frame = pd.DataFrame(fastbms.summary(grid))
    costs = frame[frame.metric == "cost"].pivot(index="horizon", columns="cells.*.capacity_ah", values="mean")
    np.testing.assert_allclose(costs.to_numpy().ravel(), [result.values("only", "cost").mean() for result in grid])


def test_two_files_are_paired_only_if_they_share_their_noise():
    both = run("paper", SMALL, arms={"a": {}, "b": {"assumes": {"horizon": 2}}})
    one, other = run("paper", SMALL, arms={"a": {}}), run("paper", SMALL, arms={"a": {}}, horizon=2, trials=45)
    assert fastbms.compare(other, "a", against=one) == fastbms.compare(both, "b")
    with pytest.raises(fastbms.InputError, match="not pairs"):
        fastbms.compare(run("paper", SMALL, seed=1), "dual", against=one)


def test_names_stay_text_in_every_table_and_figure(cli):
    name = "<b>a|_$\\x{$%&"
    result = run("paper", SMALL, arms={"base": {}, name: {}})
    assert "&lt;b&gt;a|_$\\x{$%&amp;" in result._repr_html_()
    assert r"| \<b\>a\|\_\$\\x{\$%\& |" in cli("summary", result.path, "--markdown").stdout
    latex = cli("summary", result.path, "--latex", "--metric", "cycles").stdout
    assert r"\textless{}b\textgreater{}a\textbar{}\_\$\textbackslash{}x\{\$\%\& & " in latex
    assert "cycles (per cell)" in latex
    for kind in ("histograms", "bands", "errors", "occupancy", "tradeoff", "trial"):
        fastbms.plot(result, kind).savefig(io.BytesIO())  # mathtext would raise


def test_past_three_arms_each_has_its_own_row():
    for count, rows in [(3, 1), (4, 4)]:
        result = run("paper", SMALL, arms={str(number): {} for number in range(count)})
        assert len(fastbms.plot(result, "bands").axes) == rows


def test_only_related_runs_share_bins(grid):
    first, _, second, _ = fastbms.plot(grid[:2]).axes
    assert first.get_xlim() == second.get_xlim()
    first, error, second, _ = fastbms.plot([run("paper", SMALL), run("lfp-site", SMALL)]).axes
    assert first.get_xlim() != second.get_xlim()
    assert "% SOC" in error.get_xlabel()
    assert "norm over cells" in fastbms.plot(ROOT / "tests/data/format-1.h5").axes[1].get_xlabel()


def test_a_sweep_of_one_arm_draws_any_metric(grid):
    means = np.reshape([100 * result.values("only", "ekf_max_error").mean() for result in grid], (3, 2))
    (panel,) = fastbms.plot(grid, "sweep", metrics="ekf_max_error").axes
    np.testing.assert_allclose([bars.lines[0].get_ydata().astype(float) for bars in panel.containers], means.T)
    assert panel.get_xlabel() == "horizon (steps)"
    np.testing.assert_allclose(
        fastbms.plot(grid, "heatmap", metrics="ekf_max_error").axes[0].images[0].get_array(), means
    )
    with pytest.raises(fastbms.InputError, match="no arm has the metric"):
        fastbms.plot(grid, "sweep", metrics="costs")


def test_a_curve_is_a_figure_too():
    figure = fastbms.plot_ocv(ROOT / "examples/tutorial/cell.csv", soc_unit="percent")
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")
