"""Sends each string to where the curve can be read, whenever the variance that this saves is worth the trip.

`trips` decides for one string at a time, from its own SOC and variance and the reference. The strings then take turns,
and the QP has the others take up the difference.
"""

import functools
import itertools
import weakref

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import larger
from fastbms.compiled.vector import WIDTH, Vector, fma, load, padded, splat, store, where
from fastbms.control.base import MpcDesign
from fastbms.control.doubt import doubt_of
from fastbms.control.steering import Steering, Travel, call_string_means, travel_of
from fastbms.control.trips import Pulls, Traveller, Trips, pull_at
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

# Tuned on seed 1000, over eleven LFP sites.
_WORTH = 2.0  # a trip also teaches the filter its bias, which a table over one variance cannot see
_WORTH_WHEN_SWEPT = 0.25  # unless the duty already does that
_CROWD = 0.3  # the share of the pack that may leave one way, beyond those that leave the other
_KEENEST = 0.99  # how much less of the difference the keenest string takes up

_OFFSET_STEP = 0.05  # of SOC. A pack that lies off its reference uses the tables of one shifted by a multiple of this
_CASES = 100_000  # more than there are offsets
_SURVEYED_STAGES = 20_000
_KEPT_TABLES = 24  # for each kind of string; one has at most 10 MB
_HELD = -1  # in place of a window: the reference is not known, and the pack is taken to stay where it is


def _traveller(group_index: int, string: int, travel: Travel, design: MpcDesign) -> Traveller:
    """The price is what the score charges for the string's error. Its cells share the part due to its sensor."""
    pack, arm, settings = design.pack, design.arm, design.pack.settings
    group, doubt = settings.cells[group_index], doubt_of(pack, group_index, design.feedback.accounts_for)
    tracking, series = settings.cost.tracking * (not settings.commanded) * group.energy**2, group.series
    apart = series * (tracking + settings.cost.balance * (pack.size - 1))
    together = series * (tracking * series + settings.cost.balance * (pack.size - series))
    day = np.array(24 / settings.step_hours)
    own = float(doubt.walk * day / doubt.variance_at(day)) if doubt.drift else 1.0
    price = arm.probing * (own * apart + (1 - own) * together)
    return Traveller(price, doubt, *(float(values[string]) for values in travel))


class _Kind:
    """Like strings, and the tables that have been solved for them. Each table depends on nothing but its key."""

    def __init__(self, traveller: Traveller, strings: list[int], planned: Floats, steps: int) -> None:
        stride = Trips(traveller, steps).stride
        swept = traveller.doubt.read_by_duty(planned[:steps:stride][:_SURVEYED_STAGES], stride)
        worth = _WORTH * (_WORTH_WHEN_SWEPT / _WORTH) ** swept
        traveller = traveller._replace(price=worth * traveller.price, doubt=traveller.doubt.after_sweeps(swept))
        self.strings, self.trips, self._planned = np.array(strings, np.int64), Trips(traveller, steps), planned
        self.table = functools.lru_cache(_KEPT_TABLES)(self._table)

    def _table(self, window: int, offset: int) -> Pulls:
        trips = self.trips
        if window == _HELD:
            return trips.pulls(np.full(trips.ahead + 2, offset * _OFFSET_STEP), 1)
        steps = trips.stride * (window * trips.window + np.arange(trips.window + trips.ahead + 1))
        return trips.pulls(self._planned.take(steps, mode="clip") + offset * _OFFSET_STEP, trips.window)


_KINDS: weakref.WeakKeyDictionary[Pack, dict[float, list[_Kind]]] = weakref.WeakKeyDictionary()


def _kinds(design: MpcDesign, reference: Floats) -> list[_Kind]:
    """Kept for as long as the pack is, so that all blocks of an arm share its tables."""
    pack, arm, by_probing = design.pack, design.arm, _KINDS.setdefault(design.pack, {})
    if arm.probing not in by_probing:
        strings: dict[Traveller, list[int]] = {}
        travel = travel_of(pack)
        edges = np.cumsum([0, *(group.count for group in pack.settings.cells)])
        for index, (first, last) in enumerate(itertools.pairwise(edges)):
            strings.setdefault(_traveller(index, first, travel, design), []).extend(range(first, last))
        planned = reference / pack.settings.full_energy
        by_probing[arm.probing] = [_Kind(*each, planned, pack.settings.steps) for each in strings.items()]
    return by_probing[arm.probing]


@kernel
def _look_up(
    pulls: Pulls, stride: int, strings: Integers, offset: int, offsets: Integers, soc: Floats, variance: Floats,
    pull: Floats,
) -> None:  # fmt: skip
    """One step's share of the pull, for these strings in the trials that have this offset."""
    for s in strings:
        for lane in range(offsets.size):
            if offsets[lane] == offset:
                pull[s, lane] = pull_at(pulls, soc[s, lane], variance[s, lane]) / stride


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
    times the strongest. Those who wait, and those least keen, then take up that net. `share` is of the pack's energy.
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
            willing = fma(share[s], 1.0 - _KEENEST * larger(own, 0.0) / strongest, willing)
            store(pull, (s, lane), own)
        for s in range(len(pull)):
            own = load(pull, (s, lane))
            store(pull, (s, lane), side * (own - net / willing * (1.0 - _KEENEST * larger(own, 0.0) / strongest)))


_call_look_up, _call_take_turns = fixed_types(_look_up), fixed_types(_take_turns)


class Calibrating(Steering):
    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        self._design = design
        self._variance, self._spare = np.zeros_like(self.soc), np.zeros(trials)
        self._share = self.energy / self.energy.sum()
        self._crowd, self._pull = (
            max(_CROWD, 1.01 * float(self._share.max())),
            np.zeros((len(self.soc), padded(trials))),
        )
        self._homing = np.zeros((len(self.soc), 1))

    def choose_moves(self, forecast: Forecast, belief: BatchEstimator) -> None:
        reference, places = forecast.expected.reference, forecast.start + forecast.step
        call_string_means(self.pack.first_cell, belief.variance, self._variance, self._spare)
        planned = reference.take(places, mode="clip") / self.pack.settings.full_energy if forecast.scheduled else 0
        offsets = np.rint(np.fmax(np.fmin(self.level - planned, 1e3), -1e3) / _OFFSET_STEP).astype(np.int64)
        cases = places * _CASES + offsets  # trials of one case share a table
        for kind in _kinds(self._design, reference):
            trips = kind.trips
            self._homing[kind.strings] = (trips.kept - 1) / trips.stride
            for case in set(cases.tolist()):
                place = round(case / _CASES)
                window, stage = divmod(place // trips.stride, trips.window) if forecast.scheduled else (_HELD, 0)
                pulls = kind.table(window, case - place * _CASES)[stage]
                _call_look_up(pulls, trips.stride, kind.strings, case, cases, self.soc, self._variance, self._pull)
        _call_take_turns(self._share, self._crowd, self._pull)
        np.add(self._pull[:, : offsets.size], self._homing * (self.soc - self.level), out=self.wanted)
