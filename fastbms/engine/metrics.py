"""Per-trial metrics, and the totals over all trials that the figures need."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbms.arrays import Flags, Floats, Integers
from fastbms.battery.converter import Regulator
from fastbms.battery.pack import Cells, Pack
from fastbms.battery.plant import Plant
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.compiled.maths import index_below, larger, smaller
from fastbms.estimators.base import BatchEstimator
from fastbms.records import FIXED_POINT, OCCUPANCY_BINS, Arrays, band_scales
from fastbms.scenario.scenario import Scenario

_TALLIES = 4


class _Sums(NamedTuple):
    """Over the steps so far, [trials] each."""

    cost: Floats
    tracking_cost: Floats
    covariance_trace: Floats
    overshoot: Floats
    cycles: Floats


class _ErrorSums(NamedTuple):
    """One estimator's, over the steps so far, [trials] each."""

    norm: Floats
    square: Floats
    largest_square: Floats
    covered: Floats  # a NaN variance shows here


@kernel
def _add_stage(
    cells: Cells, weights: tuple[float, float, float], target: float, soc: Floats, gain: Floats, current: Floats,
    flowing: Floats, variance: Floats, overshoots: Floats, sums: _Sums, stored: Floats, work: Floats,
) -> None:  # fmt: skip
    """stage = c (q'x - r)^2 + R I'I + c0 n |x - mean(x)|^2. Leaves q'x in `stored`."""
    (tracking, effort, balance), (size, trials), average = weights, soc.shape, work[0]
    fill(stored, 0.0)
    fill(average, 0.0)
    for cell in range(size):
        add_scaled(stored, cells.energy[cell], soc[cell])
        add_scaled(average, 1.0 / size, soc[cell])
        add_scaled(sums.covariance_trace, 1.0, variance[cell])
    for cell in range(size):
        for lane in range(trials):
            sums.cost[lane] += (
                effort * current[cell, lane] ** 2 + balance * size * (soc[cell, lane] - average[lane]) ** 2
            )
        for lane in range(trials):
            sums.cycles[lane] += 0.5 * abs(gain[cell, lane] * flowing[cell, lane])
    for lane in range(trials):
        miss = tracking * (stored[lane] - target) ** 2
        sums.cost[lane] += miss
        sums.tracking_cost[lane] += miss
        sums.overshoot[lane] += overshoots[lane]


@kernel
def _add_errors(soc: Floats, mean: Floats, variance: Floats, sums: _ErrorSums, series: Floats, row: int) -> None:
    """Leaves the squared error and the claimed variance, each summed over the cells, in series[:, row]."""
    square, claimed, largest, covered = series[0, row], series[1, row], sums.largest_square, sums.covered
    fill(square, 0.0)
    fill(claimed, 0.0)
    for cell in range(soc.shape[0]):
        for lane in range(soc.shape[1]):
            error, spread = (mean[cell, lane] - soc[cell, lane]) ** 2, variance[cell, lane]
            square[lane] += error
            claimed[lane] += smaller(spread, 1.0)
            largest[lane] = larger(error, largest[lane])
            covered[lane] += (1.0 if error <= 4.0 * spread + 1e-24 else 0.0) + 0.0 * spread
    for lane in range(soc.shape[1]):
        sums.norm[lane] += math.sqrt(square[lane])
        sums.square[lane] += square[lane]


@kernel
def _add_occupancy(soc: Floats, group_of_cell: Integers, counts: Integers, bins: NDArray[np.uint32]) -> None:
    """`counts` is [groups, _TALLIES * bins]. Neighbouring trials often share a bin, so they use different tallies."""
    for cell in range(soc.shape[0]):
        group = counts[group_of_cell[cell]]
        for lane in range(soc.shape[1]):
            bins[lane] = lane % _TALLIES * OCCUPANCY_BINS + index_below(
                soc[cell, lane] * OCCUPANCY_BINS, OCCUPANCY_BINS - 1
            )
        for lane in range(soc.shape[1]):
            group[bins[lane]] += 1


@kernel
def _add_breach(soc: Floats, soc_min: Floats, soc_max: Floats, largest: Floats) -> None:
    for cell in range(soc.shape[0]):
        low, high = soc_min[cell], soc_max[cell]
        for lane in range(soc.shape[1]):
            largest[lane] = larger(largest[lane], larger(low - soc[cell, lane], soc[cell, lane] - high))


@kernel
def _fixed_point_sums(series: Floats, scale: float, good: Flags, sums: Integers) -> None:
    """Integer sums over the good trials, per step. They come out the same however the trials are batched."""
    factor = FIXED_POINT / scale
    for step in range(series.shape[0]):
        total = 0
        for lane in range(series.shape[1]):
            total += math.floor((series[step, lane] * factor if good[lane] else 0.0) + 0.5)
        sums[step] = total


_call_add_stage, _call_add_errors = fixed_types(_add_stage), fixed_types(_add_errors)
_call_add_occupancy = fixed_types(_add_occupancy)


