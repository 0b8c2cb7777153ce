"""Values a move by what the next readings would teach the whole belief, and by what the rails do to it.

Along the plan, P[t] = S[t-1] + W, and S[t] is the expected variance after an exact Bayes update of clip(N(x[t], P[t])).
The extra cost has three parts: S[t], the variance that the rails take off P[t], and the change in the stage cost
as they shift the mean. Process noise makes later planned states unlikely to be reached, so their terms fade.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Cells
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.vector import WIDTH, Vector, aligned, anywhere, fma, load, splat, store
from fastbms.control.base import MpcDesign, Predictive
from fastbms.control.descent import Descent
from fastbms.control.variance_tables import AFTER, BEFORE, SHIFT, locate, look_up, variance_table
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

# Tuned on seeds 1000 and up; the figures in the docs use seed 0.
_INFORMATION_WEIGHT = 1.25
_FADE_VARIANCE = 0.03  # a planned step counts 1/e once this much process noise lies before it
_ROUNDS = 4
_TOLERANCE = 1e-3

# What the backward pass needs of a planned state, in rows of the workspace.
_AFTER, _AFTER_BY_SOC, _AFTER_BY_PRIOR, _OWN_BY_SOC, _OWN_BY_PRIOR, _SHIFT, _SHIFT_BY_SOC, _SHIFT_BY_PRIOR = range(8)


class _Terms(NamedTuple):
    tables: Floats  # [distinct cells, ...], from `variance_table`
    table_of_cell: Integers
    fade: Floats  # [cells, moves]
    weights: Floats  # of information, tracking and balance
    work: Floats  # [moves, cells, 8, WIDTH]. _SHIFT is the shift so far, then its price


@inline
def _forwards(cells: Cells, terms: _Terms, variance: Floats, soc: Floats, lane: int) -> Vector:
    """The cost of the variances along the plan, a step of all cells at a time, so that their look-ups overlap."""
    (moves, size, _), work, cost = soc.shape, terms.work, splat(0.0)
    for t in range(moves):
        for cell in range(size):
            table, fade = terms.tables[terms.table_of_cell[cell]], terms.fade[cell, t]
            prior = (
                load(work, (t - 1, cell, _AFTER, 0)) if t else load(variance, (cell, lane))
            ) + cells.process_variance[cell]
            place, deviation, price = (
                locate(load(soc, (t, cell, lane)), prior),
                math.sqrt(prior),
                fade * cells.variance_price[cell],
            )
            after, by_soc, by_log = look_up(table, place, AFTER)
            store(work, (t, cell, _AFTER, 0), prior * after)
            store(work, (t, cell, _AFTER_BY_SOC, 0), prior * by_soc)
            store(work, (t, cell, _AFTER_BY_PRIOR, 0), fma(0.5, by_log, after))
            before, by_soc, by_log = look_up(table, place, BEFORE)
            store(work, (t, cell, _OWN_BY_SOC, 0), price * prior * by_soc)
            store(work, (t, cell, _OWN_BY_PRIOR, 0), price * fma(0.5, by_log, before - 1.0))
            cost = fma(price * prior, fma(terms.weights[0], after, before - 1.0), cost)
            shift, by_soc, by_log = look_up(table, place, SHIFT)
            earlier = load(work, (t - 1, cell, _SHIFT, 0)) if t else splat(0.0)
            store(work, (t, cell, _SHIFT, 0), fma(fade * deviation, shift, earlier))
            store(work, (t, cell, _SHIFT_BY_SOC, 0), fade * deviation * by_soc)
            store(work, (t, cell, _SHIFT_BY_PRIOR, 0), 0.5 * fade * (shift + by_log) / (deviation + 1e-100))
    return cost


@inline
def _shift_cost(energy: Floats, terms: _Terms, targets: Floats, soc: Floats, slope: Floats, lane: int) -> Vector:
    """stage(x + shift) - stage(x). Leaves its slope in x in `slope`, and its slope in the shift in the workspace."""
    (moves, size, _), work, tracking, balance, cost = (
        soc.shape,
        terms.work,
        terms.weights[1],
        terms.weights[2],
        splat(0.0),
    )
    for t in range(moves):
        miss, whole, energy_shift, whole_shift = -load(targets, (t, lane)), splat(0.0), splat(0.0), splat(0.0)
        for cell in range(size):
            level, shift = load(soc, (t, cell, lane)), load(work, (t, cell, _SHIFT, 0))
            miss, whole = fma(energy[cell], level, miss), whole + level
            energy_shift, whole_shift = fma(energy[cell], shift, energy_shift), whole_shift + shift
        for cell in range(size):
            level, shift = load(soc, (t, cell, lane)), load(work, (t, cell, _SHIFT, 0))
            of_soc = fma(tracking * energy[cell], miss, balance * fma(size, level, -whole))
            of_shift = fma(tracking * energy[cell], energy_shift, balance * fma(size, shift, -whole_shift))
            cost = fma(shift, fma(2.0, of_soc, of_shift), cost)
            store(slope, (t, cell, lane), 2.0 * of_shift)
            store(work, (t, cell, _SHIFT, 0), 2.0 * (of_soc + of_shift))
    return cost


@kernel
def _extra_cost(
    cells: Cells, terms: _Terms, targets: Floats, variance: Floats, soc: Floats, wanted: Floats, cost: Floats,
    slope: Floats,
) -> None:  # fmt: skip
    """The extra cost of each planned path `soc` [moves, cells, lanes], forwards; then its slope, by the adjoint."""
    moves, size, _ = soc.shape
    for lane in range(0, wanted.size, WIDTH):
        if not anywhere(load(wanted, lane) > 0.0):
            continue
        of_variances = _forwards(cells, terms, variance, soc, lane)
        store(cost, lane, of_variances + _shift_cost(cells.energy, terms, targets, soc, slope, lane))
        for cell in range(size):
            by_prior = by_shift = splat(0.0)  # adjoints
            for t in range(moves - 1, -1, -1):
                rows = terms.work[t, cell]
                by_shift += load(rows, (_SHIFT, 0))
                by_after = by_prior + terms.weights[0] * terms.fade[cell, t] * cells.variance_price[cell]
                by_soc = fma(by_shift, load(rows, (_SHIFT_BY_SOC, 0)), load(rows, (_OWN_BY_SOC, 0)))
                by_soc = fma(by_after, load(rows, (_AFTER_BY_SOC, 0)), by_soc)
                store(slope, (t, cell, lane), load(slope, (t, cell, lane)) + by_soc)
                by_prior = fma(by_shift, load(rows, (_SHIFT_BY_PRIOR, 0)), load(rows, (_OWN_BY_PRIOR, 0)))
                by_prior = fma(by_after, load(rows, (_AFTER_BY_PRIOR, 0)), by_prior)


_call_extra_cost = fixed_types(_extra_cost)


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
            aligned(moves, pack.size, 8, WIDTH),
        )
        self._descent = Descent(self.condenser, self.solver, clock, newton=False)

    def plan(self, forecast: Forecast, belief: BatchEstimator) -> Floats:
        self.solve(forecast, belief.mean)
        extra_cost = functools.partial(_call_extra_cost, self.pack.cells, self._terms, forecast.targets)
        return self._descent.run(belief, extra_cost, _TOLERANCE, _ROUNDS)[0]
