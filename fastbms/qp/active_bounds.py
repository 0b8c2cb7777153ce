"""Guesses which bounds are active, and mends the guess: a primal-dual active-set method (Hintermueller, Ito and
Kunisch 2002).

A move on a bound has that bound as its length, so the length's sign tells which; a level has it in the sign of its pin.
All bounds change at once. Taking on every broken one would often hold more than a plan can meet, and cycle. So at first
only those are taken on that the plan meets when it is followed with clipping, as in control-limited DDP (Tassa,
Mansard and Todorov 2014).
"""

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import helper, inline
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import Vector, fma, load, splat, store, where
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
def settle(chains: Chains, forces: Floats, rigid: Vector, clipping: bool, sums: Floats) -> Vector:
    """Follow the plan after the last `push`, add it up, and change the bounds. Positive where it is not optimal.

    `forces` is the whole of the coupling forces. Leaves each move's force in FORCE.
    """
    nodes, soft, wrong = chains.nodes, 1.0 / rigid, splat(0.0)
    chain.clear(sums, chains.signs.size)
    for s in range(len(nodes)):
        weights = chain.weights_of(chains, s)
        least, most = chains.constants[s, chain.MOVE_MIN], chains.constants[s, chain.MOVE_MAX]
        floor, ceiling = load(chains.limits, (s, 0, 0)), load(chains.limits, (s, 1, 0))
        level = clipped = down = up = splat(0.0)
        force = held = chain.held_force(nodes, s, 0, level)
        for t in range(sums.shape[1]):
            length, pin = load(nodes, (s, t, chain.LENGTH)), load(nodes, (s, t, chain.PIN))
            move = fma(-load(nodes, (s, t, chain.COMPLIANCE)), held, length)
            level += move
            store(nodes, (s, t, chain.LEVEL), level)
            store(nodes, (s, t, chain.FORCE), force)
            chain.add_to_sums(sums, weights, t, level)
            released = length * (move + force) > _SLACK * abs(length)
            # Past a free level the force follows from balance, which a stiff spring's rounding cannot spoil.
            balance = force - chain.own_pull(nodes, s, t, level, weights, forces)
            held, unpinned = chain.held_force(nodes, s, t + 1, level), pin == 0.0
            force, freed = where(unpinned, balance, held), pin * (held - balance) > _SLACK * rigid

            down, up = down + least, up + most
            low, high = smaller(floor, up), larger(ceiling, down)  # as `level_bounds`
            above, below, wish = level > high + _SLACK, level < low - _SLACK, move
            if clipping:
                there, wish = clip(level, clipped + least, clipped + most), clip(level, low, high) - clipped
                above, below, clipped = (
                    above & (there > high - _SLACK),
                    below & (there < low + _SLACK),
                    clip(there, low, high),
                )
            entering = where(wish > most + _SLACK, most, where(wish < least - _SLACK, least, 0.0))
            new_length = where(length == 0.0, entering, where(released, 0.0, length))
            new_pin = where(unpinned, where(above, rigid, where(below, -rigid, 0.0)), where(freed, 0.0, pin))
            wrong = where((new_length != length) | (new_pin != pin), 1.0, wrong)
            store(nodes, (s, t, chain.LENGTH), new_length)
            store(nodes, (s, t, chain.COMPLIANCE), where(new_length == 0.0, 1.0, soft))
            store(nodes, (s, t, chain.PIN), new_pin)
            store(nodes, (s, t, chain.ANCHOR), where(new_pin > 0.0, high, low))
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
