"""Successive linearisation of a smooth extra cost, on the condensed QP, with a line search.

With F the whole objective, each QP minimises F'(c) d + d' B d / 2 over the feasible steps d. B = H is plain
relinearisation, which lacks the extra cost's curvature. A few rounds use B = H / gamma (Barzilai and Borwein 1988).
A search to the end uses B = H + diag(C), a quasi-Newton method: C is each level's own secant. The line search is
Zhang and Hager's (2004), which lets the cost rise for a while. A plan is stationary when the QP no longer moves it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import (
    WIDTH,
    Vector,
    aligned,
    anywhere,
    fma,
    in_lane,
    load,
    padded,
    splat,
    store,
    where,
)
from fastbms.control.condensing import Condenser
from fastbms.estimators.base import BatchEstimator
from fastbms.qp.presolve import coupling_sums
from fastbms.qp.problem import Problems, Structure
from fastbms.qp.solver import Solver
from fastbms.stopwatch import Stopwatch

# Given the belief's variance [cells, lanes], the planned SOC [moves, cells, lanes] and a positive value for each lane
# that is wanted, fills the cost [lanes] and its slope, which may overwrite the SOC. The lanes are padded to whole
# vectors, and those past the last such value are not wanted.
ExtraCost = Callable[[Floats, Floats, Floats, Floats, Floats], None]

_MEMORY = 0.85
_DAMPING = 0.3  # of a string's mean squared step: a level that moved less keeps most of its curvature


class _State(NamedTuple):
    """Each trial's search. `plan` is always feasible, as every point tried lies between two feasible ones."""

    travelling: Floats  # [rows, lanes]: the memory of all that moves with a trial from lane to lane
    linear: Floats  # [moves, strings, lanes]: g
    plan: Floats  # the accepted c
    own: Floats  # the extra cost's gradient there
    solved: Floats  # the last QP's answer, towards which the step goes
    curvature: Floats  # C
    mean: Floats  # [cells, lanes]: the belief
    variance: Floats
    trial: Floats  # [lanes]: which is in each lane
    extra: Floats  # the extra cost at the point on trial
    allowed: Floats  # the running mean of F that a step must beat
    gamma: Floats
    length: Floats
    searching: Floats  # 1 until it is stationary
    replanning: Floats  # 1 if it needs a QP, and not a shorter step
    path: Floats  # [moves, cells, lanes]: the SOC at the point on trial, and then the extra cost's slope there
    spare: Floats  # [4, moves, strings, WIDTH]


class _Shape(NamedTuple):
    structure: Structure
    first_cell: Integers
    soc_per_unit: Floats  # [cells]
    per_cost: float  # from the stage cost to the QP's objective
    least_curvature: Floats  # [strings], which keeps B positive definite
    newton: bool


@kernel
def _propose(state: _State, shape: _Shape, tolerance: float, count: int) -> bool:
    """Set the next point to try, along the last QP's step. A trial whose step is below `tolerance` is done.

    Returns whether any goes on.
    """
    (moves, strings, _), tried, going = state.plan.shape, state.spare[0], False
    for lane in range(0, count, WIDTH):
        if not anywhere(load(state.searching, lane) > 0.0):
            continue
        fresh, size = load(state.replanning, lane) > 0.0, splat(0.0)
        length = where(fresh, 1.0, load(state.length, lane))
        for s in range(strings):
            per_curvature = 1.0 / (1.0 + shape.structure.diagonal[s])  # without C, the step would be that much longer
            for t in range(moves):
                at = (t, s, lane)
                step = load(state.solved, at) - load(state.plan, at)
                store(tried, (t, s, 0), fma(length, step, load(state.plan, at)))
                size = larger(size, abs(step) * fma(abs(load(state.curvature, at)), per_curvature, 1.0))
            for cell in range(shape.first_cell[s], shape.first_cell[s + 1]):
                now = load(state.mean, (cell, lane))
                for t in range(moves):
                    level = load(tried, (t, s, 0))
                    store(state.path, (t, cell, lane), clip(fma(shape.soc_per_unit[cell], level, now), 0.0, 1.0))
        searching = where(fresh & (size <= tolerance * load(state.gamma, lane)), 0.0, load(state.searching, lane))
        store(state.searching, lane, searching)
        store(state.length, lane, length)
        going |= anywhere(searching > 0.0)
    return going


@inline
def _times_hessian(structure: Structure, plan: Floats, product: Floats) -> None:
    moves, strings, _ = plan.shape
    for t in range(moves):
        tracked = balanced = splat(0.0)
        for s in range(strings):
            tracked = fma(structure.tracking[s], load(plan, (t, s, 0)), tracked)
            balanced = fma(structure.balance[s], load(plan, (t, s, 0)), balanced)
        for s in range(strings):
            level = load(plan, (t, s, 0))
            springs = level - load(plan, (t - 1, s, 0)) if t > 0 else level
            if t < moves - 1:
                springs += level - load(plan, (t + 1, s, 0))
            coupled = fma(structure.tracking[s], tracked, fma(-structure.balance[s], balanced, springs))
            store(product, (t, s, 0), fma(structure.diagonal[s], level, coupled))


