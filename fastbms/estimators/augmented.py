"""A Kalman filter per cell that also carries what is wrong with its model.

It knows how large each error may be, but not its value. The states are the SOC x, the wandering voltage error e, the
voltage offset o, the current sensor's bias b and the relative error k of the gain:

    x+ = x + gain ((1 + k) I - b),   y = h(x) + e + o - R b + noise,   with e, o and b first-order Gauss-Markov.

On a plateau the tangent at the mean says nothing of the steps within the belief, and an EKF grows sure of a wrong SOC.
So h is replaced by its regression line over the belief (statistical linearisation; Lefebvre, Bruyninckx and De Schutter
2002). Three more errors count as noise: what that line misses, the resistance's share of the overpotential, and
innovations well above those expected (covariance matching; Mehra 1972). Each lasts for many readings, so its variance
is counted once for each of them, and together they weigh as one.

A belief can still settle on the wrong plateau. While no error of the known sizes explains the reading, the SOC is
walked towards it and widened.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.battery.pack import Cells, Pack, per_cell
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import clip, exp, larger
from fastbms.compiled.vector import WIDTH, Vector, aligned, anywhere, fma, load, padded, splat, store, where
from fastbms.estimators.base import BatchEstimator, EstimatorKind

# A cell's rows: five means, their covariance (of which the upper triangle is used), the nominal RC voltage
# and the recent excess of the squared innovations.
_SOC, _ERROR, _OFFSET, _BIAS, _GAIN, _STATES = range(6)
_RC, _MISFIT = _STATES + _STATES**2, _STATES + _STATES**2 + 1

_NODES, _WEIGHTS = (tuple(each) for each in np.polynomial.hermite_e.hermegauss(7))
_WEIGHTS = tuple(each / math.sqrt(2 * math.pi) for each in _WEIGHTS)


# How long each error is taken to last. These were chosen on the real and simulated logs of docs/findings.md.
_MOST_REPEATS = 400.0  # of what the line misses, which lasts until the SOC has moved by a sigma
_LOAD_HOURS, _MISFIT_HOURS, _OFFSET_HOURS = 1.5 / 3600, 2.0, 6.0
_MISFIT_MEMORY_HOURS = 8 / 3600  # over which squared innovations are averaged
_MISFIT_RATIO = 1.4  # to their expected value, above which they are a misfit
_LOST_SIGMAS, _SEARCH_HOURS = 3.5, 1.0  # a reading this far off is lost; the SOC then moves by a sigma in this time


class Unknowns(NamedTuple):
    """One value per cell."""

    error_variance: Floats
    error_hours: Floats
    offset_variance: Floats
    bias_variance: Floats
    bias_hours: Floats
    resistance_variance: Floats  # relative
    resistance: Floats
    rc_resistance: Floats
    rc_hours: Floats


@inline
def _at(i: int, j: int) -> int:
    return _STATES + _STATES * min(i, j) + max(i, j)


@inline
def _relax(state: Floats, lane: int, index: int, kept: Vector, variance: float) -> None:
    """One step of a stationary Gauss-Markov state."""
    store(state, (index, lane), kept * load(state, (index, lane)))
    for j in range(_STATES):
        entry = kept * load(state, (_at(index, j), lane))
        store(state, (_at(index, j), lane), fma(kept, entry, (1.0 - kept * kept) * variance) if j == index else entry)


@inline
def _move(state: Floats, lane: int, gain: float, current: Vector, noise: float) -> None:
    """The SOC's row of F is (1, 0, 0, -gain, gain I)."""
    move = gain * current
    soc = load(state, (_SOC, lane)) + fma(
        move, load(state, (_GAIN, lane)), fma(-gain, load(state, (_BIAS, lane)), move)
    )
    store(state, (_SOC, lane), soc)
    for j in range(_STATES):
        entry = fma(-gain, load(state, (_at(_BIAS, j), lane)), load(state, (_at(_SOC, j), lane)))
        store(state, (_at(_SOC, j), lane), fma(move, load(state, (_at(_GAIN, j), lane)), entry))
    variance = fma(-gain, load(state, (_at(_SOC, _BIAS), lane)), load(state, (_at(_SOC, _SOC), lane)) + noise)
    store(state, (_at(_SOC, _SOC), lane), larger(fma(move, load(state, (_at(_SOC, _GAIN), lane)), variance), 1e-24))


