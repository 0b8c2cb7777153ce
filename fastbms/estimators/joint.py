"""The Kalman update with a full covariance, shared by the EKF and the UKF."""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import helper
from fastbms.compiled.lanes import add_dot, add_scaled, cholesky, copy, forward_solve
from fastbms.compiled.maths import clip, larger


class JointState(NamedTuple):
    mean: Floats  # [cells, trials]
    variance: Floats
    covariance: Floats  # [cells, cells, trials]
    repairs: Integers  # [trials]
    cross: Floats  # covariance of state (rows) and reading (columns)
    spread: Floats  # covariance of the reading; only its lower triangle is used
    root: Floats
    innovation: Floats  # [cells, trials]


def joint_state(pack: Pack, mean: Floats, variance: Floats, repairs: Integers) -> JointState:
    covariance = np.repeat(pack.initial_covariance()[:, :, None], mean.shape[1], axis=2)
    cross, spread, root = np.zeros((3, *covariance.shape))
    return JointState(mean, variance, covariance, repairs, cross, spread, root, np.zeros_like(mean))


@helper
def predict(cells: Cells, state: JointState, current: Floats) -> None:
    for cell in range(current.shape[0]):
        add_scaled(state.mean[cell], cells.gain[cell], current[cell])
        diagonal, noise = state.covariance[cell, cell], cells.process_variance[cell]
        for lane in range(diagonal.size):
            diagonal[lane] += noise


@helper
def _drop_missing(state: JointState, voltage: Floats) -> None:
    size = voltage.shape[0]
    for cell in range(size):
        for lane in range(voltage.shape[1]):
            if math.isnan(voltage[cell, lane]):
                for other in range(size):
                    state.cross[other, cell, lane] = 0.0
                    state.spread[other, cell, lane] = state.spread[cell, other, lane] = 0.0
                state.spread[cell, cell, lane] = 1.0
                state.innovation[cell, lane] = 0.0


@helper
def correct(state: JointState, voltage: Floats) -> None:
    """With spread = L L' and G = cross inverse(L'): mean += G inverse(L) innovation, covariance -= G G'."""
    size = voltage.shape[0]
    _drop_missing(state, voltage)
    cholesky(state.spread, state.root, state.repairs)
    forward_solve(state.root, state.innovation)
    for i in range(size):
        forward_solve(state.root, state.cross[i])
        mean, variance, diagonal = state.mean[i], state.variance[i], state.covariance[i, i]
        add_dot(mean, 1.0, state.cross[i], state.innovation, size)
        for j in range(i + 1):
            add_dot(state.covariance[i, j], -1.0, state.cross[i], state.cross[j], size)
            if j < i:
                copy(state.covariance[j, i], state.covariance[i, j])
        for lane in range(mean.size):
            mean[lane] = clip(mean[lane], 0.0, 1.0)
        for lane in range(mean.size):
            state.repairs[lane] += diagonal[lane] < -1e-15
            variance[lane] = diagonal[lane] = larger(diagonal[lane], 0.0)
