"""The solver that a scenario names, such as daqp or osqp, through qpsolvers."""

import warnings
from typing import Any

import numpy as np
import qpsolvers
from scipy import sparse

from fastbms.qp.flat import Answer, Checker, FlatProblem, flat_bounds
from fastbms.qp.problem import Structure, dense_hessian, dense_rows

# Default tolerances that would not pass the optimality check.
_TIGHT: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-13, "tol_feas": 1e-11},
    "daqp": {"primal_tol": 1e-9},
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-9, "max_iter": 100_000},
    "piqp": {"eps_abs": 1e-10, "eps_duality_gap_abs": 1e-12, "eps_duality_gap_rel": 1e-13},
    "scs": {"eps_abs": 1e-8, "eps_rel": 1e-9},
}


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
        with warnings.catch_warnings(action="ignore"):  # the caller counts an unsolved problem
            solution = qpsolvers.solve_problem(posed, self._name, **_TIGHT.get(self._name, {}))
        if not solution.found or solution.x is None or solution.z is None:
            return None
        prices = -solution.z[count:]
        prices[:count] += solution.z[:count]
        answer = Answer(solution.x, prices)
        return answer if self._residual(problem, answer) <= self._tolerance else None
