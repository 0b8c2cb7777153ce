"""The steps that `adaptive` adds to the kernel of `augmented`."""

import math
from typing import NamedTuple

from fastbms.arrays import Floats, Integers
from fastbms.battery.cold import place_of, soc_at
from fastbms.battery.curve_set import CurveSet
from fastbms.compiled.jit import inline
from fastbms.compiled.lanes import tally, write
from fastbms.compiled.maths import clip, exp, indices_below, larger, smaller
from fastbms.compiled.vector import Vector, anywhere, fma, gather, load, splat, store, where
from fastbms.estimators.covariance import ADAPTIVE_STATES as SIZE
from fastbms.estimators.covariance import (
    CURVE_ERROR,
    FAST_HYSTERESIS,
    GAIN,
    LITHIUM,
    PLACE,
    RESISTANCE,
    SLOW_HYSTERESIS,
    at,
    regression,
    relax,
    sample,
)

HYSTERESIS_RATES = (50.0, 10.0)  # per unit of SOC
_CURVE_ERROR_SPAN = 0.1  # of SOC travelled, over which that error is forgotten
_LEAST_LOSS, _MOST_LOSS = -0.05, 0.45
_AGEING_HOURS = 8760.0  # in which each learnt value may drift by its prior sigma
_ASTRAY_SOC, _ASTRAY_HOURS = 0.06, 4.0  # of unexplained readings, either of which makes it start again
_ASTRAY_DISTANCE = 0.2  # of the belief from a reading on the top knee
_ACQUITTAL = 0.1  # how fast explained readings take that evidence back
_LEAST_GAIN, _MOST_GAIN, _RESTART_SIGMA = -0.3, 0.6, 0.25
_OLD_LOSS, _OLD_SIGMA = 0.2, 0.12  # the belief in s with which every other restart begins
_FLAT_CATHODE = 0.05  # V per unit of SOC. So slight a slope tells nothing of s, but over months it would mislead it
_KNEE, _SURE_SIGMAS = 0.93, 4.0  # a reading is on the top knee if it lies this surely above this place
LEARNT = CAPACITY, HYSTERESIS, OHMS, LOSS, OVERPOTENTIAL = range(5)  # the last is what the others add to a reading
INVERSE_POINTS = 4096


Reading = tuple[Vector, Vector, Vector]  # the OCV that it implies, the variance of that, and the step's move


class Learning(NamedTuple):
    anodes: CurveSet
    cathodes: CurveSet
    anode_top: Floats  # [cells]: volts
    cathode_range: Floats  # [cells, 2]: volts
    cathode_inverse: Floats  # [curves, INVERSE_POINTS + 1]: the place at evenly spaced volts over that range
    prior: Floats  # [cells, states]: variances
    lags: Floats  # [cells, 2, lanes]: each hysteresis state, from -1 to 1
    evidence: Floats  # [cells, lanes]: of having gone astray, from 0 to 1
    tried_old: Floats  # [cells, lanes]: 1 if the last start took the cell for old
    restarts: Integers  # [trials]
    readable_variance: Floats  # [cells, trials]
    learnt: Floats  # [5, 2, cells, trials]: the mean and variance of each of LEARNT


@inline
def _entry(state: Floats, lane: int, i: int, j: int) -> Vector:
    return load(state, (at(SIZE, i, j), lane))


@inline
def predict_cell(learning: Learning, cell: int, state: Floats, lane: int, move: Vector, hours: float) -> None:
    """The hysteresis follows the current, the curve's error changes with the place, and the cell ages."""
    prior, lags, target = learning.prior[cell], learning.lags[cell], where(move > 0.0, 1.0, -1.0)
    for index in range(len(HYSTERESIS_RATES)):
        kept = exp(-HYSTERESIS_RATES[index] * abs(move))
        store(lags, (index, lane), fma(load(lags, (index, lane)) - target, kept, target))
    relax(state, SIZE, lane, CURVE_ERROR, exp(abs(move) * (-1.0 / _CURVE_ERROR_SPAN)), prior[CURVE_ERROR])
    for index in range(GAIN, CURVE_ERROR):
        _widen(state, lane, index, splat(prior[index] * (hours / _AGEING_HOURS)))