@inline
def _regression(volts: Floats, lane: int) -> tuple[Vector, Vector, Vector]:
    """By Gauss-Hermite quadrature: the mean OCV, its rise over one sigma, and the variance that this line leaves."""
    mean = rise = spread = splat(0.0)
    for point in range(len(_NODES)):
        mean = fma(_WEIGHTS[point], load(volts, (point, lane)), mean)
    for point in range(len(_NODES)):
        offset = load(volts, (point, lane)) - mean
        rise, spread = fma(_WEIGHTS[point] * _NODES[point], offset, rise), fma(_WEIGHTS[point] * offset, offset, spread)
    return mean, rise, larger(spread - rise * rise, 0.0)


@inline
def _correct(
    state: Floats, cross: Floats, lane: int, reading: Vector, slope: Vector, ohms: float, ocv: Vector, noise: Vector
) -> tuple[Vector, Vector]:
    """The reading's row of H is (slope, 1, 1, -ohms, 0). Gives the innovation and its variance."""
    for i in range(_STATES):
        level = load(state, (_at(i, _ERROR), lane)) + load(state, (_at(i, _OFFSET), lane))
        level = fma(-ohms, load(state, (_at(i, _BIAS), lane)), level)
        store(cross, (i, 0), fma(slope, load(state, (_at(i, _SOC), lane)), level))
    spread = fma(slope, load(cross, (_SOC, 0)), load(cross, (_ERROR, 0)) + noise)
    spread = fma(-ohms, load(cross, (_BIAS, 0)), spread + load(cross, (_OFFSET, 0)))
    expected = fma(-ohms, load(state, (_BIAS, lane)), ocv + load(state, (_ERROR, lane)) + load(state, (_OFFSET, lane)))
    innovation = where(reading == reading, reading - expected, 0.0)
    inverse = where(reading == reading, 1.0 / spread, 0.0)
    for i in range(_STATES):
        share = load(cross, (i, 0)) * inverse
        store(state, (i, lane), fma(share, innovation, load(state, (i, lane))))
        for j in range(i, _STATES):
            store(state, (_at(i, j), lane), fma(-share, load(cross, (j, 0)), load(state, (_at(i, j), lane))))
    store(state, (_SOC, lane), clip(load(state, (_SOC, lane)), 0.0, 1.0))
    return innovation, spread


@inline
def _search(state: Floats, lane: int, cell: int, unknowns: Unknowns, share: Vector, towards: Vector) -> None:
    """Move the SOC towards the reading, widen it, and forget that share of what was learnt on the way astray."""
    store(state, (_SOC, lane), clip(fma(share, towards, load(state, (_SOC, lane))), 0.0, 1.0))
    store(state, (_at(_SOC, _SOC), lane), fma(share * towards, towards, load(state, (_at(_SOC, _SOC), lane))))
    _relax(state, lane, _ERROR, 1.0 - share, unknowns.error_variance[cell])
    _relax(state, lane, _OFFSET, 1.0 - share, unknowns.offset_variance[cell])
    _relax(state, lane, _BIAS, 1.0 - share, unknowns.bias_variance[cell])


