"""The command under day-ahead dispatch. As each day begins, the arm commits to a power for each of its intervals.

It plans from its estimate, on the prices that it expects for that day, as if the next day's were the same. Prices
do not jump at midnight, so that next day starts higher by what this one ends above the one before, and that fades.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.battery.store import SOC
from fastbms.compiled.jit import fixed_types, helper, inline, kernel
from fastbms.compiled.maths import clip
from fastbms.duty.holding import between
from fastbms.duty.outlook import Outlook, Sight, expected_at
from fastbms.duty.trading import Market, compiled_grid_power, market_of, solve_trades

_INTERVALS = SOC.size - 1
_KEPT_FOR_AN_HOUR = math.exp(-1 / 12)  # of that rise
_SLOW_HOURS = 8  # to cross the band. A slower store would sell today, at any price, to be empty when its plan ends


class _Book(NamedTuple):
    """Each trial's schedule, and room to plan one."""

    midnights: Integers  # places in the series, from one at or before its start to one at or past its end
    steps: int
    first: Integers  # [trials]: the step at which the schedule begins
    last: Integers  # and the one at which it ends
    power: Floats  # [trials, intervals]
    prices: Floats
    shares: Floats
    work: Floats
    levels: Floats


@inline
def _soc_at(energies: Floats, energy: float) -> float:
    low, high = 0, _INTERVALS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if energies[middle] <= energy else (low, middle)
    return (low + (energy - energies[low]) / (energies[high] - energies[low])) / _INTERVALS


@helper
def _mean_price(sight: Sight, lane: int, now: int, first: int, last: int) -> float:
    """NaN where the arm knows no price."""
    total = 0.0
    for step in range(first, last):
        total += expected_at(sight, lane, now - 1, step, np.nan)
    return total / (last - first)


@inline
def _enter(book: _Book, at: int, price: float, share: float) -> None:
    """An interval without a price has no room to trade."""
    book.prices[at], book.shares[at] = (0.0, 0.0) if math.isnan(price) else (price, share)


@helper
def _commit(market: Market, sight: Sight, lane: int, now: int, soc: float, book: _Book) -> None:
    start, day, store, stride = sight.series.start[lane], 0, market.store, market.stride
    while day < book.midnights.size - 2 and book.midnights[day + 1] <= start + now:
        day += 1
    began, ends = max(book.midnights[day], 0) - start, min(book.midnights[day + 1] - start, book.steps)
    today, ahead, hour = 0, min(ends - began, book.steps - ends), max(sight.day // 24, 1)
    for first in range(now, ends, stride):
        last = min(first + stride, ends)
        _enter(book, today, _mean_price(sight, lane, now, first, last), (last - first) / stride)
        today += 1
    rise, count = 0.0, today
    if start + began > 0:
        rise = _mean_price(sight, lane, now, ends - 1, ends) - _mean_price(sight, lane, now, began - 1, began)
        rise = 0.0 if math.isnan(rise) else rise
    for first in range(began, began + ahead, hour):  # the next day is only a guess, so hours will do
        last = min(first + hour, began + ahead)
        _enter(book, count, rise + _mean_price(sight, lane, now, first, last), (last - first) / stride)
        rise, count = rise * _KEPT_FOR_AN_HOUR, count + 1
    slow = (market.high - market.low) * market.hours > _SLOW_HOURS * market.most_down
    energy = between(store.energy, soc * _INTERVALS)
    end = market.end if slow or ends + ahead == book.steps else market.low
    solve_trades(market, book.prices[:count], book.shares[:count], end, energy, book.work, book.levels[:today])
    for t in range(today):
        share, move = book.shares[t], -book.shares[t] * market.most_down
        for piece in range(market.widths.size):
            move += clip(book.levels[t, piece] - energy - move, 0.0, share * market.widths[piece])
        up, down = between(market.reach[0], soc * _INTERVALS), between(market.reach[1], soc * _INTERVALS)
        move = clip(move, -share * down, share * up)
        after, book.power[lane, t] = _soc_at(store.energy, energy + move), 0.0
        if abs(after - soc) > 1e-9:
            volts = move / (after - soc) / store.full
            book.power[lane, t] = compiled_grid_power(store, move / (share * market.hours), volts)
            energy, soc = energy + move, after
    book.first[lane], book.last[lane] = now, ends


@kernel
def _dispatch(
    market: Market, sight: Sight, step: int, weights: Floats, soc: Floats, book: _Book, command: Floats
) -> None:
    """`soc` is [strings, 3, trials], with the strings' means last."""
    for lane in range(command.size):
        if book.last[lane] <= step < book.steps:
            mean = 0.0
            for s in range(weights.size):
                mean += weights[s] * soc[s, 2, lane]
            _commit(market, sight, lane, step, mean, book)
        command[lane] = book.power[lane, (step - book.first[lane]) // market.stride] if step < book.steps else 0.0


_call_dispatch = fixed_types(_dispatch)


class DayAhead:
    def __init__(self, pack: Pack, outlook: Outlook) -> None:
        midnights, trials, market = outlook.expected.midnights, outlook.start.size, market_of(pack)
        assert midnights is not None
        intervals, pieces = math.ceil(np.diff(midnights).max() / market.stride), market.widths.size
        self._outlook, self._market, self._command = outlook, market, np.zeros(trials)
        self._weights = pack.series * pack.cells.energy[pack.first_cell[:-1]] / pack.settings.full_energy
        self._book = _Book(
            midnights=np.array(midnights, np.int64),
            steps=pack.settings.steps,
            first=np.zeros(trials, np.int64),
            last=np.zeros(trials, np.int64),
            power=np.zeros((trials, intervals)),
            prices=np.zeros(2 * intervals),
            shares=np.zeros(2 * intervals),
            work=np.zeros((2, 2 * intervals * pieces + 1)),
            levels=np.zeros((intervals, pieces)),
        )

    def command(self, soc: Floats) -> Floats:
        outlook = self._outlook
        _call_dispatch(self._market, outlook.sight, outlook.step, self._weights, soc, self._book, self._command)
        return self._command
