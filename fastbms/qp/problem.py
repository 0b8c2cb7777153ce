"""The planning QP, and the test of optimality that every solver's answer must pass.

The variable c[t, i] is the charge put into cell i by moves 0..t, so a move is c[t] - c[t-1]. Minimise

    1/2 sum |c[t] - c[t-1]|^2 + 1/2 sum c[t]' (diag(a) + u u' - v v') c[t] + sum g[t]' c[t]

with each move within its limits and each c[t] between a floor and a ceiling. Currents are in units of the largest
limit, so tolerances mean the same on every pack. Only g, floor and ceiling change between steps and trials.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.lanes import flags_at
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import WIDTH, Vector, aligned, anywhere, fma, greatest, load, padded, splat, store, where


class Structure(NamedTuple):
    """What never changes, one value per cell."""

    diagonal: Floats  # a
    tracking: Floats  # u
    balance: Floats  # v
    move_min: Floats
    move_max: Floats


class Cuts(NamedTuple):
    """Optional further rows, per trial: rows[j] @ c >= bounds[j] for j < used."""

    used: Integers  # [trials]
    rows: Floats  # [trials, capacity, moves * cells]
    bounds: Floats  # [trials, capacity]
    prices: Floats


class Problems(NamedTuple):
    """One QP per trial, and its answer. A price (multiplier) is positive at an upper bound.

    The trial axis is padded to whole vectors.
    """

    gradient: Floats  # [moves, cells, trials]
    floor: Floats  # [cells, trials]
    ceiling: Floats
    plan: Floats  # [moves, cells, trials]
    move_price: Floats
    level_price: Floats
    curvature: Floats  # added to a for each move, string and trial. It has no rows, except in `Solver.solve_curved`

    @property
    def question(self) -> tuple[Floats, Floats, Floats]:
        return self.gradient, self.floor, self.ceiling

    @property
    def prices(self) -> tuple[Floats, Floats]:
        return self.move_price, self.level_price

    @property
    def answer(self) -> tuple[Floats, Floats, Floats]:
        return self.plan, self.move_price, self.level_price


def empty_problems(moves: int, cells: int, trials: int) -> Problems:
    gradient, plan, move_price, level_price = aligned(4, moves, cells, padded(trials))
    floor, ceiling = aligned(2, cells, padded(trials))
    return Problems(gradient, floor, ceiling, plan, move_price, level_price, np.zeros((0, cells, padded(trials))))


def empty_pull(moves: int, cells: int) -> Floats:
    return aligned(moves, cells + 3, WIDTH)


def empty_cuts(trials: int, capacity: int, variables: int) -> Cuts:
    bounds, prices = np.zeros((2, trials, capacity))
    return Cuts(np.zeros(trials, np.int64), np.zeros((trials, capacity, variables)), bounds, prices)


@inline
def level_bounds(floor: Vector, ceiling: Vector, move_min: Vector, move_max: Vector, t: int) -> tuple[Vector, Vector]:
    """Bounds on c[t], widened to what full current can reach, so that the QP is always feasible."""
    return smaller(floor, (t + 1) * move_max), larger(ceiling, (t + 1) * move_min)


@inline
def _worse(one: Vector, other: Vector) -> Vector:
    return where((one > other) | (one != one), one, other)


@inline
def _complementarity(value: Vector, price: Vector, low: Vector, high: Vector) -> Vector:
    return abs(value - clip(value + price, low, high))


@inline
def _cut_terms(cuts: Cuts, plan: Floats, first: int, pull: Floats, breach: Floats) -> None:
    """For one vector of trials, the cuts' share of the gradient and their largest breach."""
    moves, cells = plan.shape[0], plan.shape[1]
    store(breach, first, 0.0)
    for t in range(moves):
        for cell in range(cells):
            store(pull, (t, cell, 0), 0.0)
    for lane in range(first, min(first + WIDTH, cuts.used.size)):
        for j in range(cuts.used[lane]):
            value, price = 0.0, cuts.prices[lane, j]
            for t in range(moves):
                for cell in range(cells):
                    weight = cuts.rows[lane, j, t * cells + cell]
                    value += weight * plan[t, cell, lane]
                    pull[t, cell, lane - first] += weight * price
            breach[lane] = _worse(breach[lane], _complementarity(value, price, cuts.bounds[lane, j], np.inf))


