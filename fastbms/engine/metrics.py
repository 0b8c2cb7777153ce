"""Per-trial metrics, and the totals over all trials that the figures need."""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.battery.pack import Cells, Pack, per_cell
from fastbms.battery.plant import Plant
from fastbms.compiled.jit import kernel
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.compiled.maths import clip, index_below
from fastbms.estimators.base import BatchEstimator
from fastbms.records import FIXED_POINT, OCCUPANCY_BINS, band_scales

_ROUNDING = 1e-6  # a command that ends this close to a rail does not overshoot it


class _Sums(NamedTuple):
    """Over the steps so far, [trials] each."""

    cost: Floats
    tracking_cost: Floats
    covariance_trace: Floats
    overshoot: Floats


@kernel
def _add_stage(
    cells: Cells, weights: tuple[float, float, float], target: float, soc: Floats, gain: Floats, current: Floats,
    flowing: Floats, variance: Floats, sums: _Sums, stored: Floats, work: Floats,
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
            aimed = soc[cell, lane] + gain[cell, lane] * flowing[cell, lane]
            sums.overshoot[lane] += 1.0 if abs(aimed - 0.5) > 0.5 + _ROUNDING else 0.0
    for lane in range(trials):
        miss = tracking * (stored[lane] - target) ** 2
        sums.cost[lane] += miss
        sums.tracking_cost[lane] += miss


@kernel
def _add_errors(soc: Floats, mean: Floats, variance: Floats, sums: Floats, work: Floats) -> None:
    """`sums` holds the error norm and the number of cells covered. A NaN variance shows in the second."""
    square, covered = work[0], sums[1]
    fill(square, 0.0)
    for cell in range(soc.shape[0]):
        for lane in range(soc.shape[1]):
            error, spread = (mean[cell, lane] - soc[cell, lane]) ** 2, variance[cell, lane]
            square[lane] += error
            covered[lane] += (1.0 if error <= 4.0 * spread + 1e-24 else 0.0) + 0.0 * spread
    for lane in range(soc.shape[1]):
        sums[0, lane] += math.sqrt(square[lane])


@kernel
def _add_occupancy(soc: Floats, group_of_cell: Integers, counts: Integers) -> None:
    for cell in range(soc.shape[0]):
        group = counts[group_of_cell[cell]]
        for lane in range(soc.shape[1]):
            group[np.uint32(index_below(soc[cell, lane] * OCCUPANCY_BINS, OCCUPANCY_BINS - 1))] += 1


@kernel
def _draw_power(power_per_soc: Floats, soc: Floats, gain: Floats, flowing: Floats, power: Floats) -> None:
    """What the pack takes from the grid. A full or empty cell takes no more."""
    fill(power, 0.0)
    for cell in range(soc.shape[0]):
        for lane in range(soc.shape[1]):
            now = soc[cell, lane]
            moved = clip(now + gain[cell, lane] * flowing[cell, lane], 0.0, 1.0) - now
            power[lane] += power_per_soc[cell, lane] * moved


@kernel
def _fixed_point_sums(series: Floats, scale: float, good: Flags, sums: Integers) -> None:
    """Integer sums of value and square per step. They come out the same however the trials are batched."""
    for step in range(series.shape[0]):
        first = second = 0
        for lane in range(series.shape[1]):
            value = series[step, lane] / scale if good[lane] else 0.0
            first += math.floor(value * FIXED_POINT + 0.5)
            second += int(value * value * FIXED_POINT + 0.5)
        sums[0, step], sums[1, step] = first, second


class Metrics:
    def __init__(self, pack: Pack, reference: Floats, load: Floats | None, estimators: list[str], trials: int) -> None:
        settings, cost = pack.settings, pack.settings.cost
        self._pack, self._reference, self._load = pack, reference, load
        self._weights = (float(cost.tracking), float(cost.current), float(cost.balance))
        self._sums, self._work = _Sums(*np.zeros((4, trials))), np.zeros((1, trials))
        self._errors = {name: np.zeros((2, trials)) for name in estimators}
        self._group_of_cell = np.repeat(np.arange(len(settings.cells)), [group.count for group in settings.cells])
        self._occupancy = np.zeros((len(settings.cells), OCCUPANCY_BINS), np.int64)
        self._series = {"stored": np.zeros((settings.steps, trials))}
        if load is not None:
            self._series["power"] = np.zeros((settings.steps, trials))
            self._power_per_soc = per_cell(
                settings, lambda group: group.energy / group.efficiency / settings.step_hours
            )

    def add(self, step: int, plant: Plant, current: Floats, beliefs: dict[str, BatchEstimator]) -> None:
        """Before the plant moves. The first belief is the controller's."""
        soc, flowing, variance = plant.soc, plant.true_current(current), next(iter(beliefs.values())).variance
        _add_stage(
            self._pack.cells, self._weights, self._reference[step], soc, plant.gain, current, flowing, variance,
            self._sums, self._series["stored"][step], self._work,
        )  # fmt: skip
        for name, belief in beliefs.items():
            _add_errors(soc, belief.mean, belief.variance, self._errors[name], self._work)
        _add_occupancy(soc, self._group_of_cell, self._occupancy)
        if self._load is not None:
            power_per_soc = self._power_per_soc[:, None] * plant.capacity_factor
            _draw_power(power_per_soc, soc, plant.gain, flowing, self._series["power"][step])

    def per_trial(self) -> dict[str, Floats]:
        steps, cells = self._pack.settings.steps, self._pack.size
        metrics = {name: total / steps for name, total in self._sums._asdict().items()}
        metrics["overshoot"] /= cells
        metrics["feedback_error"] = next(iter(self._errors.values()))[0] / steps
        for name, (error, covered) in self._errors.items():
            metrics[f"{name}_error"], metrics[f"{name}_coverage"] = error / steps, covered / (steps * cells)
        if self._load is not None:
            metrics["peak_reduction_kw"] = self._load.max() - (self._load[:, None] + self._series["power"]).max(axis=0)
        return metrics

    def totals(self, good: Flags) -> dict[str, Integers]:
        totals = {"occupancy": self._occupancy}
        for name, series in self._series.items():
            totals[name] = np.zeros((2, len(series)), np.int64)
            _fixed_point_sums(series, band_scales(self._pack.settings)[name], good, totals[name])
        return totals
