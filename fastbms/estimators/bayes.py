"""The exact Bayes filter, cell by cell.

Where the fixed `grid` is too coarse, the belief is a lattice of masses, plus the mass on each rail. The lattice moves
with the current, so a move needs no interpolation, and its spacing halves or doubles to fit the belief. Noise spreads
it by exactly its variance, however small. Mass that has left a rail travels as a narrow Gaussian, a spike, until the
lattice can resolve it.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, curve_at, evaluate
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import clip, exp, larger, smaller
from fastbms.compiled.vector import WIDTH, aligned, fma, greatest, load, positions, prefetch, splat, store, total, where
from fastbms.estimators import lattice
from fastbms.estimators.base import BatchEstimator, EstimatorKind
from fastbms.estimators.grid import Grid, grid_for, update_on_grid
from fastbms.estimators.lattice import BUFFER, REACH, RESOLVED, load_until

_CAPACITY = 256
_COARSEST, _FINEST = 2.0**-6, 2.0**-40
_NEGLIGIBLE = 1e-9  # of the posterior's peak
_TRUSTED = 1e-7  # of the prediction's peak; below it the tail is regrown
_MARGIN = 64

# A cell's header: its lattice, then two rails and two spikes as (mass, mean, variance).
_ORIGIN, _SPACING, _COUNT, _RAIL, _SPIKE, _HEADER = 0, 1, 2, 3, 9, 15


class _Work(NamedTuple):
    prior: Floats  # [BUFFER] each
    posterior: Floats
    soc: Floats
    voltage: Floats
    slope: Floats
    spare: Floats
    kernel: Floats


@inline
def _move_spikes(header: Floats, move: float, noise: float) -> None:
    for side in range(2):
        rail, spike = _RAIL + 3 * side, _SPIKE + 3 * side
        mass = header[rail] + header[spike]
        if mass > 0.0:
            share, gap = header[spike] / mass, header[spike + 1] - side
            header[spike + 2] = share * (header[spike + 2] + (1.0 - share) * gap * gap) + noise
            header[spike], header[spike + 1], header[rail] = mass, side + share * gap + move, 0.0


@inline
def _censor_spike(header: Floats, spike: int) -> None:
    """Hand the part of a spike that lies past a rail to that rail."""
    for side in range(2):
        inward, deviation = 1.0 - 2.0 * side, math.sqrt(header[spike + 2])
        depth = inward * (header[spike + 1] - side) / larger(deviation, 1e-100)
        if header[spike] > 0.0 and depth < REACH:
            inside = 0.5 * math.erfc(-depth / math.sqrt(2.0)) if depth > -REACH else 0.0
            header[_RAIL + 3 * side] += header[spike] * (1.0 - inside)
            header[spike] *= inside
            if inside > 0.0:
                hazard = exp(-0.5 * depth * depth) / (math.sqrt(2.0 * math.pi) * inside)
                header[spike + 1] += inward * deviation * hazard
                header[spike + 2] *= 1.0 - hazard * (hazard + depth)


@inline
def _predict(header: Floats, stored: Floats, move: float, noise: float, work: _Work) -> tuple[int, int]:
    """Leave the prediction in work.prior[first:last], with the header's origin at its index 0."""
    _move_spikes(header, move, noise)
    origin, spacing, count, prior = header[_ORIGIN] + move, header[_SPACING], int(header[_COUNT]), work.prior
    first = last = at = BUFFER // 2
    if count > 0:
        while noise > (12.0 * spacing) ** 2 and spacing < _COARSEST:
            count, added = lattice.coarsen(stored, count)
            noise, spacing = noise - added * spacing**2, 2.0 * spacing
        low, high = _rail_nodes(origin - at * spacing, spacing)
        first, last, under, over = lattice.diffuse(
            stored, count, noise / spacing**2, work.kernel, work.spare, prior, at, low, high
        )
        header[_RAIL] += under
        header[_RAIL + 3] += over
    else:
        spike = _SPIKE if header[_SPIKE] >= header[_SPIKE + 3] else _SPIKE + 3
        origin, spacing = header[spike + 1], _COARSEST
        while (6.0 * spacing) ** 2 > header[spike + 2] and spacing > _FINEST:
            spacing *= 0.5
    origin -= at * spacing
    for spike in (_SPIKE, _SPIKE + 3):
        centre, variance = (header[spike + 1] - origin) / spacing, header[spike + 2] / spacing**2
        low, high = centre - REACH * math.sqrt(variance), centre + REACH * math.sqrt(variance) + 1.0
        if header[spike] > 0.0 and variance >= RESOLVED and low > _MARGIN and high < BUFFER - _MARGIN:
            for j in range(first - WIDTH, int(low) - WIDTH, -WIDTH):
                store(prior, j, 0.0)
            lattice.clear(prior, last, int(high) + WIDTH)
            lattice.add_gaussian(prior, header[spike], centre, variance)
            first, last, header[spike] = min(first, int(low)), max(last, int(high)), 0.0
        _censor_spike(header, spike)

    prior[first - 2] = prior[first - 1] = prior[last] = prior[last + 1] = 0.0  # a short tail's shape reads these
    below = above = splat(0.0)
    empty, full = -origin / spacing, (1.0 - origin) / spacing
    for j in range(first, last, WIDTH):
        mass, node = load_until(prior, j, last), positions() + j
        below = fma(mass, clip(empty + 0.5 - node, 0.0, 1.0), below)
        above = fma(mass, clip(node + 0.5 - full, 0.0, 1.0), above)
    header[_RAIL] += total(below)
    header[_RAIL + 3] += total(above)
    header[_ORIGIN], header[_SPACING] = origin, spacing
    return first, last


