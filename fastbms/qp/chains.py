"""Each string's own part of the QP, for a vector of trials at a time.

Given the forces that couple the strings, each is a chain of springs. It minimises

    sum over t of (c[t] - c[t-1] - length)^2 / (2 compliance) + a c[t]^2 / 2 + |pin| (c[t] - anchor)^2 / 2 + p[t] c[t].

A free move has a compliance of 1 and no length, and a free level has no pin. A bound acts as a very stiff spring, so
dependent bounds need no special case. A scalar Riccati pass backwards finds the force in move t as
stiffness c[t-1] + offset, and a pass forwards gives the plan. Both take time linear in the moves.
"""

from typing import NamedTuple

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import inline
from fastbms.compiled.vector import WIDTH, Vector, fma, load, splat, store

# The layers of a node. Each chain ends with one more node, which stays zero.
NODE = 12 * WIDTH
GRADIENT, DIAGONAL, COMPLIANCE, LENGTH, PIN, ANCHOR, STIFFNESS, OFFSET, CARRY, CHANGE, LEVEL, FORCE = range(
    0, NODE, WIDTH
)
OWN_DIAGONAL, MOVE_MIN, MOVE_MAX, FIRST_WEIGHT, SECOND_WEIGHT = range(5)
Weights = tuple[float, float, bool]  # a string's, and whether there is a second sum


class Chains(NamedTuple):
    """There are one or two sums over the strings, and a value for each sum and move is [2, moves, WIDTH]."""

    nodes: Floats  # [strings, moves + 1, NODE]
    constants: Floats  # [strings, 5]; the last two are the string's weights in the sums
    limits: Floats  # [strings, 2, WIDTH]: the floor and the ceiling
    signs: Floats  # with which each sum's square enters the cost


@inline
def pulled(value: Vector, weights: Weights, forces: Floats, t: int) -> Vector:
    """`value` plus a string's share of the coupling forces."""
    value = fma(weights[0], load(forces, (0, t, 0)), value)
    return fma(weights[1], load(forces, (1, t, 0)), value) if weights[2] else value


@inline
def add_to_sums(sums: Floats, weights: Weights, t: int, level: Vector) -> None:
    store(sums, (0, t, 0), fma(weights[0], level, load(sums, (0, t, 0))))
    if weights[2]:
        store(sums, (1, t, 0), fma(weights[1], level, load(sums, (1, t, 0))))


@inline
def weights_of(chains: Chains, s: int) -> Weights:
    return chains.constants[s, FIRST_WEIGHT], chains.constants[s, SECOND_WEIGHT], chains.signs.size > 1


@inline
def clear(stack: Floats, count: int) -> None:
    for i in range(count):
        for j in range(stack.shape[1]):
            store(stack, (i, j, 0), 0.0)


