"""The presolve for large packs, in time linear in the number of cells.

Cells are coupled only through the sums u'c[t] and v'c[t]. Given a guess of those 2M numbers each cell is solved
exactly on its own, and Newton's method moves the guess until the plans add up to it. The problem is a saddle:
concave in the first sums and convex in the second. If joint steps have not converged after a while, it takes
several in the first sums alone between them.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.compiled.jit import helper, inline, kernel
from fastbms.compiled.maths import clip, larger
from fastbms.compiled.vector import WIDTH, fma, greatest, load, padded, splat, store, total
from fastbms.qp import chains as chain
from fastbms.qp.problem import Cuts, Problems, Structure, level_bounds

_ROUGH_STEPS = 4  # early Newton steps update each cell's modes once instead of settling them
_JOINT_STEPS = 30


class _Work(NamedTuple):
    nodes: Floats  # [vectors of cells, moves, layers, WIDTH]
    cells: Floats  # [vectors of cells, rows, WIDTH]
    partial: Floats  # [moves, moves, 3, WIDTH]: sums over cells, lane by lane
    jacobian: Floats  # [2 moves, padded]
    sums: Floats  # [2 moves]: the guess
    mismatch: Floats  # what the plans add up to, minus the guess
    base: Floats
    direction: Floats


@inline
def _dot(left: Floats, right: Floats, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += left[i] * right[i]
    return result


@helper
def _try(work: _Work, length: float, rigid: float, rounds: int) -> float:
    """Solve the cells at base + length * direction, and return the squared mismatch."""
    moves = work.nodes.shape[1]
    for i in range(2 * moves):
        work.sums[i] = work.base[i] + length * work.direction[i]
    for block in range(work.nodes.shape[0]):
        nodes, cells = work.nodes[block], work.cells[block]
        u, v = load(cells, (chain.TRACKING, 0)), load(cells, (chain.BALANCE, 0))
        for t in range(moves):
            pull = fma(work.sums[t], u, fma(-work.sums[moves + t], v, load(nodes, (t, chain.GRADIENT, 0))))
            store(nodes, (t, chain.PULL, 0), pull)
        chain.solve_chains(nodes, cells, rigid, rounds)
    for t in range(moves):
        tracked = balanced = splat(0.0)
        for block in range(work.nodes.shape[0]):
            plan = load(work.nodes, (block, t, chain.PLAN, 0))
            tracked = fma(load(work.cells, (block, chain.TRACKING, 0)), plan, tracked)
            balanced = fma(load(work.cells, (block, chain.BALANCE, 0)), plan, balanced)
        work.mismatch[t] = total(tracked) - work.sums[t]
        work.mismatch[moves + t] = total(balanced) - work.sums[moves + t]
    return _dot(work.mismatch, work.mismatch, 2 * moves)


@inline
def _fill_jacobian(work: _Work) -> None:
    """From each cell's inverse Hessian S: S[s, s] = carry[s]^2 S[s-1, s-1] + yield[s], S[t, s] = carry[t] S[t-1, s]."""
    moves, partial, jacobian = work.nodes.shape[1], work.partial, work.jacobian
    for block in range(work.nodes.shape[0]):
        nodes = work.nodes[block]
        u, v = load(work.cells, (block, chain.TRACKING, 0)), load(work.cells, (block, chain.BALANCE, 0))
        uu, uv, vv, diagonal = u * u, u * v, v * v, splat(0.0)
        for s in range(moves):
            carry = load(nodes, (s, chain.CARRY, 0))
            entry = diagonal = fma(carry * carry, diagonal, load(nodes, (s, chain.YIELD, 0)))
            for t in range(s, moves):
                if t > s:
                    entry *= load(nodes, (t, chain.CARRY, 0))
                store(partial, (s, t, 0, 0), fma(uu, entry, load(partial, (s, t, 0, 0))))
                store(partial, (s, t, 1, 0), fma(uv, entry, load(partial, (s, t, 1, 0))))
                store(partial, (s, t, 2, 0), fma(vv, entry, load(partial, (s, t, 2, 0))))
    for s in range(moves):
        for t in range(s, moves):
            identity, mixed = (1.0 if s == t else 0.0), total(load(partial, (s, t, 1, 0)))
            jacobian[t, s] = jacobian[s, t] = identity + total(load(partial, (s, t, 0, 0)))
            jacobian[t, moves + s] = jacobian[s, moves + t] = -mixed
            jacobian[moves + t, s] = jacobian[moves + s, t] = mixed
            jacobian[moves + t, moves + s] = jacobian[moves + s, moves + t] = identity - total(
                load(partial, (s, t, 2, 0))
            )
            for product in range(3):
                store(partial, (s, t, product, 0), 0.0)


@helper
def _newton_direction(work: _Work, unknowns: int) -> None:
    """From the present guess, for the first `unknowns` sums."""
    jacobian, direction = work.jacobian, work.direction
    _fill_jacobian(work)
    for i in range(direction.size):
        work.base[i], direction[i] = work.sums[i], work.mismatch[i] if i < unknowns else 0.0
    # The matrix's symmetric part is positive definite, so elimination needs no pivoting.
    for j in range(unknowns):
        for i in range(j + 1, unknowns):
            factor = -jacobian[i, j] / jacobian[j, j]
            for k in range(j - j % WIDTH, unknowns, WIDTH):
                store(jacobian, (i, k), fma(factor, load(jacobian, (j, k)), load(jacobian, (i, k))))
            direction[i] += factor * direction[j]
    for j in range(unknowns - 1, -1, -1):
        direction[j] /= jacobian[j, j]
        for i in range(j):
            direction[i] -= jacobian[i, j] * direction[j]


