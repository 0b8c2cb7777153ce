"""The presolve: exact, for a vector of trials at a time, and in time linear in both the strings and the horizon.

The strings are coupled only through u u' - v v', which is one or two weighted sums for each move. For a guess at the
active bounds, `chains` solves each string alone and `coupling` finds the forces under which their plans add up.
`active_bounds` then mends the guess, and nearly always settles within a few rounds. Where it does not, as when current
is almost free, `interior` makes ever better guesses. A trial's arithmetic never depends on the others in its vector.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.compiled.jit import fixed_types, helper, inline, kernel
from fastbms.compiled.lanes import flags_at
from fastbms.compiled.maths import larger
from fastbms.compiled.vector import WIDTH, Vector, aligned, anywhere, load, prefetch, splat, store, total, where
from fastbms.qp import chains as chain
from fastbms.qp import interior
from fastbms.qp.active_bounds import certify, hold, settle
from fastbms.qp.chains import Chains
from fastbms.qp.coupling import Coupling, combine, dot, empty_coupling, solve_coupling
from fastbms.qp.first_guess import Gains, guess_bounds, unbounded_gains
from fastbms.qp.problem import Problems, Structure

COLD, SAME, SHIFTED = -1, 0, 1  # the first guess: a new one, the bounds of the last answer, or those one move on

_ROUNDS, _CLIPPING_ROUNDS, _FINISHING_ROUNDS = 12, 6, 2
_FIRST_INTERIOR_STEPS, _LATER_INTERIOR_STEPS, _ATTEMPTS = 12, 4, 12
_ROUGH = 1e-4  # of the coupling's squared residual, while bounds still change
_RIGID = 1e12  # a bound's stiffness, against the size of the forces
_TINY = 1e-100  # a current limit of zero still needs a sign


class _Work(NamedTuple):
    chains: Chains
    coupling: Coupling
    forces: Floats  # [2, moves, WIDTH] each
    moved: Floats  # the forces after the coupling's step
    sums: Floats


@inline
def _take(problems: Problems, lane: int, chains: Chains) -> Vector:
    """Returns the size of the forces."""
    scale = splat(1.0)
    for s in range(len(chains.nodes)):
        store(chains.limits, (s, 0, 0), load(problems.floor, (s, lane)))
        store(chains.limits, (s, 1, 0), load(problems.ceiling, (s, lane)))
        largest = splat(0.0)
        for t in range(len(problems.plan)):
            gradient, diagonal = load(problems.gradient, (t, s, lane)), splat(chains.constants[s, chain.OWN_DIAGONAL])
            if len(problems.curvature):
                diagonal += load(problems.curvature, (t, s, lane))
            store(chains.nodes, (s, t, chain.DIAGONAL), diagonal)
            store(chains.nodes, (s, t, chain.GRADIENT), gradient)
            prefetch(problems.plan, (t, s, lane))
            prefetch(problems.move_price, (t, s, lane))
            prefetch(problems.level_price, (t, s, lane))
            largest = larger(largest, abs(gradient) + diagonal)
        scale = larger(scale, largest)
    return scale


@inline
def _hold_as_before(problems: Problems, lane: int, shift: int, chains: Chains, rigid: Vector) -> Vector:
    """Hold the bounds of the last answer. Positive where there are any."""
    moves, held = len(problems.plan), splat(0.0)
    for s in range(len(chains.nodes)):
        for t in range(moves):
            old = (min(t + shift, moves - 1), s, lane)
            by_move, by_level = load(problems.move_price, old), load(problems.level_price, old)
            held += abs(by_move) + abs(by_level)
            hold(chains, s, t, by_move, by_level, rigid)
    return held


@inline
def _give(problems: Problems, lane: int, chosen: Vector, faint: Vector, work: _Work) -> None:
    """The plan that `settle` followed last, and its prices, in the chosen lanes. A `faint` price is rounding."""
    chains, nodes, kept = work.chains, work.chains.nodes, chosen == 0.0
    all_chosen = total(chosen) == WIDTH
    for s in range(len(nodes)):
        weights, before = chain.weights_of(chains, s), splat(0.0)
        for t in range(len(problems.plan)):
            at, level, force = (t, s, lane), load(nodes, (s, t, chain.LEVEL)), load(nodes, (s, t, chain.FORCE))
            balance = force - chain.own_pull(nodes, s, t, level, weights, work.moved)
            by_level, by_move, before = balance - load(nodes, (s, t + 1, chain.FORCE)), before - level - force, level
            by_level, by_move = where(abs(by_level) > faint, by_level, 0.0), where(abs(by_move) > faint, by_move, 0.0)
            store(problems.plan, at, level if all_chosen else where(kept, load(problems.plan, at), level))
            if not all_chosen:
                by_move = where(kept, load(problems.move_price, at), by_move)
                by_level = where(kept, load(problems.level_price, at), by_level)
            prefetch(problems.gradient, (t, s, lane + WIDTH))
            store(problems.move_price, at, by_move)
            store(problems.level_price, at, by_level)


@inline
def _mismatch(work: _Work, forces: Floats) -> Vector:
    """What the plans add up to, less what these forces stand for. Returns its square."""
    signs, residual = work.chains.signs, work.coupling.residual
    for i in range(signs.size):
        combine(residual[i:], work.sums[i:], splat(-signs[i]), forces[i:], 1)
    return dot(residual, residual, signs.size)


@helper
def _solve_springs(work: _Work, unbounded: bool, share: Vector, enough: Vector) -> None:
    """One Newton step from `forces` to `moved`."""
    chains, coupling = work.chains, work.coupling
    chain.solve_apart(chains, work.forces, work.sums)
    _mismatch(work, work.forces)
    solve_coupling(coupling, chains, unbounded, share, 0.1 * enough)
    chain.push(chains, coupling.solution)
    combine(work.moved, work.forces, splat(1.0), coupling.solution, chains.signs.size)


@inline
def _keep_forces(work: _Work, going: Vector) -> None:
    """A trial that has settled keeps its old forces, so that further rounds give it the same bits."""
    for i in range(work.chains.signs.size):
        for t in range(work.forces.shape[1]):
            store(work.forces, (i, t, 0), where(going > 0.0, load(work.moved, (i, t, 0)), load(work.forces, (i, t, 0))))


@kernel
def _presolve(
    problems: Problems, wanted: Flags, start: int, work: _Work, gains: Gains, state: Floats,
    reach: float, rounds: int, attempts: int,
) -> None:  # fmt: skip
    """`reach` is the most force that a unit of mismatch leaves. What stays unsolved fails the caller's check."""
    chains = work.chains
    for lane in range(0, wanted.size, WIDTH):
        going = flags_at(wanted, lane)
        if not anywhere(going > 0.0):
            continue
        scale = _take(problems, lane, chains)
        rigid, tolerance, mu = _RIGID * scale, larger(1e-12 * scale, 1e-9) * (1.0 / reach), 0.5 * scale
        enough = tolerance * tolerance
        chain.clear(work.forces, chains.signs.size)
        if start == COLD:
            held = guess_bounds(chains, gains, rigid, work.forces, work.sums)
        else:
            held = _hold_as_before(problems, lane, start, chains, rigid)
        unbounded = total(held) == 0.0 and not len(problems.curvature)
        for attempt in range(attempts):
            if attempt == 1:
                chain.clear(work.forces, chains.signs.size)
                interior.start(state, scale)
            if attempt:
                for _ in range(_FIRST_INTERIOR_STEPS if attempt == 1 else _LATER_INTERIOR_STEPS):
                    interior.pose(chains, state, mu)
                    _solve_springs(work, unbounded, splat(0.0), enough)
                    _keep_forces(work, going)
                    mu = interior.advance(chains, state, mu)
                interior.guess(chains, state, rigid)
            unsolved, share = going, splat(0.0 if attempt else _ROUGH)
            for done in range(_FINISHING_ROUNDS if attempt else rounds):
                _solve_springs(work, unbounded, share, enough)
                unbounded = False
                if attempt:
                    wrong = certify(chains, work.moved, work.sums)
                else:
                    wrong = settle(chains, work.moved, rigid, done < _CLIPPING_ROUNDS, work.sums)
                going = where((wrong > 0.0) | (_mismatch(work, work.moved) > enough), going, 0.0)
                if not anywhere(going > 0.0):
                    break
                share = where((going > 0.0) & (wrong == 0.0), 0.0, share)
                _keep_forces(work, going)
            _give(problems, lane, unsolved, larger(2e-12 * scale, 2e-9), work)
            if not anywhere(going > 0.0):
                break


