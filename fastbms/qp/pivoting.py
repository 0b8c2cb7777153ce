"""The presolve for QPs with cuts: a dual active-set method (Goldfarb and Idnani 1983) on precomputed responses.

Rows are numbered moves, then levels, then cuts. The response of row j is inverse(H) a_j. The plan is the
unconstrained one minus the responses of the active rows, weighted by their prices. Each pivot adds the most violated
row or drops one whose price reaches zero. Plans and responses start with `cells` zeros, which stand for c[-1].
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Flags, Floats
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.compiled.maths import larger, smaller
from fastbms.compiled.vector import WIDTH, fma, greatest, load, padded, positions, splat, store, total, where
from fastbms.qp.active_set import ActiveSet, add_row, apply_inverse, closes_loop, drop_row, empty_active_set
from fastbms.qp.problem import Cuts, Problems, Structure, dense_hessian, dense_rows

_FEASIBLE = 1e-9
_SLIGHT = 1e-5  # a violation this small may be the rounding of the active rows
_DEPENDENT = 1e-11
_REFINEMENTS = 4
_STRIDE = 4 * WIDTH


class _Tables(NamedTuple):
    response: Floats  # [rows, cells + padded variables]
    ends: NDArray[np.uint32]  # [moves and levels, 2]: a row's value is plan[first] - plan[second]
    weight: Floats  # [moves or levels, padded variables]: 1 / the row's length in the metric of inverse(H)
    low: Floats
    high: Floats
    reach: Floats  # [down or up, padded variables]: the level that full current gives
    limits: Floats  # [floor or ceiling, padded cells]
    free: Floats  # [padded variables]: the unconstrained plan
    plan: Floats  # [cells + padded variables]


@inline
def _update_plan(tables: _Tables, active: ActiveSet, count: int, cells: int) -> None:
    free, response, plan = tables.free, tables.response, tables.plan
    for i in range(0, free.size, _STRIDE):
        a, b, c, d = load(free, i), load(free, i + WIDTH), load(free, i + 2 * WIDTH), load(free, i + 3 * WIDTH)
        at = cells + i
        for j in range(count):
            row, price = active.row[j], -active.price[j]
            a, b = fma(price, load(response, (row, at)), a), fma(price, load(response, (row, at + WIDTH)), b)
            c = fma(price, load(response, (row, at + 2 * WIDTH)), c)
            d = fma(price, load(response, (row, at + 3 * WIDTH)), d)
        store(plan, at, a)
        store(plan, at + WIDTH, b)
        store(plan, at + 2 * WIDTH, c)
        store(plan, at + 3 * WIDTH, d)


@inline
def _value(tables: _Tables, row: int, vector: Floats, cells: int, cut_rows: Floats) -> float:
    if row < tables.ends.shape[0]:
        return vector[tables.ends[row, 0]] - vector[tables.ends[row, 1]]
    value = 0.0
    for i in range(cut_rows.shape[1]):
        value += cut_rows[row - tables.ends.shape[0], i] * vector[cells + i]
    return value


@inline
def _bound(tables: _Tables, row: int, side: float, size: int, cut_bounds: Floats) -> float:
    if row >= 2 * size:
        return cut_bounds[row - 2 * size]
    at = (np.uint64(row >= size), np.uint64(row - size * (row >= size)))
    return where(side > 0.0, tables.high[at], tables.low[at])


@inline
def _most_violated(tables: _Tables, cells: int, size: int) -> int:
    """The move or level that lies furthest past its bound, in the metric of inverse(H), or -1."""
    worst, worst_row, row = splat(0.0), splat(-1.0), positions()
    for i in range(0, size, WIDTH):
        level = load(tables.plan, cells + i)
        move = level - load(tables.plan, i)
        by_move = larger(move - load(tables.high, (0, i)), load(tables.low, (0, i)) - move)
        by_level = larger(level - load(tables.high, (1, i)), load(tables.low, (1, i)) - level)
        by_move = (by_move - _FEASIBLE) * load(tables.weight, (0, i))
        by_level = (by_level - _FEASIBLE) * load(tables.weight, (1, i))
        violation = larger(by_move, by_level)
        worst_row = where(violation > worst, where(by_level > by_move, row + size, row), worst_row)
        worst = larger(worst, violation)
        row += WIDTH
    return int(greatest(where(worst == greatest(worst), worst_row, -1.0)))


@inline
def _most_violated_cut(tables: _Tables, cuts: Cuts, lane: int, cells: int, size: int) -> int:
    """Also works out that cut's response."""
    best, worst = -1, _FEASIBLE
    for j in range(cuts.used[lane]):
        violation = cuts.bounds[lane, j] - _value(tables, 2 * size + j, tables.plan, cells, cuts.rows[lane])
        if violation > worst:
            best, worst = j, violation
    if best < 0:
        return -1
    response = tables.response[2 * size + best]
    fill(response, 0.0)
    for i in range(size):
        if cuts.rows[lane, best, i] != 0.0:
            add_scaled(response, cuts.rows[lane, best, i], tables.response[size + i])
    return 2 * size + best


