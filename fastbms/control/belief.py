"""Values a move by what the next readings would teach the whole belief, and by what the rails do to it.

Along the plan, P[t] = S[t-1] + W, and S[t] is the expected variance after an exact Bayes update of clip(N(x[t], P[t])).
The extra cost has three parts: S[t], the variance that the rails take off P[t], and the change in the stage cost
as they shift the mean. Process noise makes later planned states unlikely to be reached, so their terms fade.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.battery.pack import Cells
from fastbms.compiled.jit import inline, kernel
from fastbms.control.base import MpcDesign, Predictive
from fastbms.control.descent import Descent
from fastbms.control.variance_tables import AFTER, BEFORE, SHIFT, look_up, variance_table
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

# Tuned on seeds 1000 and up; the figures in the docs use seed 0.
_INFORMATION_WEIGHT = 1.25
_FADE_VARIANCE = 0.03  # a planned step counts 1/e once this much process noise lies before it
_ROUNDS = 4
_TOLERANCE = 1e-3


class _Terms(NamedTuple):
    tables: Floats  # [distinct cells, levels, mu, 3]
    table_of_cell: Integers
    fade: Floats  # [cells, moves]
    weights: Floats  # of information, tracking and balance
    looked_up: Floats  # workspace [cells, moves, 3, 3]
    deviation: Floats  # [cells, moves]: sqrt(P)
    shift: Floats  # [cells, moves]: the rails' total shift so far, then the cost's slope in it


@inline
def _shift_cost(energy: Floats, terms: _Terms, targets: Floats, soc: Floats, slope: Floats) -> float:
    """stage(x + shift) - stage(x). Leaves its slope in x in `slope`, and its slope in the shift in `terms.shift`."""
    (size, moves), shift, tracking, balance, cost = soc.shape, terms.shift, terms.weights[1], terms.weights[2], 0.0
    for t in range(moves):
        miss, whole, energy_shift, whole_shift = -targets[t], 0.0, 0.0, 0.0
        for cell in range(size):
            miss, whole = miss + energy[cell] * soc[cell, t], whole + soc[cell, t]
            energy_shift, whole_shift = energy_shift + energy[cell] * shift[cell, t], whole_shift + shift[cell, t]
        for cell in range(size):
            of_soc = tracking * energy[cell] * miss + balance * (size * soc[cell, t] - whole)
            of_shift = tracking * energy[cell] * energy_shift + balance * (size * shift[cell, t] - whole_shift)
            cost += shift[cell, t] * (2.0 * of_soc + of_shift)
            slope[cell, t], shift[cell, t] = 2.0 * of_shift, 2.0 * (of_soc + of_shift)
    return cost


@kernel
def _extra_cost(
    cells: Cells,
    terms: _Terms,
    targets: Floats,
    variance: Floats,
    soc: Floats,
    wanted: Flags,
    cost: Floats,
    slope: Floats,
) -> None:
    """The extra cost of each planned path `soc` [trials, cells, moves], forwards; then its slope, by the adjoint."""
    (trials, size, moves), information = soc.shape, terms.weights[0]
    for lane in range(trials):
        if not wanted[lane]:
            continue
        cost[lane] = 0.0
        for cell in range(size):
            table, planned, shift = terms.tables[terms.table_of_cell[cell]], variance[cell, lane], 0.0
            for t in range(moves):
                prior, found, fade = (
                    planned + cells.process_variance[cell],
                    terms.looked_up[cell, t],
                    terms.fade[cell, t],
                )
                look_up(table, soc[lane, cell, t], prior, found)
                planned, terms.deviation[cell, t] = prior * found[AFTER, 0], math.sqrt(prior)
                shift += fade * terms.deviation[cell, t] * found[SHIFT, 0]
                terms.shift[cell, t] = shift
                cost[lane] += (
                    fade * cells.variance_price[cell] * (information * planned + prior * (found[BEFORE, 0] - 1.0))
                )
        cost[lane] += _shift_cost(cells.energy, terms, targets, soc[lane], slope[lane])
        for cell in range(size):
            by_prior = by_shift = 0.0  # adjoints
            for t in range(moves - 1, -1, -1):
                found, fade, deviation = terms.looked_up[cell, t], terms.fade[cell, t], terms.deviation[cell, t]
                by_shift += terms.shift[cell, t]
                by_before = fade * cells.variance_price[cell]
                by_after = by_prior + information * fade * cells.variance_price[cell]
                slope[lane, cell, t] += deviation * (
                    deviation * (by_after * found[AFTER, 1] + by_before * found[BEFORE, 1])
                    + fade * by_shift * found[SHIFT, 1]
                )
                by_prior = by_after * (found[AFTER, 0] + 0.5 * found[AFTER, 2])
                by_prior += by_before * (found[BEFORE, 0] - 1.0 + 0.5 * found[BEFORE, 2])
                by_prior += 0.5 * fade * by_shift * (found[SHIFT, 0] + found[SHIFT, 2]) / (deviation + 1e-100)


class Belief(Predictive):
    """Descends from the `linear` plan on the tabulated extra cost, for a fixed few rounds."""

    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        pack, moves, cost = self.pack, self.condenser.moves, self.pack.settings.cost
        kinds = list(zip(pack.curve_of_cell, pack.cells.voltage_variance.tolist(), strict=True))
        index = {kind: position for position, kind in enumerate(dict.fromkeys(kinds))}
        self._terms = _Terms(
            np.array([variance_table(*kind) for kind in index]),
            np.array([index[kind] for kind in kinds], np.int64),
            np.exp(-np.outer(pack.cells.process_variance, np.arange(moves)) / _FADE_VARIANCE),
            np.array(
                [_INFORMATION_WEIGHT * self.arm.probing, cost.tracking * (not pack.settings.commanded), cost.balance],
                float,
            ),
            np.zeros((pack.size, moves, 3, 3)),
            *np.zeros((2, pack.size, moves)),
        )
        self._descent = Descent(self.condenser, self.solver, clock)

    def plan(self, step: int, targets: Floats, belief: BatchEstimator) -> Floats:
        self.solve(step, targets, belief.mean)
        extra_cost = functools.partial(_extra_cost, self.pack.cells, self._terms, targets, belief.variance)
        return self._descent.run(belief.mean, extra_cost, _TOLERANCE, _ROUNDS)[0]
