import json

import numba
import numpy as np
import pytest
from scipy.optimize import minimize

import fastbms
from fastbms.compiled.vector import greatest, splat
from fastbms.control import belief, variance_tables
from tests import naive
from tests.helpers import pack_of, planned, random_covariance, run, scenario


@pytest.mark.parametrize(("solver", "tolerance"), [("auto", 1e-6), ("proxqp", 1e-6), ("daqp", 1e-6)])
@pytest.mark.parametrize("arm", ["linear", "dual"])
def test_the_reference_first_moves(shared, solver, tolerance, arm):
    for case in json.loads((shared / "steps.json").read_text()):
        moves, _ = planned(scenario(solver=solver), arm, case["k"] - 1, [case["mean"]], [case["variance"]])
        np.testing.assert_allclose(moves[0, 0], case[arm], atol=tolerance)


@pytest.mark.parametrize("name", ["paper", "uneven"])
@pytest.mark.parametrize("kind", ["linear", "diagonal", "full", "constrained"])
def test_whole_plans_match_the_naive_qp(name, kind):
    study = scenario(name, {"arms.dual.covariance_constraint": kind == "constrained"})
    pack, random = pack_of(study), np.random.default_rng(5)
    means, variances = random.uniform(0.02, 0.98, (3, pack.size)), random.uniform(0.01, 0.2, (3, pack.size))
    covariances = [random_covariance(random, pack.size) if kind == "full" else np.diag(row) for row in variances]
    plans, _ = planned(
        study, "linear" if kind == "linear" else "dual", 3, means, covariances if kind == "full" else variances
    )
    targets, changed = study.reference[4 : 4 + study.settings.horizon], False
    for plan, mean, covariance in zip(plans, means, covariances, strict=True):
        expected = naive.best_plan(pack, mean, targets, None if kind == "linear" else covariance, kind == "constrained")
        np.testing.assert_allclose(plan, expected, atol=3e-5)  # the naive gradient is a finite difference
        changed |= np.abs(plan - naive.best_plan(pack, mean, targets, covariance)).max() > 1e-2
    assert changed == (kind in ("linear", "constrained"))


@pytest.mark.parametrize("solver", ["auto", "proxqp"])
def test_cuts_keep_a_full_covariance_positive(solver):
    random, pack = np.random.default_rng(2), pack_of(scenario("uneven"))
    means, covariances = random.uniform(0.25, 0.85, (4, 5)), [random_covariance(random, 5, 0.1) for _ in range(4)]
    least = {}
    for constrained in (False, True):
        study = scenario("uneven", {"arms.dual.covariance_constraint": constrained}, solver=solver)
        cases = zip(means, covariances, planned(study, "dual", 0, means, covariances)[0], strict=True)
        least[constrained] = min(
            np.linalg.eigvalsh(naive.affine_covariances(pack, *case)(plan)).min() for *case, plan in cases
        )
    assert least[False] < -0.01
    assert least[True] > -1e-4


def test_soc_limits_win_over_the_covariance_constraint():
    result = run("paper", {"cells.*.soc_min": 0.6, "arms.dual.covariance_constraint": True}, trials=3, steps=6)
    assert result.counts("dual")["covariance_constraint_unmet"] > 0
    assert not result.failed("dual").any()


@pytest.mark.parametrize("solver", ["auto", "proxqp"])
def test_an_estimate_outside_its_limits_is_steered_back(solver):
    study = scenario(
        "paper", {"cells.*.soc_min": 0.45, "cells.*.soc_max": 0.55, "cells.2.current_max_a": 0.0}, solver=solver
    )
    mean = np.array([[0.0, 1.0, 0.5, 0.4, 0.6, 0.5, 0.1, 0.9, 0.5]])
    (plan,), controller = planned(study, "dual", 0, mean, np.full((1, 9), 0.05))
    np.testing.assert_allclose(plan[0, [0, 1, 6, 7]], [0.5, -0.5, 0, -0.5], atol=1e-7)
    states = np.delete(mean + np.cumsum(plan, axis=0) / 2.2, 6, axis=1)[1:]
    assert np.abs(states - 0.5).max() < 0.05 + 1e-7
    assert not controller.solver.failed.any()


