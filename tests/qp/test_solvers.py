import numpy as np
import pytest
import qpsolvers

from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import whole_trials
from fastbms.qp.audit import Audit
from fastbms.qp.first_guess import unbounded_gains
from fastbms.qp.flat import Answer, Checker, flat_bounds, flat_problem, read_answer
from fastbms.qp.presolve import Presolve, coupling_sums
from fastbms.qp.problem import Structure, dense_hessian, dense_rows, empty_problems, hessian_factors
from fastbms.qp.prox import Prox
from fastbms.qp.screened import Screened
from fastbms.qp.solver import Solver, SolverChain
from fastbms.stopwatch import Stopwatch
from tests.helpers import arrays_of, scenario


def hard_problems(seed, cells, moves, trials=6):
    """With estimates on and past their limits, zero current limits, and limits that make active rows dependent."""
    random = np.random.default_rng(seed)
    balance = random.uniform(0.2, 1, cells) * random.choice([0, 0.3, 2])
    tracking = random.uniform(0.2, 1, cells) * random.choice([0, 1, 10])
    structure = Structure(
        cells * balance**2, tracking, balance, -random.choice([0, 0.5, 1], cells), random.choice([0, 0.5, 1], cells)
    )
    problems = empty_problems(moves, cells, trials)
    problems.gradient[:] = (
        random.normal(size=problems.plan.shape) * random.choice([0.3, 3, 30]) + 5 * tracking[:, None] * random.normal()
    )
    problems.floor[:] = random.choice([0, -0.5, -1, -2.3, 0.7, -4], problems.floor.shape)
    problems.ceiling[:] = problems.floor + random.choice([0.5, 1, 2.3, 4], problems.floor.shape)
    return structure, problems


def solved(mode, structure, problems, trials=6):
    solvers = SolverChain(mode if mode in ("proxqp", "daqp") else "auto", structure, len(problems.plan), 10)
    if mode == "interior":
        solvers.presolve.rounds = 1
    if mode == "handed over":
        solvers.presolve.rounds = solvers.presolve.attempts = 1
    solver = Solver(solvers, problems, trials, None, Stopwatch())
    solver.solve(step=1)
    return solver


def daqp_plan(structure, problem, curvature=0):
    moves, cells = problem.gradient.shape
    rows, (low, high) = dense_rows(moves, cells), flat_bounds(structure, problem)
    given = (
        dense_hessian(structure, moves) + curvature,
        problem.gradient.flatten(),
        np.vstack([rows, -rows]),
        np.append(high, -low) + 1e-10,
    )
    return qpsolvers.solve_qp(*given, solver="daqp", primal_tol=1e-9).reshape(moves, cells)


@pytest.mark.parametrize("mode", ["auto", "interior", "handed over", "proxqp", "daqp"])
def test_degenerate_problems_match_daqp(mode):
    handed_over = 0
    for seed in range(40):
        structure, problems = hard_problems(seed, cells=1 + seed % 11, moves=1 + seed * 3 % 8)
        solver = solved(mode, structure, problems)
        handed_over += solver.counts["proxsuite"]
        for lane in range(6):
            np.testing.assert_allclose(
                problems.plan[..., lane], daqp_plan(structure, flat_problem(problems, solver.cuts, lane)), atol=1e-6
            )
    assert handed_over > 150 if mode in ("handed over", "proxqp") else handed_over <= 5


@pytest.mark.parametrize("mode", ["auto", "proxqp"])
def test_a_large_pack_matches_daqp(mode):
    for seed in range(3):
        structure, problems = hard_problems(seed, cells=70, moves=6)
        solver = solved(mode, structure, problems, trials=2)
        assert solver.counts["presolved" if mode == "auto" else "proxsuite"] == 2
        np.testing.assert_allclose(
            problems.plan[..., 1], daqp_plan(structure, flat_problem(problems, solver.cuts, 1)), atol=1e-6
        )


def test_long_horizons_settle_without_proxsuite():
    for seed in range(12):
        structure, problems = hard_problems(seed, cells=1 + seed % 4 * 2, moves=17 + 7 * seed)
        problems.gradient[:] = np.cumsum(problems.gradient, axis=0)
        solver = solved("auto", structure, problems)
        assert solver.counts["presolved"] == 6
        np.testing.assert_allclose(
            problems.plan[..., 2], daqp_plan(structure, flat_problem(problems, solver.cuts, 2)), atol=2e-6
        )


@pytest.mark.parametrize("moves", [5, 40])
def test_a_plan_has_the_same_bits_alone_as_beside_harder_ones(moves):
    for seed in range(20):
        structure, together = hard_problems(seed, cells=4, moves=moves, trials=8)
        alone = empty_problems(moves, 4, 1)
        for source, target in zip(together.question, alone.question, strict=True):
            target[..., 0] = source[..., 5]
        solved("auto", structure, together, trials=8), solved("auto", structure, alone, trials=1)
        for one, other in zip(together.answer, alone.answer, strict=True):
            np.testing.assert_array_equal(one[..., 5], other[..., 0])


@pytest.mark.parametrize("cold", [False, True])
def test_further_curvature_matches_daqp(cold):
    structure, problems = hard_problems(7, cells=5, moves=6)
    curvature = np.random.default_rng(0).uniform(0, 20, problems.plan.shape)
    solver = solved("auto", structure, problems)
    assert not solver.solve_curved(problems._replace(curvature=curvature), np.ones(6, bool), cold)
    expected = daqp_plan(structure, flat_problem(problems, solver.cuts, 3), np.diag(curvature[..., 3].ravel()))
    np.testing.assert_allclose(problems.plan[..., 3], expected, atol=1e-7)


