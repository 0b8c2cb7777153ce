"""Guesses which bounds are active, and mends the guess: a primal-dual active-set method (Hintermueller, Ito and
Kunisch 2002).

A move on a bound has that bound as its length, so the length's sign tells which; a level has it in the sign of its pin.
All bounds change at once. Taking on every broken one would often hold more than a plan can meet, and cycle. So at first
only those are taken on that the plan meets when its gains are followed with clipping, as in control-limited DDP (Tassa,
Mansard and Todorov 2014).
"""

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import helper, inline
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import Vector, anywhere, fma, load, splat, store, where
from fastbms.qp import chains as chain
from fastbms.qp.chains import Chains
from fastbms.qp.problem import level_bounds

_SLACK = 2e-10


@inline
def bounds_at(chains: Chains, s: int, t: int) -> tuple[Vector, Vector]:
    floor, ceiling, constants = load(chains.limits, (s, 0, 0)), load(chains.limits, (s, 1, 0)), chains.constants
    return level_bounds(floor, ceiling, constants[s, chain.MOVE_MIN], constants[s, chain.MOVE_MAX], t)


@inline
def hold(chains: Chains, s: int, t: int, move_side: Vector, level_side: Vector, rigid: Vector) -> None:
    """Put a move and its level on the bounds that these signs name, or free them."""
    nodes, (low, high) = chains.nodes, bounds_at(chains, s, t)
    least, most = chains.constants[s, chain.MOVE_MIN], chains.constants[s, chain.MOVE_MAX]
    store(nodes, (s, t, chain.LENGTH), where(move_side > 0.0, most, where(move_side < 0.0, least, 0.0)))
    store(nodes, (s, t, chain.COMPLIANCE), where(abs(move_side) > 0.0, 1.0 / rigid, 1.0))
    store(nodes, (s, t, chain.PIN), where(level_side > 0.0, rigid, where(level_side < 0.0, -rigid, 0.0)))
    store(nodes, (s, t, chain.ANCHOR), where(level_side > 0.0, high, low))


@inline
def _follow(chains: Chains, s: int, forces: Floats, sums: Floats) -> None:
    """One string's plan after the last `push`. Leaves its levels, its moves' forces, and its pins' forces in OFFSET."""
    nodes, weights, level = chains.nodes, chain.weights_of(chains, s), splat(0.0)
    force = held = chain.held_force(nodes, s, 0, level)
    for t in range(sums.shape[1]):
        level = fma(-load(nodes, (s, t, chain.COMPLIANCE)), held, level + load(nodes, (s, t, chain.LENGTH)))
        store(nodes, (s, t, chain.LEVEL), level)
        store(nodes, (s, t, chain.FORCE), force)
        # Past a free level the force follows from balance, which a stiff spring's rounding cannot spoil.
        balance = force - chain.own_pull(nodes, s, t, level, weights, forces)
        held = chain.held_force(nodes, s, t + 1, level)
        force = where(load(nodes, (s, t, chain.PIN)) == 0.0, balance, held)
        store(nodes, (s, t, chain.OFFSET), held - balance)
        chain.add_to_sums(sums, weights, t, level)


@inline
def _may_change(chains: Chains, s: int, moves: int) -> bool:
    """Whether any trial breaks a bound of this string, or holds one by a force of the wrong sign.

    Its margin is tighter than those that change a bound, so that skipping a string never alters a trial.
    """
    nodes, level = chains.nodes, splat(0.0)
    highest, lowest, longest, shortest, wrong = splat(-np.inf), splat(np.inf), level, level, level
    for t in range(moves):
        before, level = level, load(nodes, (s, t, chain.LEVEL))
        highest, lowest = larger(highest, level), smaller(lowest, level)
        longest, shortest = larger(longest, level - before), smaller(shortest, level - before)
        length, pin = load(nodes, (s, t, chain.LENGTH)), load(nodes, (s, t, chain.PIN))
        by_move, by_level = (
            length * (length + load(nodes, (s, t, chain.FORCE))),
            pin * load(nodes, (s, t, chain.OFFSET)),
        )
        wrong = larger(wrong, larger(by_move, by_level))
    levels = larger(highest - load(chains.limits, (s, 1, 0)), load(chains.limits, (s, 0, 0)) - lowest)
    lengths = larger(longest - chains.constants[s, chain.MOVE_MAX], chains.constants[s, chain.MOVE_MIN] - shortest)
    return bool(anywhere(larger(wrong, larger(levels, lengths) - 0.25 * _SLACK) > 0.0))