@inline
def _weigh(
    curves: CurveSet, cell: int, header: Floats, reading: float, precision: float, first: int, last: int, work: _Work
) -> tuple[float, float, float]:
    """Fill work.posterior. Returns its peak, the log of the factor taken out of it, and its roughness:
    the mean squared change in voltage from node to node, against the sensor's variance."""
    origin, spacing = header[_ORIGIN], header[_SPACING]
    least, curve, per_spacing = splat(math.inf), curves.of_cell[cell], 1.0 / spacing
    for j in range(first, last, WIDTH):
        soc = fma(positions() + j, spacing, origin)  # each node counts with the part of its interval within the rails
        low, high = clip(soc - 0.5 * spacing, 0.0, 1.0), clip(soc + 0.5 * spacing, 0.0, 1.0)
        mass, soc = load_until(work.prior, j, last) * (high - low) * per_spacing, 0.5 * (low + high)
        voltage, slope, _ = curve_at(curves, curve, soc)
        square = (voltage - reading) * (voltage - reading)
        least = smaller(least, where(mass > 0.0, square, math.inf))
        store(work.soc, j, soc)
        store(work.posterior, j, mass)
        store(work.voltage, j - first, square)
        store(work.slope, j - first, slope)
    best = -greatest(-least)
    peak = whole = rough = splat(0.0)
    for j in range(first, last, WIDTH):
        square, slope = load(work.voltage, j - first), load(work.slope, j - first)
        likelihood = exp(clip(0.5 * precision * (best - square), -300.0, 0.0))
        weight = load(work.posterior, j) * likelihood
        store(work.posterior, j, weight)
        peak, whole, rough = larger(peak, weight), whole + weight, fma(weight * slope, slope, rough)
    return greatest(peak), -0.5 * precision * best, total(rough) / total(whole) * spacing**2 * precision


@inline
def _rail_nodes(origin: float, spacing: float) -> tuple[int, int]:
    """The nodes worth keeping: three past each rail, for interpolation."""
    empty, full = -origin / spacing, (1.0 - origin) / spacing
    return int(clip(empty - 2.0, _MARGIN, BUFFER - _MARGIN)), int(clip(full + 4.0, _MARGIN, BUFFER - _MARGIN))


