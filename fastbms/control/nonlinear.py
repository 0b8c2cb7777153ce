"""The paper's Problem 2: the cost of the planned covariance under the exact prediction-only EKF.

The problem is not convex. The answer is the stationary point that descent reaches from the `linear` plan.
"""

import functools

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.battery.curve_set import CurveSet, evaluate
from fastbms.battery.pack import Cells
from fastbms.compiled.jit import kernel
from fastbms.control.base import MpcDesign, Predictive
from fastbms.control.descent import Descent
from fastbms.control.information import FullInformation
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

_TOLERANCE = 1e-4  # how far one more QP may move the plan, in units of the current limit
_ROUNDS = 2000


@kernel
def _per_cell_cost(
    cells: Cells, curves: CurveSet, probing: float, variance: Floats, work: Floats,
    soc: Floats, wanted: Flags, cost: Floats, slope: Floats,
) -> None:  # fmt: skip
    """The sum of Q_ii Sigma_ii[t] and its slope: the recursion forwards, then its adjoint backwards."""
    trials, size, moves = soc.shape
    first, second, decay = work[1], work[2], work[0]
    for lane in range(trials):
        if not wanted[lane]:
            continue
        cost[lane] = 0.0
        for cell in range(size):
            evaluate(curves, cell, soc[lane, cell], work[0], first, second)
            price, sensor, planned = (
                probing * cells.variance_price[cell],
                cells.voltage_variance[cell],
                variance[cell, lane],
            )
            for t in range(moves):
                prior = planned + cells.process_variance[cell]
                shrink = sensor / (first[t] ** 2 * prior + sensor)
                planned, decay[t] = prior * shrink, shrink**2
                slope[lane, cell, t] = -2.0 * planned**2 * first[t] * second[t] / sensor
                cost[lane] += price * planned
            adjoint = price
            for t in range(moves - 1, -1, -1):
                slope[lane, cell, t] *= adjoint
                adjoint = price + decay[t] * adjoint


class Nonlinear(Predictive):
    """Relinearises the planned covariance along the whole plan, until the plan is stationary."""

    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        self._descent, self._work = Descent(self.condenser, self.solver, clock), np.zeros((3, self.condenser.moves))

    def _full_cost(self, covariance: Floats, soc: Floats, wanted: Flags, cost: Floats, slope: Floats) -> None:
        lanes = np.flatnonzero(wanted)
        information, planned = FullInformation(self.pack, lanes.size), np.ascontiguousarray(soc[lanes].T)
        steps, covariance = [], np.ascontiguousarray(covariance[:, :, lanes])
        for levels in planned:
            steps.append(information.linearise(levels, covariance))
            covariance = steps[-1].covariance
        weighted = sum(step.covariance for step in steps) * information.weight[:, :, None]
        # A running sum adds in the same order for any number of trials.
        cost[lanes] = self.arm.probing * np.cumsum(weighted.reshape(-1, lanes.size), axis=0)[-1]
        information.slope(steps, planned)
        slope[lanes] = self.arm.probing * planned.T

    def plan(self, step: int, targets: Floats, belief: BatchEstimator) -> Floats:
        self.solve(step, targets, belief.mean)
        if belief.covariance is None:
            given = (self.pack.cells, self.pack.curves, float(self.arm.probing), belief.variance, self._work)
            extra_cost = functools.partial(_per_cell_cost, *given)
        else:
            extra_cost = functools.partial(self._full_cost, belief.covariance)
        plan, unconverged = self._descent.run(belief.mean, extra_cost, _TOLERANCE, _ROUNDS)
        self.counter("nonlinear_unconverged")[unconverged] += 1
        return plan
