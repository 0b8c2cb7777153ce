"""ProxQP on the few rows that can matter, which is how `solver = "proxqp"` first tries a small pack.

Few of the rows are active, but ProxQP's time grows with all of them and with the variables. With only the rows S and
their Gram matrix L L' = A_S inverse(H) A_S', the QP is min |y|^2 / 2 with bounds on A_S c0 + L y, where c0 is the
unconstrained plan. S starts from the rows that c0 breaks or nearly breaks, with their last prices as a warm start,
and grows until the plan breaks no other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import proxsuite

from fastbms.arrays import Flags, Floats, Integers
from fastbms.compiled.jit import helper, kernel
from fastbms.compiled.lanes import add_scaled, copy
from fastbms.qp.flat import FlatProblem, batch_bounds, flat_bounds
from fastbms.qp.polish import GIVE, PASSES, TOUCHING
from fastbms.qp.problem import Cuts, Problems, Structure, dense_hessian, dense_rows
from fastbms.qp.prox import tighten

_SPARE_ROWS = 3
_FREE, _LOW, _HIGH, _PRICE, _VALUE = range(5)  # a trial's vectors, one value per row
_SMALL_LOW, _SMALL_HIGH, _SMALL_PRICE, _START = range(4)  # the small problem's


class _Work(NamedTuple):
    gram: Floats  # [rows, rows]
    root: Floats
    chosen: Flags  # [rows]
    rows: Integers
    small: Floats  # [4, rows]


@helper
def _factorise(work: _Work, count: int) -> None:
    for i in range(count):
        for j in range(i + 1):
            entry = work.gram[work.rows[i], work.rows[j]]
            rest = entry
            for k in range(j):
                rest -= work.root[i, k] * work.root[j, k]
            work.root[i, j] = rest / work.root[j, j] if j < i else math.sqrt(max(rest, 0.0) + GIVE * entry)


@helper
def _solve_gram(root: Floats, vector: Floats, count: int) -> None:
    for i in range(count):
        for k in range(i):
            vector[i] -= root[i, k] * vector[k]
        vector[i] /= root[i, i]
    for i in range(count - 1, -1, -1):
        vector[i] /= root[i, i]
        for k in range(i):
            vector[k] -= root[i, k] * vector[i]


@helper
def _breach(trial: Floats, row: int) -> float:
    return max(trial[_VALUE, row] - trial[_HIGH, row], trial[_LOW, row] - trial[_VALUE, row])


@kernel
def _pose(work: _Work, trial: Floats, count: int, tolerance: float) -> int:
    """Add the broken rows and a few spare ones to the `count` chosen so far. Returns the new count."""
    size = work.rows.size
    if count == 0:
        copy(trial[_VALUE], trial[_FREE])
    for row in range(size):
        work.chosen[row] = (count > 0 and work.chosen[row]) or _breach(trial, row) > tolerance
        trial[_PRICE, row] *= work.chosen[row]
    for _ in range(_SPARE_ROWS):
        nearest, least = 0, math.inf
        for row in range(size):
            distance = _breach(trial, row) ** 2 / work.gram[row, row]
            if distance < least and not work.chosen[row]:
                nearest, least = row, distance
        work.chosen[nearest] = True
    count = 0
    for row in range(size):
        if work.chosen[row]:
            work.rows[count], work.small[_SMALL_PRICE, count], work.small[_START, count] = row, trial[_PRICE, row], 0.0
            work.small[_SMALL_LOW, count] = trial[_LOW, row] - trial[_FREE, row]
            work.small[_SMALL_HIGH, count] = trial[_HIGH, row] - trial[_FREE, row]
            count += 1
    _factorise(work, count)
    for i in range(count):
        add_scaled(work.small[_START, : i + 1], -work.small[_SMALL_PRICE, i], work.root[i])
    return count


@kernel
def _take_answer(work: _Work, trial: Floats, prices: Floats, tolerance: float) -> bool:
    """False if the plan breaks a row that was left out."""
    copy(trial[_VALUE], trial[_FREE])
    for i in range(prices.size):
        trial[_PRICE, work.rows[i]] = prices[i]
        add_scaled(trial[_VALUE], -prices[i], work.gram[work.rows[i]])
    for row in range(work.rows.size):
        if _breach(trial, row) > tolerance and not work.chosen[row]:
            return False
    return True


@helper
def _hold_touched(work: _Work, trial: Floats) -> None:
    exact, correction, count = work.small[0], work.small[1], 0
    for row in range(work.rows.size):
        if _breach(trial, row) > -TOUCHING:
            bound = trial[_LOW, row] if trial[_VALUE, row] - trial[_LOW, row] < TOUCHING else trial[_HIGH, row]
            exact[count], correction[count] = trial[_FREE, row] - bound, trial[_VALUE, row] - bound
            work.rows[count] = row
            count += 1
    _factorise(work, count)
    _solve_gram(work.root, exact, count)
    _solve_gram(work.root, correction, count)
    copy(trial[_VALUE], trial[_FREE])
    for i in range(count):
        trial[_PRICE, work.rows[i]] += correction[i]
        add_scaled(trial[_VALUE], -exact[i], work.gram[work.rows[i]])


@kernel
def _polish(work: _Work, trial: Floats) -> None:
    """As `fastbms.qp.polish` does, but from the Gram matrix, since a sparse factorisation would outlast the solve."""
    for _ in range(PASSES):
        _hold_touched(work, trial)


class Screened:
    """Constraint generation: the plan is optimal for the chosen rows, so it is optimal once it breaks no other."""

    def __init__(self, structure: Structure, moves: int, tolerance: float) -> None:
        rows = dense_rows(moves, structure.diagonal.size)
        count, self._size = rows.shape
        gram = rows @ np.linalg.solve(dense_hessian(structure, moves), rows.T)
        self._structure, self._tolerance, self._free = structure, 0.05 * tolerance, -gram[:, self._size :]
        self._work = _Work(
            gram, np.zeros_like(gram), np.zeros(count, bool), np.zeros(count, np.int64), np.zeros((4, count))
        )
        self._by_size: dict[int, Any] = {}

    def _solver(self, size: int) -> Any:
        """A ProxQP object for this many rows, with its views of the workspace."""
        if size not in self._by_size:
            if len(self._by_size) > 64:
                self._by_size.clear()
            dense = proxsuite.proxqp.dense
            qp = dense.QP(
                size, 0, size, hessian_type=dense.HessianType.Diagonal, dense_backend=dense.DenseBackend.PrimalDualLDLT
            )
            tighten(qp.settings, self._tolerance, 50)
            self._by_size[size] = (
                qp,
                np.eye(size),
                np.zeros(size),
                self._work.root[:size, :size],
                *self._work.small[:, :size],
            )
        return self._by_size[size]

    def __call__(self, problems: Problems, cuts: Cuts, wanted: Flags) -> None:
        """The caller checks the answers."""
        shape, size, work = problems.plan.shape, self._size, self._work
        gradients = np.ascontiguousarray(problems.gradient.reshape(size, -1).T)
        trials = np.empty((shape[2], 5, 2 * size))
        trials[:, _LOW], trials[:, _HIGH] = batch_bounds(self._structure, problems)
        trials[:, _PRICE], trials[:, _VALUE, size:] = (
            np.reshape(problems.prices, (2 * size, -1)).T,
            problems.plan.reshape(size, -1).T,
        )
        for lane in np.flatnonzero(wanted & np.isfinite(gradients.sum(axis=1))[: wanted.size]):
            trial, count = trials[lane], 0
            trial[_FREE] = self._free @ gradients[lane]
            while True:
                count = _pose(work, trial, count, self._tolerance)
                qp, identity, zero, root, low, high, prices, start = self._solver(count)
                qp.init(identity, zero, None, None, root.copy(), low, high, False, 1e-9, 1e-3, 1e-6)
                qp.solve(start, None, prices)
                prices[:] = qp.results.z
                if _take_answer(work, trial, prices, self._tolerance):
                    break
            _polish(work, trial)
        answers = (trials[:, _VALUE, size:], trials[:, _PRICE, :size], trials[:, _PRICE, size:])
        for part, values in zip(problems.answer, answers, strict=True):
            part[:] = values.T.reshape(shape)

    def polish(self, problem: FlatProblem, plan: Floats) -> Floats:
        """For a plan found on all rows, so that its bits do not depend on which way it was found."""
        trial = np.zeros((5, 2 * self._size))
        trial[_FREE] = self._free @ problem.gradient.flatten()
        trial[_LOW], trial[_HIGH] = flat_bounds(self._structure, problem)
        trial[_VALUE] = np.append(np.diff(plan.reshape(problem.gradient.shape), axis=0, prepend=0), plan)
        _polish(self._work, trial)
        return trial[_VALUE, self._size :]