@kernel
def _update(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, mean: Floats, variance: Floats,
    unknowns: Unknowns, states: Floats, cross: Floats, volts: Floats,
) -> None:  # fmt: skip
    """Predict, linearise over the belief and correct, for a vector of trials at a time."""
    trials, hours = mean.shape[1], cells.step_hours[0]
    offset_kept, searching = exp(-hours / _OFFSET_HOURS), 1.0 - exp(-hours / _SEARCH_HOURS)
    for cell in range(len(mean)):
        state, gain, process = states[cell], cells.gain[cell], cells.process_variance[cell]
        error_kept, bias_kept = exp(-hours / unknowns.error_hours[cell]), exp(-hours / unknowns.bias_hours[cell])
        for lane in range(0, trials, WIDTH):
            _move(state, lane, gain, read(current[cell], lane), process)
            _relax(state, lane, _ERROR, error_kept, unknowns.error_variance[cell])
            _relax(state, lane, _OFFSET, offset_kept, unknowns.offset_variance[cell])
            _relax(state, lane, _BIAS, bias_kept, unknowns.bias_variance[cell])
            soc, sigma = load(state, (_SOC, lane)), math.sqrt(load(state, (_at(_SOC, _SOC), lane)))
            for point in range(len(_NODES)):  # past a rail the curve is held flat
                there = clip(fma(_NODES[point], sigma, soc), 0.0, 1.0)
                store(volts, (point, lane), curve_at(curves, curves.of_cell[cell], there)[0])

        series, parallel = unknowns.resistance[cell], unknowns.rc_resistance[cell]
        rc_kept, learnt = exp(-hours / unknowns.rc_hours[cell]), 1.0 - exp(-hours / _MISFIT_MEMORY_HOURS)
        lasting = unknowns.error_variance[cell] + unknowns.offset_variance[cell] + cells.voltage_variance[cell]
        lasting += (series + parallel) ** 2 * unknowns.bias_variance[cell]
        by_load = unknowns.resistance_variance[cell] * larger(_LOAD_HOURS / hours, 1.0)
        for lane in range(0, trials, WIDTH):
            amperes, reading = read(current[cell], lane), read(voltage[cell], lane)
            sigma = math.sqrt(load(state, (_at(_SOC, _SOC), lane)))
            rc = fma(rc_kept, load(state, (_RC, lane)), (1.0 - rc_kept) * parallel * amperes)
            store(state, (_RC, lane), rc)
            ocv, rise, missed = _regression(volts, lane)
            repeats = clip(sigma / (abs(gain * amperes) + math.sqrt(process)), 1.0, _MOST_REPEATS)
            overpotential, misfit = fma(series, amperes, rc), load(state, (_MISFIT, lane))
            noise = fma(repeats, missed, fma(by_load * overpotential, overpotential, cells.voltage_variance[cell]))
            noise = fma(larger(misfit, 0.0), _MISFIT_HOURS / hours, noise)
            innovation, spread = _correct(state, cross, lane, reading, rise / sigma, series + parallel, ocv, noise)
            expected = spread - noise + missed + 2.0 * cells.voltage_variance[cell]
            # While the SOC is the main doubt, a guess that is a few sigma off is no misfit.
            doubt = larger(rise * rise - unknowns.error_variance[cell] - unknowns.offset_variance[cell], 0.0)
            excess = fma(innovation, innovation, -_MISFIT_RATIO * expected - 15.0 * doubt)
            store(state, (_MISFIT, lane), fma(learnt, excess - misfit, misfit))
            explained = (
                fma(rise, rise, missed + lasting) + unknowns.resistance_variance[cell] * overpotential * overpotential
            )
            gap = reading - ocv
            lost = where(gap * gap > _LOST_SIGMAS**2 * explained, searching, 0.0)
            if anywhere(lost > 0.0):
                _search(state, lane, cell, unknowns, lost, where(gap > 0.0, sigma, -sigma))
            write(mean[cell], lane, load(state, (_SOC, lane)))
            write(variance[cell], lane, larger(load(state, (_at(_SOC, _SOC), lane)), 0.0))


class Augmented(BatchEstimator):
    """The cells of a string share a sensor, but each learns its bias alone."""

    def __init__(self, pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        settings, lanes = pack.settings, padded(trials)
        unknowns = Unknowns(
            error_variance=per_cell(settings, lambda group: group.voltage_error_v**2),
            error_hours=pack.values("voltage_error_hours"),
            offset_variance=per_cell(settings, lambda group: group.voltage_offset_spread_v**2),
            bias_variance=per_cell(settings, lambda group: group.current_bias_a**2 + group.current_bias_spread_a**2),
            bias_hours=per_cell(settings, lambda group: group.current_bias_hours or math.inf),
            resistance_variance=per_cell(settings, lambda group: group.resistance_spread**2),
            resistance=pack.values("resistance_ohm"),
            rc_resistance=pack.values("rc_resistance_ohm"),
            rc_hours=per_cell(settings, lambda group: group.rc_time_constant_s / 3600),
        )
        gain = per_cell(settings, lambda group: group.capacity_spread**2)
        variances = (
            pack.initial_variance,
            unknowns.error_variance,
            unknowns.offset_variance,
            unknowns.bias_variance,
            gain,
        )
        states = aligned(pack.size, _MISFIT + 1, lanes)
        states[:, _SOC] = pack.initial_soc[:, None]
        for index, values in enumerate(variances):
            states[:, _STATES + (_STATES + 1) * index] = values[:, None]
        work = (aligned(_STATES, WIDTH), aligned(len(_NODES), lanes))
        self.runs(_update, self.mean, self.variance, unknowns, states, *work)


KIND = EstimatorKind(
    Augmented, frozenset({"current_bias", "voltage_error", "capacity", "resistance"}), lambda settings: 32
)
