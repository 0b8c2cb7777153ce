"""Whatever the QP, each solver's answer is optimal by a check that shares no code with the solvers."""

import numpy as np
import pytest
import qpsolvers
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fastbms.qp.problem import Structure, empty_problems
from fastbms.qp.solver import Solver, SolverChain
from fastbms.stopwatch import Stopwatch


def tenths(shape, low, high):
    """On so coarse a grid, ties and dependent active rows are common."""
    return arrays(float, shape, elements=st.integers(10 * low, 10 * high).map(lambda value: value / 10))


@st.composite
def qps(draw):
    moves, cells = draw(st.integers(1, 6)), draw(st.integers(1, 6))
    balance, tracking = draw(tenths(cells, 0, 2)), draw(tenths(cells, 0, 10))
    diagonal = cells * balance**2 + draw(tenths(cells, 0, 1))  # which keeps the cost convex
    structure = Structure(diagonal, tracking, balance, draw(tenths(cells, -1, 0)), draw(tenths(cells, 0, 1)))
    problems = empty_problems(moves, cells, 1)
    problems.gradient[..., 0] = draw(tenths((moves, cells), -30, 30))
    problems.floor[:, 0] = draw(tenths(cells, -4, 1))
    problems.ceiling[:, 0] = problems.floor[:, 0] + 0.1 + draw(tenths(cells, 0, 4))
    return structure, problems


def written_out(structure, problems):
    """H, g, A, low and high, from the statement in `qp/problem.py`."""
    (moves, cells, _), (a, u, v, move_min, move_max) = problems.plan.shape, structure
    difference = np.eye(moves * cells) - np.eye(moves * cells, k=-cells)
    hessian = difference.T @ difference + np.kron(np.eye(moves), np.diag(a) + np.outer(u, u) - np.outer(v, v))
    count = np.arange(1, moves + 1)[:, None]
    low = np.append(np.tile(move_min, moves), np.minimum(problems.floor[:, 0], count * move_max))
    high = np.append(np.tile(move_max, moves), np.maximum(problems.ceiling[:, 0], count * move_min))
    return hessian, problems.gradient[..., 0].flatten(), np.vstack([difference, np.eye(moves * cells)]), low, high


def by_daqp(hessian, gradient, rows, low, high):
    finite = np.isfinite(high)
    one_sided = np.vstack([rows[finite], -rows]), np.append(high[finite], -low) + 1e-10
    return qpsolvers.solve_qp(hessian, gradient, *one_sided, solver="daqp", primal_tol=1e-9)


@pytest.mark.parametrize("cuts", [0, 2])
@pytest.mark.parametrize("mode", ["auto", "proxqp"])
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(qp=qps(), data=st.data())
def test_an_answer_meets_the_optimality_conditions_and_agrees_with_daqp(mode, cuts, qp, data):
    structure, problems = qp
    hessian, gradient, rows, low, high = written_out(structure, problems)
    solver = Solver(SolverChain(mode, structure, len(problems.plan), 10, cuts), problems, 1, None, Stopwatch())
    if cuts:  # they pass close by a feasible plan, so the QP stays feasible
        cut_rows = data.draw(tenths((cuts, gradient.size), -1, 1))
        bounds = cut_rows @ by_daqp(hessian, 0 * gradient, rows, low, high) - 0.05
        solver.cuts.used[0], solver.cuts.rows[0], solver.cuts.bounds[0] = cuts, cut_rows, bounds
        rows, low, high = np.vstack([rows, cut_rows]), np.append(low, bounds), np.append(high, [np.inf] * cuts)
    solver.solve(step=1)

    plan = problems.plan[..., 0].ravel()
    prices = np.append([each[..., 0] for each in problems.prices], solver.cuts.prices[0])
    values = rows @ plan
    assert not solver.failed[0]
    np.testing.assert_allclose(plan, by_daqp(hessian, gradient, rows, low, high), atol=1e-6)
    assert (np.abs(values - values.clip(low, high)) < 1e-6).all()
    if mode == "auto" and solver.counts["proxsuite"]:
        return  # such a plan is handed back without its prices
    np.testing.assert_allclose(hessian @ plan + gradient + rows.T @ prices, 0, atol=2e-5)
    assert ((high - values)[prices > 1e-6] < 1e-6).all()
    assert ((values - low)[prices < -1e-6] < 1e-6).all()