@inline
def _change_pins(chains: Chains, s: int, moves: int, rigid: Vector, clipping: bool) -> Vector:
    """Positive where any changes. Leaves in CHANGE the moves that the plan wishes for."""
    nodes, least, most = chains.nodes, chains.constants[s, chain.MOVE_MIN], chains.constants[s, chain.MOVE_MAX]
    before = unclipped = changed = splat(0.0)
    for t in range(moves):
        level, pin, (low, high) = (
            load(nodes, (s, t, chain.LEVEL)),
            load(nodes, (s, t, chain.PIN)),
            bounds_at(chains, s, t),
        )
        there = level
        if clipping:
            level, unclipped = fma(load(nodes, (s, t, chain.CARRY)), before - unclipped, level), level
            there = clip(level, before + (least - 2 * _SLACK), before + (most + 2 * _SLACK))
            level = clip(level, low, high)
        store(nodes, (s, t, chain.CHANGE), level - before)
        inside = clip(there, low, high)
        before = inside if clipping else level
        entering = where(abs(there - inside) > _SLACK, where(there > inside, rigid, -rigid), 0.0)
        kept = where(pin * load(nodes, (s, t, chain.OFFSET)) > _SLACK * rigid, 0.0, pin)
        new_pin = where(pin == 0.0, entering, kept)
        changed = fma(new_pin - pin, new_pin - pin, changed)
        store(nodes, (s, t, chain.PIN), new_pin)
        store(nodes, (s, t, chain.ANCHOR), where(new_pin > 0.0, high, low))
    return changed


@inline
def _change_moves(chains: Chains, s: int, moves: int, soft: Vector) -> Vector:
    """Positive where any changes."""
    nodes, least, most = chains.nodes, chains.constants[s, chain.MOVE_MIN], chains.constants[s, chain.MOVE_MAX]
    changed = splat(0.0)
    for t in range(moves):
        length, wish = load(nodes, (s, t, chain.LENGTH)), load(nodes, (s, t, chain.CHANGE))
        entering = where(wish > most + _SLACK, most, where(wish < least - _SLACK, least, 0.0))
        released = length * (length + load(nodes, (s, t, chain.FORCE))) > _SLACK * abs(length)
        new_length = where(length == 0.0, entering, where(released, 0.0, length))
        changed = fma(new_length - length, new_length - length, changed)
        store(nodes, (s, t, chain.LENGTH), new_length)
        store(nodes, (s, t, chain.COMPLIANCE), where(new_length == 0.0, 1.0, soft))
    return changed


@inline
def settle(chains: Chains, forces: Floats, rigid: Vector, clipping: bool, sums: Floats) -> Vector:
    """Follow the plan after the last `push`, add it up, and change the bounds. Positive where it is not optimal.

    `forces` is the whole of the coupling forces. Leaves each move's force in FORCE.
    """
    moves, wrong = sums.shape[1], splat(0.0)
    chain.clear(sums, chains.signs.size)
    for s in range(len(chains.nodes)):
        _follow(chains, s, forces, sums)
        if _may_change(chains, s, moves):
            wrong += _change_pins(chains, s, moves, rigid, clipping)
            wrong += _change_moves(chains, s, moves, 1.0 / rigid)
    return wrong


@helper
def certify(chains: Chains, forces: Floats, sums: Floats) -> Vector:
    """As `settle`, but it changes no bound. Where bounds are dependent, it looks for any prices of the right signs.

    Backwards it finds the interval of each move's force that the later bounds allow, and forwards it picks from them.
    """
    nodes, moves, wrong = chains.nodes, sums.shape[1], splat(0.0)
    chain.clear(sums, chains.signs.size)
    for s in range(len(nodes)):
        weights, level = chain.weights_of(chains, s), splat(0.0)
        least, most = chains.constants[s, chain.MOVE_MIN], chains.constants[s, chain.MOVE_MAX]
        for t in range(moves):
            held = chain.held_force(nodes, s, t, level)
            move = fma(-load(nodes, (s, t, chain.COMPLIANCE)), held, load(nodes, (s, t, chain.LENGTH)))
            level += move
            low, high = bounds_at(chains, s, t)
            chain.add_to_sums(sums, weights, t, level)
            wrong += abs(move - clip(move, least, most)) + abs(level - clip(level, low, high))
            store(nodes, (s, t, chain.LEVEL), level)
            store(nodes, (s, t, chain.FORCE), -move)
            # The factors have served, so their layers hold the pull on the level, and the interval.
            store(nodes, (s, t, chain.CHANGE), chain.own_pull(nodes, s, t, level, weights, forces))
        low = high = splat(0.0)
        for t in range(moves - 1, -1, -1):
            pull, free = load(nodes, (s, t, chain.CHANGE)), load(nodes, (s, t, chain.FORCE))
            level, (floor, ceiling) = load(nodes, (s, t, chain.LEVEL)), bounds_at(chains, s, t)
            low, high = (
                where(level < floor + _SLACK, -np.inf, low + pull),
                where(level > ceiling - _SLACK, np.inf, high + pull),
            )
            own_low, own_high = where(-free > most - _SLACK, -np.inf, free), where(-free < least + _SLACK, np.inf, free)
            wrong += larger(larger(low - own_high, own_low - high), 0.0) / (
                1.0 + 1e-3 * abs(load(nodes, (s, t, chain.GRADIENT)))
            )
            low, high = clip(low, own_low, own_high), clip(high, own_low, own_high)
            store(nodes, (s, t, chain.STIFFNESS), low)
            store(nodes, (s, t, chain.OFFSET), high)
        force = load(nodes, (s, 0, chain.FORCE))
        for t in range(moves):
            force = clip(force, load(nodes, (s, t, chain.STIFFNESS)), load(nodes, (s, t, chain.OFFSET)))
            store(nodes, (s, t, chain.FORCE), force)
            force -= load(nodes, (s, t, chain.CHANGE))
    return where(wrong < 25 * _SLACK, 0.0, 1.0)