@inline
def _accepts(state: _State, shape: _Shape, lane: int, starting: bool) -> tuple[Vector, Vector]:
    """Positive where the point on trial is accepted, and gamma there.

    Leaves in the spare rows that point, H times it, the extra cost's gradient at it, and H times the step.
    """
    (moves, strings, _), length = state.plan.shape, load(state.length, lane)
    tried, curved, own, curved_step = state.spare[0], state.spare[1], state.spare[2], state.spare[3]
    for t in range(moves):
        for s in range(strings):
            store(own, (t, s, 0), load(state.solved, (t, s, lane)) - load(state.plan, (t, s, lane)))
            store(tried, (t, s, 0), fma(length, load(own, (t, s, 0)), load(state.plan, (t, s, lane))))
    _times_hessian(shape.structure, tried, curved)
    if not shape.newton:
        _times_hessian(shape.structure, own, curved_step)
    cost, descent, known, seen = shape.per_cost * load(state.extra, lane), splat(0.0), splat(0.0), splat(0.0)
    for t in range(moves):
        for s in range(strings):
            at, here, gradient = (t, s, lane), (t, s, 0), splat(0.0)
            for cell in range(shape.first_cell[s], shape.first_cell[s + 1]):
                gradient = fma(shape.per_cost * shape.soc_per_unit[cell], load(state.path, (t, cell, lane)), gradient)
            step, linear = load(own, here), load(state.linear, at)
            cost = fma(load(tried, here), fma(0.5, load(curved, here), linear), cost)
            descent = fma(load(curved, here) + linear + load(state.own, at), step, descent)
            known, seen = fma(step, load(curved_step, here), known), fma(step, gradient - load(state.own, at), seen)
            store(own, here, gradient)
    known *= length
    allowed, searching = load(state.allowed, lane), load(state.searching, lane)
    enough = cost <= fma(1e-4 * length, smaller(descent - known, 0.0), fma(1e-13, abs(cost), allowed))
    accepted = searching if starting else where(enough, searching, 0.0)
    allowed = cost if starting else where(accepted > 0.0, fma(_MEMORY, allowed - cost, cost), allowed)
    store(state.allowed, lane, allowed)
    gamma = where(known + seen > 0.0, clip(known / (known + seen), 1e-6, 1.0), 1.0)
    return accepted, splat(1.0) if starting or shape.newton else gamma


@kernel
def _judge(state: _State, shape: _Shape, next_gradient: Floats, starting: bool, replanning: Flags) -> None:
    """Accept the point on trial and pose the next QP, or shorten the step."""
    (moves, strings, _), tried, curved, own = state.plan.shape, state.spare[0], state.spare[1], state.spare[2]
    for lane in range(0, replanning.size, WIDTH):
        accepted = load(state.searching, lane)
        if anywhere(accepted > 0.0):
            accepted, gamma = _accepts(state, shape, lane, starting)
            taken, length = accepted > 0.0, load(state.length, lane)
            store(state.gamma, lane, where(taken, gamma, load(state.gamma, lane)))
            store(state.length, lane, 0.3 * length)
            for s in range(strings):
                damping = splat(1e-100)  # a level that hardly moved keeps its curvature
                for t in range(moves if shape.newton else 0):
                    moved = load(tried, (t, s, 0)) - load(state.plan, (t, s, lane))
                    damping = fma(_DAMPING / moves * moved, moved, damping)
                for t in range(moves):
                    at, level, gradient = (t, s, lane), load(tried, (t, s, 0)), load(own, (t, s, 0))
                    posed = gradient + load(state.linear, at)
                    if not shape.newton:
                        posed = fma(gamma - 1.0, load(curved, (t, s, 0)), gamma * posed)
                    elif not starting:
                        moved, before = level - load(state.plan, at), load(state.curvature, at)
                        secant = fma(moved, gradient - load(state.own, at), damping * before) / fma(
                            moved, moved, damping
                        )
                        secant = where(taken, clip(secant, shape.least_curvature[s], 1e6), before)
                        store(state.curvature, at, secant)
                        posed = fma(-secant, level, posed)
                    store(next_gradient, at, posed)
                    store(state.plan, at, where(taken, level, load(state.plan, at)))
                    store(state.own, at, where(taken, gradient, load(state.own, at)))
        store(state.replanning, lane, accepted)
        for i in range(min(WIDTH, replanning.size - lane)):
            replanning[lane + i] = in_lane(accepted, i) > 0.0


@kernel
def _retire(state: _State, count: int, plans: Floats, wanted: Flags) -> int:
    """Hand in the plans of the trials that are done, and fill their lanes from the end. Returns how many go on."""
    moves, strings, _ = plans.shape
    for lane in range(count - 1, -1, -1):
        if state.searching[lane] > 0.0:
            continue
        count -= 1
        here, last, trial = np.uint64(lane), np.uint64(count), np.uint64(state.trial[lane])
        for t in range(moves):
            for s in range(strings):
                plans[t, s, trial] = state.plan[t, s, here]
        for row in range(len(state.travelling) if lane < count else 0):
            state.travelling[row, here] = state.travelling[row, last]
        wanted[here], wanted[last], state.searching[last] = wanted[last], False, 0.0
    return count


