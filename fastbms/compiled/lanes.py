"""Small dense linear algebra on stacks [rows, columns, trials]: one matrix per trial, vectorised across trials."""

import math

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import helper, inline, kernel
from fastbms.compiled.maths import larger
from fastbms.compiled.vector import fma


@inline
def fill(target: Floats, value: float) -> None:
    for lane in range(target.size):
        target[lane] = value


@inline
def copy(target: Floats, source: Floats) -> None:
    for lane in range(target.size):
        target[lane] = source[lane]


@inline
def add_scaled(target: Floats, scale: float, source: Floats) -> None:
    for lane in range(target.size):
        target[lane] = fma(scale, source[lane], target[lane])


@helper
def add_dot(target: Floats, scale: float, left: Floats, right: Floats, count: int) -> None:
    """target += scale * sum over k < count of left[k] * right[k], three terms to a pass."""
    done = 0
    while done + 3 <= count:
        a0, a1, a2 = left[done], left[done + 1], left[done + 2]
        b0, b1, b2 = right[done], right[done + 1], right[done + 2]
        for lane in range(target.size):
            total = fma(a0[lane], b0[lane], fma(a1[lane], b1[lane], a2[lane] * b2[lane]))
            target[lane] = fma(scale, total, target[lane])
        done += 3
    for k in range(done, count):
        a0, b0 = left[k], right[k]
        for lane in range(target.size):
            target[lane] = fma(scale, a0[lane] * b0[lane], target[lane])


@helper
def cholesky(matrix: Floats, root: Floats, repaired: Integers) -> None:
    """The lower triangle of `root`, with root root' = matrix.

    A pivot that is not positive gives a zero column, as if that direction were known exactly.
    A clearly negative one adds to `repaired` [trials].
    """
    for j in range(matrix.shape[0]):
        pivot, diagonal = root[j, j], matrix[j, j]
        copy(pivot, diagonal)
        add_dot(pivot, -1.0, root[j], root[j], j)
        for lane in range(pivot.size):
            rounding = 1e-13 * abs(diagonal[lane])
            repaired[lane] += pivot[lane] < -1e3 * rounding
            pivot[lane] = 0.0 if pivot[lane] <= rounding else math.sqrt(larger(pivot[lane], 0.0))
        for i in range(j + 1, matrix.shape[0]):
            copy(root[i, j], matrix[i, j])
            add_dot(root[i, j], -1.0, root[i], root[j], j)
            _divide(root[i, j], pivot)


@helper
def forward_solve(root: Floats, vector: Floats) -> None:
    """vector [rows, trials] becomes inverse(root) vector."""
    for i in range(root.shape[0]):
        add_dot(vector[i], -1.0, root[i], vector, i)
        _divide(vector[i], root[i, i])


@inline
def _divide(target: Floats, pivot: Floats) -> None:
    for lane in range(target.size):
        target[lane] = 0.0 if pivot[lane] == 0.0 else target[lane] / pivot[lane]


@kernel
def multiply_transposed(left: Floats, right: Floats, product: Floats) -> None:
    """product = left right'."""
    for i in range(left.shape[0]):
        for j in range(right.shape[0]):
            fill(product[i, j], 0.0)
            add_dot(product[i, j], 1.0, left[i], right[j], left.shape[1])
