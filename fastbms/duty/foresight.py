"""What perfect foresight would reach on each trial's own duty, with the nominal pack. No policy sees it."""

import itertools

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.battery.store import store_of
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.duty.holding import Reservoir, band_of, lowest_peak, reservoir_of
from fastbms.duty.stretches import Stretches, stretches_of, value_at
from fastbms.duty.trading import Market, market_of, solve_trades
from fastbms.parts import Block, Duty, Part
from fastbms.settings import Arbitrage, PeakShaving, Settings


@kernel
def _lowest_peaks(
    store: Reservoir, series: Stretches, first: int, hours: float, energy: float, end: float, loads: Floats,
    peaks: Floats,
) -> None:  # fmt: skip
    """Over as many steps from `first` as `loads` has room for. `peaks` is [2, trials]: with the pack, and without."""
    for lane in range(series.start.size):
        twin = 0 if len(series.gains.knots) == 0 else lane
        while series.start[twin] != series.start[lane]:
            twin += 1
        if twin == lane:
            peaks[1, lane] = -np.inf
            for step in range(loads.size):
                loads[step] = value_at(series, lane, first + step)
                peaks[1, lane] = max(peaks[1, lane], loads[step])
            peaks[0, lane] = lowest_peak(store, loads, hours, energy, end, -np.inf)
        peaks[0, lane], peaks[1, lane] = peaks[0, twin], peaks[1, twin]


_call_lowest_peaks = fixed_types(_lowest_peaks)


def lowest_peaks(pack: Pack, series: Stretches, first: int, last: int) -> Floats:
    """Of one billing period. A later one starts full, and the last ends no emptier than the trial began."""
    settings, shaving = pack.settings, pack.settings.reference
    assert isinstance(shaving, PeakShaving)
    store, start = store_of(settings, pack.curve_of_group), settings.initial_energy / settings.full_energy
    reservoir = reservoir_of(store, *band_of(store, shaving.soc_band, start))
    energy, peaks = float(store.energy_at(start)), np.zeros((2, series.start.size))
    ends = (reservoir.high if first else energy, energy * (last == settings.steps))
    _call_lowest_peaks(reservoir, series, first, float(settings.step_hours), *ends, np.empty(last - first), peaks)
    return peaks


@kernel
def _most_revenue(
    market: Market, series: Stretches, first: int, steps: int, energy: Floats, prices: Floats, shares: Floats,
    work: Floats, revenue: Floats,
) -> None:  # fmt: skip
    """Energy above the band is sold at the highest price."""
    for lane in range(revenue.size):
        highest = 0.0
        for t in range(prices.size):
            count, total = min(market.stride, steps - t * market.stride), 0.0
            for step in range(count):
                total += value_at(series, lane, first + t * market.stride + step)
            prices[t], shares[t] = total / count, count / market.stride
            highest = max(highest, prices[t] + market.tariff)
        earned = solve_trades(market, prices, shares, market.end, energy[lane], work, work[:0])
        revenue[lane] = 1e-3 * (earned + highest * max(energy[lane] - market.high, 0.0))


_call_most_revenue = fixed_types(_most_revenue)


def mean_soc(pack: Pack, soc: Floats) -> Floats:
    """[trials], weighted by energy. A running sum adds in one order for any number of trials."""
    return np.cumsum(pack.cells.energy[:, None] * soc, axis=0)[-1] / pack.settings.full_energy


class BestPeak(Part):
    """Where all trials share one billing period, the scenario holds this bound."""

    name = "duty"

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return isinstance(pack.settings.reference, PeakShaving) and not pack.settings.has_reference

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._best = block.bounds["best_peak_reduction_kw"] = np.zeros(block.trials)

    def step(self, step: int) -> None:
        block, settings = self.block, self.block.settings
        if step == settings.steps - 1:
            assert block.duty.load_kw is not None
            series = stretches_of(block.duty.load_kw, block.start, block.gains)
            for first, last in itertools.pairwise(billing_edges(settings)):
                with_pack, without = lowest_peaks(block.pack, series, first, last)
                self._best += (without - with_pack) * (last - first) / (settings.steps - settings.warm_up_steps)


def billing_edges(settings: Settings) -> list[int]:
    """The step at which each scored billing period begins, and the trial's end."""
    return [*range(settings.warm_up_steps, settings.steps, settings.billing_steps), settings.steps]


class BestRevenue(Part):
    """From the true energy with which the scored steps begin."""

    name = "duty"

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return isinstance(pack.settings.reference, Arbitrage)

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._pack, self._soc = block.pack, np.zeros(block.trials)  # before the plant ages it
        self._first, self._last = block.settings.warm_up_steps, block.settings.steps - 1
        self._best = block.bounds["best_revenue"] = np.zeros(block.trials)

    def step(self, step: int) -> None:
        block = self.block
        if step == self._first:
            self._soc = mean_soc(self._pack, block.soc)
        if step == self._last:
            assert block.duty.price is not None
            market, steps = market_of(self._pack), self._last + 1 - self._first
            series, intervals = stretches_of(block.duty.price, block.start, block.gains), -(-steps // market.stride)
            room = (np.empty(intervals), np.empty(intervals), np.empty((2, market.widths.size * intervals + 1)))
            _call_most_revenue(market, series, self._first, steps, market.store.energy_at(self._soc), *room, self._best)
