"""Strings that want to leave the same way take turns, since the others must make up for each."""

from fastbms.arrays import Floats
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import larger
from fastbms.compiled.vector import WIDTH, Vector, fma, load, splat, store, where

_LEADER_EXEMPTION = 0.99  # how much less of the difference the string with the strongest pull takes up


@inline
def _net_pull(share: Floats, pull: Floats, lane: int, side: Vector, least: Vector) -> Vector:
    """Towards `side`, without the pulls that way that are below `least`."""
    net = splat(0.0)
    for s in range(len(pull)):
        own = side * load(pull, (s, lane))
        net = fma(share[s], where((own > 0.0) & (own < least), 0.0, own), net)
    return net


@kernel
def _take_turns(share: Floats, crowd: float, pull: Floats) -> None:
    """If all strings left the same way, none would move. So the weakest pulls wait, until the net is at most `crowd`
    times the strongest. Those who wait, and those with weak pulls, take up that net. `share` is of the energy.
    """
    for lane in range(0, pull.shape[1], WIDTH):
        side, strongest = where(_net_pull(share, pull, lane, 1.0, 0.0) < 0.0, -1.0, 1.0), splat(1e-300)
        for s in range(len(pull)):
            strongest = larger(strongest, side * load(pull, (s, lane)))
        low, least = splat(0.0), strongest
        for _ in range(12):  # bisection
            middle = 0.5 * (low + least)
            crowded = _net_pull(share, pull, lane, side, middle) > crowd * strongest
            low, least = where(crowded, middle, low), where(crowded, least, middle)
        net, willing = _net_pull(share, pull, lane, side, least), splat(0.0)
        for s in range(len(pull)):
            own = side * load(pull, (s, lane))
            own = where((own > 0.0) & (own < least), 0.0, own)
            willing = fma(share[s], 1.0 - _LEADER_EXEMPTION * larger(own, 0.0) / strongest, willing)
            store(pull, (s, lane), own)
        for s in range(len(pull)):
            own = load(pull, (s, lane))
            store(
                pull, (s, lane), side * (own - net / willing * (1.0 - _LEADER_EXEMPTION * larger(own, 0.0) / strongest))
            )


take_turns = fixed_types(_take_turns)
