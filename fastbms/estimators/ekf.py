"""The extended Kalman filter."""

from fastbms.arrays import Floats
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import clip
from fastbms.compiled.vector import WIDTH, aligned, fma, load, store, where
from fastbms.estimators.base import BatchEstimator, EstimatorKind
from fastbms.estimators.joint import JointState, correct, joint_state, predict


@kernel
def _update_per_cell(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, mean: Floats, variance: Floats
) -> None:
    """P = variance + W, D = s^2 P + V; mean += P s (y - h) / D, variance = P V / D. Arrays are [cells, trials]."""
    for cell in range(mean.shape[0]):
        curve, process, sensor = curves.of_cell[cell], cells.process_variance[cell], cells.voltage_variance[cell]
        for lane in range(0, mean.shape[1], WIDTH):
            predicted = fma(cells.gain[cell], read(current[cell], lane), read(mean[cell], lane))
            expected, s, _ = curve_at(curves, curve, predicted)
            prior, reading = read(variance[cell], lane) + process, read(voltage[cell], lane)
            share, missing = prior / (s * s * prior + sensor), reading != reading
            correction = where(missing, 0.0, share * s * (reading - expected))
            write(mean[cell], lane, clip(predicted + correction, 0.0, 1.0))
            write(variance[cell], lane, where(missing, prior, share * sensor))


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
        self.runs(_update_per_cell, self.mean, self.variance)


class JointEkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        state = joint_state(pack, self.mean, self.variance, self.counter("ekf_repairs"))
        self.covariance = state.covariance
        self.runs(_update_joint, state, aligned(pack.size, WIDTH))


def ekf(pack: Pack, trials: int) -> BatchEstimator:
    return JointEkf(pack, trials) if pack.correlated else PerCellEkf(pack, trials)


KIND = EstimatorKind(ekf, frozenset({"correlation"}))