class Metrics:
    """The score of one block, on the scenario's own pack and weights. Series are kept for `span` steps at a time."""

    def __init__(self, scenario: Scenario, pack: Pack, estimators: list[str], trials: int, span: int) -> None:
        settings, cost = pack.settings, pack.settings.cost
        self._pack, self._reference, self._load = pack, scenario.reference, scenario.load_kw
        self._weights = (float(0 if settings.commanded else cost.tracking), float(cost.current), float(cost.balance))
        self._sums, self._work = _Sums(*np.zeros((5, trials))), np.zeros((1, trials))
        self._errors = {name: _ErrorSums(*np.zeros((4, trials))) for name in estimators}
        self._error_series = {name: np.zeros((2, span, trials)) for name in estimators}
        self._group_of_cell = np.repeat(np.arange(len(settings.cells)), [group.size for group in settings.cells])
        self._occupancy = np.zeros((len(settings.cells), _TALLIES * OCCUPANCY_BINS), np.int64)
        self._bins = np.zeros(trials, np.uint32)
        self._series = {"stored": np.zeros((span, trials))}
        if scenario.has_power:
            self._series["power"] = np.zeros((span, trials))
        self._peak, self._unserved, self._breach = np.zeros((3, trials))

    def _forget_warm_up(self) -> None:
        for sums in (self._sums, *self._errors.values()):
            for total in sums:
                total *= 0.0  # a failure during the warm-up still shows
        self._occupancy[:] = 0
        self._peak[:], self._unserved[:], self._breach[:] = -np.inf, 0, 0

    def add(
        self,
        step: int,
        row: int,
        plant: Plant,
        converter: Regulator,
        current: Floats,
        beliefs: dict[str, BatchEstimator],
    ) -> None:
        """Before the plant moves. `row` is the step's place in its span. The first belief is the controller's."""
        settings = self._pack.settings
        if step == settings.warm_up_steps:
            self._forget_warm_up()
        soc, flowing, variance = (
            plant.soc,
            self._pack.stored_current(converter.flowing),
            next(iter(beliefs.values())).variance,
        )
        _call_add_stage(
            self._pack.cells, self._weights, self._reference[step], soc, plant.gain, current, flowing, variance,
            converter.overshoots, self._sums, self._series["stored"][row], self._work,
        )  # fmt: skip
        for name, belief in beliefs.items():
            _call_add_errors(soc, belief.mean, belief.variance, self._errors[name], self._error_series[name], row)
        _call_add_occupancy(soc, self._group_of_cell, self._occupancy, self._bins)
        if "power" in self._series:
            self._series["power"][row] = converter.power
        if self._load is not None:
            np.maximum(self._peak, self._load[step] + converter.power, out=self._peak)
        if settings.commanded:  # the miss is the energy that an hour of this shortfall would leave unserved
            _add_breach(soc, self._pack.soc_min, self._pack.soc_max, self._breach)
            self._unserved += converter.unserved
            miss = settings.cost.tracking * np.square(converter.unserved / settings.step_hours)
            self._sums.cost[:] += miss
            self._sums.tracking_cost[:] += miss

    @property
    def occupancy(self) -> Integers:
        return self._occupancy.reshape(-1, _TALLIES, OCCUPANCY_BINS).sum(axis=1)

    def per_trial(self) -> dict[str, Floats]:
        """Final once the last step is in. Before that they serve only to show a failure."""
        settings, cells = self._pack.settings, self._pack.size
        steps = settings.steps - settings.warm_up_steps
        metrics = {name: total / steps for name, total in self._sums._asdict().items()}
        metrics["overshoot"] /= cells
        metrics["cycles"] = self._sums.cycles / cells
        for name, sums in self._errors.items():
            metrics[f"{name}_error"] = sums.norm / steps
            metrics[f"{name}_rmse"] = np.sqrt(sums.square / (steps * cells))
            metrics[f"{name}_max_error"] = np.sqrt(sums.largest_square)
            metrics[f"{name}_coverage"] = sums.covered / (steps * cells)
        if settings.commanded:
            metrics["unserved_kwh"], metrics["limit_breach"] = self._unserved, self._breach
        if self._load is not None:
            metrics["peak_reduction_kw"] = self._load[settings.warm_up_steps :].max() - self._peak
        return metrics

    def totals(self, rows: int, good: Flags) -> Arrays:
        """[2, rows] each, for this span: a series and its square, or an estimator's squared error and variance."""
        scales, cells = band_scales(self._pack.settings), float(self._pack.size)
        pairs = {
            name: ((series[:rows], scales[name]), (np.square(series[:rows]), scales[name] ** 2))
            for name, series in self._series.items()
        }
        for name, (square, claimed) in self._error_series.items():
            pairs[f"errors/{name}"] = ((square[:rows], cells), (claimed[:rows], cells))
        totals = {f"totals/{name}": np.zeros((2, rows), np.int64) for name in pairs}
        for pair, both in zip(pairs.values(), totals.values(), strict=True):
            for (series, scale), sums in zip(pair, both, strict=True):
                _fixed_point_sums(series, scale, good, sums)
        return totals