_call_presolve = fixed_types(_presolve)


def coupling_sums(structure: Structure) -> tuple[Floats, Floats]:
    """u u' - v v' as Z J Z', with orthogonal columns and signs J. Where all cells hold equal energy, one is enough."""
    basis, triangle = np.linalg.qr(np.column_stack([structure.tracking, structure.balance]))
    values, vectors = np.linalg.eigh((triangle * [1, -1]) @ triangle.T)
    order = np.argsort(-np.abs(values))
    kept = order[: 1 + int(np.abs(values[order[1:]]).sum() > 1e-13)]
    return basis @ vectors[:, kept] * np.sqrt(np.abs(values[kept])), np.where(values[kept] < 0, -1.0, 1.0)


class Presolve:
    """Holds the workspace."""

    def __init__(self, structure: Structure, moves: int) -> None:
        size, (weights, signs) = structure.diagonal.size, coupling_sums(structure)
        limits = np.minimum(structure.move_min, -_TINY), np.maximum(structure.move_max, _TINY)
        constants = np.column_stack([structure.diagonal, *limits, weights, np.zeros((size, 2 - signs.size))])
        chains = Chains(aligned(size, moves + 1, chain.NODE), constants, aligned(size, 2, WIDTH), signs)
        self._work = _Work(chains, empty_coupling(chains), *aligned(3, 2, moves, WIDTH))
        self._gains = unbounded_gains(chains)
        self._state = aligned(size, moves, 2, 2, interior.STATE)
        self._reach = max(float(np.abs(weights).sum(axis=1).max()), _TINY)
        self.rounds, self.attempts = _ROUNDS, _ATTEMPTS

    def __call__(self, problems: Problems, wanted: Flags, start: int) -> None:
        _call_presolve(
            problems, wanted, start, self._work, self._gains, self._state, self._reach, self.rounds, self.attempts
        )
