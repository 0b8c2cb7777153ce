"""ProxSuite's ProxQP, set up once and updated for each problem."""

from typing import Any

import numpy as np
import proxsuite

from fastbms.qp.flat import Answer, FlatProblem, flat_bounds
from fastbms.qp.outside import LARGEST_DENSE, OutsideSolver
from fastbms.qp.problem import Structure, dense_hessian, dense_rows


def tighten(settings: Any, tolerance: float, iterations: int) -> None:
    """Without these, ProxQP calls feasible problems infeasible, and stops on plans that are far from optimal."""
    settings.eps_abs = settings.eps_duality_gap_abs = tolerance
    settings.eps_rel, settings.eps_duality_gap_rel, settings.check_duality_gap = 1e-12, 1e-13, True
    settings.eps_primal_inf = settings.eps_dual_inf = 1e-20
    settings.max_iter, settings.max_iter_in = iterations, 2 * iterations


class Prox(OutsideSolver):
    """ProxQP (Bambade et al. 2022) on all rows: dense for a small QP, and lifted to a sparse one otherwise."""

    def __init__(self, structure: Structure, moves: int, tolerance: float) -> None:
        super().__init__(structure, moves, tolerance)
        self._sparse = self._size > LARGEST_DENSE
        if self._sparse:
            self._hessian, self._equalities, self._rows = self._lifted
        else:
            self._hessian, self._equalities = dense_hessian(structure, moves), None
            self._rows = dense_rows(moves, structure.diagonal.size)
        self._added = self._hessian.shape[0] - self._size
        self._kept: Any = None

    def _set_up(self, problem: FlatProblem, careful: bool) -> Any:
        """Bounds go in as rows: ProxQP's own box constraints cannot be warm-started."""
        variables, count = self._hessian.shape[0], 2 * self._size + problem.cut_bounds.size
        if self._sparse:
            from scipy import sparse

            rows = sparse.vstack([self._rows, sparse.csr_matrix(problem.cut_rows)])
            rows = sparse.hstack([rows, sparse.csc_matrix((count, self._added))], format="csc")
            qp, right = proxsuite.proxqp.sparse.QP(variables, self._added // 2, count), np.zeros(self._added // 2)
            qp.settings.sparse_backend = proxsuite.proxqp.SparseBackend.SparseCholesky
        else:
            rows, right = np.vstack([self._rows, problem.cut_rows]), None
            backend = proxsuite.proxqp.dense.DenseBackend.PrimalDualLDLT
            qp = proxsuite.proxqp.dense.QP(variables, 0, count, dense_backend=backend)
        tighten(qp.settings, self._tolerance * (0.01 if careful else 0.05), 500 if careful else 50)
        tuning = {} if careful else {"compute_preconditioner": False, "mu_in": 1e-5, "rho": 1e-8}
        qp.init(
            self._hessian,
            np.zeros(variables),
            self._equalities,
            right,
            rows,
            *flat_bounds(self._structure, problem),
            **tuning,
        )
        return qp

    def solve(self, problem: FlatProblem, start: Answer | None = None, careful: bool = False) -> Answer:
        """The caller checks the answer; ProxQP's status is not to be trusted either way."""
        if careful or problem.cut_bounds.size:
            qp = self._set_up(problem, careful)
        else:
            qp = self._kept = self._kept or self._set_up(problem, careful)
        low, high = flat_bounds(self._structure, problem)
        gradient, plan, prices = np.zeros(self._hessian.shape[0]), np.zeros(self._hessian.shape[0]), np.zeros(low.size)
        gradient[: self._size] = problem.gradient.ravel()
        if start is not None:
            plan[: self._size], prices[: start.prices.size] = start
        qp.update(g=gradient, l=low, u=high, update_preconditioner=careful)
        qp.solve(plan, np.zeros(self._added // 2) if self._sparse else None, prices)
        return Answer(np.array(qp.results.x[: self._size]), np.array(qp.results.z))