@inline
def learnt_overpotential(
    learning: Learning, cell: int, state: Floats, lane: int, load_current: Vector, row: Floats
) -> tuple[Vector, Vector]:
    """What the learnt states add to the reading, and its variance. Leaves their entries of H in `row`."""
    store(row, (FAST_HYSTERESIS, 0), load(learning.lags, (cell, 0, lane)))
    store(row, (SLOW_HYSTERESIS, 0), load(learning.lags, (cell, 1, lane)))
    store(row, (RESISTANCE, 0), load_current)
    store(row, (CURVE_ERROR, 0), 1.0)
    mean = variance = splat(0.0)
    for i in range(FAST_HYSTERESIS, SIZE):
        mean, cross = fma(load(row, (i, 0)), load(state, (i, lane)), mean), splat(0.0)
        for j in range(FAST_HYSTERESIS, SIZE):
            cross = fma(_entry(state, lane, i, j), load(row, (j, 0)), cross)
        variance = fma(load(row, (i, 0)), cross, variance)
    write(learning.learnt[OVERPOTENTIAL, 0, cell], lane, mean)
    return mean, larger(variance, 0.0)


@inline
def _cathode_place(learning: Learning, cell: int, volts: Vector, above: float) -> Vector:
    low, high = learning.cathode_range[cell, 0], learning.cathode_range[cell, 1]
    index = indices_below((volts - low) * (INVERSE_POINTS / (high - low)) + above, INVERSE_POINTS)
    return gather(learning.cathode_inverse[learning.cathodes.of_cell[cell]], index)


@inline
def _top_variance(state: Floats, lane: int) -> Vector:
    """Of z + s, the cathode's place."""
    own = _entry(state, lane, PLACE, PLACE) + _entry(state, lane, LITHIUM, LITHIUM)
    return larger(fma(2.0, _entry(state, lane, PLACE, LITHIUM), own), 1e-16)


@inline
def _widen(state: Floats, lane: int, index: int, variance: Vector) -> None:
    store(state, (at(SIZE, index, index), lane), _entry(state, lane, index, index) + variance)


@inline
def _cathode_region(
    learning: Learning,
    cell: int,
    state: Floats,
    lane: int,
    read: Reading,
    stretch: Vector,
    anode: tuple[Vector, Vector],
) -> tuple[Vector, Vector]:
    """The centre and the sigma over which to linearise the cathode, given the anode's voltage and its variance.

    They are the belief's, unless the reading is surely on the top knee and places the cathode more sharply. The line is
    then drawn there, as in posterior linearisation, and a belief that lay far from there is widened.
    """
    (ocv, variance, move), top = read, load(state, (PLACE, lane)) + load(state, (LITHIUM, lane))
    least = ocv - learning.anode_top[cell] - _SURE_SIGMAS * math.sqrt(variance)
    on_knee = (_cathode_place(learning, cell, least, 0.0) > _KNEE) & (ocv == ocv)
    if not anywhere(on_knee):
        return top, math.sqrt(_top_variance(state, lane))
    reach = 2.0 * math.sqrt(anode[1] + variance)
    low = soc_at(_cathode_place(learning, cell, ocv - anode[0] - reach, 0.0), stretch)
    high = soc_at(_cathode_place(learning, cell, ocv - anode[0] + reach, 1.0), stretch)
    read_at, read_sigma = smaller(0.5 * (low + high), 1.0 - 2e-4), larger(0.25 * (high - low), 1e-4)
    unstored = where((high >= 1.0) & (move > 0.0), 0.25 * move * move, 0.0)  # a full cell stores nothing more
    astray = larger(
        0.25 * (read_at - top) * (read_at - top) - _top_variance(state, lane) - read_sigma * read_sigma, 0.0
    )
    # One reading that far off may be a glitch. A second makes it start again.
    far = where(on_knee & (astray > 0.0) & (abs(read_at - top) > _ASTRAY_DISTANCE), 1.0, 0.0)
    store(learning.evidence, (cell, lane), fma(0.6, far, load(learning.evidence, (cell, lane))))
    on_knee = on_knee & (far == 0.0)
    _widen(state, lane, PLACE, where(on_knee, unstored + astray, 0.0))
    _widen(state, lane, LITHIUM, where(on_knee, smaller(0.25 * astray, 0.005), 0.0))
    sigma = math.sqrt(_top_variance(state, lane))
    sharper = on_knee & (read_sigma < sigma)
    return where(sharper, read_at, top), where(sharper, read_sigma, sigma)