@inline
def _correct_lattice(
    curves: CurveSet, cell: int, header: Floats, reading: float, precision: float, noise: float,
    first: int, last: int, work: _Work,
) -> tuple[int, int, float, bool]:  # fmt: skip
    """Returns the posterior's nodes, the log of its missing factor, and whether the lattice resolves it."""
    prior, posterior = work.prior, work.posterior
    peak, centre, variance = lattice.moments(prior, first, last)
    cap, (low, high) = _TRUSTED * peak, _rail_nodes(header[_ORIGIN], header[_SPACING])
    first, last = lattice.trim(prior, max(first, low), min(last, high), cap)
    if first >= last:
        return first, first, 0.0, True
    # A reading far out in the tail pulls the posterior there, so the tail grows until it no longer matters.
    level, variance = 1e-11 * peak, larger(variance, 0.25)
    while True:
        first = lattice.grow_tail(prior, first, low, -1, centre, variance, cap, level)
        last = lattice.grow_tail(prior, last - 1, high - 1, 1, centre, variance, cap, level) + 1
        top, log_factor, roughness = _weigh(curves, cell, header, reading, precision, first, last, work)
        pressed = max(posterior[first] if first > low else 0.0, posterior[last - 1] if last < high else 0.0)
        if not pressed > _NEGLIGIBLE * top or level < 1e-120:
            break
        level *= 1e-12
    # A surprising reading draws on the tails, which a coarse lattice spreads too fast.
    fine = 100 if top * exp(log_factor) < 1e-3 * peak else 40
    while top > 0.0:
        kept_first, kept_last = lattice.trim(posterior, first, last, _NEGLIGIBLE * top)
        count, spacing = kept_last - kept_first, header[_SPACING]
        # Where noise does not smooth the belief between readings, its fine shape has to be kept.
        enough = fine if 9.0 * spacing**2 > noise else 16
        if (count >= enough and roughness < 1.0) or 2 * count > _CAPACITY - 16 or spacing <= _FINEST:
            return kept_first, kept_last, log_factor, roughness < 4.0
        first, last = max(kept_first - 3, first), min(kept_last + 3, last)
        start = header[_ORIGIN] + first * spacing
        first, last = lattice.refine(prior, first, last, work.spare)
        header[_ORIGIN], header[_SPACING] = start - first * 0.5 * spacing, 0.5 * spacing
        top, log_factor, roughness = _weigh(curves, cell, header, reading, precision, first, last, work)
    return first, first, 0.0, True


@inline
def _correct(
    curves: CurveSet, cell: int, header: Floats, stored: Floats, reading: float, precision: float, noise: float,
    first: int, last: int, work: _Work,
) -> tuple[float, float, bool]:  # fmt: skip
    """Take in the reading and store the belief. Returns its mean and variance, and whether it is resolved."""
    first, last, log_factor, resolved = _correct_lattice(
        curves, cell, header, reading, precision, noise, first, last, work
    )
    whole = offset_sum = square_sum = splat(0.0)
    anchor = work.soc[first] if last > first else 0.0
    for j in range(first, last, WIDTH):
        weight = load_until(work.posterior, j, last)
        offset = where(weight > 0.0, load(work.soc, j) - anchor, 0.0)
        whole, offset_sum, square_sum = (
            whole + weight,
            fma(weight, offset, offset_sum),
            fma(weight * offset, offset, square_sum),
        )
    lattice_mass = total(whole)
    lattice_log = math.log(lattice_mass) + log_factor if lattice_mass > 0.0 else -math.inf

    # Rails and spikes are narrow enough for a Kalman update. Their masses pass through logarithms.
    for part in range(4):
        work.soc[part] = header[_RAIL + 3 * part + 1]
    evaluate(curves, cell, work.soc[:WIDTH], work.voltage, work.slope, work.spare)
    top = lattice_log
    for part in range(4):
        at, slope, residual = _RAIL + 3 * part, work.slope[part], reading - work.voltage[part]
        if header[at] > 0.0:
            shrink = 1.0 / (1.0 + precision * slope * slope * header[at + 2])
            header[at] = math.log(header[at] * math.sqrt(shrink)) - 0.5 * precision * shrink * residual**2
            header[at + 2] *= shrink
            header[at + 1] = clip(header[at + 1] + precision * header[at + 2] * slope * residual, 0.0, 1.0)
        else:
            header[at] = -math.inf
        top = max(top, header[at])
    share = exp(lattice_log - top) if lattice_log > top - 23.0 else 0.0
    shift = total(offset_sum) / lattice_mass if share > 0.0 else 0.0
    norm, mean = share, share * (anchor + shift)
    for at in range(_RAIL, _HEADER, 3):
        header[at] = exp(header[at] - top) if header[at] > top - 23.0 else 0.0
        norm, mean = norm + header[at], mean + header[at] * header[at + 1]
    mean /= norm
    variance, count = 0.0, 0
    if share > 0.0:
        variance = share / norm * (total(square_sum) / lattice_mass - shift**2 + (anchor + shift - mean) ** 2)
        count = last - first
        header[_ORIGIN] += first * header[_SPACING]
        for j in range(0, count, WIDTH):
            store(work.prior, j, load(work.posterior, first + j) * (share / (norm * lattice_mass)))
        while count > _CAPACITY:
            count, _ = lattice.coarsen(work.prior, count)
            header[_SPACING] *= 2.0
        for j in range(0, count, WIDTH):
            store(stored, j, load(work.prior, j))
    header[_COUNT] = count
    for at in range(_RAIL, _HEADER, 3):
        header[at] /= norm
        variance += header[at] * (header[at + 2] + (header[at + 1] - mean) ** 2)
    return clip(mean, 0.0, 1.0), larger(variance, 0.0), resolved or share < 0.01 * norm


