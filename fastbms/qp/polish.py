"""The exact plan for the bounds that an approximate plan touches.

The last bits of ProxQP's answer depend on where its memory happens to lie, and a closed loop amplifies them.
Which bounds it touches does not, so solving again for those makes a trial repeatable.
"""

from typing import Any

import numpy as np

from fastbms.arrays import Floats
from fastbms.qp.flat import FlatProblem

TOUCHING = 3e-7
PASSES = 2  # the exact plan can touch a bound that the approximate one just missed
GIVE = 1e-12  # lets dependent rows factorise; a refinement takes it out again


def _touched(values: Floats, low: Floats, high: Floats) -> tuple[Any, Floats]:
    at_low = values - low < TOUCHING
    rows = (at_low | (high - values < TOUCHING)).nonzero()[0]
    return rows, np.where(at_low, low, high)[rows]


def polish(
    hessian: Any, equalities: Any, rows: Any, problem: FlatProblem, low: Floats, high: Floats, plan: Floats
) -> Floats:
    """`hessian` and `equalities` are those of the lifted problem."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    rows = sparse.vstack([rows, sparse.csr_matrix(problem.cut_rows)], format="csr")
    touched, bounds = _touched(rows @ plan, low, high)
    added = hessian.shape[0] - plan.size
    held = sparse.vstack([equalities, sparse.hstack([rows[touched], sparse.csr_matrix((touched.size, added))])])
    exact = sparse.bmat([[hessian, held.T], [held, None]], format="csc")
    give = sparse.diags(np.append(np.zeros(hessian.shape[0]), np.full(held.shape[0], GIVE)))
    factors = splu((exact - give).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    right = np.concatenate([-problem.gradient.ravel(), np.zeros(added + equalities.shape[0]), bounds])
    solution = factors.solve(right)
    return (solution + factors.solve(right - exact @ solution))[: plan.size]