@inline
def linearise_electrodes(
    learning: Learning, cell: int, state: Floats, lane: int, read: Reading, stretch: Vector, volts: Floats, row: Floats
) -> tuple[Vector, Vector, Vector, Vector]:
    """The expected OCV, its slope in z, its sigma along the lines, and what they miss. `row` gets its slope in s.

    The cold sets both electrodes back by `stretch` times the cathode's distance from full.
    """
    place, own = load(state, (PLACE, lane)), _entry(state, lane, PLACE, PLACE)
    top, with_top = place + load(state, (LITHIUM, lane)), own + _entry(state, lane, PLACE, LITHIUM)
    sigma = math.sqrt(larger(fma(stretch, fma(stretch, _top_variance(state, lane), 2.0 * with_top), own), 1e-24))
    sample(learning.anodes, cell, fma(stretch, top - 1.0, place), sigma, volts, lane)
    anode, rise, anode_missed = regression(volts, lane)
    anode_slope = rise / sigma
    centre, width = _cathode_region(learning, cell, state, lane, read, stretch, (anode, fma(rise, rise, anode_missed)))
    sample(learning.cathodes, cell, place_of(centre, stretch), fma(stretch, width, width), volts, lane)
    cathode, rise, cathode_missed = regression(volts, lane)
    expected = anode + fma(rise / width, top - centre, cathode)
    slope = fma(stretch, anode_slope, rise / width)
    store(row, (LITHIUM, 0), where(rise < _FLAT_CATHODE * width, 0.0, slope))
    own, shared = _entry(state, lane, PLACE, PLACE), _entry(state, lane, PLACE, LITHIUM)
    spread = fma(
        slope * slope, _top_variance(state, lane), anode_slope * fma(anode_slope, own, 2.0 * slope * (own + shared))
    )
    return expected, anode_slope + slope, math.sqrt(larger(spread, 0.0)), anode_missed + cathode_missed


@inline
def constrain(state: Floats, lane: int) -> None:
    """Past full, the mean is projected back along its covariance, so a doubtful s gives way first."""
    excess = larger(load(state, (PLACE, lane)) + load(state, (LITHIUM, lane)) - 1.0, 0.0)
    if anywhere(excess > 0.0):
        share = excess / larger(_top_variance(state, lane), excess * excess / 9.0)  # by at most three sigma
        for i in range(SIZE):
            along = _entry(state, lane, i, PLACE) + _entry(state, lane, i, LITHIUM)
            store(state, (i, lane), fma(-share, along, load(state, (i, lane))))
    lost = clip(load(state, (LITHIUM, lane)), _LEAST_LOSS, _MOST_LOSS)
    store(state, (LITHIUM, lane), lost)
    store(state, (PLACE, lane), clip(load(state, (PLACE, lane)), 0.0, 1.0 - lost))


@inline
def gone_astray(
    learning: Learning, cell: int, state: Floats, lane: int, lost: Vector, move: Vector, hours: float
) -> Vector:
    """1 where it should start again: readings have long been unexplained, or the capacity is no longer credible.

    What it learns on a wrong branch of the curve agrees with that branch, so small steps do not lead back.
    """
    progress = abs(move) * (1.0 / _ASTRAY_SOC) + hours / _ASTRAY_HOURS
    evidence, gain = load(learning.evidence, (cell, lane)), load(state, (GAIN, lane))
    evidence = larger(evidence + where(lost > 0.0, smaller(progress, 0.34), -_ACQUITTAL * progress), 0.0)
    astray = (evidence >= 1.0) | (gain < _LEAST_GAIN) | (gain > _MOST_GAIN)
    store(learning.evidence, (cell, lane), where(astray, 0.0, evidence))
    tally(learning.restarts, lane, where(astray, 1.0, 0.0))
    return where(astray, 1.0, 0.0)


