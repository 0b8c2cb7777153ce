"""Trips to full, for cells with a flat cathode. They end on voltage, and start for one of two reasons.

The first is to learn the lithium lost. The variance that no feature of the anode can take away costs L in every step,
and a trip over the distance d costs C = 2 d^2 sqrt(R' Q'), or the imbalance of the fastest trip if that is more. A
string goes once it has paid C since it was last full, which is the break-even rule of renting or buying. It goes at the
start if it would pay C within the scenario's steps.

The second is that the tables have pulled it to the foot of the top knee. A voltage that has not yet risen says only
that the cell is somewhere below, yet a Gaussian filter grows sure on it. So the trip goes on until the voltage rises.

On the way, the sum of L + Q' d^2 + R' v^2 until it arrives is least at the speed v = sqrt((L + Q' d^2) / R').
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.battery.electrodes import has_plateau
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.maths import larger, smaller
from fastbms.control.full_charge import ChargeEnd
from fastbms.control.steering import Travel, travel_of

# In SOC, from the shape of LFP's top knee.
_FOOT = 0.05  # below the top, where it begins
_LONGEST_MOVE = 0.025  # within two sigma of the top, so that some reading falls on the knee
_SHORTEST_MOVE = 0.012  # in a quarter of an hour
_STEPS_NEAR_THE_TOP = 4.0  # at such moves
SHORT_BY = 0.01


class FullTrips(NamedTuple):
    """One value per string, and then [strings, trials]."""

    travel: Travel
    possible: Flags
    price: Floats  # of a variance, per step
    homing: Floats  # the move without any pull, per unit of distance from the pack
    least_move: float
    last_full: Floats  # a step
    going: Flags
    was_below: Flags  # the foot, since it was last full


def full_trips(pack: Pack, end: ChargeEnd, price: Floats, homing: Floats, trials: int) -> FullTrips:
    flat = np.array([has_plateau(pack.curve_of_cell[cell]) for cell in pack.first_cell[:-1]])
    least_move = min(_SHORTEST_MOVE * 4 * pack.settings.step_hours, _SHORTEST_MOVE)
    last_full = np.full((price.size, trials), -float(pack.settings.steps))
    going, was_below = np.zeros((2, price.size, trials), bool)
    return FullTrips(travel_of(pack), end.legible & flat, price, homing, least_move, last_full, going, was_below)


@kernel
def _steer(
    trips: FullTrips,
    step: int,
    level: Floats,
    soc: Floats,
    variance: Floats,
    readable: Floats,
    full: Flags,
    pull: Floats,
) -> bool:
    """Replace the pull of each string that is on its way, and stop one that is full. Returns whether any goes on."""
    travel, any_going = trips.travel, False
    for s in range(len(soc)):
        top, per_move, distance_cost = travel.highest[s], 1.0 / travel.move_cost[s], travel.distance_cost[s]
        per_square = 2.0 * math.sqrt(travel.move_cost[s] * distance_cost)
        steps_per_soc = 1.0 / larger(travel.most_up[s], 1e-12) + 1.0 / larger(-travel.most_down[s], 1e-12)
        for lane in range(level.size if trips.possible[s] else 0):
            distance, waiting = (
                soc[s, lane] - level[lane],
                trips.price[s] * larger(variance[s, lane] - readable[s, lane], 0.0),
            )
            way = top - level[lane]
            fastest = distance_cost * (way * steps_per_soc / 3.0 + _STEPS_NEAR_THE_TOP)
            due = waiting * (step - trips.last_full[s, lane]) > larger(per_square, fastest) * way**2
            on_foot, home = soc[s, lane] > top - _FOOT, trips.homing[s] * distance
            trips.was_below[s, lane] = (trips.was_below[s, lane] | ~on_foot) & ~full[s, lane]
            arriving = on_foot & trips.was_below[s, lane] & (pull[s, lane] > 0.25 * trips.least_move)
            trips.going[s, lane] = (trips.going[s, lane] | due | arriving) & ~full[s, lane]
            if full[s, lane]:
                trips.last_full[s, lane] = step
                pull[s, lane] = smaller(pull[s, lane], larger(-home, 0.0))
            elif trips.going[s, lane]:
                speed = larger(math.sqrt((waiting + distance_cost * distance * distance) * per_move), trips.least_move)
                safe = larger(top - soc[s, lane] - 2.0 * math.sqrt(variance[s, lane]), _LONGEST_MOVE)
                pull[s, lane], any_going = smaller(smaller(speed, safe), travel.most_up[s]) - home, True
    return any_going


steer_to_full = fixed_types(_steer)
