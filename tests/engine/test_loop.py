import numpy as np
import pytest

from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import whole_trials
from fastbms.noise import STEP_STREAM, Noise
from fastbms.records import Batch, merge
from fastbms.results.summary import summarise
from tests import naive
from tests.helpers import pack_of, run, scenario

EVERYTHING = {
    "estimators": ["ukf", "mhe", "bayes"],
    "steps": 8,
    "arms": {name: {"controller": name} for name in ("linear", "dual", "nonlinear", "belief")}
    | {"cut": {"controller": "dual", "feedback": "ukf", "covariance_constraint": True}},
}


@pytest.mark.parametrize(("warm_up", "span"), [(0, 1024), (6, 4)])
def test_metrics_and_totals_follow_from_the_traces(monkeypatch, warm_up, span):
    monkeypatch.setattr("fastbms.records._LONGEST_SPAN", span)
    result = run("uneven", trials=7, estimators=["ukf"], warm_up_steps=warm_up)
    pack, reference = pack_of(result.scenario), result.scenario.reference[:20]
    soc, current, mean, variance = (
        result.trace("dual", name) for name in ("soc", "current", "ukf/mean", "ukf/variance")
    )
    aimed, stored = soc + pack.cells.gain * current, soc @ pack.cells.energy
    expected = {
        "cost": [
            [naive.stage(pack, *step) for step in zip(*trial, reference, strict=True)]
            for trial in zip(soc, current, strict=True)
        ],
        "tracking_cost": 1.7 * (stored - reference) ** 2,
        "ukf_error": np.linalg.norm(mean - soc, axis=2),
        "ukf_coverage": (np.abs(mean - soc) <= 2 * np.sqrt(variance)).mean(axis=2),
        "feedback_error": np.linalg.norm(result.trace("dual", "ekf/mean") - soc, axis=2),
        "covariance_trace": result.trace("dual", "ekf/variance").sum(axis=2),
        "overshoot": ((aimed < 0) | (aimed > 1)).mean(axis=2),
    }
    for name, per_step in expected.items():
        scored = np.array(per_step)[:, warm_up:].mean(axis=1)
        np.testing.assert_allclose(result.values("dual", name), scored, rtol=1e-12, err_msg=name)
    errors = (mean - soc)[:, warm_up:]
    np.testing.assert_allclose(result.values("dual", "ukf_rmse"), np.sqrt(np.mean(errors**2, axis=(1, 2))))
    np.testing.assert_allclose(result.values("dual", "ukf_max_error"), np.abs(errors).max(axis=(1, 2)))
    np.testing.assert_array_equal(result.values("dual", "feedback_rmse"), result.values("dual", "ekf_rmse"))
    moved = np.abs(aimed - soc)[:, warm_up:]
    np.testing.assert_allclose(result.values("dual", "cycles"), moved.sum(axis=1).mean(axis=1) / 2)
    over_time = np.sqrt([np.mean((mean - soc) ** 2, axis=(0, 2)), variance.mean(axis=(0, 2))])
    np.testing.assert_allclose(result.error_over_time("dual", "ukf"), over_time, atol=1e-7)
    np.testing.assert_allclose(result.band("dual"), (stored.mean(axis=0), stored.std(axis=0, ddof=1)), atol=1e-7)
    first_group = soc[:, warm_up:, :2]
    np.testing.assert_allclose(result.occupancy("dual")[0], np.histogram(first_group, 50, (0, 1))[0] / first_group.size)
    assert (mean[:, 0] == pack.initial_soc).all()


