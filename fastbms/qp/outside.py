"""What ProxSuite and the solver that stands in for it share: the sparse form, the check, the retry and the polish."""

import abc
import functools
from typing import Any

from fastbms.arrays import Floats
from fastbms.qp.flat import Answer, Checker, FlatProblem, flat_bounds
from fastbms.qp.polish import PASSES, polish
from fastbms.qp.problem import Structure

LARGEST_DENSE = 400  # variables


def _lifted(structure: Structure, moves: int) -> tuple[Any, Any, Any]:
    """A sparse Hessian, equalities and rows, with the two sums of each step as further variables.

    s = u'c is an equality. w needs none: the minimum over w of w^2 - 2 w v'c is -(v'c)^2.
    """
    from scipy import sparse

    cells, steps = structure.diagonal.size, sparse.eye(moves)
    rows = sparse.vstack([sparse.eye(moves * cells) - sparse.eye(moves * cells, k=-cells), sparse.eye(moves * cells)])
    difference = rows.tocsr()[: moves * cells]
    own = difference.T @ difference + sparse.kron(steps, sparse.diags(structure.diagonal))
    tracking, balance = sparse.kron(steps, structure.tracking[None]), sparse.kron(steps, structure.balance[None])
    hessian = sparse.bmat([[own, None, -balance.T], [None, steps, None], [-balance, None, steps]], format="csc")
    equalities = sparse.hstack([tracking, -steps, sparse.csc_matrix((moves, moves))], format="csc")
    return hessian, equalities, rows


class OutsideSolver(abc.ABC):
    """Takes the QPs that the presolve leaves, and audits a sample of the others."""

    def __init__(self, structure: Structure, moves: int, tolerance: float) -> None:
        self._size = moves * structure.diagonal.size
        self._tolerance, self._moves = tolerance, moves
        self._structure, self.residual = structure, Checker(structure, moves)

    @abc.abstractmethod
    def solve(self, problem: FlatProblem, start: Answer | None = None, careful: bool = False) -> Answer:
        """The caller checks the answer."""

    @functools.cached_property
    def _lifted(self) -> tuple[Any, Any, Any]:
        return _lifted(self._structure, self._moves)

    def polish(self, problem: FlatProblem, plan: Floats) -> Floats:
        """The same plan, with last bits that repeat."""
        for _ in range(PASSES):
            plan = polish(*self._lifted, problem, *flat_bounds(self._structure, problem), plan)
        return plan

    def solve_checked(self, problem: FlatProblem, start: Answer | None = None) -> tuple[Answer | None, bool]:
        """An answer that meets the optimality conditions, or None, and whether it took a cold retry."""
        for careful in (False, True):
            answer = self.solve(problem, None if careful else start, careful)
            if self.residual(problem, answer) <= self._tolerance:
                return answer, careful
        return None, True