@inline
def forget_cell(learning: Learning, cell: int, state: Floats, lane: int, astray: Vector) -> None:
    """Back to the priors where `astray` is 1, with the SOC as it was but hardly known.

    A cell that has lost far more lithium than the prior allows would go astray again, so the starts take turns.
    """
    old = astray * (1.0 - load(learning.tried_old, (cell, lane)))
    store(learning.tried_old, (cell, lane), where(astray > 0.0, old, load(learning.tried_old, (cell, lane))))
    scale = (1.0 - old * _OLD_LOSS) / (1.0 - astray * load(state, (LITHIUM, lane)))
    store(state, (PLACE, lane), scale * load(state, (PLACE, lane)))
    for index in range(GAIN, SIZE):
        relax(state, SIZE, lane, index, 1.0 - astray, learning.prior[cell, index])
    store(state, (LITHIUM, lane), fma(old, _OLD_LOSS, load(state, (LITHIUM, lane))))
    _widen(state, lane, LITHIUM, old * (_OLD_SIGMA**2 - learning.prior[cell, LITHIUM]))
    _widen(state, lane, PLACE, astray * _RESTART_SIGMA**2)


@inline
def report_cell(learning: Learning, cell: int, state: Floats, lane: int) -> None:
    """The capacity over the nominal one is (1 - s) / (1 + k). The other two are what the model lacks."""
    per_gain = 1.0 / (1.0 + load(state, (GAIN, lane)))
    capacity = (1.0 - load(state, (LITHIUM, lane))) * per_gain
    spread = fma(capacity, _entry(state, lane, GAIN, GAIN), 2.0 * _entry(state, lane, GAIN, LITHIUM))
    write(learning.learnt[CAPACITY, 0, cell], lane, capacity)
    write(
        learning.learnt[CAPACITY, 1, cell],
        lane,
        per_gain * per_gain * fma(capacity, spread, _entry(state, lane, LITHIUM, LITHIUM)),
    )
    fast, slow = FAST_HYSTERESIS, SLOW_HYSTERESIS
    spread = _entry(state, lane, fast, fast) + 2.0 * _entry(state, lane, fast, slow) + _entry(state, lane, slow, slow)
    write(learning.learnt[HYSTERESIS, 0, cell], lane, load(state, (fast, lane)) + load(state, (slow, lane)))
    write(learning.learnt[HYSTERESIS, 1, cell], lane, spread)
    write(learning.learnt[OHMS, 0, cell], lane, load(state, (RESISTANCE, lane)))
    write(learning.learnt[OHMS, 1, cell], lane, _entry(state, lane, RESISTANCE, RESISTANCE))


@inline
def soc_of(learning: Learning, cell: int, state: Floats, lane: int) -> tuple[Vector, Vector]:
    """SOC = z / (1 - s), with its variance to first order."""
    own, shared = _entry(state, lane, PLACE, PLACE), _entry(state, lane, PLACE, LITHIUM)
    loss, loss_variance = load(state, (LITHIUM, lane)), _entry(state, lane, LITHIUM, LITHIUM)
    scale = 1.0 / (1.0 - loss)
    soc = smaller(load(state, (PLACE, lane)) * scale, 1.0)
    with_place = scale * fma(soc, shared, own)  # the covariance of the SOC and z
    write(learning.learnt[LOSS, 0, cell], lane, loss)
    write(learning.learnt[LOSS, 1, cell], lane, loss_variance)
    write(learning.readable_variance[cell], lane, with_place * with_place / own)
    return soc, larger(scale * fma(scale * soc, fma(soc, loss_variance, shared), with_place), 1e-16)
