import itertools

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import fastbms
from fastbms.control import trips
from fastbms.control.steering import Steering
from fastbms.control.variance_model import VarianceModel, variance_model
from fastbms.engine.policy import PreparedArm
from fastbms.estimators import ESTIMATORS
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch
from tests.helpers import arrays_of, pack_of, policy_of, run, scenario

ARMS = {name: {"controller": name, "feedback": "augmented"} for name in ("linear", "calibrating", "rota")}
WEEK = {"steps": 672, "trials": 24, "arms": {name: ARMS[name] for name in ("linear", "calibrating")}}
POWER = {"kind": "power", "file": "synthetic-home", "scale": 3.0}


def test_the_tables_match_a_search_over_every_move():
    model = variance_model(pack_of(scenario("lfp-plateau")), 0, ESTIMATORS["augmented"])
    solver = trips.Trips(trips.StringModel(1500.0, model, False, 400.0, 40.0, -0.05, 0.08, 0.0, 1.0), 1000)
    mean = 0.6 + 0.01 * np.arange(9)
    pulls, nodes, levels = solver.pulls(mean, 1)[0], trips._SOC, trips._VARIANCE
    riccati = solve_discrete_are([[1.0]], [[1.0]], [[40.0]], [[400.0]]).item() - 40
    after, value = model.corrected(nodes, levels, 1).clip(levels[0], levels[-1]), np.zeros((nodes.size, levels.size))
    assert solver.stride == 1
    for now, then in list(itertools.pairwise(mean))[::-1]:
        arrival = 1500 * after + np.array(
            [np.interp(each, levels, row) for each, row in zip(after, value, strict=True)]
        )
        chosen = np.zeros_like(value)
        for (node, level), _ in np.ndenumerate(value):
            margin, soc = 2 * np.sqrt(levels[level]) + 0.01, nodes[node]
            reach = max(soc - 0.05, 0), min(soc + 0.08, 1)
            there = np.linspace(*np.clip([min(margin, then), max(1 - margin, then)], *reach), 1301)
            cost = 400 * (there - then - soc + now) ** 2 + (40 + riccati) * (there - then) ** 2
            cost += np.interp(there, nodes, arrival[:, level])
            value[node, level], chosen[node, level] = cost.min() - riccati * (soc - now) ** 2, there[cost.argmin()]
    expected = chosen - mean[1] - solver.kept * (nodes[:, None] - mean[0])
    assert np.abs(expected).max() > 0.03
    assert np.mean(np.abs(pulls - expected) < 2e-4) > 0.998  # all but near ties


def test_the_variance_grows_as_a_simulated_bias_does():
    random, kept = np.random.default_rng(0), np.exp(-1 / 50)
    bias, error = random.normal(size=20_000), np.zeros(20_000)
    for _ in range(200):
        error += 1e-3 * bias + 1e-3 * random.normal(size=error.size)
        bias = kept * bias + np.sqrt(1 - kept**2) * random.normal(size=error.size)
    model = VarianceModel(None, 1e-6, 1e-6, 50, 1, 0, 1, 1, 1)
    assert model.variance_at(np.array(200.0)) == pytest.approx(error.var(), rel=0.04)
    assert model.predicted(model.variance_at(np.array(120.0)), 80) == pytest.approx(error.var(), rel=0.04)


@pytest.mark.parametrize(("horizon", "series"), [(1, 1), (12, 1), (5, 3)])
def test_steering_gets_the_wanted_moves_and_leaves_the_total_alone(horizon, series):
    moves = np.array([[0.02], [-0.01], [0.005], [-0.015]])

    class Fixed(Steering):
        def choose_moves(self, forecast, belief):
            self.wanted[:] = moves

    prepared = PreparedArm(
        scenario(
            "lfp-plateau",
            {"cells.0.count": 4, "cells.0.series": series},
            horizon=horizon,
            reference={"kind": "constant", "value": 60.0 * series},
        ),
        "augmented",
    )
    belief = BatchEstimator(prepared.true_pack, 1)
    belief.mean[:, 0] = np.repeat([0.5, 0.55, 0.6, 0.62], series)
    policy = policy_of(prepared, 1)
    theirs = policy.controller.control(policy.forecast, belief)
    ours = Fixed(prepared.design, 1, None, Stopwatch()).control(policy.forecast, belief)
    np.testing.assert_allclose((ours - theirs.mean()) * 0.25 / 280, moves, atol=1e-10)


