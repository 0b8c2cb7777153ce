"""A first guess at the active bounds, where the last step says little about them.

Without bounds the Riccati gains are the same for every trial, and so is the coupling's matrix. A sweep follows those
gains with clipping, as `active_bounds` does, and then corrects the coupling forces for what the clipped plans add up
to. It needs no division, so it costs a fraction of an exact round.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import inline
from fastbms.compiled.maths import clip
from fastbms.compiled.vector import Vector, fma, load, splat, store, where
from fastbms.qp import chains as chain
from fastbms.qp.active_bounds import hold
from fastbms.qp.chains import Chains

_CORRECTIONS = 3
_OVER_RELAXATION = 1.3  # a clipped string gives way less than the matrix expects
_REACH = 12  # moves to each side, past which the inverse of that matrix is left out


class Gains(NamedTuple):
    carry: Floats  # [strings, moves]
    inverse: Floats  # [sums, sums, moves, 2 _REACH + 1]: the band of the inverse of J + Z' S Z


def unbounded_gains(chains: Chains) -> Gains:
    """The chains share their eigenvectors, which are sines, so the inverse is one small one for each frequency."""
    moves, count, diagonal = chains.nodes.shape[1] - 1, chains.signs.size, chains.constants[:, chain.OWN_DIAGONAL]
    carry = np.ones((diagonal.size, moves + 1))
    for t in range(moves - 1, -1, -1):
        carry[:, t] = 1 / (2 + diagonal - carry[:, t + 1])
    angles, weights = (
        np.pi * (np.arange(moves) + 0.5) / (moves + 0.5),
        chains.constants[:, chain.FIRST_WEIGHT :][:, :count],
    )
    compliance = 1 / (4 * np.sin(angles / 2)[:, None] ** 2 + diagonal)
    by_frequency = np.linalg.pinv(np.diag(chains.signs) + np.einsum("ks,si,sj->kij", compliance, weights, weights))
    modes = np.sin(np.outer(np.arange(1, moves + 1), angles)) * np.sqrt(2 / (moves + 0.5))
    shifted = np.pad(modes, ((_REACH, _REACH), (0, 0)))
    band = [np.einsum("tk,kij->ijt", modes * shifted[d : d + moves], by_frequency) for d in range(2 * _REACH + 1)]
    return Gains(carry, np.ascontiguousarray(np.stack(band, axis=-1)))


@inline
def _offsets(chains: Chains, gains: Gains, forces: Floats) -> None:
    for s in range(len(chains.nodes)):
        weights, offset = chain.weights_of(chains, s), splat(0.0)
        for t in range(forces.shape[1] - 1, -1, -1):
            offset = gains.carry[s, t] * (
                offset + chain.pulled(load(chains.nodes, (s, t, chain.GRADIENT)), weights, forces, t)
            )
            store(chains.nodes, (s, t, chain.OFFSET), offset)


@inline
def _advance(chains: Chains, gains: Gains, s: int, t: int, level: Vector) -> tuple[Vector, Vector, Vector]:
    """The next level: as wished for, within its own bounds, and within those of the move too."""
    wish = fma(gains.carry[s, t], level, -load(chains.nodes, (s, t, chain.OFFSET)))
    inside = clip(wish, load(chains.limits, (s, 0, 0)), load(chains.limits, (s, 1, 0)))
    return (
        wish,
        inside,
        clip(inside, level + chains.constants[s, chain.MOVE_MIN], level + chains.constants[s, chain.MOVE_MAX]),
    )


@inline
def _correct(chains: Chains, gains: Gains, share: float, forces: Floats, sums: Floats) -> None:
    count, moves = chains.signs.size, sums.shape[1]
    for i in range(count):
        for t in range(moves):
            store(sums, (i, t, 0), share * fma(-chains.signs[i], load(forces, (i, t, 0)), load(sums, (i, t, 0))))
    for i in range(count):
        for t in range(moves):
            force = load(forces, (i, t, 0))
            for j in range(count):
                for r in range(max(t - _REACH, 0), min(t + _REACH + 1, moves)):
                    force = fma(gains.inverse[i, j, t, r - t + _REACH], load(sums, (j, r, 0)), force)
            store(forces, (i, t, 0), force)


@inline
def guess_bounds(chains: Chains, gains: Gains, rigid: Vector, forces: Floats, sums: Floats) -> Vector:
    """Hold the bounds that the last sweep meets, from zero `forces`. Positive where there are any."""
    strings, moves, held = len(chains.nodes), sums.shape[1], splat(0.0)
    for done in range(_CORRECTIONS):
        _offsets(chains, gains, forces)
        chain.clear(sums, chains.signs.size)
        for s in range(strings):
            weights, level = chain.weights_of(chains, s), splat(0.0)
            for t in range(moves):
                wish, _, level = _advance(chains, gains, s, t, level)
                level = level if done else wish
                chain.add_to_sums(sums, weights, t, level)
        _correct(chains, gains, _OVER_RELAXATION if done else 1.0, forces, sums)
    _offsets(chains, gains, forces)
    for s in range(strings):
        level = splat(0.0)
        for t in range(moves):
            wish, inside, level = _advance(chains, gains, s, t, level)
            hold(chains, s, t, inside - level, where(inside == level, wish - inside, 0.0), rigid)
            held += abs(wish - level)
    return held
