"""The paper's Problem 2: the cost of the planned covariance under the exact prediction-only EKF.

The problem is not convex. The answer is the stationary point that descent reaches from the `linear` plan.
"""

import functools

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.battery.pack import Cells
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.vector import WIDTH, aligned, anywhere, fma, load, splat, store
from fastbms.control.base import MpcDesign, Predictive
from fastbms.control.descent import Descent
from fastbms.control.information import FullInformation
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

_TOLERANCE = 1e-4  # how far one more QP may move the plan, in units of the current limit
_ROUNDS = 2000


@kernel
def _per_cell_cost(
    cells: Cells, curves: CurveSet, probing: float, work: Floats, variance: Floats,
    soc: Floats, wanted: Floats, cost: Floats, slope: Floats,
) -> None:  # fmt: skip
    """The sum of Q_ii Sigma_ii[t] and its slope: the recursion forwards, then its adjoint backwards.

    `work` holds each move's d Sigma[t] / d Sigma[t-1], and in one more row the variance so far.
    """
    moves, size = soc.shape[:2]
    for lane in range(0, wanted.size, WIDTH):
        if not anywhere(load(wanted, lane) > 0.0):
            continue
        total = splat(0.0)
        for cell in range(size):
            store(work, (moves, cell, 0), load(variance, (cell, lane)))
        for t in range(moves):  # the cells take turns, since each waits for its division
            for cell in range(size):
                _, first, second = curve_at(curves, curves.of_cell[cell], load(soc, (t, cell, lane)), True)
                prior, sensor = (
                    load(work, (moves, cell, 0)) + cells.process_variance[cell],
                    cells.voltage_variance[cell],
                )
                shrink = sensor / fma(first * first, prior, sensor)
                planned = prior * shrink
                total = fma(probing * cells.variance_price[cell], planned, total)
                store(work, (moves, cell, 0), planned)
                store(work, (t, cell, 0), shrink * shrink)
                store(slope, (t, cell, lane), first * second * (planned * planned))
        for cell in range(size):
            price = -2.0 / cells.voltage_variance[cell] * probing * cells.variance_price[cell]
            adjoint = splat(price)
            for t in range(moves - 1, -1, -1):
                store(slope, (t, cell, lane), adjoint * load(slope, (t, cell, lane)))
                adjoint = fma(load(work, (t, cell, 0)), adjoint, price)
        store(cost, lane, total)


_call_per_cell_cost = fixed_types(_per_cell_cost)


class Nonlinear(Predictive):
    """Relinearises the planned covariance along the whole plan, until the plan is stationary."""

    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        self._descent = Descent(self.condenser, self.solver, clock, newton=True)
        self._work = aligned(self.condenser.moves + 1, self.pack.size, WIDTH)

    def _full_cost(
        self, covariance: Floats, _: Floats, soc: Floats, wanted: Floats, cost: Floats, slope: Floats
    ) -> None:
        lanes = np.flatnonzero(wanted)
        information, planned = FullInformation(self.pack), np.ascontiguousarray(soc[..., lanes])
        steps, covariance = [], covariance[:, :, self._descent.trials[lanes]]
        for levels in planned:
            steps.append(information.linearise(levels, covariance))
            covariance = steps[-1].covariance
        weighted = sum(step.covariance for step in steps) * information.weight[:, :, None]
        # A running sum adds in the same order for any number of trials.
        cost[lanes] = self.arm.probing * np.cumsum(weighted.reshape(-1, lanes.size), axis=0)[-1]
        information.slope(steps, planned)
        slope[..., lanes] = self.arm.probing * planned

    def plan(self, forecast: Forecast, belief: BatchEstimator) -> Floats:
        self.solve(forecast, belief.mean)
        if belief.covariance is None:
            given = (self.pack.cells, self.pack.curves, float(self.arm.probing), self._work)
            extra_cost = functools.partial(_call_per_cell_cost, *given)
        else:
            extra_cost = functools.partial(self._full_cost, belief.covariance)
        plan, unconverged = self._descent.run(belief, extra_cost, _TOLERANCE, _ROUNDS)
        self.counter("nonlinear_unconverged")[unconverged] += 1
        return plan
