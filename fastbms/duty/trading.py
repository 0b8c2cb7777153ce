"""The trades that earn the most from known prices, for one store.

Dynamic programming (Bellman 1957), backwards over the intervals. The worth of stored energy is concave and piecewise
linear, so it is a list of pieces with falling marginal values. An interval's own pieces, which are its ways to buy and
sell, merge into that list, and the band then trims both ends. This solves the linear programme exactly. At a
negative price that programme may burn energy, by charging for a part of an interval and discharging for the rest. So
its value is an upper bound, and a schedule takes only the net move.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.battery.store import SOC, Store, store_of
from fastbms.compiled.jit import helper, inline
from fastbms.duty.holding import band_of
from fastbms.settings import TRADE_HOURS, Arbitrage

_PIECES = 3  # each way, where the losses grow with the power
_FRICTION = 1e-7  # per MWh, so that no trade is made for nothing


class Market(NamedTuple):
    """A store as it trades. Energies are those stored, in kWh. An interval is `stride` steps, or `hours`, long."""

    stride: int
    hours: float
    low: float
    high: float
    end: float  # the least with which a trial ends
    tariff: float  # per MWh, on top of every price
    widths: Floats  # [pieces] of one interval's move, from the deepest discharge to the highest charge
    rates: Floats  # [pieces]: the energy at the grid for each unit stored
    most_down: float  # the sum of the discharging widths
    most_bought: float  # from the grid, by all the charging pieces
    mixed_rate: float  # along the line from the deepest discharge to the highest charge
    reach: Floats  # [2, SOC]: the largest move up and down from each SOC
    store: Store


def _local_volts(store: Store) -> Floats:
    return np.gradient(store.energy, SOC) / store.full


def _reach(store: Store, sign: int, most_kw: float, hours: float, stride: int) -> Floats:
    """The current is constant over one step, and the power over several."""
    limit, volts = store.most_charge if sign > 0 else store.most_discharge, _local_volts(store)
    moved = sign * store.stored_power(sign * limit, volts) / volts / store.full * hours  # type: ignore[arg-type]
    by_current = np.abs(store.energy_at(SOC + sign * moved) - store.energy)
    move = by_current
    for _ in range(3):
        there = store.soc_at(store.energy + sign * move).clip(0, 1)
        mean = np.where(np.abs(there - SOC) > 1e-9, move / store.full / np.abs(there - SOC).clip(1e-9), volts)
        power = np.minimum(limit, np.interp(there, SOC, limit)) if stride > 1 else np.full(SOC.size, np.inf)
        power = np.minimum(power, min(most_kw, 2 * limit.max()))
        move = np.minimum(by_current, sign * hours * store.stored_power(sign * power, mean))  # type: ignore[arg-type]
    return move


def market_of(pack: Pack) -> Market:
    """The pieces reach as far as the pack does from anywhere in its band."""
    settings, reference = pack.settings, pack.settings.reference
    assert isinstance(reference, Arbitrage)
    store, start = store_of(settings, pack.curve_of_group), settings.initial_energy / settings.full_energy
    low, high = band_of(store, reference.soc_band, start)
    stride = max(int(TRADE_HOURS / settings.step_hours + 1e-9), 1)
    hours, inside = stride * settings.step_hours, (SOC > low - SOC[1]) & (SOC < high + SOC[1])
    reach = np.array([_reach(store, sign, reference.power_kw or np.inf, hours, stride) for sign in (1, -1)])
    pieces, (up, down) = _PIECES if store.resistance > 1e-6 else 1, reach[:, inside].max(axis=1).clip(1e-12)
    edges = np.append(np.linspace(-down, 0, pieces + 1), np.linspace(0, up, pieces + 1)[1:])
    grid = hours * np.array([grid_power(store, each / hours, store.volts(low, high)) for each in edges])
    low, high, end = store.energy_at([low, high, start]).tolist()
    tariff = 1000.0 * (getattr(settings.prices, "energy_per_kwh", None) or 0)
    return Market(
        stride, float(hours), low, high, end, tariff, np.diff(edges), np.diff(grid) / np.diff(edges), float(down),
        float(grid[-1]), float(np.ptp(grid) / np.ptp(edges)), reach, store,
    )  # fmt: skip


def grid_power(store: Store, stored_kw: float, volts: float) -> float:
    """The inverse of `Store.stored_power`."""
    if stored_kw > 0.0:
        rate = stored_kw / (store.full * volts * store.efficiency)
        return store.full * rate * (volts + store.hysteresis + store.resistance * rate) / store.converter_efficiency
    rate = stored_kw / (store.full * volts)
    return store.full * rate * (volts - store.hysteresis + store.resistance * rate) * store.converter_efficiency


compiled_grid_power = inline(grid_power)


@helper
def solve_trades(
    market: Market, prices: Floats, shares: Floats, end: float, energy: float, work: Floats, levels: Floats
) -> float:
    """What can be earned from `energy`, in price times kWh, if the store must end with `end` or more.

    `shares` are the intervals' lengths, over a whole one's. For the first of them, `levels` [intervals, pieces] gets
    the energy up to which each piece pays. `work` is [2, pieces x intervals + 1].
    """
    worth, width, size = work[0], work[1], 1
    worth[0], width[0], floor, earned = 0.0, market.high - end, end, 0.0  # `earned` is from the floor
    for t in range(prices.size - 1, -1, -1):
        price, pieces = prices[t] + market.tariff, market.widths.size
        earned -= price * shares[t] * market.most_bought
        for piece in range(pieces):  # none costs less than the last, so it goes in before that
            cost, level, at = price * market.mixed_rate, floor, 0
            if price >= 0.0:
                cost = price * market.rates[piece] + (_FRICTION if 2 * piece >= pieces else -_FRICTION)
            while at < size and worth[at] > cost:
                level += width[at]
                at += 1
            if t < len(levels):
                levels[t, piece] = level
            if at == size or worth[at] != cost:
                for later in range(size, at, -1):
                    worth[later], width[later] = worth[later - 1], width[later - 1]
                worth[at], width[at], size = cost, 0.0, size + 1
            width[at] += shares[t] * market.widths[piece]
        level, kept = floor + shares[t] * market.most_down, 0
        for piece in range(pieces):
            level -= shares[t] * market.widths[piece]
        floor = max(level, market.low)
        for at in range(size):
            below = min(max(floor - level, 0.0), width[at])
            inside = min(width[at], market.high - level) - below
            earned, level = earned + worth[at] * below, level + width[at]
            if inside > 1e-12 * market.high:
                worth[kept], width[kept], kept = worth[at], inside, kept + 1
        size = kept
    for at in range(size):
        earned, floor = earned + worth[at] * min(max(energy - floor, 0.0), width[at]), floor + width[at]
    return earned