@inline
def _eliminate(
    nodes: Floats, s: int, t: int, weights: Weights, forces: Floats, after: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    """The stiffness and the offset of move t, from those of the move after it."""
    pin, pull = abs(load(nodes, (s, t, PIN))), pulled(load(nodes, (s, t, GRADIENT)), weights, forces, t)
    curvature = load(nodes, (s, t, DIAGONAL)) + pin + after[0]
    slope = fma(-pin, load(nodes, (s, t, ANCHOR)), pull) + after[1]
    carry = 1.0 / fma(load(nodes, (s, t, COMPLIANCE)), curvature, 1.0)
    stiffness, offset = curvature * carry, fma(curvature, load(nodes, (s, t, LENGTH)), slope) * carry
    store(nodes, (s, t, STIFFNESS), stiffness)
    store(nodes, (s, t, OFFSET), offset)
    store(nodes, (s, t, CARRY), carry)
    return stiffness, offset


@inline
def solve_apart(chains: Chains, forces: Floats, sums: Floats) -> None:
    """Factorise each chain and add up its plan under these forces. Leaves its inverse Hessian's diagonal in FORCE."""
    nodes, moves = chains.nodes, sums.shape[1]
    clear(sums, chains.signs.size)
    for a in range(0, len(nodes), 3):  # three chains at a time, since each waits for its divisions
        b, c = min(a + 1, len(nodes) - 1), min(a + 2, len(nodes) - 1)
        of_a, of_b, of_c = weights_of(chains, a), weights_of(chains, b), weights_of(chains, c)
        after_a = after_b = after_c = (splat(0.0), splat(0.0))
        for t in range(moves - 1, -1, -1):
            after_a = _eliminate(nodes, a, t, of_a, forces, after_a)
            after_b = _eliminate(nodes, b, t, of_b, forces, after_b)
            after_c = _eliminate(nodes, c, t, of_c, forces, after_c)
    for s in range(len(nodes)):
        weights = weights_of(chains, s)
        level = inverse = splat(0.0)
        for t in range(moves):
            compliance, carry = load(nodes, (s, t, COMPLIANCE)), load(nodes, (s, t, CARRY))
            level = fma(carry, level, fma(-compliance, load(nodes, (s, t, OFFSET)), load(nodes, (s, t, LENGTH))))
            inverse = carry * fma(carry, inverse, compliance)
            store(nodes, (s, t, FORCE), inverse)
            add_to_sums(sums, weights, t, level)


@inline
def fill_band(chains: Chains, products: Floats, ends: Integers, band: Floats) -> None:
    """band[p, r, t - r] = the sum over strings of products[p] S[t, r], for r <= t < ends[r], three strings to a pass.

    S is a chain's inverse Hessian, and S[t, r] = carry[t] S[t-1, r] below its diagonal.
    """
    nodes, last = chains.nodes, len(chains.nodes) - 1
    for p in range(len(products)):
        clear(band[p], ends.size)
        for a in range(0, last + 1, 3):
            b, c = min(a + 1, last), min(a + 2, last)
            for r in range(ends.size):
                of_a, of_b = (
                    products[p, a] * load(nodes, (a, r, FORCE)),
                    products[p, a + 1] * load(nodes, (b, r, FORCE)),
                )
                of_c = products[p, a + 2] * load(nodes, (c, r, FORCE))
                for t in range(r, ends[r]):
                    store(band, (p, r, t - r, 0), (load(band, (p, r, t - r, 0)) + of_a) + (of_b + of_c))
                    of_a, of_b = of_a * load(nodes, (a, t + 1, CARRY)), of_b * load(nodes, (b, t + 1, CARRY))
                    of_c *= load(nodes, (c, t + 1, CARRY))


@inline
def push(chains: Chains, forces: Floats) -> None:
    """Leave in CHANGE what these further coupling forces add to each offset."""
    nodes = chains.nodes
    for s in range(len(nodes)):
        weights, change = weights_of(chains, s), splat(0.0)
        for t in range(forces.shape[1] - 1, -1, -1):
            carry = load(nodes, (s, t, CARRY))
            change = fma(carry, change, carry * pulled(splat(0.0), weights, forces, t))
            store(nodes, (s, t, CHANGE), change)


@inline
def respond(chains: Chains, sums: Floats) -> None:
    """How far the forces of the last `push` lower the sums."""
    nodes = chains.nodes
    clear(sums, chains.signs.size)
    for s in range(len(nodes)):
        weights, level = weights_of(chains, s), splat(0.0)
        for t in range(sums.shape[1]):
            given = load(nodes, (s, t, COMPLIANCE)) * load(nodes, (s, t, CHANGE))
            level = fma(load(nodes, (s, t, CARRY)), level, given)
            add_to_sums(sums, weights, t, level)


@inline
def own_pull(nodes: Floats, s: int, t: int, level: Vector, weights: Weights, forces: Floats) -> Vector:
    """a c[t] + p[t]: the force on a level, but for the moves and its pin."""
    return pulled(fma(load(nodes, (s, t, DIAGONAL)), level, load(nodes, (s, t, GRADIENT))), weights, forces, t)


@inline
def held_force(nodes: Floats, s: int, t: int, before: Vector) -> Vector:
    """In move t after the last `push`, from the level before it."""
    return fma(load(nodes, (s, t, STIFFNESS)), before, load(nodes, (s, t, OFFSET)) + load(nodes, (s, t, CHANGE)))