def test_rota_fills_each_string_once_a_period_and_keeps_serving():
    quiet = {f"cells.0.{key}": 0 for key in ("capacity_spread", "current_bias_spread_a")} | {
        "noise.process_variance": 0
    }
    study = scenario(
        "lfp-plateau", quiet, steps=768, arms={"a": {"controller": "rota", "feedback": "truth", "period_hours": 96.0}}
    )
    soc = arrays_of(study, "a", 0, 1)["trace/soc"][0]
    for string, levels in enumerate(soc.T):
        full = np.flatnonzero(levels > 0.995)
        assert set(full // 384) == {0, 1}
        assert np.abs(full % 384 - (string + 0.5) * 48).max() <= 2
    assert np.abs(26.9 * soc.sum(axis=1) - study.reference[:768])[20:].max() < 0.5


@pytest.mark.parametrize(
    "site",
    [
        {},
        {"cells.0.count": 4, "reference.mean": 61.332, "reference.amplitude": 5.38},
        {"initial.soc": 0.87, "reference.mean": 187.2},
        {"step_hours": 0.05, "steps": 2400, "reference.period": 480},
    ],
)
def test_calibrating_pays_on_a_plateau(site):
    result = run("lfp-plateau", WEEK | site)
    assert fastbms.compare(result, "calibrating").percent.high < -55
    assert result.values("calibrating", "feedback_rmse").mean() < 0.022
    assert result.values("calibrating", "augmented_coverage").mean() > 0.9


@pytest.mark.parametrize(
    "site",
    [
        {"cells.0.ocv": "nmc"},
        {"reference.amplitude": 75.0},
        {"reference.amplitude": 75.0, "cells.0.voltage_error_v": 0.015},
    ],
)
def test_calibrating_costs_little_where_it_cannot_help(site):
    assert fastbms.compare(run("lfp-plateau", WEEK | site), "calibrating").percent.high < 2


def test_calibrating_delivers_a_command_within_its_limits():
    limits = {"cells.0.soc_max": 0.72, "cells.0.soc_min": 0.3, "cells.0.current_max_a": 30.0}
    result = run("lfp-plateau", WEEK | limits, reference=POWER, trials=120, traces=24)
    assert fastbms.compare(result, "calibrating", metric="feedback_rmse").percent.high < -5
    assert result.values("calibrating", "unserved_kwh").max() < 1e-6
    assert result.trace("calibrating", "current").max() < 30 + 4 * 0.5  # its sensor's bias aside
    assert result.trace("calibrating", "augmented/mean").max() < 0.74


@pytest.mark.parametrize("name", ["lfp-plateau", "lfp-aged"])
@pytest.mark.parametrize("arm", ["calibrating", "rota"])
def test_a_trial_is_the_same_in_any_batch_and_in_a_live_pack(name, arm):
    study = scenario(name, steps=300, traces=20)
    together, alone = arrays_of(study, arm, 0, 11), arrays_of(study, arm, 9, 10)
    np.testing.assert_array_equal(together["trace/current"][9], alone["trace/current"][0])
    pack, currents = fastbms.LivePack(study, arm), alone["trace/current"][0]
    live = [pack.start(), *map(pack.step, alone["trace/voltage"][0, :-1], currents)]
    np.testing.assert_allclose([each.current_a for each in live], currents, atol=1e-9)


def test_a_live_pack_calibrates_about_targets_of_its_own():
    pack, soc, random = fastbms.LivePack("lfp-plateau", "calibrating"), np.full(8, 0.57), np.random.default_rng(0)
    curve, targets = scenario("lfp-plateau").curves[0], np.full(12, 0.6 * 8 * 26.9)
    step = pack.start(targets=targets)
    for _ in range(200):
        soc += step.current_a * 0.25 / 280
        step = pack.step(curve(soc) + 0.002 * random.normal(size=8), step.current_a, targets=targets)
    assert step.soc_std.max() < 0.035
    assert step.soc.mean() == pytest.approx(0.6, abs=0.003)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cells.0.count": 1, "reference.mean": 15.0, "reference.amplitude": 1.0}, "one string"),
        ({"arms.calibrating.feedback": "ekf"}, "knows nothing of the sensor's bias"),
        ({"reference": POWER, "cost.balance": 0}, "no trips"),
    ],
)
def test_an_arm_that_would_make_no_trips_is_warned_of(change, words):
    assert any(words in note for note in scenario("lfp-plateau", change).notes)
    assert not scenario("lfp-plateau").notes


