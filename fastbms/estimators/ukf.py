"""The unscented Kalman filter, with scaled sigma points drawn after the prediction.

With spread d = alpha sqrt(n + kappa), take the readings y0 at the mean and y+, y- at +-d along each column l of
the covariance's root. Write odd = (y+ - y-) / 2d and even = ((y+ + y-) / 2 - y0) / d. The usual weighted sums are
    shift = sum(even) / d,   expected reading = y0 + shift,   cross = sum(l odd'),
    spread = sum(odd odd' + even even') + (beta - alpha^2) shift shift' + V,
which avoids the huge weights of opposite sign that a small alpha gives.
"""

import math
from typing import NamedTuple

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.lanes import cholesky, read, tally, write
from fastbms.compiled.maths import clip, larger
from fastbms.compiled.vector import WIDTH, Vector, aligned, fma, load, prefetch, splat, store, where
from fastbms.estimators.base import BatchEstimator, EstimatorKind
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


@inline
def _read_at(curves: CurveSet, cell: int, points: _Points, soc: Vector) -> Vector:
    return curve_at(curves, curves.of_cell[cell], clip(soc, -points.rail, 1.0 + points.rail))[0]


@inline
def _differences(
    curves: CurveSet, cell: int, points: _Points, mean: Vector, root: Vector, centre: Vector
) -> tuple[Vector, Vector]:
    """odd and even, from the readings at the two sigma points along `root`."""
    above = _read_at(curves, cell, points, fma(points.distance, root, mean)) - centre
    below = _read_at(curves, cell, points, fma(-points.distance, root, mean)) - centre
    return 0.5 / points.distance * (above - below), 0.5 / points.distance * (above + below)


@kernel
def _update_per_cell(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, points: _Points,
    mean: Floats, variance: Floats, repairs: Integers,
) -> None:  # fmt: skip
    """The scalar unscented update (Wan and van der Merwe 2000), with three points per cell."""
    even_weight = 1.0 + points.centre_weight / points.distance**2
    for cell in range(mean.shape[0]):
        process, sensor = cells.process_variance[cell], cells.voltage_variance[cell]
        for lane in range(0, mean.shape[1], WIDTH):
            predicted = fma(cells.gain[cell], read(current[cell], lane), read(mean[cell], lane))
            root, reading = math.sqrt(read(variance[cell], lane) + process), read(voltage[cell], lane)
            centre = _read_at(curves, cell, points, predicted)
            odd, even = _differences(curves, cell, points, predicted, root, centre)
            unexplained = fma(even_weight * even, even, sensor)
            tally(repairs, lane, where(unexplained <= 0.0, 1.0, 0.0))
            unexplained = where(unexplained <= 0.0, sensor, unexplained)
            share, missing = root / fma(odd, odd, unexplained), reading != reading
            correction = share * odd * (reading - centre - even * (1.0 / points.distance))
            write(mean[cell], lane, clip(predicted + where(missing, 0.0, correction), 0.0, 1.0))
            write(variance[cell], lane, larger(root * where(missing, root, share * unexplained), 0.0))


@kernel
def _update_joint(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, points: _Points,
    state: JointState, odd: Floats, even: Floats, shifts: Floats,
) -> None:  # fmt: skip
    """The root is lower triangular, so cell i moves only along columns 0..i."""
    size, root = len(current), state.root
    for lane in range(0, current.shape[1], WIDTH):
        predict(cells, state, current, lane)
        tally(state.repairs, lane, cholesky(state.prior, root))
        for i in range(size):
            predicted, shift = load(state.predicted, (i, 0)), splat(0.0)
            centre = _read_at(curves, i, points, predicted)
            for k in range(i + 1):
                prefetch(state.covariance, (k, i, lane))
                rise, bend = _differences(curves, i, points, predicted, load(root, (i, k, 0)), centre)
                store(odd, (i, k, 0), rise)
                store(even, (i, k, 0), bend)
                shift = fma(1.0 / points.distance, bend, shift)
            store(shifts, (i, 0), shift)
            store(state.cross, (size, i, 0), read(voltage[i], lane) - centre - shift)
        for i in range(size):
            shift = load(shifts, (i, 0))
            for j in range(i + 1):
                prefetch(state.covariance, (i, j, lane + WIDTH))
                sensor = cells.voltage_variance[i] if i == j else 0.0
                spread = fma(points.centre_weight * shift, load(shifts, (j, 0)), sensor)
                prior = below = above = bent = splat(0.0)
                for k in range(j + 1):
                    root_i, root_j = load(root, (i, k, 0)), load(root, (j, k, 0))
                    odd_i, odd_j = load(odd, (i, k, 0)), load(odd, (j, k, 0))
                    prior, below, above = (
                        fma(root_i, root_j, prior),
                        fma(root_i, odd_j, below),
                        fma(root_j, odd_i, above),
                    )
                    spread, bent = fma(odd_i, odd_j, spread), fma(load(even, (i, k, 0)), load(even, (j, k, 0)), bent)
                # Rebuilt from its root, a covariance that had lost definiteness has it again.
                store(state.prior, (i, j, 0), prior)
                store(state.cross, (i, j, 0), below)
                store(state.cross, (j, i, 0), above)
                store(state.spread, (i, j, 0), spread + bent)
        correct(state, voltage, lane)


class PerCellUkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        self.runs(_update_per_cell, _points(pack, 1), self.mean, self.variance, self.counter("ukf_repairs"))


class JointUkf(BatchEstimator):
    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        state = joint_state(pack, self.mean, self.variance, self.counter("ukf_repairs"))
        self.covariance = state.covariance
        work = (*aligned(2, pack.size, pack.size, WIDTH), aligned(pack.size, WIDTH))
        self.runs(_update_joint, _points(pack, pack.size), state, *work)


def ukf(pack: Pack, trials: int) -> BatchEstimator:
    return JointUkf(pack, trials) if pack.correlated or pack.settings.ukf.form == "joint" else PerCellUkf(pack, trials)


KIND = EstimatorKind(ukf, frozenset({"correlation"}))