@kernel
def _update(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, noise: Floats, mean: Floats, variance: Floats,
    headers: Floats, masses: Floats, work: _Work, unresolved: Integers,
) -> None:  # fmt: skip
    """Predict and correct each cell of each trial. The lattice, the rails and the spikes hold a mass of 1 in all."""
    for cell in range(mean.shape[0]):
        for lane in range(mean.shape[1]):
            move, reading = cells.gain[cell] * current[cell, lane], voltage[cell, lane]
            if not math.isfinite(move + mean[cell, lane]) or math.isinf(reading):
                mean[cell, lane] = variance[cell, lane] = math.nan
                continue
            precision = 0.0 if math.isnan(reading) else 1.0 / cells.voltage_variance[cell]
            reading = 0.0 if math.isnan(reading) else reading
            header, stored = headers[cell, lane], masses[cell, lane]
            for j in range(0, int(header[_COUNT]) + WIDTH, WIDTH):  # the next trial's belief is likely as long
                prefetch(masses, (cell, lane + 1, j))
            prefetch(headers, (cell, lane + 2, 0))
            prefetch(headers, (cell, lane + 2, WIDTH))
            first, last = _predict(header, stored, move, noise[cell], work)
            mean[cell, lane], variance[cell, lane], resolved = _correct(
                curves, cell, header, stored, reading, precision, cells.process_variance[cell], first, last, work
            )
            unresolved[lane] += not resolved


def _start(pack: Pack, headers: Floats, masses: Floats, work: _Work) -> None:
    """A Gaussian clipped to the rails: one spike, put through a step with no move and no reading."""
    header, mass = headers[:, :1].copy(), masses[:, :1].copy()
    header[:, 0, _SPIKE], header[:, 0, _SPIKE + 1], header[:, 0, _SPIKE + 2] = (
        1,
        pack.initial_soc,
        pack.initial_variance,
    )
    zero, mean, variance = np.zeros((3, pack.size, 1))
    unread, unresolved = np.full_like(zero, np.nan), np.zeros(1, np.int64)
    _update(pack.cells, pack.curves, zero, unread, zero.ravel(), mean, variance, header, mass, work, unresolved)
    held = int(header[:, 0, _COUNT].max())
    headers[:], masses[..., :held] = header, mass[..., :held]


def _take_over(grid: Grid, headers: Floats, masses: Floats) -> None:
    """The grid's inner nodes become the lattice, and its end nodes the rails."""
    for cell, count in enumerate(grid.intervals):
        mass = grid.mass[cell].transpose(0, 2, 1).reshape(-1, grid.mass.shape[2])[: headers.shape[1]]
        headers[cell, :, :_RAIL] = 1 / count, 1 / count, count - 1
        headers[cell, :, _RAIL], headers[cell, :, _RAIL + 3] = mass[:, 0], mass[:, count]
        masses[cell, :, : count - 1] = mass[:, 1:count]


_call_update_on_grid = fixed_types(update_on_grid)


class Bayes(BatchEstimator):
    """A point-mass filter (Bucy and Senne 1971): on a fixed grid while the noise is wide, and else on the lattice."""

    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        self._grid, self._unresolved = grid_for(pack, trials), self.counter("bayes_unresolved")
        if self._grid is None:
            self._use_lattice()

    def expect_any_step(self) -> None:
        if self._grid is not None:
            self._use_lattice()

    def _use_lattice(self) -> None:
        """From the first belief, or from the one that the grid has reached."""
        pack, trials, work = self.pack, self.mean.shape[1], _Work(*aligned(7, BUFFER))
        headers, masses = np.zeros((pack.size, trials, _HEADER)), aligned(pack.size, trials, _CAPACITY + WIDTH)
        headers[..., _RAIL + 4] = 1
        if self._grid is None:
            _start(pack, headers, masses, work)
        else:
            _take_over(self._grid, headers, masses)
        self._grid = None
        self.runs(
            _update, pack.cells.process_variance, self.mean, self.variance, headers, masses, work, self._unresolved
        )

    def update(self, current: Floats, voltage: Floats) -> None:
        if self._grid is not None and (self.pack.cells.process_variance < self._grid.least_noise).any():
            self._use_lattice()  # a live step may be shorter than the scenario's
        if self._grid is None:
            super().update(current, voltage)
        else:
            readings = np.ascontiguousarray(current, float), np.ascontiguousarray(voltage, float)
            _call_update_on_grid(self.pack.cells, *readings, self.mean, self.variance, self._grid)


KIND = EstimatorKind(Bayes, values_per_cell=lambda settings: 280)
