"""The extended Kalman filter."""

import math

from fastbms.arrays import Floats
from fastbms.battery.curve_set import CurveSet, curve_at, evaluate
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import kernel
from fastbms.compiled.lanes import add_scaled, read
from fastbms.compiled.maths import clip
from fastbms.compiled.vector import WIDTH, aligned, fma, load, store
from fastbms.estimators.base import BatchEstimator, EstimatorKind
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
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, state: JointState, slope: Floats
) -> None:
    """cross = P H, spread = H P H + V, with H = diag(h')."""
    size, trials = current.shape
    for lane in range(0, trials, WIDTH):
        predict(cells, state, current, lane)
        for j in range(size):
            expected, tangent, _ = curve_at(curves, curves.of_cell[j], load(state.predicted, (j, 0)))
            store(state.cross, (size, j, 0), read(voltage[j], lane) - expected)
            store(slope, (j, 0), tangent)
        for i in range(size):
            for j in range(size):
                cross = load(state.prior, (max(i, j), min(i, j), 0)) * load(slope, (j, 0))
                store(state.cross, (i, j, 0), cross)
                store(
                    state.spread,
                    (i, j, 0),
                    fma(load(slope, (i, 0)), cross, cells.voltage_variance[i] if i == j else 0.0),
                )
        correct(state, voltage, lane)


class PerCellEkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        self.runs(_update_per_cell, self.mean, self.variance, aligned(3, trials))


class JointEkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        state = joint_state(pack, self.mean, self.variance, self.counter("ekf_repairs"))
        self.covariance = state.covariance
        self.runs(_update_joint, state, aligned(pack.size, WIDTH))


def ekf(pack: Pack, trials: int) -> BatchEstimator:
    return JointEkf(pack, trials) if pack.correlated else PerCellEkf(pack, trials)


KIND = EstimatorKind(ekf, frozenset({"correlation"}))
