"""The QP's minimum without its bounds.

The Hessian is a Kronecker sum of a matrix over moves and one over cells, so their eigenvectors diagonalise it.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import helper, inline
from fastbms.compiled.vector import WIDTH, fma, load, splat, store
from fastbms.qp.problem import Structure, hessian_factors


class Eigenbasis(NamedTuple):
    into_moves: Floats
    into_cells: Floats
    from_moves: Floats
    from_cells: Floats
    scale: Floats  # [moves, cells]: -1 / eigenvalue
    swapped: Floats  # [cells, moves, WIDTH]: workspace
    plan: Floats  # [moves, cells, WIDTH]: the answer


def eigenbasis(structure: Structure, moves: int) -> Eigenbasis:
    (move_values, move_vectors), (cell_values, cell_vectors) = map(np.linalg.eigh, hessian_factors(structure, moves))
    cells = cell_values.size
    return Eigenbasis(
        into_moves=move_vectors.T.copy(),
        into_cells=cell_vectors.T.copy(),
        from_moves=move_vectors.copy(),
        from_cells=cell_vectors.copy(),
        scale=-1 / np.add.outer(move_values, cell_values),
        swapped=np.zeros((cells, moves, WIDTH)),
        plan=np.zeros((moves, cells, WIDTH)),
    )


@inline
def _transform(matrix: Floats, source: Floats, lane: int, target: Floats) -> None:
    """target[j, i] = sum over k of matrix[i, k] source[k, j], three values of i to a pass."""
    last = matrix.shape[0] - 1
    for j in range(source.shape[1]):
        for i0 in range(0, last + 1, 3):
            i1, i2 = min(i0 + 1, last), min(i0 + 2, last)
            row0, row1, row2 = matrix[i0], matrix[i1], matrix[i2]
            sum0 = sum1 = sum2 = splat(0.0)
            for k in range(last + 1):
                value = load(source, (k, j, lane))
                sum0, sum1, sum2 = fma(row0[k], value, sum0), fma(row1[k], value, sum1), fma(row2[k], value, sum2)
            store(target, (j, i0, 0), sum0)
            store(target, (j, i1, 0), sum1)
            store(target, (j, i2, 0), sum2)


@helper
def solve_unconstrained(basis: Eigenbasis, gradient: Floats, lane: int) -> None:
    """basis.plan = -inverse(H) gradient, for the vector of trials that starts at `lane`."""
    _transform(basis.into_moves, gradient, lane, basis.swapped)
    _transform(basis.into_cells, basis.swapped, 0, basis.plan)
    for t in range(basis.plan.shape[0]):
        for cell in range(basis.plan.shape[1]):
            store(basis.plan, (t, cell, 0), basis.scale[t, cell] * load(basis.plan, (t, cell, 0)))
    _transform(basis.from_moves, basis.plan, 0, basis.swapped)
    _transform(basis.from_cells, basis.swapped, 0, basis.plan)