@kernel
def optimality_residual(
    structure: Structure, problems: Problems, cuts: Cuts, wanted: Flags, residual: Floats, pull: Floats
) -> float:
    """Per wanted trial, the largest breach of stationarity, feasibility or complementarity. NaN stays NaN.

    It returns a bound on them all.
    Stationarity is taken relative to the gradient where that exceeds 1000, since rounding grows with it.
    A force along u is only a shift in the reference, and counts as that shift where u is long.
    `pull` is workspace, from `empty_pull`.
    """
    plan, (moves, cells, _) = problems.plan, problems.plan.shape
    length, worst = 0.0, splat(0.0)
    for cell in range(cells):
        length += structure.tracking[cell] ** 2
    stiff, cut, curved = length > 100.0, cuts.rows.shape[1] > 0, len(problems.curvature) > 0
    tracked_at, balanced_at, along_at = cells, cells + 1, cells + 2  # rows of `pull`
    for lane in range(0, wanted.size, WIDTH):
        chosen = flags_at(wanted, lane)
        if not anywhere(chosen > 0.0):
            continue
        breach, stationarity, scale, nan_marker = splat(0.0), splat(0.0), splat(1e3), splat(0.0)
        if cut:
            _cut_terms(cuts, plan, lane, pull, residual)
            breach = load(residual, lane)
        for t in range(moves):
            tracked = balanced = splat(0.0)
            for cell in range(cells):
                level = load(plan, (t, cell, lane))
                tracked = fma(structure.tracking[cell], level, tracked)
                balanced = fma(structure.balance[cell], level, balanced)
            store(pull, (t, tracked_at, 0), tracked)
            store(pull, (t, balanced_at, 0), balanced)
            store(pull, (t, along_at, 0), 0.0)
        for cell in range(cells):
            a, u, v = structure.diagonal[cell], structure.tracking[cell], structure.balance[cell]
            move_min, move_max = splat(structure.move_min[cell]), splat(structure.move_max[cell])
            floor, ceiling = load(problems.floor, (cell, lane)), load(problems.ceiling, (cell, lane))
            level, later = load(plan, (moves - 1, cell, lane)), splat(0.0)
            for t in range(moves - 1, -1, -1):
                here, before = (t, cell, lane), load(plan, (t - 1, cell, lane)) if t else splat(0.0)
                move, gradient = level - before, load(problems.gradient, here)
                move_price, level_price = load(problems.move_price, here), load(problems.level_price, here)
                force, later = gradient + level_price + (move + move_price - later), move + move_price
                force = fma(a, level, fma(u, load(pull, (t, tracked_at, 0)), force))
                force = fma(-v, load(pull, (t, balanced_at, 0)), force)
                if cut:
                    force += load(pull, (t, cell, 0))
                if curved:
                    force = fma(load(problems.curvature, here), level, force)
                scale = larger(scale, abs(gradient))
                if stiff:
                    store(pull, (t, along_at, 0), fma(u / length, force, load(pull, (t, along_at, 0))))
                    store(pull, (t, cell, 0), force)
                else:
                    stationarity = larger(stationarity, abs(force))
                nan_marker = fma(force, 0.0, nan_marker)  # zero, unless a force is not finite

                low, high = level_bounds(floor, ceiling, move_min, move_max, t)
                by_move = _complementarity(move, move_price, move_min, move_max)
                breach, level = larger(breach, larger(by_move, _complementarity(level, level_price, low, high))), before
        for t in range(moves if stiff else 0):
            along = load(pull, (t, along_at, 0))
            for cell in range(cells):
                rest = fma(-structure.tracking[cell], along, load(pull, (t, cell, 0)))
                stationarity = larger(stationarity, larger(abs(rest), abs(along)))
        breach = _worse(breach, stationarity * 1e3 / scale) + nan_marker
        store(residual, lane, breach)
        worst = larger(worst, where(chosen > 0.0, where(breach == breach, breach, np.inf), 0.0))
    return float(greatest(worst))


call_optimality_residual = fixed_types(optimality_residual)


def hessian_factors(structure: Structure, moves: int) -> tuple[Floats, Floats]:
    """The matrices over moves and over cells whose Kronecker sum is the Hessian."""
    difference = np.eye(moves) - np.eye(moves, k=-1)
    a, u, v = structure.diagonal, structure.tracking, structure.balance
    return difference.T @ difference, np.diag(a) + np.outer(u, u) - np.outer(v, v)


def dense_hessian(structure: Structure, moves: int) -> Floats:
    over_moves, over_cells = hessian_factors(structure, moves)
    return np.kron(over_moves, np.eye(len(over_cells))) + np.kron(np.eye(moves), over_cells)


def dense_rows(moves: int, cells: int) -> Floats:
    """The constraint matrix: every move, then every level."""
    size = moves * cells
    return np.vstack([np.eye(size) - np.eye(size, k=-cells), np.eye(size)])
