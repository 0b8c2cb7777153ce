"""The Kalman update with a full covariance, shared by the EKF and the UKF, for one vector of trials."""

from typing import NamedTuple

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import inline
from fastbms.compiled.lanes import add_dot, cholesky, forward_solve, read, tally, write
from fastbms.compiled.maths import clip, larger
from fastbms.compiled.vector import WIDTH, aligned, anywhere, fma, load, splat, store, where


class JointState(NamedTuple):
    """The belief about all trials, and then workspace for one vector of them. Only lower triangles are used there."""

    mean: Floats  # [cells, trials]
    variance: Floats
    covariance: Floats  # [cells, cells, trials]
    repairs: Integers  # [trials]
    predicted: Floats  # [cells, WIDTH]
    prior: Floats  # [cells, cells, WIDTH]
    spread: Floats  # covariance of the reading
    cross: Floats  # covariance of state (rows) and reading (columns). One more row holds the innovation
    root: Floats


def joint_state(pack: Pack, mean: Floats, variance: Floats, repairs: Integers) -> JointState:
    size = pack.size
    covariance = aligned(size, *mean.shape)
    covariance[:] = pack.initial_covariance()[:, :, None]
    work = (aligned(size, WIDTH), *aligned(2, size, size, WIDTH), *aligned(2, size + 1, size, WIDTH))
    return JointState(mean, variance, covariance, repairs, *work)


@inline
def predict(cells: Cells, state: JointState, current: Floats, lane: int) -> None:
    for i in range(len(current)):
        store(state.predicted, (i, 0), fma(cells.gain[i], read(current[i], lane), read(state.mean[i], lane)))
        for j in range(i + 1):
            noise = cells.process_variance[i] if i == j else 0.0
            store(state.prior, (i, j, 0), read(state.covariance[i, j], lane) + noise)


@inline
def _drop_missing(state: JointState, voltage: Floats, lane: int) -> None:
    size = len(voltage)
    for cell in range(size):
        reading = read(voltage[cell], lane)
        if anywhere(reading != reading):
            for other in range(size + 1):
                store(
                    state.cross, (other, cell, 0), where(reading != reading, 0.0, load(state.cross, (other, cell, 0)))
                )
            for other in range(size):
                at = (max(cell, other), min(cell, other), 0)
                store(state.spread, at, where(reading != reading, other == cell, load(state.spread, at)))


@inline
def correct(state: JointState, voltage: Floats, lane: int) -> None:
    """With spread = L L' and G = cross inverse(L'): mean += G inverse(L) innovation, covariance -= G G'."""
    size, cross = len(voltage), state.cross
    _drop_missing(state, voltage, lane)
    repairs = cholesky(state.spread, state.root)
    forward_solve(state.root, cross)
    for i in range(size):
        write(state.mean[i], lane, clip(add_dot(load(state.predicted, (i, 0)), cross, i, cross, size, size), 0.0, 1.0))
        entry = splat(0.0)
        for j in range(i + 1):
            entry = -add_dot(-load(state.prior, (i, j, 0)), cross, i, cross, j, size)
            if j < i:
                write(state.covariance[i, j], lane, entry)
                write(state.covariance[j, i], lane, entry)
        repairs += where(entry < -1e-15, 1.0, 0.0)
        write(state.covariance[i, i], lane, larger(entry, 0.0))
        write(state.variance[i], lane, larger(entry, 0.0))
    tally(state.repairs, lane, repairs)