_call_propose, _call_judge, _call_retire = fixed_types(_propose), fixed_types(_judge), fixed_types(_retire)


def _least_curvature(structure: Structure) -> Floats:
    """Most of what a string's own curvature has to spare, once the coupling has taken its share."""
    weights, signs = coupling_sums(structure)
    taken = np.sum(weights[:, signs < 0] ** 2 / np.maximum(structure.diagonal, 1e-300)[:, None])
    return -0.95 * max(1 - taken, 0) * structure.diagonal


class Descent:
    """Runs the searches of a block side by side; each round solves QPs only for the trials that need one.

    A quasi-Newton search has QPs of its own, in which the trials that go on are packed into the first lanes.
    """

    def __init__(self, condenser: Condenser, solver: Solver, clock: Stopwatch, newton: bool) -> None:
        self._condenser, self._solver, self._clock = condenser, solver, clock
        (moves, strings, lanes), cells = condenser.problems.plan.shape, condenser.soc_per_unit.size
        sizes = [moves * strings] * 8 + [strings] * 2 + [cells] * 2 + [1] * 7
        travelling = aligned(sum(sizes), lanes)
        parts = np.split(travelling, np.cumsum(sizes)[:-1])
        linear, plan, own, solved, curvature, gradient, *prices = (
            part.reshape(moves, strings, lanes) for part in parts[:8]
        )
        (floor, ceiling, mean, variance), by_lane = parts[8:12], [part[0] for part in parts[12:]]
        work = [aligned(moves, cells, lanes), aligned(4, moves, strings, WIDTH)]
        solved = solved if newton else condenser.problems.plan
        self._state = _State(travelling, linear, plan, own, solved, curvature, mean, variance, *by_lane, *work)
        self._own_problems = Problems(gradient, floor, ceiling, solved, prices[0], prices[1], curvature)
        self._shape = _Shape(
            condenser.structure, condenser.first_cell, condenser.soc_per_unit, 1 / condenser.cost_per_unit,
            _least_curvature(condenser.structure), newton,
        )  # fmt: skip
        self._wanted = np.zeros_like(solver.failed)

    def _replan(self, wanted: Flags, unsettled: Flags, first: bool) -> None:
        state, problems = self._state, self._own_problems
        if not self._shape.newton:
            self._solver.solve(wanted=wanted)
            state.searching[: wanted.size][self._solver.failed] = 0
        elif left := self._solver.solve_curved(problems, wanted, cold=first):
            problems.gradient[..., left] += state.curvature[..., left] * state.plan[..., left]
            state.curvature[..., left] = 0
            left = self._solver.solve_curved(problems, np.isin(np.arange(wanted.size), left), cold=True)
            state.searching[left], unsettled[self.trials[left]] = 0, True

    def run(self, belief: BatchEstimator, extra_cost: ExtraCost, tolerance: float, rounds: int) -> tuple[Floats, Flags]:
        """Start from the solved `linear` QP. Returns the plans, and which of them are not stationary."""
        state, given, failed = self._state, self._condenser.problems, self._solver.failed
        problems, count, unsettled = (
            self._own_problems if self._shape.newton else given,
            failed.size,
            np.zeros_like(failed),
        )
        state.linear[:], state.plan[:], state.curvature[:], state.gamma[:] = given.gradient, 0, 0, 1
        state.mean[:, :count], state.variance[:, :count], state.trial[:count] = (
            belief.mean,
            belief.variance,
            np.arange(count),
        )
        state.searching[:count] = state.replanning[:count] = ~failed
        if self._shape.newton:
            problems.floor[:], problems.ceiling[:], problems.plan[:] = given.floor, given.ceiling, given.plan
        for done in range(rounds + 1):
            wanted, searching = self._wanted[:count], state.searching[: padded(count)]
            if done:
                self._replan(wanted, unsettled, first=done == 1)
            if not _call_propose(state, self._shape, tolerance if done else -np.inf, count):
                break
            self._clock.lap("line search")
            extra_cost(state.variance, state.path, searching, state.extra, state.path)
            self._clock.lap("linearisation (along the plan)")
            _call_judge(state, self._shape, problems.gradient, done == 0, wanted)
            if self._shape.newton:
                count = _call_retire(state, count, given.plan, wanted)
            self._clock.lap("line search")
        last = self.trials[:count]
        given.plan[..., last], unsettled[last] = (
            state.plan[..., :count],
            unsettled[last] | (state.searching[:count] > 0),
        )
        given.plan[..., failed.nonzero()[0]], state.searching[:] = 0, 0
        self._clock.lap("line search")
        return given.plan, unsettled

    @property
    def trials(self) -> Integers:
        """The trial in each lane."""
        return self._state.trial.astype(np.int64)