@helper
def _line_search(work: _Work, rigid: float, rounds: int) -> float:
    """Take the whole step, or stop near the point where the mismatch turns against it."""
    unknowns = work.direction.size
    start = _dot(work.mismatch, work.direction, unknowns)
    low, low_slope, high, high_slope, length, error = 0.0, start, 1.0, 0.0, 1.0, 0.0
    for attempt in range(30):
        error = _try(work, length, rigid, rounds)
        slope = _dot(work.mismatch, work.direction, unknowns)
        if not slope < -0.05 * start and (attempt == 0 or not slope > 0.5 * start):
            break
        if slope > 0.0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        length = low + (high - low) * clip(low_slope / (low_slope - high_slope), 0.1, 0.9)
    return error


@helper
def _coordinate(work: _Work, scale: float, reach: float, budget: int) -> None:
    """`scale` is the size of the forces in a chain, and `reach` the most force that a unit of mismatch leaves."""
    moves = work.nodes.shape[1]
    rounds, rigid = 50 + 20 * moves, 1e12 * scale
    tolerance = (larger(1e-9, 1e-12 * scale) / reach) ** 2
    for step in range(budget):
        _newton_direction(work, moves if step >= _JOINT_STEPS and step % 4 else 2 * moves)
        if step <= _ROUGH_STEPS:
            error = _try(work, 1.0, rigid, 1 if step < _ROUGH_STEPS else rounds)
        else:
            error = _line_search(work, rigid, rounds)
        if step >= _ROUGH_STEPS and not error > tolerance:
            return


@inline
def _start(work: _Work) -> float:
    """Solve with no bounds at a guess of zero, so that the first Newton step gives the unconstrained plan."""
    scale = splat(1.0)
    for block in range(work.nodes.shape[0]):
        nodes, cells = work.nodes[block], work.cells[block]
        for t in range(nodes.shape[0]):
            store(nodes, (t, chain.MOVE_MODE, 0), 0.0)
            store(nodes, (t, chain.LEVEL_MODE, 0), 0.0)
            floor, ceiling = load(cells, (chain.FLOOR, 0)), load(cells, (chain.CEILING, 0))
            low, high = level_bounds(
                floor, ceiling, load(cells, (chain.MOVE_MIN, 0)), load(cells, (chain.MOVE_MAX, 0)), t
            )
            store(nodes, (t, chain.LOW, 0), low)
            store(nodes, (t, chain.HIGH, 0), high)
            scale = larger(scale, abs(load(nodes, (t, chain.GRADIENT, 0))) + load(cells, (chain.DIAGONAL, 0)))
    for i in range(work.base.size):
        work.base[i] = work.direction[i] = 0.0
    _try(work, 0.0, 1.0, 1)
    for block in range(work.nodes.shape[0]):
        for t in range(work.nodes.shape[1]):
            store(work.nodes, (block, t, chain.MOVE_MODE, 0), 0.0)
            store(work.nodes, (block, t, chain.LEVEL_MODE, 0), 0.0)
    return greatest(scale)


@kernel
def _presolve(problems: Problems, wanted: Flags, work: _Work, reach: float, budget: int) -> None:
    """Lay out each wanted trial with its cells across the vector lanes, solve it, and write back the answer."""
    moves, size = problems.plan.shape[0], problems.plan.shape[1]
    for lane in range(wanted.size):
        if not wanted[lane]:
            continue
        for cell in range(size):
            block, i = cell // WIDTH, cell % WIDTH
            work.cells[block, chain.FLOOR, i] = problems.floor[cell, lane]
            work.cells[block, chain.CEILING, i] = problems.ceiling[cell, lane]
        for t in range(moves):
            for cell in range(size):
                work.nodes[cell // WIDTH, t, chain.GRADIENT, cell % WIDTH] = problems.gradient[t, cell, lane]
        _coordinate(work, _start(work), reach, budget)
        for t in range(moves):
            for cell in range(size):
                node, i = work.nodes[cell // WIDTH, t], cell % WIDTH
                problems.plan[t, cell, lane] = node[chain.PLAN, i]
                problems.move_price[t, cell, lane] = node[chain.MOVE_PRICE, i]
                problems.level_price[t, cell, lane] = node[chain.LEVEL_PRICE, i]


class Coordination:
    """Holds the workspace. The plan is optimal once the cells' own plans add up to the guessed sums."""

    def __init__(self, structure: Structure, moves: int) -> None:
        size = structure.diagonal.size
        rows = np.zeros((chain.ROWS, padded(size)))
        rows[: len(structure), :size] = structure
        cells = np.ascontiguousarray(rows.reshape(chain.ROWS, -1, WIDTH).swapaxes(0, 1))
        self._work = _Work(
            np.zeros((len(cells), moves, chain.LAYERS, WIDTH)),
            cells,
            np.zeros((moves, moves, 3, WIDTH)),
            np.zeros((2 * moves, padded(2 * moves))),
            *np.zeros((4, 2 * moves)),
        )
        self._reach = max(float((structure.tracking + structure.balance).max()), 1e-100)
        self.budget = 200  # Newton steps

    def __call__(self, problems: Problems, cuts: Cuts, wanted: Flags) -> None:
        _presolve(problems, wanted, self._work, self._reach, self.budget)