@inline
def _first_to_leave(active: ActiveSet, count: int, side: float, step: float) -> tuple[float, int]:
    """How far the entering price can rise, up to `step`, and which active price then reaches zero (or -1)."""
    leaving = -1
    for block in range(0, count, WIDTH):
        sides = load(active.side, block)
        rate, held = side * sides * load(active.give, block), larger(sides * load(active.price, block), 0.0)
        room = where(rate > 1e-11, held / rate, math.inf)
        least = -greatest(-room)
        if least < step:
            step, leaving = least, block + int(greatest(where(room == least, positions(), 0.0)))
    return step, leaving


@inline
def _pivot(tables: _Tables, active: ActiveSet, cuts: Cuts, lane: int, cells: int, size: int, budget: int) -> int:
    """Solve one QP by Goldfarb and Idnani's dual method. Leaves the plan in `tables.plan`; returns the active count.

    The invariant: the plan is optimal for the active rows alone, so their prices have the right sign, and only
    feasibility is missing. The outer loop picks the most violated row. The inner loop raises that row's price while
    the active rows stay on their bounds. If an active price reaches zero first, its row leaves and the rise goes on;
    otherwise the new row is met, and joins. The cost rises with each row that joins, so no active set recurs.

    Before it stops, and before it chases a slight violation, iterative refinement puts the active rows back on their
    bounds. When `budget` runs out it returns what it has, and the optimality check rejects that.
    """
    count = refinements = 0
    cut_rows, cut_bounds = cuts.rows[lane], cuts.bounds[lane]
    while True:
        _update_plan(tables, active, count, cells)
        row = _most_violated(tables, cells, size)
        if row < 0 and cuts.used[lane] > 0:
            row = _most_violated_cut(tables, cuts, lane, cells, size)
        side = excess = 0.0
        if row >= 0:
            value = _value(tables, row, tables.plan, cells, cut_rows)
            side = where(value < _bound(tables, row, -1.0, size, cut_bounds), -1.0, 1.0)
            excess = side * (value - _bound(tables, row, side, size, cut_bounds))
        settled = row < 0
        for j in range(count):
            settled |= active.row[j] == row
        if settled or excess < _SLIGHT:
            drift = 0.0
            for j in range(count):
                value = _value(tables, active.row[j], tables.plan, cells, cut_rows)
                active.overlap[j] = value - _bound(tables, active.row[j], active.side[j], size, cut_bounds)
                drift = larger(drift, abs(active.overlap[j]))
            if drift > 0.01 * _FEASIBLE and refinements < _REFINEMENTS:
                apply_inverse(active, count)
                for j in range(count):
                    active.price[j] += active.give[j]
                refinements += 1
                continue
            if settled:
                return count
        response, price, refinements = tables.response[row], 0.0, 0
        length = _value(tables, row, response, cells, cut_rows)
        for j in range(count):
            active.overlap[j] = _value(tables, active.row[j], response, cells, cut_rows)
        while True:
            budget -= 1
            apply_inverse(active, count)
            spanned = splat(0.0)
            for block in range(0, count, WIDTH):
                overlap = where(positions() < count - block, load(active.overlap, block), 0.0)
                spanned = fma(load(active.give, block), overlap, spanned)
            independent = length - total(spanned)
            if independent < 1e-3 * length and row < 2 * size and closes_loop(active.row, count, row, cells, size):
                independent = 0.0
                for j in range(count):
                    active.give[j] = np.rint(active.give[j])
            full_step = excess / independent if independent > _DEPENDENT * length and count < size else math.inf
            step, leaving = _first_to_leave(active, count, side, full_step)
            if budget < 0 or not step < math.inf:
                return count
            for block in range(0, count, WIDTH):
                store(active.price, block, fma(-side * step, load(active.give, block), load(active.price, block)))
            price += side * step
            if leaving < 0:
                break
            excess -= step * independent
            drop_row(active, count, leaving)
            count -= 1
            active.overlap[leaving] = active.overlap[count]
        add_row(active, count, row, side, price, independent)
        count += 1


