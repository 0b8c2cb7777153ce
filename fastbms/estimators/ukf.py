"""The unscented Kalman filter, with scaled sigma points drawn after the prediction.

With spread d = alpha sqrt(n + kappa), take the readings y0 at the mean and y+, y- at +-d along each column l of
the covariance's root. Write odd = (y+ - y-) / 2d and even = ((y+ + y-) / 2 - y0) / d. The usual weighted sums are
    shift = sum(even) / d,   expected reading = y0 + shift,   cross = sum(l odd'),
    spread = sum(odd odd' + even even') + (beta - alpha^2) shift shift' + V,
which avoids the huge weights of opposite sign that a small alpha gives.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, evaluate
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import helper, kernel
from fastbms.compiled.lanes import add_dot, add_scaled, cholesky, fill
from fastbms.compiled.maths import clip, larger
from fastbms.estimators.base import BatchEstimator
from fastbms.estimators.joint import JointState, correct, joint_state, predict


class _Points(NamedTuple):
    distance: float  # d
    centre_weight: float  # beta - alpha^2
    rail: float  # the curve is held flat this far past 0 and 1


def _points(pack: Pack, dimension: int) -> _Points:
    options = pack.settings.ukf
    joint = options.form == "joint"
    defaults = (0.01, 2.0, 0.0) if joint else (1.0, 2.0, 3.0 - dimension)
    given = (options.alpha, options.beta, options.kappa)
    alpha, beta, kappa = (default if value is None else value for value, default in zip(given, defaults, strict=True))
    return _Points(alpha * math.sqrt(dimension + kappa), float(beta - alpha**2), math.inf if joint else 0.0)


@helper
def _read_at(
    curves: CurveSet, cell: int, mean: Floats, step: float, root: Floats, rail: float, reading: Floats, work: Floats
) -> None:
    soc = work[0]
    for lane in range(mean.size):
        soc[lane] = clip(mean[lane] + step * root[lane], -rail, 1.0 + rail)
    evaluate(curves, cell, soc, reading, work[1], work[2])


@helper
def _differences(
    curves: CurveSet,
    cell: int,
    points: _Points,
    mean: Floats,
    root: Floats,
    centre: Floats,
    odd: Floats,
    even: Floats,
    work: Floats,
) -> None:
    """Fill `odd` and `even` from the readings at the two sigma points along `root`."""
    _read_at(curves, cell, mean, points.distance, root, points.rail, odd, work)
    _read_at(curves, cell, mean, -points.distance, root, points.rail, even, work)
    scale = 0.5 / points.distance
    for lane in range(mean.size):
        above, below = odd[lane] - centre[lane], even[lane] - centre[lane]
        odd[lane], even[lane] = scale * (above - below), scale * (above + below)


@kernel
def _update_per_cell(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, points: _Points,
    mean: Floats, variance: Floats, repairs: Integers, work: Floats,
) -> None:  # fmt: skip
    """The scalar unscented update (Wan and van der Merwe 2000), with three points per cell."""
    root, centre, odd, even = work[3], work[4], work[5], work[6]
    even_weight = 1.0 + points.centre_weight / points.distance**2
    for cell in range(mean.shape[0]):
        process, sensor = cells.process_variance[cell], cells.voltage_variance[cell]
        add_scaled(mean[cell], cells.gain[cell], current[cell])
        for lane in range(root.size):
            root[lane] = math.sqrt(variance[cell, lane] + process)
        _read_at(curves, cell, mean[cell], 0.0, root, points.rail, centre, work)
        _differences(curves, cell, points, mean[cell], root, centre, odd, even, work)
        for lane in range(root.size):
            unexplained = even_weight * even[lane] ** 2 + sensor
            repairs[lane] += unexplained <= 0.0
            unexplained = sensor if unexplained <= 0.0 else unexplained
            share = root[lane] / (odd[lane] ** 2 + unexplained)
            correction = share * odd[lane] * (voltage[cell, lane] - centre[lane] - even[lane] / points.distance)
            missing = math.isnan(voltage[cell, lane])
            mean[cell, lane] = clip(mean[cell, lane] + (0.0 if missing else correction), 0.0, 1.0)
            variance[cell, lane] = larger(root[lane] * (root[lane] if missing else share * unexplained), 0.0)


@kernel
def _update_joint(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, points: _Points,
    state: JointState, odd: Floats, even: Floats, shift: Floats, work: Floats,
) -> None:  # fmt: skip
    """The root is lower triangular, so cell i moves only along columns 0..i."""
    size, centre = current.shape[0], work[3]
    predict(cells, state, current)
    cholesky(state.covariance, state.root, state.repairs)
    for i in range(size):
        _read_at(curves, i, state.mean[i], 0.0, state.root[i, i], points.rail, centre, work)
        fill(shift[i, 0], 0.0)
        for k in range(i + 1):
            _differences(curves, i, points, state.mean[i], state.root[i, k], centre, odd[i, k], even[i, k], work)
            add_scaled(shift[i, 0], 1.0 / points.distance, even[i, k])
        for lane in range(centre.size):
            state.innovation[i, lane] = voltage[i, lane] - centre[lane] - shift[i, 0, lane]
    for i in range(size):
        for j in range(size):
            shared = min(i, j) + 1
            fill(state.cross[i, j], 0.0)
            add_dot(state.cross[i, j], 1.0, state.root[i], odd[j], shared)
            # Rebuilt from its root, a covariance that had lost definiteness has it again.
            if j <= i:
                fill(state.covariance[i, j], 0.0)
                add_dot(state.covariance[i, j], 1.0, state.root[i], state.root[j], shared)
                spread = state.spread[i, j]
                fill(spread, cells.voltage_variance[i] if i == j else 0.0)
                add_dot(spread, 1.0, odd[i], odd[j], shared)
                add_dot(spread, 1.0, even[i], even[j], shared)
                add_dot(spread, points.centre_weight, shift[i], shift[j], 1)
    correct(state, voltage)


class PerCellUkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        repairs = self.counter("ukf_repairs")
        self.runs(_update_per_cell, _points(pack, 1), self.mean, self.variance, repairs, np.empty((7, trials)))


class JointUkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        state = joint_state(pack, self.mean, self.variance, self.counter("ukf_repairs"))
        self.covariance = state.covariance
        odd, even = np.zeros((2, *self.covariance.shape))
        work = (odd, even, np.zeros((pack.size, 1, trials)), np.empty((4, trials)))
        self.runs(_update_joint, _points(pack, pack.size), state, *work)


def ukf(pack: Pack, trials: int) -> BatchEstimator:
    return JointUkf(pack, trials) if pack.correlated or pack.settings.ukf.form == "joint" else PerCellUkf(pack, trials)
