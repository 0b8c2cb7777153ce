"""The tables of `trips` for each kind of string, and each string's pull from the table that fits it."""

import functools
import itertools
import weakref

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.electrodes import aged_curve
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.maths import index_below
from fastbms.control.base import MpcDesign
from fastbms.control.full_charge import charge_end
from fastbms.control.full_trips import SHORT_BY
from fastbms.control.steering import travel_of
from fastbms.control.trips import Pulls, StringModel, Trips, pull_at
from fastbms.control.variance_model import variance_model
from fastbms.duty.forecast import Forecast

# Tuned on seed 1000, over LFP sites.
_WORTH = 1.4  # a trip also teaches the filter its bias, which a table over one variance cannot see
_WORTH_UNDER_CYCLING = 0.25  # unless the duty already does that

# A table is for one reference and one curve. Each is rounded to a multiple of these.
_OFFSET_STEP, _OFFSETS = 0.05, 801  # of SOC, by which the pack lies off its reference
_LOSS_STEP, _LOSSES = 0.03, 11
_SURVEYED_STAGES = 20_000
_KEPT_TABLES = 48  # for each kind of string; one has at most 10 MB
_HELD = -1  # in place of a window: the reference is not known, and the pack is taken to stay where it is


def _string_model(design: MpcDesign, string: int) -> StringModel:
    """The price is what the score charges for the string's error. Its cells share the part due to its sensor."""
    pack, settings, travel = design.pack, design.pack.settings, travel_of(design.pack)
    cell, series = int(pack.first_cell[string]), pack.series[string]
    model = variance_model(pack, cell, design.feedback)
    tracking = settings.cost.tracking * (not settings.commanded) * pack.cells.energy[cell] ** 2
    apart = series * (tracking + settings.cost.balance * (pack.size - 1))
    together = series * (tracking * series + settings.cost.balance * (pack.size - series))
    day = np.array(24 / settings.step_hours)
    own = float(model.process_variance * day / model.variance_at(day)) if model.drift_variance else 1.0
    price, legible = design.arm.probing * (own * apart + (1 - own) * together), charge_end(pack, SHORT_BY).legible
    return StringModel(float(price), model, bool(legible[string]), *(float(values[string]) for values in travel))


@kernel
def _find_cases(
    strings: Integers, place: Integers, offset: Floats, loss: Floats, case_of: Integers, cases: Integers
) -> int:
    """Number each string's case by its place in the duty, its offset and its loss. Lists the distinct ones."""
    count, last = 0, -1
    for s in strings:
        for lane in range(place.size):
            shift = index_below(offset[lane] / _OFFSET_STEP + 0.5 * _OFFSETS, _OFFSETS - 1)
            level = index_below(loss[s, lane] / _LOSS_STEP + 0.5, _LOSSES - 1)
            case = case_of[s, lane] = (place[lane] * _OFFSETS + shift) * _LOSSES + level
            if case != last:
                last, cases[count], known = case, case, 0
                while cases[known] != case:
                    known += 1
                count += known == count
    return count


@kernel
def _look_up(
    pulls: Pulls,
    stride: int,
    strings: Integers,
    case: int,
    case_of: Integers,
    soc: Floats,
    variance: Floats,
    pull: Floats,
) -> None:
    """One step's share of the pull, for those of these strings that are in this case."""
    for s in strings:
        for lane in range(case_of.shape[1]):
            if case_of[s, lane] == case:
                pull[s, lane] = pull_at(pulls, soc[s, lane], variance[s, lane]) / stride


_call_find_cases, _call_look_up = fixed_types(_find_cases), fixed_types(_look_up)


class LikeStrings:
    """With the tables that have been solved for them. Each table depends on nothing but its key."""

    def __init__(self, model: StringModel, strings: list[int], planned: Floats, steps: int) -> None:
        self.strings, self.price = np.array(strings, np.int64), model.price
        self._model, self._planned, self._steps = model, planned, steps
        self._trips, self._table = functools.cache(self._new_trips), functools.lru_cache(_KEPT_TABLES)(self._new_table)
        self.homing = (self._trips(0).kept - 1) / self._trips(0).stride

    def _new_trips(self, level: int) -> Trips:
        model = self._model
        variance = model.variance._replace(curve=aged_curve(model.variance.curve, level * _LOSS_STEP))
        stride = Trips(model, self._steps).stride
        share = variance.self_calibration(self._planned[: self._steps : stride][:_SURVEYED_STAGES], stride)
        worth = _WORTH * (_WORTH_UNDER_CYCLING / _WORTH) ** share
        return Trips(model._replace(price=worth * model.price, variance=variance.under_cycling(share)), self._steps)

    def _new_table(self, window: int, shift: int, level: int) -> Pulls:
        trips, offset = self._trips(level), (shift - _OFFSETS // 2) * _OFFSET_STEP
        if window == _HELD:
            return trips.pulls(np.full(trips.ahead + 2, offset), 1)
        steps = trips.stride * (window * trips.window + np.arange(trips.window + trips.ahead + 1))
        return trips.pulls(self._planned.take(steps, mode="clip") + offset, trips.window)

    def look_up(self, forecast: Forecast, level: Floats, belief: tuple[Floats, Floats, Floats], pull: Floats) -> None:
        """`level` [trials] is the pack's mean SOC. `belief` is each string's SOC, variance and lithium loss."""
        (soc, variance, loss), places = belief, (forecast.start + forecast.step) * forecast.on_reference
        offset = level - self._planned.take(places, mode="clip") if forecast.on_reference else level
        case_of, cases = np.empty(soc.shape, np.int64), np.empty(soc.size + 1, np.int64)
        for case in cases[: _call_find_cases(self.strings, places, offset, loss, case_of, cases)].tolist():
            (place, shift), lost = divmod(case // _LOSSES, _OFFSETS), case % _LOSSES
            trips = self._trips(lost)
            window, stage = divmod(place // trips.stride, trips.window) if forecast.on_reference else (_HELD, 0)
            pulls = self._table(window, shift, lost)[stage]
            _call_look_up(pulls, trips.stride, self.strings, case, case_of, soc, variance, pull)


_KINDS: weakref.WeakKeyDictionary[Pack, dict[float, list[LikeStrings]]] = weakref.WeakKeyDictionary()


def kinds_of_string(design: MpcDesign) -> list[LikeStrings]:
    """Kept for as long as the pack is, so that all blocks of an arm share its tables."""
    settings, by_probing = design.pack.settings, _KINDS.setdefault(design.pack, {})
    if design.arm.probing not in by_probing:
        strings: dict[StringModel, list[int]] = {}
        for first, last in itertools.pairwise(np.cumsum([0, *(group.count for group in settings.cells)])):
            strings.setdefault(_string_model(design, first), []).extend(range(first, last))
        planned = design.reference / settings.full_energy
        by_probing[design.arm.probing] = [LikeStrings(*each, planned, settings.steps) for each in strings.items()]
    return by_probing[design.arm.probing]
