"""The information state xi = (mean, up_vec(Sigma)) under the prediction-only EKF, and its derivatives.

One step takes P = Sigma + W and H = diag(h'(x + b I)) to Sigma+ = L P, where L = Id - P H inverse(H P H + V) H. Then

    dSigma+ = L dSigma L' - sum over i of w_i Sigma+[:, i] Sigma+[i, :] (dx_i + b_i dI_i),   w_i = 2 h_i' h_i'' / V_i.

The cost sum of trace(Q Sigma[t]) gets its slope in the planned SOC from one backward pass over these factors.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, evaluate
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import kernel
from fastbms.compiled.lanes import add_dot, cholesky, copy, fill, forward_solve, multiply_transposed


def up_vec(matrix: Floats) -> Floats:
    """The upper triangle of [n, n, ...], row by row."""
    return matrix[np.triu_indices(len(matrix))]


def from_up_vec(vector: Floats) -> Floats:
    """The symmetric matrix with this upper triangle."""
    size = int(np.sqrt(2 * len(vector)))
    rows, columns = np.triu_indices(size)
    matrix = np.empty((size, size, *vector.shape[1:]))
    matrix[rows, columns] = matrix[columns, rows] = vector
    return matrix


class Linearisation(NamedTuple):
    """One step, for a batch: [cells, cells, trials], or [cells, trials] for `bend`."""

    covariance: Floats  # Sigma+
    transition: Floats  # L
    bend: Floats  # w


@kernel
def _linearise(
    cells: Cells, curves: CurveSet, soc: Floats, covariance: Floats, step: Linearisation,
    matrices: Floats, vectors: Floats, repairs: Integers,
) -> None:  # fmt: skip
    """With H P H + V = R R', G = P H inverse(R') and J = H inverse(R'): Sigma+ = P - G G' and L = Id - G J'."""
    size, trials = soc.shape
    spread, root, cross, scaled, slope = matrices[0], matrices[1], matrices[2], matrices[3], vectors[0]
    for i in range(size):
        evaluate(curves, i, soc[i], vectors[1, i], slope[i], step.bend[i])
        for lane in range(trials):
            step.bend[i, lane] *= 2.0 * slope[i, lane] / cells.voltage_variance[i]
    for i in range(size):
        for j in range(size):
            identity = 1.0 if i == j else 0.0
            process, sensor = identity * cells.process_variance[i], identity * cells.voltage_variance[i]
            fill(step.transition[i, j], identity)
            for lane in range(trials):
                prior = covariance[i, j, lane] + process
                step.covariance[i, j, lane] = prior
                cross[i, j, lane] = prior * slope[j, lane]
            for lane in range(trials):
                spread[i, j, lane] = slope[i, lane] * cross[i, j, lane] + sensor
                scaled[i, j, lane] = identity * slope[i, lane]
    cholesky(spread, root, repairs)
    for i in range(size):
        forward_solve(root, cross[i])
        forward_solve(root, scaled[i])
    for i in range(size):
        for j in range(size):
            add_dot(step.covariance[i, j], -1.0, cross[i], cross[j], size)
            add_dot(step.transition[i, j], -1.0, cross[i], scaled[j], size)


@kernel
def _adjoint_step(step: Linearisation, weight: Floats, adjoint: Floats, slope: Floats, matrices: Floats) -> None:
    """slope_i = -w_i (Sigma+ adjoint Sigma+)_ii, then adjoint becomes Q + L' adjoint L."""
    size, product, transposed = slope.shape[0], matrices[0], matrices[1]
    multiply_transposed(step.covariance, adjoint, product)
    for i in range(size):
        fill(slope[i], 0.0)
        add_dot(slope[i], -1.0, product[i], step.covariance[i], size)
        for lane in range(slope.shape[1]):
            slope[i, lane] *= step.bend[i, lane]
        for j in range(size):
            copy(transposed[i, j], step.transition[j, i])
    multiply_transposed(transposed, adjoint, product)
    for i in range(size):
        for j in range(i + 1):
            fill(adjoint[i, j], weight[i, j])
            add_dot(adjoint[i, j], 1.0, product[i], transposed[j], size)
            copy(adjoint[j, i], adjoint[i, j])


class FullInformation:
    """The path for any symmetric covariance."""

    def __init__(self, pack: Pack, trials: int) -> None:
        self._pack, self.weight = pack, pack.state_weight()
        self._matrices = np.zeros((4, pack.size, pack.size, trials))
        self._vectors, self._repairs = np.zeros((2, pack.size, trials)), np.zeros(trials, np.int64)

    def linearise(self, soc: Floats, covariance: Floats) -> Linearisation:
        """About the predicted SOC x + b I."""
        step = Linearisation(np.empty_like(covariance), np.empty_like(covariance), np.empty_like(soc))
        pack = self._pack
        _linearise(pack.cells, pack.curves, soc, covariance, step, self._matrices, self._vectors, self._repairs)
        return step

    def slope(self, steps: list[Linearisation], slope: Floats) -> None:
        """Fill `slope` [moves, cells, trials] along these steps."""
        adjoint = np.repeat(self.weight[:, :, None], slope.shape[2], axis=2)
        for t in reversed(range(len(steps))):
            _adjoint_step(steps[t], self.weight, adjoint, slope[t], self._matrices)


def jacobians(step: Linearisation, gain: Floats) -> tuple[Floats, Floats]:
    """A [size, size, trials] and B [size, cells, trials] of xi, written out. The controllers use their factors."""
    cells, trials = step.bend.shape
    rows, columns = np.triu_indices(cells)
    left, right = step.transition[rows], step.transition[columns]
    mirrored = (rows != columns)[None, :, None] * left[:, columns] * right[:, rows]
    a = np.zeros((cells + rows.size, cells + rows.size, trials))
    a[:cells, :cells] = np.eye(cells)[:, :, None]
    a[cells:, :cells] = -step.bend * step.covariance[rows] * step.covariance[columns]
    a[cells:, cells:] = left[:, rows] * right[:, columns] + mirrored
    return a, a[:, :cells] * gain[None, :, None]


@kernel
def per_cell_slope(cells: Cells, curves: CurveSet, mean: Floats, variance: Floats, slope: Floats, work: Floats) -> None:
    """The shortcut for a diagonal Sigma, linearised at I = 0.

    With D = s^2 P + V: a = (V / D)^2, d = -2 P^2 V s h'' / D^2, and slope[t] = Q_ii d + a slope[t + 1].
    """
    moves, size, trials = slope.shape
    first, second, decay = work[1], work[2], work[0]
    for cell in range(size):
        evaluate(curves, cell, mean[cell], work[0], first, second)
        process, sensor, last = cells.process_variance[cell], cells.voltage_variance[cell], slope[moves - 1, cell]
        price = -2.0 * cells.variance_price[cell] * sensor
        for lane in range(trials):
            prior = variance[cell, lane] + process
            inverse = 1.0 / (first[lane] ** 2 * prior + sensor)
            decay[lane] = (sensor * inverse) ** 2
            last[lane] = price * (prior * inverse) ** 2 * first[lane] * second[lane]
        for t in range(moves - 2, -1, -1):
            now, later = slope[t, cell], slope[t + 1, cell]
            for lane in range(trials):
                now[lane] = last[lane] + decay[lane] * later[lane]
