"""The stage cost on the true state, with the scenario's own weights, and the band of the stored energy."""

from typing import ClassVar

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.metrics.base import Metric, Score, band
from fastbms.parts import Block
from fastbms.records import Arrays


@brief_kernel
def _add_stage(
    energy: Floats, weights: tuple[float, float, float], target: Floats, soc: Floats, current: Floats, cost: Floats,
    tracking_cost: Floats, series: Floats, average: Floats, step: int,
) -> None:  # fmt: skip
    """stage = c (q'x - r)^2 + R I'I + c0 n |x - mean(x)|^2. Leaves q'x in this step's row of `series`."""
    (tracking, effort, balance), (size, trials) = weights, soc.shape
    stored = series[step % len(series)]
    fill(stored, 0.0)
    fill(average, 0.0)
    for cell in range(size):
        add_scaled(stored, energy[cell], soc[cell])
        add_scaled(average, 1.0 / size, soc[cell])
    for cell in range(size):
        for lane in range(trials):
            cost[lane] += effort * current[cell, lane] ** 2 + balance * size * (soc[cell, lane] - average[lane]) ** 2
    for lane in range(trials):
        miss = tracking * (stored[lane] - target[lane]) ** 2
        cost[lane] += miss
        tracking_cost[lane] += miss


@brief_kernel
def _add_shortfall(tracking: float, hours: float, unserved: Floats, cost: Floats, tracking_cost: Floats) -> None:
    """Under a command, the miss is the energy that an hour of this shortfall would leave unserved."""
    for lane in range(cost.size):
        miss = tracking * (unserved[lane] / hours) ** 2
        cost[lane] += miss
        tracking_cost[lane] += miss


_call_add_stage, _call_add_shortfall = fixed_types(_add_stage), fixed_types(_add_shortfall)


class Cost(Metric):
    scores: ClassVar = {
        "cost": Score("cost", "per step", tails=True),
        "tracking_cost": Score("tracking cost", "per step", tails=True),
    }

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        settings, cost = block.settings, block.settings.cost
        weights = (float(0 if settings.commanded else cost.tracking), float(cost.current), float(cost.balance))
        self._costs = (self.new_sum(), self.new_sum())
        self._stored, state = np.zeros((block.span, block.trials)), (block.target, block.soc, block.readings.current)
        self._stage = (block.pack.cells.energy, weights, *state, *self._costs, self._stored, np.zeros(block.trials))
        self._shortfall = (float(cost.tracking), float(settings.step_hours)) if settings.commanded else None

    def step(self, step: int) -> None:
        _call_add_stage(*self._stage, step)
        if self._shortfall:
            _call_add_shortfall(*self._shortfall, self.block.unserved, *self._costs)

    def per_trial(self) -> dict[str, Floats]:
        return {name: total / self.steps for name, total in zip(self.scores, self._costs, strict=True)}

    def totals_by_step(self, rows: int, good: Flags) -> Arrays:
        return band(self.block, "stored", self._stored[:rows], good)