@pytest.mark.parametrize("weight", [1e-4, 1e-7])
def test_almost_free_current_is_still_presolved(weight):
    arrays = arrays_of(
        scenario("paper", {"cost.current": weight, "cost.balance": 0, "cells.0.soc_min": 0.5}), "dual", 0, 20
    )
    assert arrays["counts/qp_presolved"] >= 950
    assert arrays["counts/failed_trials"] == 0


def test_the_optimality_check_rejects_wrong_answers():
    structure, problems = hard_problems(3, 5, 4)
    problem, check = flat_problem(problems, solved("auto", structure, problems).cuts, 0), Checker(structure, 4)
    plan, prices = read_answer(problems, 0)
    assert check(problem, Answer(plan, prices)) < 1e-10
    free = np.linalg.solve(dense_hessian(structure, 4), -problem.gradient.ravel())
    for wrong in (
        Answer(plan + 1e-5, prices),
        Answer(plan, -prices),
        Answer(free, 0 * prices),
        Answer(plan * np.nan, prices),
    ):
        assert not check(problem, wrong) < 1e-6


@pytest.mark.parametrize("cells", [5, 100])
def test_the_audit_sees_a_wrong_plan(cells):
    structure, problems = hard_problems(4, cells, 6)
    problem, plan = flat_problem(problems, solved("auto", structure, problems).cuts, 0), problems.plan[..., 0]
    audit = Audit(structure, 6, 50, whole=False)
    assert audit.disagreement(problem, plan, 0) < 1e-7
    assert audit.disagreement(problem, 0.99 * plan, 0) > 1e-3


def test_the_audit_samples_every_run_and_changes_nothing():
    study = scenario(estimators=[])
    audited, prepared = arrays_of(study, "dual", 0, 400), PreparedArm(study, "dual")
    prepared.design.solvers.audit = None
    np.testing.assert_array_equal(audited["cost"], whole_trials(prepared, 0, 400)["cost"])
    assert audited["counts/qp_audited"] == 3
    assert audited["counts/qp_audit_largest_difference_a"] < 1e-6
    assert arrays_of(scenario(steps=1), "dual", 0, 1)["counts/qp_audited"] == 1


def test_a_bad_answer_is_retried_cold_and_then_counted_as_failed(monkeypatch):
    structure, problems = hard_problems(5, 6, 5)
    real = Prox.solve

    def only_careful(self, problem, start=None, careful=False):
        answer = real(self, problem, start, careful)
        return answer if careful else answer._replace(plan=answer.plan + 0.01)

    monkeypatch.setattr(Prox, "solve", only_careful)
    counts = solved("handed over", structure, problems).counts
    assert (counts["proxsuite"], counts["retried"], counts["failed"]) == (6, 6, 0)
    monkeypatch.setattr(Prox, "solve", lambda self, problem, *_: only_careful(self, problem))
    solver = solved("handed over", structure, problems)
    assert (solver.counts["failed"], solver.failed.all()) == (6, True)
    assert not problems.plan[..., :6].any()


def test_a_plan_from_proxsuite_has_the_same_bits_after_a_retry(monkeypatch):
    for seed in range(10):
        (structure, direct), (_, retried) = hard_problems(seed, 5, 4), hard_problems(seed, 5, 4)
        solved("proxqp", structure, direct)
        with monkeypatch.context() as patch:
            patch.setattr(Screened, "__call__", lambda *_: None)
            assert solved("proxqp", structure, retried).counts["retried"] == 6
        np.testing.assert_array_equal(direct.plan[..., :6], retried.plan[..., :6])


def test_the_prices_of_proxsuite_never_guide_the_presolve():
    structure, problems = hard_problems(5, 6, 5)
    assert solved("handed over", structure, problems).counts["proxsuite"] == 6
    assert problems.plan[..., :6].any()
    assert not np.array(problems.prices)[..., :6].any()


def test_most_new_guesses_need_one_exact_round():
    prepared = PreparedArm(scenario(estimators=[], steps=10), "dual")
    prepared.design.solvers.presolve.rounds = prepared.design.solvers.presolve.attempts = 1
    counts = whole_trials(prepared, 0, 30)
    assert 200 < counts["counts/qp_presolved"] < counts["counts/qp_solves"] == 300


@pytest.mark.parametrize("moves", [1, 6, 13])
def test_the_unbounded_gains_invert_the_coupling(moves):
    structure, _ = hard_problems(9, cells=5, moves=moves)
    (weights, signs), chains = coupling_sums(structure), Presolve(structure, moves)._work.chains
    springs = hessian_factors(structure, moves)[0]
    matrix = np.kron(np.diag(signs), np.eye(moves)) + sum(
        np.kron(np.outer(row, row), np.linalg.inv(springs + own * np.eye(moves)))
        for row, own in zip(weights, structure.diagonal, strict=True)
    )
    band, (t, r) = unbounded_gains(chains).inverse, np.indices((moves, moves))
    dense = band[:, :, t, r - t + band.shape[-1] // 2].transpose(0, 2, 1, 3).reshape(matrix.shape)
    assert signs.size == 2
    np.testing.assert_allclose(dense @ matrix, np.eye(len(matrix)), atol=1e-9)
