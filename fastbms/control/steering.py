"""Sends strings away from the rest of the pack, through the QP of `linear`.

Apart from the pack's total, each string minimises R' sum (x[t] - x[t-1])^2 + Q' sum d[t]^2, where d is its distance
from the pack's mean SOC. With S from the scalar Riccati recursion over the horizon, a slope p on its first planned SOC
gives the first move -(S d + p / 2) / (R' + S). So one slope turns the QP's own move into any wanted one, and the QP
still keeps every limit. The slopes are shifted so that the moves they add leave the stored energy as it is.

That holds only while the planned way back is within the current limits. Where current is cheap it is not, and the QP
would refuse a long trip. So each planned move that is too fast is eased by some e[t], through the further slopes
-2 ((R' + S) e[t-1] - R' e[t]).
"""

import functools
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.energy import soc_range
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import add_scaled, copy, fill
from fastbms.compiled.maths import clip
from fastbms.control.base import MpcDesign, Predictive
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

_RETURN_PACE = 0.5  # of the current limit. The rest is left for the duty


class Travel(NamedTuple):
    """What it takes to move a string's SOC, for one step. One value per string."""

    move_cost: Floats  # R'
    distance_cost: Floats  # Q'
    most_down: Floats  # negative
    most_up: Floats
    lowest: Floats  # SOC, within the voltage limits too
    highest: Floats


@functools.lru_cache(maxsize=16)
def travel_of(pack: Pack) -> Travel:
    settings, first = pack.settings, pack.first_cell[:-1]
    gain, ranges = pack.cells.gain[first], list(map(soc_range, settings.cells, pack.curve_of_group))
    low, high = np.repeat(ranges, [group.count for group in settings.cells], axis=0).T
    return Travel(
        move_cost=settings.cost.current * pack.series / gain**2,
        distance_cost=settings.cost.balance * pack.size * pack.series,
        most_down=gain * pack.current_min[first] / pack.discharge_share[first],
        most_up=gain * pack.current_max[first],
        lowest=np.maximum(low, pack.soc_min[first]),
        highest=np.minimum(high, pack.soc_max[first]),
    )


@kernel
def string_means(first: Integers, of_cell: Floats, of_string: Floats, of_pack: Floats) -> None:
    fill(of_pack, 0.0)
    for s in range(len(of_string)):
        fill(of_string[s], 0.0)
        for cell in range(first[s], first[s + 1]):
            add_scaled(of_string[s], 1.0 / (first[s + 1] - first[s]), of_cell[cell])
        add_scaled(of_pack, (first[s + 1] - first[s]) / len(of_cell), of_string[s])


@kernel
def _slopes(
    first: Integers, terms: Floats, soc: Floats, level: Floats, wanted: Floats, slope: Floats, price: Floats
) -> None:
    """`terms` holds R' + S, S, the string's energy and its share of a shift. `slope` is [cells, trials]."""
    fill(price, 0.0)
    for s in range(len(soc)):
        stiffness, ahead, own = terms[0, s], terms[1, s], slope[first[s]]
        for lane in range(level.size):
            own[lane] = stiffness * wanted[s, lane] + ahead * (soc[s, lane] - level[lane])
        add_scaled(price, terms[3, s], own)
    for s in range(len(soc)):
        own, energy, scale = slope[first[s]], terms[2, s], -2.0 / (first[s + 1] - first[s])
        for lane in range(level.size):
            own[lane] = scale * (own[lane] - energy * price[lane])
        for cell in range(first[s] + 1, first[s + 1]):
            copy(slope[cell], own)


@kernel
def _ease_returns(
    first: Integers, terms: Floats, ahead: Floats, travel: Travel, distance: Floats, slope: Floats, spare: Floats
) -> None:
    """`ahead` holds S for each move and string, and then 0. `distance` is after the first move, and is used up."""
    eased, push, price = spare[0], spare[1], spare[2, 0]
    for t in range(len(slope)):
        fill(price, 0.0)
        for s in range(len(distance)):
            cost, down, up = travel.move_cost[s], _RETURN_PACE * travel.most_down[s], _RETURN_PACE * travel.most_up[s]
            homing, stiffness = ahead[t + 1, s] / (cost + ahead[t + 1, s]), cost + ahead[t, s] if t else 0.0
            for lane in range(price.size):
                free = -homing * distance[s, lane]
                move = clip(free, down, up)
                push[s, lane] = stiffness * eased[s, lane] - cost * (move - free)
                eased[s, lane] = move - free
                distance[s, lane] += move
            add_scaled(price, terms[3, s], push[s])
        for s in range(len(distance)):
            energy, scale = terms[2, s], -2.0 / (first[s + 1] - first[s])
            for cell in range(first[s], first[s + 1]):
                for lane in range(price.size):
                    before = slope[t, cell, lane] if t == 0 else 0.0
                    slope[t, cell, lane] = before + scale * (push[s, lane] - energy * price[lane])


call_string_means, _call_slopes = fixed_types(string_means), fixed_types(_slopes)
_call_ease_returns = fixed_types(_ease_returns)


class Steering(Predictive):
    """A subclass says how each string should move against the pack. The others take up the difference."""

    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        pack, moves = self.pack, self.condenser.moves
        self.travel = travel = travel_of(pack)
        self._ahead = np.zeros((moves + 1, pack.series.size))
        for t in reversed(range(moves)):
            later = self._ahead[t + 1]
            self._ahead[t] = travel.distance_cost + travel.move_cost * later / (travel.move_cost + later)
        ahead = self._ahead[0]
        stiffness, energy = travel.move_cost + ahead, pack.series * pack.cells.energy[pack.first_cell[:-1]]
        self.energy = energy
        self._terms = np.array([stiffness, ahead, energy, energy / stiffness / np.sum(energy**2 / stiffness)])
        self.soc, self.wanted = np.zeros((2, pack.series.size, trials))  # each string's mean, and its move
        self.level, self._price = np.zeros((2, trials))  # the pack's mean SOC
        self._slope, self._spare_rows = np.zeros((moves, pack.size, trials)), np.zeros((3, *self.soc.shape))

    def choose_moves(self, forecast: Forecast, belief: BatchEstimator) -> None:
        """Fill `wanted`: the change in each string's SOC over this step, less that of the pack's mean."""
        raise NotImplementedError

    def plan(self, forecast: Forecast, belief: BatchEstimator) -> Floats:
        first = self.pack.first_cell
        call_string_means(first, np.ascontiguousarray(belief.mean), self.soc, self.level)
        self.choose_moves(forecast, belief)
        mean = belief.mean
        if self.soc_for_limits is not None:
            call_string_means(first, mean := self.soc_for_limits, self.soc, self.level)
        _call_slopes(first, self._terms, self.soc, self.level, self.wanted, self._slope[0], self._price)
        distance = self.soc - self.level + self.wanted
        _call_ease_returns(first, self._terms, self._ahead, self.travel, distance, self._slope, self._spare_rows)
        self.clock.lap("steering")
        return self.solve(forecast, mean, self._slope)
