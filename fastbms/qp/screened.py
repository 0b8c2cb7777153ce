"""ProxQP on the few rows that can matter, which is how `solver = "proxqp"` first tries a small pack.

Few of the rows are active, but ProxQP's time grows with all of them and with the variables. With only the rows S and
their Gram matrix L L' = A_S inverse(H) A_S', the QP is min |y|^2 / 2 with bounds on A_S c0 + L y, where c0 is the
unconstrained plan. S starts from the rows that c0 breaks or nearly breaks, with their last prices as a warm start,
and grows until the plan breaks no other.
"""

import contextlib
from typing import Any

import numpy as np
import proxsuite

from fastbms.arrays import Flags, Floats
from fastbms.qp.polish import GIVE, touched_rows
from fastbms.qp.problem import Cuts, Problems, Structure, dense_hessian, dense_rows
from fastbms.qp.prox import tighten
from fastbms.qp.single import batch_bounds

_SPARE_ROWS = 3


class Screened:
    def __init__(self, structure: Structure, moves: int, tolerance: float) -> None:
        rows = dense_rows(moves, structure.diagonal.size)
        self._structure, self._size, self._tolerance = structure, rows.shape[1], 0.05 * tolerance
        self._gram = rows @ np.linalg.solve(dense_hessian(structure, moves), rows.T)
        self._free = np.ascontiguousarray(-self._gram[:, self._size :])
        self._weight = np.diag(self._gram) ** -0.5
        self._definite = self._gram + GIVE * np.diag(np.diag(self._gram))
        self._by_size: dict[int, Any] = {}

    def _solver(self, size: int) -> Any:
        if size not in self._by_size:
            dense = proxsuite.proxqp.dense
            qp = dense.QP(size, 0, size, hessian_type=dense.HessianType.Diagonal, dense_backend=dense.DenseBackend.PrimalDualLDLT)
            tighten(qp.settings, self._tolerance, 50)
            self._by_size[size] = qp, np.eye(size), np.zeros(size)
        return self._by_size[size]

    def _solve(self, gradient: Floats, low: Floats, high: Floats, prices: Floats) -> Floats:
        """Returns the plan. `prices` holds the warm start, then the answer."""
        free = self._free @ gradient
        breach = np.maximum(free - high, low - free)
        needed = breach > self._tolerance
        prices *= needed
        while True:
            size = min(needed.size, (int(np.count_nonzero(needed)) + _SPARE_ROWS + 3) // 4 * 4)
            breach[needed] = np.inf
            rows = (breach * self._weight).argsort(kind="stable")[-size:]
            root = np.linalg.cholesky(self._definite.take(rows, axis=0).take(rows, axis=1))
            qp, identity, zero = self._solver(size)
            offset, guess = free[rows], prices[rows]
            qp.init(identity, zero, None, None, root, low[rows] - offset, high[rows] - offset, False, 1e-9, 1e-3, 1e-6)
            qp.solve(-(guess @ root), None, guess)
            prices[rows] = found = qp.results.z
            values = free - found @ self._gram.take(rows, axis=0)
            breach = np.maximum(values - high, low - values)
            breach[rows], needed[rows] = 0, True
            if not breach.max() > self._tolerance:
                break
            needed |= breach > self._tolerance
        # As fastbms.qp.polish does, from the Gram matrix at hand.
        rows, bounds = touched_rows(values, low, high)
        gram = self._definite.take(rows, axis=0)
        exact, correction = np.linalg.solve(gram.take(rows, axis=1), (np.array([free[rows], values[rows]]) - bounds).T).T
        prices[rows] += correction
        return free[self._size :] - np.ascontiguousarray(exact) @ self._gram[rows, self._size :]

    def __call__(self, problems: Problems, cuts: Cuts, wanted: Flags) -> None:
        """The caller checks the answers."""
        shape, size = problems.plan.shape, self._size
        low, high = batch_bounds(self._structure, problems)
        gradients, plans, prices = (
            np.ascontiguousarray(part.reshape(-1, shape[2]).T) for part in (problems.gradient, problems.plan, np.array(problems[4:]))
        )
        for lane in np.flatnonzero(wanted & np.isfinite(gradients.sum(axis=1))[: wanted.size]):
            with contextlib.suppress(np.linalg.LinAlgError):
                plans[lane] = self._solve(gradients[lane], low[lane], high[lane], prices[lane])
        for part, values in zip(problems[3:], (plans, prices[:, :size], prices[:, size:]), strict=True):
            part[:] = values.T.reshape(shape)
