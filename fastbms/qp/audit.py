"""The outside solver re-solves a fixed sample of accepted plans, from a cold start. The results never change."""

import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.qp.flat import FlatProblem
from fastbms.qp.installed import outside_solver
from fastbms.qp.problem import Structure

_PERIOD = 8000  # steps between audits, on a small pack
_MOST_VARIABLES = 256  # a larger pack is audited one block of cells at a time, with the others held to their plans
_TOLERANCE = 1e-7


class Audit:
    """The sample depends only on the trial and the step, so it is the same however trials are batched."""

    def __init__(self, structure: Structure, moves: int, steps: int, whole: bool) -> None:
        self._structure, self._moves = structure, moves
        cells = structure.diagonal.size
        self._block = cells if whole else min(cells, max(1, _MOST_VARIABLES // moves))
        # An audit costs about the square of its size, and a step the size of the pack.
        self._period = _PERIOD * max(1, round(self._block**2 * moves / (64 * cells)))
        while math.gcd(self._period, steps) > 1:
            self._period += 1
        self._inverse, self._first_step = pow(steps, -1, self._period), min(5, steps - 1)
        self._whole = outside_solver(structure, moves, _TOLERANCE) if self._block == cells else None

    def lanes(self, first_trial: int, trials: int, step: int) -> range:
        """Those whose trial * steps + step falls on the period. The first trial always has one."""
        trial = (self._first_step - step) * self._inverse
        return range((trial - first_trial) % self._period, trials, self._period)

    def disagreement(self, problem: FlatProblem, plan: Floats, trial: int) -> float | None:
        """The largest difference in any planned move, or None if the outside solver found no optimal plan."""
        solver = self._whole
        if solver is None:
            structure, cells = self._structure, plan.shape[1]
            block = (trial + np.arange(self._block) * cells // self._block) % cells
            held = plan.copy()
            held[:, block] = 0
            u, v = structure.tracking, structure.balance
            pull = np.outer((held * u).sum(axis=1), u[block]) - np.outer((held * v).sum(axis=1), v[block])
            gradient = problem.gradient[:, block] + pull
            plan = plan[:, block]
            problem = FlatProblem(
                gradient, problem.floor[block], problem.ceiling[block], np.zeros((0, plan.size)), np.zeros(0)
            )
            solver = outside_solver(Structure(*(values[block] for values in structure)), self._moves, _TOLERANCE)
        answer, _ = solver.solve_checked(problem)
        if answer is None:
            return None
        return float(np.abs(np.diff(answer.plan.reshape(plan.shape) - plan, axis=0, prepend=0)).max())