def test_the_figures_show_the_trips_and_join_the_arms_that_differ_in_probing():
    keen = {"keen": ARMS["calibrating"] | {"probing": 5.0}}
    result = run("lfp-plateau", steps=200, trials=4, arms=ARMS | keen)
    socs = fastbms.plot(result, "modules").axes[0]
    np.testing.assert_allclose(socs.lines[7].get_ydata(), 100 * result.trace("calibrating", "soc")[0, :, 7])
    joined = fastbms.plot(result, "probing").axes[0].containers[1].lines[0].get_ydata()
    np.testing.assert_allclose(
        joined.astype(float), [100 * result.values(arm, "feedback_rmse").mean() for arm in ("calibrating", "keen")]
    )


@pytest.mark.parametrize("limits", [{}, {"cells.0.voltage_max_v": 3.55}])
@pytest.mark.parametrize(("believed", "true"), [(0.72, 0.57), (0.45, 0.57)])
def test_rota_ends_a_charge_on_voltage_whatever_the_estimate(believed, true, limits):
    deaf = {"initial.soc": believed, "initial.variance": 1e-12, "noise.process_variance": 0}
    arm = {"controller": "rota", "period_hours": 96.0, "assumes": deaf}
    quiet = {"cells.0.current_bias_spread_a": 0, "initial": {"soc": true, "variance": 0}}
    arrays = arrays_of(scenario("lfp-plateau", quiet | limits, steps=384, arms={"a": arm}), "a", 0, 1)
    soc = arrays["trace/soc"][0]
    assert soc.max(axis=0).min() > 0.99
    assert (soc > 0.99).sum(axis=0).max() <= 4  # it leaves again


def test_no_module_starves_on_the_upper_plateau():
    site = {"cells.0.count": 6, "cells.0.current_bias_spread_a": 0.83, "cells.0.voltage_error_v": 0.0025}
    site |= {"initial.soc": 0.85, "reference.mean": 137.2, "reference.amplitude": 5.6}
    result = run("lfp-plateau", WEEK | site, traces=24)
    assert np.sqrt(result.trace("calibrating", "augmented/variance")[:, 200:].mean(axis=1)).max() < 0.03
    assert fastbms.compare(result, "calibrating").percent.high < -30


def test_on_an_aged_store_only_the_filter_that_learns_the_cell_gains_from_probing():
    study = scenario("lfp-aged", steps=1344, trials=16)
    costs = {arm: arrays_of(study, arm, 0, 16) for arm in ("augmented", "trusting", "calibrating")}
    assert (
        costs["trusting"]["cost"].mean() > costs["augmented"]["cost"].mean() > 5 * costs["calibrating"]["cost"].mean()
    )
    assert costs["calibrating"]["feedback_rmse"].mean() < 0.022
    assert costs["calibrating"]["adaptive_coverage"].mean() > 0.92


@pytest.mark.parametrize("controller", ["calibrating", "rota"])
def test_every_string_reaches_full_where_current_is_cheap(controller):
    """Physical defaults would plan the way back far beyond the current limit."""
    cells = {"count": 4, "ocv": "lfp", "capacity_ah": 100.0, "current_min_a": -50.0, "current_max_a": 50.0}
    arm = {"controller": controller, "feedback": "adaptive"} | ({"period_hours": 48.0} if controller == "rota" else {})
    study = {"defaults": "physical", "step_s": 900, "steps": 1344, "cells": [cells | {"current_bias_spread_a": 0.2}]}
    study |= {"reference": {"mean": 0.7, "amplitude": 0.06, "period": 96}, "arms": {"a": arm}}
    soc = arrays_of(scenario(study), "a", 0, 2)["trace/soc"]
    assert soc[:, :200].max(axis=1).min() > 0.98
    assert np.abs(soc - soc.mean(axis=2, keepdims=True)).mean(axis=1).max() < 0.05
