"""The extended Kalman filter."""

import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curve_set import CurveSet, evaluate
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import kernel
from fastbms.compiled.lanes import add_scaled
from fastbms.compiled.maths import clip
from fastbms.estimators.base import BatchEstimator
from fastbms.estimators.joint import JointState, correct, joint_state, predict


@kernel
def _update_per_cell(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, mean: Floats, variance: Floats, work: Floats
) -> None:
    """P = variance + W, D = s^2 P + V; mean += P s (y - h) / D, variance = P V / D. Arrays are [cells, trials]."""
    expected, slope = work[0], work[1]
    for cell in range(mean.shape[0]):
        process, sensor = cells.process_variance[cell], cells.voltage_variance[cell]
        add_scaled(mean[cell], cells.gain[cell], current[cell])
        evaluate(curves, cell, mean[cell], expected, slope, work[2])
        for lane in range(mean.shape[1]):
            prior, reading, s = variance[cell, lane] + process, voltage[cell, lane], slope[lane]
            share = prior / (s * s * prior + sensor)
            correction = share * s * (reading - expected[lane])
            missing = math.isnan(reading)
            mean[cell, lane] = clip(mean[cell, lane] + (0.0 if missing else correction), 0.0, 1.0)
            variance[cell, lane] = prior if missing else share * sensor


@kernel
def _update_joint(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, state: JointState, slope: Floats, work: Floats
) -> None:
    """cross = P H, spread = H P H + V, with H = diag(h')."""
    predict(cells, state, current)
    size, trials = current.shape
    for j in range(size):
        evaluate(curves, j, state.mean[j], work[0], slope[j], work[1])
        for lane in range(trials):
            state.innovation[j, lane] = voltage[j, lane] - work[0, lane]
    for i in range(size):
        for j in range(size):
            sensor = cells.voltage_variance[i] if i == j else 0.0
            for lane in range(trials):
                cross = state.covariance[i, j, lane] * slope[j, lane]
                state.cross[i, j, lane] = cross
                state.spread[i, j, lane] = slope[i, lane] * cross + sensor
    correct(state, voltage)


class PerCellEkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        self.runs(_update_per_cell, self.mean, self.variance, np.empty((3, trials)))


class JointEkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        state = joint_state(pack, self.mean, self.variance, self.counter("ekf_repairs"))
        self.covariance = state.covariance
        self.runs(_update_joint, state, np.empty_like(self.mean), np.empty((2, trials)))


def ekf(pack: Pack, trials: int) -> BatchEstimator:
    return JointEkf(pack, trials) if pack.correlated else PerCellEkf(pack, trials)
