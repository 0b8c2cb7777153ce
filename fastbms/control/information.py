"""The information state xi = (mean, up_vec(Sigma)) under the prediction-only EKF, and its derivatives.

One step takes P = Sigma + W and H = diag(h'(x + b I)) to Sigma+ = L P, where L = Id - P H inverse(H P H + V) H. Then

    dSigma+ = L dSigma L' - sum over i of w_i Sigma+[:, i] Sigma+[i, :] (dx_i + b_i dI_i),   w_i = 2 h_i' h_i'' / V_i.

The cost sum of trace(Q Sigma[t]) gets its slope in the planned SOC from one backward pass over these factors.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import brief_kernel, inline, kernel
from fastbms.compiled.lanes import add_dot, cholesky, forward_solve, read, write
from fastbms.compiled.vector import WIDTH, aligned, fma, load, splat, store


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
    cells: Cells, curves: CurveSet, soc: Floats, covariance: Floats, step: Linearisation, work: Floats
) -> None:
    """With H P H + V = R R', G = P H inverse(R') and J = H inverse(R'): Sigma+ = P - G G' and L = Id - G J'."""
    size, trials = soc.shape
    spread, root, cross, scaled, slope = work[0, :size], work[1], work[2, :size], work[3, :size], work[0, size]
    for lane in range(0, trials, WIDTH):
        for i in range(size):
            _, first, second = curve_at(curves, curves.of_cell[i], read(soc[i], lane))
            store(slope, (i, 0), first)
            write(step.bend[i], lane, second * first * (2.0 / cells.voltage_variance[i]))
        for i in range(size):
            for j in range(size):
                identity = 1.0 if i == j else 0.0
                shared = (read(covariance[i, j], lane) + identity * cells.process_variance[i]) * load(slope, (j, 0))
                store(cross, (i, j, 0), shared)
                store(spread, (i, j, 0), fma(load(slope, (i, 0)), shared, identity * cells.voltage_variance[i]))
                store(scaled, (i, j, 0), identity * load(slope, (i, 0)))
        cholesky(spread, root)
        forward_solve(root, cross)
        forward_solve(root, scaled)
        for i in range(size):
            for j in range(size):
                identity = 1.0 if i == j else 0.0
                prior = read(covariance[i, j], lane) + identity * cells.process_variance[i]
                write(step.covariance[i, j], lane, -add_dot(-prior, cross, i, cross, j, size))
                write(step.transition[i, j], lane, -add_dot(splat(-identity), cross, i, scaled, j, size))


@inline
def _times_adjoint(matrix: Floats, adjoint: Floats, product: Floats, size: int) -> None:
    for i in range(size):
        for j in range(size):
            store(product, (i, j, 0), add_dot(splat(0.0), matrix, i, adjoint, j, size))


@kernel
def _adjoint_step(step: Linearisation, weight: Floats, adjoint: Floats, slope: Floats, work: Floats) -> None:
    """slope_i = -w_i (Sigma+ adjoint Sigma+)_ii, then adjoint becomes Q + L' adjoint L."""
    size, covariance, transposed, later, product = len(slope), work[0], work[1], work[2], work[3]
    for lane in range(0, slope.shape[1], WIDTH):
        for i in range(size):
            for j in range(size):
                store(covariance, (i, j, 0), read(step.covariance[i, j], lane))
                store(transposed, (i, j, 0), read(step.transition[j, i], lane))
                store(later, (i, j, 0), read(adjoint[i, j], lane))
        _times_adjoint(covariance, later, product, size)
        for i in range(size):
            write(slope[i], lane, -read(step.bend[i], lane) * add_dot(splat(0.0), product, i, covariance, i, size))
        _times_adjoint(transposed, later, product, size)
        for i in range(size):
            for j in range(i + 1):
                entry = add_dot(splat(weight[i, j]), product, i, transposed, j, size)
                write(adjoint[i, j], lane, entry)
                write(adjoint[j, i], lane, entry)


class FullInformation:
    """The path for any symmetric covariance."""

    def __init__(self, pack: Pack) -> None:
        self._pack, self.weight, self._work = pack, pack.state_weight(), aligned(4, pack.size + 1, pack.size, WIDTH)

    def linearise(self, soc: Floats, covariance: Floats) -> Linearisation:
        """About the predicted SOC x + b I."""
        step = Linearisation(np.empty(covariance.shape), np.empty(covariance.shape), np.empty(soc.shape))
        soc, covariance = np.ascontiguousarray(soc), np.ascontiguousarray(covariance)
        _linearise(self._pack.cells, self._pack.curves, soc, covariance, step, self._work)
        return step

    def slope(self, steps: list[Linearisation], slope: Floats) -> None:
        """Fill `slope` [moves, cells, trials] along these steps."""
        adjoint = np.repeat(self.weight[:, :, None], slope.shape[2], axis=2)
        for t in reversed(range(len(steps))):
            _adjoint_step(steps[t], self.weight, adjoint, slope[t], self._work)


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


@brief_kernel
def per_cell_slope(cells: Cells, curves: CurveSet, mean: Floats, variance: Floats, slope: Floats) -> None:
    """The shortcut for a diagonal Sigma, linearised at I = 0.

    With D = s^2 P + V: a = (V / D)^2, d = -2 P^2 V s h'' / D^2, and slope[t] = Q_ii d + a slope[t + 1].
    """
    moves, size, trials = slope.shape
    for cell in range(size):
        curve, process, sensor = curves.of_cell[cell], cells.process_variance[cell], cells.voltage_variance[cell]
        price = -2.0 * cells.variance_price[cell] * sensor
        for lane in range(0, trials, WIDTH):
            _, first, second = curve_at(curves, curve, read(mean[cell], lane))
            prior = read(variance[cell], lane) + process
            inverse = 1.0 / (first * first * prior + sensor)
            kept, share = sensor * inverse, prior * inverse
            last = now = price * (share * share) * first * second
            for t in range(moves - 1, -1, -1):
                write(slope[t, cell], lane, now)
                now = last + kept * kept * now
