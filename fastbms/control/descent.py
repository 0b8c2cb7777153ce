"""Successive linearisation of a smooth extra cost, on the condensed QP, with a line search.

With F the whole objective, each QP minimises F'(c) d + d' H d / (2 gamma) over the feasible steps d. gamma = 1 is
plain relinearisation; the Barzilai-Borwein value stands in for the curvature that H lacks. The line search is Zhang
and Hager's (2004), which lets the cost rise for a while. A plan is stationary when the QP no longer moves it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.maths import clip
from fastbms.control.condensing import Condenser
from fastbms.qp.problem import Structure
from fastbms.qp.solver import Solver
from fastbms.stopwatch import Stopwatch

# Given the planned SOC [trials, cells, moves] and the trials wanted, fills their cost [trials] and its slope.
ExtraCost = Callable[[Floats, Flags, Floats, Floats], None]

_MEMORY = 0.85


class _State(NamedTuple):
    """Each trial's search. `plan` is always feasible, as every point tried lies between two feasible ones."""

    linear: Floats  # [trials, strings, moves]: g
    plan: Floats  # the accepted c
    gradient: Floats  # F'(plan)
    curved: Floats  # H plan
    step: Floats
    tried: Floats
    tried_curved: Floats
    soc: Floats  # [trials, cells, moves], at `tried`
    slope: Floats  # of the extra cost there
    extra: Floats  # [trials]: its value
    allowed: Floats  # the running mean of F that a step must beat
    gamma: Floats
    length: Floats
    searching: Flags  # not yet stationary
    replanning: Flags  # needs a QP, not a shorter step


@kernel
def _propose(
    state: _State, solved: Floats, mean: Floats, first: Integers, soc_per_unit: Floats, tolerance: float, starting: bool
) -> None:
    """Set the next point to try, along the last QP's step. A trial whose step is below `tolerance` is done."""
    trials, strings, moves = state.plan.shape
    for lane in range(trials):
        if not state.searching[lane]:
            continue
        plan, step = state.plan[lane], state.step[lane]
        if state.replanning[lane]:
            size = 0.0
            for s in range(strings):
                for t in range(moves):
                    step[s, t] = solved[t, s, lane] - plan[s, t]
                    size = max(size, abs(step[s, t]))
            state.length[lane] = 1.0
            if not starting and not size > tolerance * state.gamma[lane]:
                state.searching[lane] = False
        for s in range(strings):
            for t in range(moves):
                state.tried[lane, s, t] = level = plan[s, t] + state.length[lane] * step[s, t]
                for cell in range(first[s], first[s + 1]):
                    state.soc[lane, cell, t] = clip(mean[cell, lane] + soc_per_unit[cell] * level, 0.0, 1.0)


@inline
def _times_hessian(structure: Structure, plan: Floats, product: Floats) -> None:
    strings, moves = plan.shape
    for t in range(moves):
        tracked = balanced = 0.0
        for s in range(strings):
            tracked += structure.tracking[s] * plan[s, t]
            balanced += structure.balance[s] * plan[s, t]
        for s in range(strings):
            level = plan[s, t]
            springs = level - (plan[s, t - 1] if t > 0 else 0.0) + (level - plan[s, t + 1] if t < moves - 1 else 0.0)
            coupled = structure.tracking[s] * tracked - structure.balance[s] * balanced
            product[s, t] = springs + structure.diagonal[s] * level + coupled


@kernel
def _judge(
    state: _State,
    structure: Structure,
    first: Integers,
    soc_per_unit: Floats,
    per_cost: float,
    next_gradient: Floats,
    starting: bool,
) -> None:
    """Accept the point on trial and pose the next QP, or shorten the step."""
    trials, strings, moves = state.plan.shape
    for lane in range(trials):
        state.replanning[lane] = False
        if not state.searching[lane]:
            continue
        tried, curved, linear = state.tried[lane], state.tried_curved[lane], state.linear[lane]
        _times_hessian(structure, tried, curved)
        cost, descent = per_cost * state.extra[lane], 0.0
        for s in range(strings):
            for t in range(moves):
                cost += tried[s, t] * (0.5 * curved[s, t] + linear[s, t])
                descent += state.gradient[lane, s, t] * state.step[lane, s, t]
        if not starting and not cost <= state.allowed[lane] + 1e-4 * state.length[lane] * descent + 1e-13 * abs(cost):
            state.length[lane] *= 0.3
            continue
        known = seen = 0.0
        for s in range(strings):
            for t in range(moves):
                at = (lane, s, t)
                gradient = curved[s, t] + linear[s, t]
                for cell in range(first[s], first[s + 1]):
                    gradient += per_cost * soc_per_unit[cell] * state.slope[lane, cell, t]
                moved = tried[s, t] - state.plan[at]
                known += moved * (curved[s, t] - state.curved[at])
                seen += moved * (gradient - state.gradient[at])
                state.plan[at], state.gradient[at], state.curved[at] = tried[s, t], gradient, curved[s, t]
        gamma = clip(known / seen, 1e-6, 1.0) if seen > 0.0 and not starting else 1.0
        state.allowed[lane] = cost if starting else _MEMORY * state.allowed[lane] + (1.0 - _MEMORY) * cost
        state.gamma[lane], state.replanning[lane] = gamma, True
        for s in range(strings):
            for t in range(moves):
                next_gradient[t, s, lane] = gamma * state.gradient[lane, s, t] - curved[s, t]


class Descent:
    """Runs the searches of a block side by side; each round solves QPs only for the trials that need one."""

    def __init__(self, condenser: Condenser, solver: Solver, clock: Stopwatch) -> None:
        self._condenser, self._solver, self._clock = condenser, solver, clock
        trials, cells = solver.failed.size, condenser.soc_per_unit.size
        plans, by_cell = (
            np.zeros((7, trials, condenser.first_cell.size - 1, condenser.moves)),
            np.zeros((2, trials, cells, condenser.moves)),
        )
        self._state = _State(*plans, *by_cell, *np.zeros((4, trials)), *np.zeros((2, trials), bool))

    def run(self, mean: Floats, extra_cost: ExtraCost, tolerance: float, rounds: int) -> tuple[Floats, Flags]:
        """Start from the solved `linear` QP. Returns the plans, and which of them are not stationary."""
        state, condenser, problems = self._state, self._condenser, self._condenser.problems
        state.linear[:] = problems.gradient[:, :, : mean.shape[1]].T
        state.plan[:] = 0
        state.searching[:] = state.replanning[:] = ~self._solver.failed
        for done in range(rounds + 1):
            if done:
                self._clock.lap("line search")
                self._solver.solve(wanted=state.replanning)
                state.searching[self._solver.failed] = False
            _propose(state, problems.plan, mean, condenser.first_cell, condenser.soc_per_unit, tolerance, done == 0)
            if not state.searching.any():
                break
            self._clock.lap("line search")
            extra_cost(state.soc, state.searching, state.extra, state.slope)
            self._clock.lap("linearisation (along the plan)")
            _judge(
                state,
                condenser.structure,
                condenser.first_cell,
                condenser.soc_per_unit,
                1 / condenser.cost_per_unit,
                problems.gradient,
                done == 0,
            )
        state.plan[self._solver.failed] = 0
        problems.plan[:, :, : mean.shape[1]] = state.plan.T
        self._clock.lap("line search")
        return problems.plan, state.searching
