"""The command under peak shaving from a forecast: hold the grid at a threshold that is learnt as the period goes on.

Only the highest power of a billing period is paid for, so nothing is gained below the highest so far. The threshold
starts there. Every quarter of an hour it is raised to the lowest peak that the estimated energy can hold against the
next day's expected load, if that is higher. A forecast is first moved by its present error, which fades with time.
So that a wrong forecast does not make it set a peak, the pack charges only up to that highest power or the mean load.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.battery.store import SOC, store_of
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.maths import larger, smaller
from fastbms.duty.foresight import lowest_peaks
from fastbms.duty.holding import Reservoir, band_of, between, lowest_peak, reservoir_of
from fastbms.duty.outlook import Outlook, Sight, expected_at
from fastbms.settings import PeakShaving

_PLAN_EVERY_HOURS, _AHEAD_HOURS = 0.25, 24.0
_ERROR_HOURS = 6.0  # in which a forecast's error fades to 1 / e
_TOP_UP_HOURS = 0.05  # at least, so that short steps do not chase each flicker of the estimate
_MARGIN = 0.01  # of SOC, kept above the limit by an arm that may go below the band


class _Rule(NamedTuple):
    store: Reservoir
    energy: Floats  # by SOC
    weights: Floats  # [strings]
    stride: int  # steps between plans, and in each interval of one
    hours: float  # of a step
    fading: float  # the share of an error that outlasts an interval
    top_up: float  # the power for each kWh that the pack lacks


class _Learnt(NamedTuple):
    """[trials] each."""

    paid: Floats  # the highest power of this period so far
    threshold: Floats
    mean_load: Floats  # as expected
    load: Floats  # of the last step
    command: Floats


@kernel
def _hold(
    rule: _Rule, sight: Sight, step: int, ahead: int, end: float, present: Floats, metered: Floats, soc: Floats,
    learnt: _Learnt, loads: Floats,
) -> None:  # fmt: skip
    """It plans over `ahead` steps, if any, to end with `end`. `soc` is [strings, 3, trials], with the means last."""
    store = rule.store
    for lane in range(present.size):
        load, mean = present[lane], 0.0
        for s in range(rule.weights.size):
            mean += rule.weights[s] * soc[s, 2, lane]
        energy = between(rule.energy, mean * (SOC.size - 1))
        paid = learnt.paid[lane] = larger(learnt.paid[lane], learnt.load[lane] + metered[lane])
        if ahead:
            error, count, summed = load - expected_at(sight, lane, step, step, load), 0, 0.0
            for begins in range(step, step + ahead, rule.stride):
                steps, total = min(rule.stride, step + ahead - begins), 0.0
                for later in range(begins, begins + steps):
                    total += expected_at(sight, lane, step, later, np.nan)
                if math.isnan(total):  # nothing is known yet of that time of day
                    total = steps * (load - error)
                loads[count], error, count = total / steps + error, error * rule.fading, count + 1
                summed += total
            learnt.mean_load[lane] = summed / ahead
            learnt.threshold[lane] = lowest_peak(store, loads[:count], rule.stride * rule.hours, energy, end, paid)
        threshold = larger(learnt.threshold[lane], paid)
        room = smaller(threshold - load, larger(larger(paid, learnt.mean_load[lane]) - load, 0.0))
        learnt.command[lane] = smaller(room, rule.top_up * larger(store.high - energy, 0.0))
        learnt.load[lane] = load


_call_hold = fixed_types(_hold)


class Threshold:
    """An arm with perfect foresight starts each period at its lowest peak, and may go below the band to hold that."""

    def __init__(self, pack: Pack, outlook: Outlook) -> None:
        settings, shaving, hours = pack.settings, pack.settings.reference, float(pack.settings.step_hours)
        assert isinstance(shaving, PeakShaving)
        store = store_of(settings, pack.curve_of_group)
        start = settings.initial_energy / settings.full_energy
        low, high = band_of(store, shaving.soc_band, start)
        stride = max(int(_PLAN_EVERY_HOURS / hours + 1e-9), 1)
        self._rule = _Rule(
            store=reservoir_of(store, min(low, store.soc_low + _MARGIN) if outlook.perfect else low, high),
            energy=store.energy,
            weights=pack.series * pack.cells.energy[pack.first_cell[:-1]] / settings.full_energy,
            stride=stride,
            hours=hours,
            fading=math.exp(-stride * hours / _ERROR_HOURS),
            top_up=1 / (max(hours, _TOP_UP_HOURS) * store.efficiency * store.converter_efficiency),
        )
        self._pack, self._outlook, self._ends = pack, outlook, 0
        self._ahead, self._first_energy = max(round(_AHEAD_HOURS / hours), 1), float(store.energy_at(start))
        self._learnt, self._loads = _Learnt(*np.zeros((5, outlook.start.size))), np.zeros(self._ahead // stride + 1)

    def _begin_period(self, step: int) -> None:
        settings, outlook = self._pack.settings, self._outlook
        self._ends = settings.warm_up_steps if step < settings.warm_up_steps else step + settings.billing_steps
        self._learnt.paid[:] = self._learnt.threshold[:] = self._learnt.load[:] = -np.inf
        if outlook.perfect and outlook.scheduled:
            last = min(self._ends, settings.steps)
            self._learnt.paid[:] = lowest_peaks(self._pack, outlook.sight.series, step, last)[0]

    def command(self, soc: Floats) -> Floats:
        outlook, learnt, step, ahead, end = self._outlook, self._learnt, self._outlook.step, 0, 0.0
        if begins := step >= self._ends:
            self._begin_period(step)
        if begins or step % self._rule.stride == 0:
            left = self._pack.settings.steps - step if outlook.scheduled else math.inf
            ahead = int(min(self._ahead, left, self._ends - step if outlook.perfect else left))
            end = self._first_energy if ahead == left and not outlook.perfect else 0.0
        metered = learnt.command if outlook.metered is None else outlook.metered
        _call_hold(self._rule, outlook.sight, step, ahead, end, outlook.present, metered, soc, learnt, self._loads)
        return learnt.command
