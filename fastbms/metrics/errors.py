"""How far each estimator is from the true SOC, and whether its sigma says so."""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.lanes import fill
from fastbms.compiled.maths import larger, smaller
from fastbms.metrics.base import Metric, Score, fixed_point_sums
from fastbms.parts import Block
from fastbms.records import Arrays
from fastbms.settings import Arm, Settings

# Each estimator has these, after its own name. Coverage aims at 95%, so neither way is better.
ESTIMATOR_SCORES = {
    "_rmse": Score("RMSE", "% SOC", 100, tails=True),
    "_max_error": Score("largest error", "% SOC", 100, tails=True),
    "_error": Score("error", "norm over cells, SOC", tails=True),
    "_coverage": Score("coverage", "%", 100, better=None),
}


class _ErrorSums(NamedTuple):
    """One estimator's, over the steps so far, [trials] each."""

    norm: Floats
    square: Floats
    largest_square: Floats
    covered: Floats  # a NaN variance shows here


@brief_kernel
def _add_errors(soc: Floats, mean: Floats, variance: Floats, sums: _ErrorSums, series: Floats, row: int) -> None:
    """Leaves the squared error and the claimed variance, each summed over the cells, in series[:, row]."""
    square, claimed, largest, covered = series[0, row], series[1, row], sums.largest_square, sums.covered
    fill(square, 0.0)
    fill(claimed, 0.0)
    for cell in range(soc.shape[0]):
        for lane in range(soc.shape[1]):
            error, spread = (mean[cell, lane] - soc[cell, lane]) ** 2, variance[cell, lane]
            square[lane] += error
            claimed[lane] += smaller(spread, 1.0)
            largest[lane] = larger(error, largest[lane])
            covered[lane] += (1.0 if error <= 4.0 * spread + 1e-24 else 0.0) + 0.0 * spread
    for lane in range(soc.shape[1]):
        sums.norm[lane] += math.sqrt(square[lane])
        sums.square[lane] += square[lane]


_call_add_errors = fixed_types(_add_errors)


class Errors(Metric):
    @classmethod
    def names(cls, settings: Settings, arm: Arm) -> list[str]:
        own = [name + ending for name in settings.estimators_of(arm) for ending in ESTIMATOR_SCORES]
        return ["feedback_rmse", "feedback_max_error", "feedback_error", *own]

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._errors = {name: _ErrorSums(*(self.new_sum() for _ in _ErrorSums._fields)) for name in block.beliefs}
        self._series = {name: np.zeros((2, block.span, block.trials)) for name in block.beliefs}
        self._by_belief = [(belief, self._errors[name], self._series[name]) for name, belief in block.beliefs.items()]

    def step(self, step: int) -> None:
        soc, row = self.block.soc, step % self.block.span
        for belief, sums, series in self._by_belief:
            _call_add_errors(soc, belief.mean, belief.variance, sums, series, row)

    def per_trial(self) -> dict[str, Floats]:
        metrics, readings = {}, self.steps * self.block.pack.size
        for name, sums in self._errors.items():
            metrics[f"{name}_error"] = sums.norm / self.steps
            metrics[f"{name}_rmse"] = np.sqrt(sums.square / readings)
            metrics[f"{name}_max_error"] = np.sqrt(sums.largest_square)
            metrics[f"{name}_coverage"] = sums.covered / readings
        return metrics

    def totals_by_step(self, rows: int, good: Flags) -> Arrays:
        cells = float(self.block.pack.size)
        return {
            f"totals/errors/{name}": fixed_point_sums(good, (square[:rows], cells), (claimed[:rows], cells))
            for name, (square, claimed) in self._series.items()
        }
