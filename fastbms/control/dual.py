"""The paper's Algorithm 1: add the cost of the planned covariance, linearised about the present belief."""

import functools

from fastbms.arrays import Floats
from fastbms.compiled.jit import fixed_types
from fastbms.compiled.vector import aligned
from fastbms.control.base import MpcDesign, Predictive
from fastbms.control.covariance_constraint import FullModel, PerCellModel, keep_covariance_positive
from fastbms.control.information import FullInformation, per_cell_slope
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

_call_per_cell_slope = fixed_types(per_cell_slope)


class Dual(Predictive):
    """`linear` with another gradient: the slope of sum trace(Q Sigma[t]) in the planned SOC."""

    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        self._probing, self._constrained = self.arm.probing, self.arm.covariance_constraint
        self._slope = aligned(self.condenser.moves, self.pack.size, trials)

    @functools.cached_property
    def _full(self) -> FullInformation:
        return FullInformation(self.pack)

    def plan(self, forecast: Forecast, belief: BatchEstimator) -> Floats:
        """Linearise about the present belief, solve once, and add cuts if the covariance must stay positive."""
        pack, condenser = self.pack, self.condenser
        if belief.covariance is None:
            _call_per_cell_slope(pack.cells, pack.curves, belief.mean, belief.variance, self._slope)
        else:
            linearised = self._full.linearise(belief.mean, belief.covariance)
            self._full.slope([linearised] * condenser.moves, self._slope)
        if self._probing != 1:
            self._slope *= self._probing
        self.clock.lap("linearisation (per cell)" if belief.covariance is None else "linearisation (full up_vec)")
        plan = self.solve(forecast, belief.mean, self._slope)
        if self._constrained:
            model = (
                PerCellModel(pack, belief, condenser.soc_per_unit)
                if belief.covariance is None
                else FullModel(linearised, belief.covariance, condenser.soc_per_unit)
            )
            self.counter("covariance_constraint_unmet")[keep_covariance_positive(model, pack, self.solver, plan)] += 1
            self.clock.lap("covariance constraint")
        return plan
