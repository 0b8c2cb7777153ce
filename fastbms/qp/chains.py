"""The exact plan of each cell on its own, for a vector of cells at a time.

A cell minimises 1/2 sum (c[t] - c[t-1])^2 + 1/2 a sum c[t]^2 + p'c within its bounds: a chain of springs.
Given which moves and levels sit on a bound (their modes, -1, 0 or +1), one backward and one forward pass solve it.
A bound acts as a very stiff spring, so dependent bounds need no special case. Modes are first updated all at once,
which is fast but may cycle; cells that do not settle go on with a primal active-set method, one bound at a time.
The first is the primal-dual active-set method (Hintermueller, Ito and Kunisch 2002); the second keeps a feasible
point whose cost never rises (Nocedal and Wright, Numerical Optimization, section 16.5).
"""

from fastbms.arrays import Floats
from fastbms.compiled.jit import helper, inline
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import Vector, fma, greatest, load, splat, store, where

# A vector of cells has `nodes` [moves, layers, WIDTH] and `cells` [rows, WIDTH].
GRADIENT, PULL, LOW, HIGH, MOVE_MODE, LEVEL_MODE, PLAN, MOVE_PRICE, LEVEL_PRICE, CARRY, YIELD = range(11)
_STIFFNESS, _OFFSET, _REST, _FEASIBLE, LAYERS = range(11, 16)
DIAGONAL, TRACKING, BALANCE, MOVE_MIN, MOVE_MAX, FLOOR, CEILING, ROWS = range(8)

_SLACK = 2e-10
_BLOCK_ROUNDS = 10


@inline
def _backward(nodes: Floats, cells: Floats, rigid: float) -> None:
    """Move t then carries the force stiffness c[t-1] + offset, and c[t] = carry c[t-1] + rest."""
    stiffness = offset = splat(0.0)
    soft = 1.0 / rigid
    for t in range(nodes.shape[0] - 1, -1, -1):
        move_mode, level_mode = load(nodes, (t, MOVE_MODE, 0)), load(nodes, (t, LEVEL_MODE, 0))
        pin = rigid * abs(level_mode)
        bound = where(level_mode > 0.0, load(nodes, (t, HIGH, 0)), load(nodes, (t, LOW, 0)))
        curvature = load(cells, (DIAGONAL, 0)) + pin + stiffness
        slope = fma(-pin, bound, load(nodes, (t, PULL, 0))) + offset
        compliance = where(move_mode == 0.0, 1.0, soft)
        length = abs(move_mode) * where(move_mode > 0.0, load(cells, (MOVE_MAX, 0)), load(cells, (MOVE_MIN, 0)))
        carry = 1.0 / fma(compliance, curvature, 1.0)
        stiffness, offset = curvature * carry, fma(curvature, length, slope) * carry
        store(nodes, (t, _STIFFNESS, 0), stiffness)
        store(nodes, (t, _OFFSET, 0), offset)
        store(nodes, (t, CARRY, 0), carry)
        store(nodes, (t, YIELD, 0), carry * compliance)
        store(nodes, (t, _REST, 0), fma(-compliance, slope, length) * carry)


@inline
def _next_mode(mode: Vector, value: Vector, price: Vector, low: Vector, high: Vector) -> Vector:
    entered = where(value > high + _SLACK, 1.0, where(value < low - _SLACK, -1.0, 0.0))
    return where(mode == 0.0, entered, where(mode * price < -_SLACK, 0.0, mode))


