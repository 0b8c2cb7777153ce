"""A slow but sure guess at the active bounds: primal-dual path following (Wright, Primal-Dual Interior-Point Methods).

Each bound has a slack s and a price z. A Newton step towards s z = mu makes the bound a spring of stiffness z / s, so
it is one more solve of the same chains. The start need not be feasible.
"""

from fastbms.arrays import Floats
from fastbms.compiled.jit import helper, inline
from fastbms.compiled.maths import clip, larger
from fastbms.compiled.vector import WIDTH, Vector, fma, load, splat, store, where
from fastbms.qp import chains as chain
from fastbms.qp.active_bounds import bounds_at, hold
from fastbms.qp.chains import Chains

# `state` is [strings, moves, move or level, lower or upper, STATE].
STATE = 4 * WIDTH
_SLACK, _PRICE, _SLACK_STEP, _PRICE_STEP = range(0, STATE, WIDTH)
_TOUCHING = 1e-9  # bounds that tie never let their slack fall to nothing
_WIDENED = 1e-11  # so that equal bounds have an inside


@inline
def _edge(chains: Chains, s: int, t: int, row: int, upper: int) -> Vector:
    """The slack of a value is this edge less the value for an upper bound, and plus it for a lower."""
    low, high = bounds_at(chains, s, t)
    edge = where(upper > 0, high, -low) if row else splat((2 * upper - 1) * chains.constants[s, chain.MOVE_MIN + upper])
    return edge + _WIDENED


@helper
def start(state: Floats, scale: Vector) -> None:
    for s in range(state.shape[0]):
        for t in range(state.shape[1]):
            for bound in range(4):
                store(state, (s, t, bound >> 1, bound & 1, _SLACK), 1.0)
                store(state, (s, t, bound >> 1, bound & 1, _PRICE), scale)


@helper
def pose(chains: Chains, state: Floats, mu: Vector) -> None:
    """Set the springs for a Newton step towards this mu."""
    for s in range(state.shape[0]):
        for t in range(state.shape[1]):
            for row in range(2):
                stiffness = price_at_zero = splat(0.0)
                for upper in range(2):
                    inverse, price = (
                        1.0 / load(state, (s, t, row, upper, _SLACK)),
                        load(state, (s, t, row, upper, _PRICE)),
                    )
                    stiffness = fma(price, inverse, stiffness)
                    own = fma(fma(-price, _edge(chains, s, t, row, upper), mu), inverse, price)
                    price_at_zero = fma(2 * upper - 1, own, price_at_zero)
                if row:
                    store(chains.nodes, (s, t, chain.PIN), stiffness)
                    store(chains.nodes, (s, t, chain.ANCHOR), -price_at_zero / stiffness)
                else:
                    store(chains.nodes, (s, t, chain.COMPLIANCE), 1.0 / (1.0 + stiffness))
                    store(chains.nodes, (s, t, chain.LENGTH), -price_at_zero / (1.0 + stiffness))


@helper
def advance(chains: Chains, state: Floats, mu: Vector) -> Vector:
    """Go towards the plan after the last `push`, as far as slacks and prices stay positive. Returns the next mu."""
    nodes, (strings, moves), fastest, gap = chains.nodes, state.shape[:2], splat(0.99), splat(0.0)
    for s in range(strings):
        level = splat(0.0)
        for t in range(moves):
            force = chain.held_force(nodes, s, t, level)
            move = fma(-load(nodes, (s, t, chain.COMPLIANCE)), force, load(nodes, (s, t, chain.LENGTH)))
            level += move
            for bound in range(4):
                row, upper = bound >> 1, bound & 1
                slack, price = load(state, (s, t, row, upper, _SLACK)), load(state, (s, t, row, upper, _PRICE))
                wanted = fma(1 - 2 * upper, level if row else move, _edge(chains, s, t, row, upper))
                price_step = fma(-price, wanted, mu) / slack
                store(state, (s, t, row, upper, _SLACK_STEP), wanted - slack)
                store(state, (s, t, row, upper, _PRICE_STEP), price_step)
                fastest = larger(fastest, larger(1.0 - wanted / slack, -price_step / price))
    length = 0.99 / fastest
    for s in range(strings):
        for t in range(moves):
            for bound in range(4):
                values = state[s, t, bound >> 1, bound & 1]
                slack = fma(length, load(values, _SLACK_STEP), load(values, _SLACK))
                price = fma(length, load(values, _PRICE_STEP), load(values, _PRICE))
                store(values, _SLACK, slack)
                store(values, _PRICE, price)
                gap = fma(slack, price, gap)
    return clip((1.0 - length) * (1.0 - length), 0.05, 0.5) * gap / (4 * strings * moves)


@helper
def guess(chains: Chains, state: Floats, rigid: Vector) -> None:
    """Hold the bounds whose slack is falling faster than their price (El-Bakry, Tapia and Zhang 1994)."""
    for s in range(state.shape[0]):
        for t in range(state.shape[1]):
            move_side = level_side = splat(0.0)
            for bound in range(4):
                values = state[s, t, bound >> 1, bound & 1]
                slack, price = load(values, _SLACK), load(values, _PRICE)
                active = load(values, _SLACK_STEP) * price < load(values, _PRICE_STEP) * slack
                side = where(active | (slack < _TOUCHING), (2 * (bound & 1) - 1) * price, 0.0)
                move_side, level_side = (move_side, level_side + side) if bound > 1 else (move_side + side, level_side)
            hold(chains, s, t, move_side, level_side, rigid)