@inline
def _set_level_bounds(tables: _Tables, problems: Problems, lane: int) -> None:
    """As `level_bounds`. A vector that runs past one step's cells is overwritten by the next step's."""
    moves, cells = problems.plan.shape[0], problems.plan.shape[1]
    for cell in range(cells):
        tables.limits[0, cell], tables.limits[1, cell] = problems.floor[cell, lane], problems.ceiling[cell, lane]
    for t in range(moves):
        for cell in range(0, cells, WIDTH):
            i = t * cells + cell
            store(tables.low, (1, i), smaller(load(tables.limits, (0, cell)), load(tables.reach, (1, i))))
            store(tables.high, (1, i), larger(load(tables.limits, (1, cell)), load(tables.reach, (0, i))))


@kernel
def _presolve(problems: Problems, cuts: Cuts, wanted: Flags, tables: _Tables, active: ActiveSet, budget: int) -> None:
    """Pivot each wanted trial from its unconstrained plan, and write back its plan and prices."""
    moves, cells = problems.plan.shape[0], problems.plan.shape[1]
    size = moves * cells
    for lane in range(wanted.size):
        if not wanted[lane]:
            continue
        fill(tables.free, 0.0)
        for t in range(moves):
            for cell in range(cells):
                add_scaled(
                    tables.free, -problems.gradient[t, cell, lane], tables.response[size + t * cells + cell, cells:]
                )
        _set_level_bounds(tables, problems, lane)
        count = _pivot(tables, active, cuts, lane, cells, size, budget)

        for t in range(moves):
            for cell in range(cells):
                problems.plan[t, cell, lane] = tables.plan[np.uint64((t + 1) * cells + cell)]
                problems.move_price[t, cell, lane] = problems.level_price[t, cell, lane] = 0.0
        fill(cuts.prices[lane], 0.0)
        for j in range(count):
            t, cell = active.row[j] // np.uint32(cells), active.row[j] % np.uint32(cells)
            if t < moves:
                problems.move_price[t, cell, lane] = active.price[j]
            elif t < 2 * moves:
                problems.level_price[np.int64(t) - moves, cell, lane] = active.price[j]
            else:
                cuts.prices[lane, active.row[j] - 2 * size] = active.price[j]


_call_presolve = fixed_types(_presolve)


class Pivoting:
    """Tabulates the response of every row once, since all trials and steps share the Hessian."""

    def __init__(self, structure: Structure, moves: int, cut_capacity: int) -> None:
        cells = structure.diagonal.size
        size = moves * cells
        width = padded(size, _STRIDE)
        rows = dense_rows(moves, cells)
        responses = np.linalg.solve(dense_hessian(structure, moves), rows.T).T
        response = np.zeros((2 * size + cut_capacity, cells + width))
        response[: 2 * size, cells : cells + size] = responses
        weight, low, high, reach = np.zeros((4, 2, width + WIDTH))
        weight[:, :size] = (np.einsum("ij,ij->i", rows, responses) ** -0.5).reshape(2, size)
        low[0, :size], high[0, :size] = np.tile(structure.move_min, moves), np.tile(structure.move_max, moves)
        index = np.arange(size)
        reach[:, :size] = (index // cells + 1) * np.array([low[0, :size], high[0, :size]])
        ends = np.column_stack([np.tile(index + cells, 2), np.append(index, 0 * index)]).astype(np.uint32)
        limits = np.zeros((2, padded(cells)))
        tables = _Tables(response, ends, weight, low, high, reach, limits, np.zeros(width), np.zeros(cells + width))
        self._work = (tables, empty_active_set(size))
        self.budget = 6 * size + 20  # pivots

    def __call__(self, problems: Problems, cuts: Cuts, wanted: Flags) -> None:
        _call_presolve(problems, cuts, wanted, *self._work, self.budget)