@inline
def _forward(nodes: Floats, cells: Floats, new_modes: bool) -> bool:
    """The plan and prices, and if asked new modes. True if any mode changed."""
    moves = nodes.shape[0]
    before = changes = splat(0.0)
    force = load(nodes, (0, _OFFSET, 0))
    for t in range(moves):
        move_mode, level_mode = load(nodes, (t, MOVE_MODE, 0)), load(nodes, (t, LEVEL_MODE, 0))
        level = fma(load(nodes, (t, CARRY, 0)), before, load(nodes, (t, _REST, 0)))
        move = level - before
        move_price = abs(move_mode) * (-move - force)
        # Past a free level the force follows from balance, which a stiff spring's rounding cannot spoil.
        balance = force - fma(load(cells, (DIAGONAL, 0)), level, load(nodes, (t, PULL, 0)))
        held = splat(0.0)
        if t < moves - 1:
            held = fma(load(nodes, (t + 1, _STIFFNESS, 0)), level, load(nodes, (t + 1, _OFFSET, 0)))
        force = where(level_mode == 0.0, balance, held)
        level_price = balance - force
        store(nodes, (t, PLAN, 0), level)
        store(nodes, (t, MOVE_PRICE, 0), move_price)
        store(nodes, (t, LEVEL_PRICE, 0), level_price)

        if new_modes:
            mode = _next_mode(move_mode, move, move_price, load(cells, (MOVE_MIN, 0)), load(cells, (MOVE_MAX, 0)))
            changes += abs(mode - move_mode)
            store(nodes, (t, MOVE_MODE, 0), mode)
            mode = _next_mode(level_mode, level, level_price, load(nodes, (t, LOW, 0)), load(nodes, (t, HIGH, 0)))
            changes += abs(mode - level_mode)
            store(nodes, (t, LEVEL_MODE, 0), mode)
        before = level
    return greatest(changes) > 0.0


@inline
def _restart_feasible(nodes: Floats, cells: Floats) -> None:
    level = splat(0.0)
    for t in range(nodes.shape[0]):
        level = clip(load(nodes, (t, PLAN, 0)), level + load(cells, (MOVE_MIN, 0)), level + load(cells, (MOVE_MAX, 0)))
        level = clip(level, load(nodes, (t, LOW, 0)), load(nodes, (t, HIGH, 0)))
        store(nodes, (t, _FEASIBLE, 0), level)
        store(nodes, (t, MOVE_MODE, 0), 0.0)
        store(nodes, (t, LEVEL_MODE, 0), 0.0)


@helper
def _primal_step(nodes: Floats, cells: Floats) -> bool:
    """Go from the feasible point towards the plan and take on the first bound met, or else let go of the worst."""
    length, worst, new_mode = splat(1.0), splat(-_SLACK), splat(0.0)
    entering = leaving = splat(-1.0)
    for row in range(2 * nodes.shape[0]):
        t, is_level = row // 2, row % 2
        start, end = load(nodes, (t, _FEASIBLE, 0)), load(nodes, (t, PLAN, 0))
        low, high = load(nodes, (t, LOW, 0)), load(nodes, (t, HIGH, 0))
        if not is_level:
            low, high = load(cells, (MOVE_MIN, 0)), load(cells, (MOVE_MAX, 0))
            if t > 0:
                start, end = start - load(nodes, (t - 1, _FEASIBLE, 0)), end - load(nodes, (t - 1, PLAN, 0))
        mode = load(nodes, (t, MOVE_MODE + is_level, 0))
        side = where(mode == 0.0, _next_mode(mode, end, mode, low, high), 0.0)
        room = where(side != 0.0, larger((where(side > 0.0, high, low) - start) / (end - start), 0.0), 1.0)
        entering, new_mode = where(room < length, row, entering), where(room < length, side, new_mode)
        held = mode * load(nodes, (t, MOVE_PRICE + is_level, 0))
        leaving, length, worst = where(held < worst, row, leaving), smaller(length, room), smaller(worst, held)
    changing = where(entering < 0.0, leaving, entering)
    for t in range(nodes.shape[0]):
        start = load(nodes, (t, _FEASIBLE, 0))
        store(nodes, (t, _FEASIBLE, 0), fma(length, load(nodes, (t, PLAN, 0)) - start, start))
        for is_level in range(2):
            at = (t, MOVE_MODE + is_level, 0)
            store(nodes, at, where(changing == 2 * t + is_level, new_mode, load(nodes, at)))
    return greatest(changing) >= 0.0


@helper
def solve_chains(nodes: Floats, cells: Floats, rigid: float, rounds: int) -> None:
    """Start from the present modes, and stop when they have settled or after `rounds`."""
    for done in range(rounds):
        if done == _BLOCK_ROUNDS:
            _restart_feasible(nodes, cells)
        _backward(nodes, cells, rigid)
        changed = _forward(nodes, cells, done < _BLOCK_ROUNDS)
        if not (changed if done < _BLOCK_ROUNDS else _primal_step(nodes, cells)):
            return