@pytest.mark.parametrize("full", [False, True])
def test_nonlinear_is_stationary_and_as_good_as_scipy(full):
    study, random = scenario("uneven", {"arms.dual.controller": "nonlinear"}, horizon=3), np.random.default_rng(4)
    pack, targets = pack_of(study), study.reference[1:4]
    means, variances = random.uniform(0.25, 0.85, (5, 5)), random.uniform(0.01, 0.1, (5, 5))
    covariances = [random_covariance(random, 5) if full else np.diag(row) for row in variances]
    plans, controller = planned(study, "dual", 0, means, covariances if full else variances)
    assert not controller.events["nonlinear_unconverged"].any()
    gaps = []
    for plan, mean, covariance in zip(plans, means, covariances, strict=True):

        def objective(flat, mean=mean, covariance=covariance):
            moves = flat.reshape(3, 5)
            return naive.plan_cost(pack, mean, moves, targets) + naive.variance_cost(
                pack, naive.exact_covariances(pack, mean, covariance, moves)
            )

        rows, bounds, lowest, highest = naive.limits(pack, mean, 3)
        within = {"type": "ineq", "fun": lambda flat, rows=rows, bounds=bounds: bounds - rows @ flat}
        from_ours, from_start = (
            minimize(
                objective, start.ravel(), method="SLSQP", bounds=np.c_[lowest, highest], constraints=within, tol=1e-11
            )
            for start in (plan, naive.best_plan(pack, mean, targets))
        )
        assert objective(plan.ravel()) < from_ours.fun + 1e-6
        np.testing.assert_allclose(plan.ravel(), from_ours.x, atol=2e-3)
        gaps.append(objective(plan.ravel()) / from_start.fun - 1)
    assert np.median(gaps) < 1e-5
    assert max(gaps) < 0.02  # the problem has several local minima


@numba.njit
def looked_up(table, mu, variance, part):
    return greatest(variance_tables.look_up(table, variance_tables.locate(splat(mu), splat(variance)), part)[0])


@pytest.mark.parametrize(
    ("name", "sensor", "mu", "s"), [("li-s", 0.02, 0.55, 0.25), ("li-ion", 0.02, 0.1, 0.15), ("lfp", 4e-6, 0.68, 0.03)]
)
def test_the_variance_tables_match_simulated_readings(name, sensor, mu, s):
    curve, random = scenario("paper", {"cells.*.ocv": name}).curves[0], np.random.default_rng(0)
    soc = np.clip(mu + s * random.normal(size=3000), 0, 1)
    weights = np.exp(
        -0.5 * np.subtract.outer(curve(soc) + np.sqrt(sensor) * random.normal(size=3000), curve(soc)) ** 2 / sensor
    )
    weights /= weights.sum(axis=1, keepdims=True)
    found = [looked_up(variance_tables.variance_table(curve, sensor), mu, s**2, part) for part in range(3)]
    expected = [np.mean(weights @ soc**2 - (weights @ soc) ** 2) / s**2, soc.var() / s**2, (soc.mean() - mu) / s]
    np.testing.assert_allclose(found, expected, atol=0.05)


def test_the_slope_of_beliefs_cost_matches_finite_differences():
    study, random = scenario("uneven", {"arms.dual.controller": "belief"}), np.random.default_rng(0)
    variance = random.uniform(0.01, 0.1, (5, 1))
    controller = planned(study, "dual", 0, np.full((1, 5), 0.5), variance.T)[1]

    def cost(flat, slope=None):
        value, slope = np.zeros(8), np.zeros((5, 5, 8)) if slope is None else slope
        given = (controller.pack.cells, controller._terms, study.reference[1:6], variance.repeat(8, 1))
        belief._extra_cost(*given, flat.reshape(5, 5, 1).repeat(8, 2), np.ones(8), value, slope)
        return value[0]

    soc, slope = random.uniform(0.02, 0.98, 25), np.zeros((5, 5, 8))
    cost(soc, slope)
    np.testing.assert_allclose(slope[..., 0].ravel(), naive.differences(cost, soc), atol=1e-6)


def test_belief_beats_linear_on_an_uneven_pack():
    result = run(
        "uneven",
        trials=1000,
        estimators=[],
        arms={name: {"controller": name, "feedback": "bayes"} for name in ("linear", "belief")},
    )
    assert fastbms.compare(result, "belief").change.high < 0
    assert fastbms.compare(result, "belief", metric="bayes_error").change.high < 0
