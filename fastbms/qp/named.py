"""Solvers from qpsolvers: one that a scenario names, such as daqp or osqp, or one that stands in for ProxSuite."""

import warnings
from typing import Any

import numpy as np
import qpsolvers
from scipy import sparse

from fastbms.qp.flat import Answer, Checker, FlatProblem, flat_bounds
from fastbms.qp.outside import OutsideSolver
from fastbms.qp.problem import Structure, dense_hessian, dense_rows

# Default tolerances that would not pass the optimality check.
_TIGHT: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-13, "tol_feas": 1e-11},
    "daqp": {"primal_tol": 1e-9},
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-9, "max_iter": 100_000},
    "piqp": {"eps_abs": 1e-10, "eps_duality_gap_abs": 1e-12, "eps_duality_gap_rel": 1e-13},
    "scs": {"eps_abs": 1e-8, "eps_rel": 1e-9},
}
# For a stand-in's second try.
_CAREFUL: dict[str, dict[str, Any]] = {
    "daqp": {"primal_tol": 1e-8, "eps_prox": 1e-6},
    "piqp": {"eps_rel": 1e-13, "eps_duality_gap_abs": 1e-14, "eps_duality_gap_rel": 1e-16, "tau": 0.9},
}


def _answer(posed: qpsolvers.Problem, name: str, options: dict[str, Any], two_sided: int, size: int) -> Answer | None:
    """The rows of `posed` are the upper bounds of `two_sided` rows, then the lower bounds of these and of the cuts."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the caller counts an unsolved problem
            solution = qpsolvers.solve_problem(posed, name, **_TIGHT.get(name, {}) | options)
    except (qpsolvers.SolverError, qpsolvers.ProblemError):
        return None
    if not solution.found or solution.x is None or solution.z is None:
        return None
    prices = -solution.z[two_sided:]
    prices[:two_sided] += solution.z[:two_sided]
    return Answer(np.array(solution.x[:size]), prices)


class NamedSolver:
    """Poses the dense QP as G c <= h, and accepts an answer only if it passes the optimality check."""

    def __init__(self, name: str, structure: Structure, moves: int, tolerance: float) -> None:
        self._name, self._tolerance = name, tolerance
        self._matrix = np.asarray if name in qpsolvers.dense_solvers else sparse.csc_matrix
        self._hessian = self._matrix(dense_hessian(structure, moves))
        rows = dense_rows(moves, structure.diagonal.size)
        self._rows = np.vstack([rows, -rows])
        self._structure, self._residual = structure, Checker(structure, moves)

    def solve_checked(self, problem: FlatProblem) -> Answer | None:
        low, high = flat_bounds(self._structure, problem)
        count = len(self._rows) // 2
        rows, limits = self._matrix(np.vstack([self._rows, -problem.cut_rows])), np.append(high[:count], -low)
        posed = qpsolvers.Problem(self._hessian, problem.gradient.flatten(), rows, limits)
        answer = _answer(posed, self._name, {}, count, problem.gradient.size)
        return answer if answer and self._residual(problem, answer) <= self._tolerance else None


class StandIn(OutsideSolver):
    """Takes ProxSuite's place where that is missing. It poses the lifted QP, so a large pack stays sparse."""

    def __init__(self, name: str, structure: Structure, moves: int, tolerance: float) -> None:
        super().__init__(structure, moves, tolerance)
        self._name = name

    def solve(self, problem: FlatProblem, start: Answer | None = None, careful: bool = False) -> Answer:
        """Always from cold."""
        (hessian, equalities, rows), (low, high) = self._lifted, flat_bounds(self._structure, problem)
        count, added = rows.shape[0], hessian.shape[0] - self._size
        rows = sparse.vstack([rows, -rows, sparse.csr_matrix(-problem.cut_rows)])
        rows = sparse.hstack([rows, sparse.csc_matrix((rows.shape[0], added))], format="csc")
        if self._name not in qpsolvers.sparse_solvers:
            hessian, rows, equalities = (matrix.toarray(order="C") for matrix in (hessian, rows, equalities))
        gradient, limits = np.append(problem.gradient, np.zeros(added)), np.append(high[:count], -low)
        posed = qpsolvers.Problem(hessian, gradient, rows, limits, equalities, np.zeros(added // 2))
        answer = _answer(posed, self._name, _CAREFUL[self._name] if careful else {}, count, self._size)
        return answer or Answer(np.full(self._size, np.nan), np.zeros(low.size))