def test_the_peak_reduction_follows_from_the_currents():
    lossless = ("current_bias_spread_a", "resistance_ohm", "rc_resistance_ohm", "hysteresis_v")
    result = run(
        "lfp-site", {f"cells.0.{key}": 0 for key in lossless} | {"cells.0.efficiency": 0.9}, trials=4, steps=96
    )
    load, current = result.scenario.load_kw, result.trace("dual", "current")
    power = np.where(current > 0, current, 0.9 * current).sum(axis=2) * 26.9 / 280
    np.testing.assert_allclose(
        result.values("dual", "peak_reduction_kw"), load.max() - (load + power).max(axis=1), atol=1e-9
    )
    np.testing.assert_allclose(result.band("dual", "power")[0], power.mean(axis=0), atol=1e-6)


def test_arms_and_points_share_their_noise():
    def sensor_noise(result, arm):
        soc = np.moveaxis(result.trace(arm, "soc")[:, 1:], 2, 0)
        return result.trace(arm, "voltage")[:, :-1] - np.moveaxis(naive.ocv(pack_of(result.scenario), soc), 0, 2)

    one, other = run(trials=3), run("paper", {"reference.mean": 3}, trials=3)
    np.testing.assert_allclose(sensor_noise(one, "linear"), sensor_noise(other, "dual"), atol=1e-9)
    assert sensor_noise(one, "linear").std() == pytest.approx(0.02**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("uneven", EVERYTHING),
        ("uneven", EVERYTHING | {"initial.correlation": 0.4, "steps": 3}),
        ("paper", {"solver": "proxqp", "steps": 15}),
        ("paper", {"cells.*.count": 10, "reference.mean": 16, "steps": 8, "estimators": []}),
        ("lfp-site", {"steps": 30}),
        ("home-battery", {"steps": 300, "cells.0.count": 9, "cells.0.series": 2, "reference.kind": "peak-shaving"}),
    ],
)
def test_a_trial_is_the_same_to_the_bit_in_any_batch(name, overrides):
    study = scenario(name, overrides)
    for arm in study.settings.arms:
        prepared = PreparedArm(study, arm)
        whole = whole_trials(prepared, 0, 37)
        last, first, middle = (Batch(*span, whole_trials(prepared, *span)) for span in [(18, 37), (0, 1), (1, 18)])
        parts = merge([first, middle, last]).arrays
        assert whole.keys() == parts.keys()
        for path in whole:
            np.testing.assert_array_equal(whole[path], parts[path], err_msg=path)


@pytest.mark.parametrize(("solver", "span"), [("auto", 1024), ("proxqp", 1024), ("auto", 2)])
def test_a_failed_trial_is_flagged_and_touches_no_other(monkeypatch, solver, span):
    monkeypatch.setattr("fastbms.records._LONGEST_SPAN", span)
    study = EVERYTHING | {"trials": 10, "solver": solver, "steps": 5}
    clean, draw = run("uneven", study), Noise.normals

    def poisoned(self, stream, step):
        normals, step = draw(self, stream, step), step if stream == STEP_STREAM else None
        normals[1, 0, 4:5] = np.inf if step == 1 else normals[1, 0, 4:5]
        normals[0, 1, 4:5] = np.nan if step == 2 else normals[0, 1, 4:5]
        return normals

    monkeypatch.setattr(Noise, "normals", poisoned)
    result = run("uneven", study)
    for arm, summary in summarise(result)["arms"].items():
        others = np.delete(clean.values(arm, "cost"), 4)
        assert np.flatnonzero(result.failed(arm)).tolist() == [4]
        np.testing.assert_array_equal(np.delete(result.values(arm, "cost"), 4), others)
        assert (summary["failed_trials"], summary["metrics"]["cost"]["mean"]) == (1, pytest.approx(others.mean()))
        stored = np.delete(clean.trace(arm, "soc"), 4, axis=0) @ pack_of(clean.scenario).cells.energy
        np.testing.assert_allclose(result.band(arm)[0], stored.mean(axis=0), atol=1e-7)  # also before it failed


def test_an_estimator_that_ignores_correlation_says_so():
    notes = summarise(run("paper", {"initial.correlation": 0.5}, trials=2, steps=2))["notes"]
    assert notes == ["mhe treats cells as independent: it ignores initial.correlation"]
