"""The one kernel of `augmented` and `adaptive`, whose files give the models.

It is compiled once for each: without `learning`, the further states and their steps fall away.
"""

import math
from typing import NamedTuple

from fastbms.arrays import Floats
from fastbms.battery.cold import Cold, factor_variance, mild, place_of
from fastbms.battery.curve_set import CurveSet
from fastbms.battery.pack import Cells, Pack, per_cell
from fastbms.battery.sensor_errors import bias_variance
from fastbms.compiled.jit import inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import clip, exp, larger
from fastbms.compiled.vector import WIDTH, Vector, aligned, anywhere, fma, load, padded, splat, store, where
from fastbms.estimators.base import BatchEstimator
from fastbms.estimators.covariance import (
    ADAPTIVE_STATES,
    AUGMENTED_STATES,
    BIAS,
    ERROR,
    GAIN,
    NODES,
    OFFSET,
    PLACE,
    at,
    regression,
    relax,
    sample,
)
from fastbms.estimators.learning import (
    Learning,
    constrain,
    forget_cell,
    gone_astray,
    learnt_overpotential,
    linearise_electrodes,
    predict_cell,
    report_cell,
    soc_of,
)

_RC, _MISFIT = range(2)  # a cell's history: the nominal RC voltage, and the recent excess of the squared innovations

# How long each error is taken to last. These were chosen on the real and simulated logs of docs/findings.md.
_MOST_REPEATS = 400.0  # of what the line misses, which lasts until the SOC has moved by a sigma
_LOAD_HOURS, _MISFIT_HOURS, _OFFSET_HOURS = 1.5 / 3600, 2.0, 6.0
_MISFIT_MEMORY_HOURS = 8 / 3600  # over which squared innovations are averaged
_MISFIT_RATIO = 1.4  # to their expected value, above which they are a misfit
_LOST_SIGMAS, _SEARCH_HOURS = 3.5, 1.0  # a reading this far off is lost; the SOC then moves by a sigma in this time
_KNEE_MISFIT = 0.02**2  # the most misfit that may hide the top knee, which is how a lost `adaptive` finds itself
_OUTLIER_SIGMAS = 3.0  # past which `adaptive` takes a reading for noise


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
    factor_variance: Floats  # relative, of the cold's factor as it is read
    cold_capacity: Floats


class _Work(NamedTuple):
    row: Floats  # [states, WIDTH]: H, for the further states
    cross: Floats  # [states, WIDTH]: P H'
    volts: Floats  # [nodes, lanes]


@inline
def _move(state: Floats, size: int, lane: int, gain: float, current: Vector, noise: float) -> None:
    """The first row of F is (1, 0, 0, -gain, gain I)."""
    move, own = gain * current, at(size, PLACE, PLACE)
    change = fma(move, load(state, (GAIN, lane)), fma(-gain, load(state, (BIAS, lane)), move))
    store(state, (PLACE, lane), load(state, (PLACE, lane)) + change)
    for j in range(size):
        entry = fma(-gain, load(state, (at(size, BIAS, j), lane)), load(state, (at(size, PLACE, j), lane)))
        store(state, (at(size, PLACE, j), lane), fma(move, load(state, (at(size, GAIN, j), lane)), entry))
    variance = fma(-gain, load(state, (at(size, PLACE, BIAS), lane)), load(state, (own, lane)) + noise)
    store(state, (own, lane), larger(fma(move, load(state, (at(size, PLACE, GAIN), lane)), variance), 1e-24))


@inline
def _correct(
    state: Floats, size: int, lane: int, work: _Work, line: tuple[Vector, ...], reading: Vector, noise: Vector
) -> tuple[Vector, Vector]:
    """`line` is (ocv, slope, g, ohms), and H (slope, g, g, -ohms, 0, row). Gives the innovation and its variance."""
    (ocv, slope, scale, ohms), cross = line, work.cross
    for i in range(size):
        level = scale * (load(state, (at(size, i, ERROR), lane)) + load(state, (at(size, i, OFFSET), lane)))
        level = fma(-ohms, load(state, (at(size, i, BIAS), lane)), level)
        for j in range(AUGMENTED_STATES, size):
            level = fma(load(work.row, (j, 0)), load(state, (at(size, i, j), lane)), level)
        store(cross, (i, 0), fma(slope, load(state, (at(size, i, PLACE), lane)), level))
    spread = fma(slope, load(cross, (PLACE, 0)), fma(scale, load(cross, (ERROR, 0)), noise))
    spread = fma(-ohms, load(cross, (BIAS, 0)), fma(scale, load(cross, (OFFSET, 0)), spread))
    for j in range(AUGMENTED_STATES, size):
        spread = fma(load(work.row, (j, 0)), load(cross, (j, 0)), spread)
    expected = fma(scale, load(state, (OFFSET, lane)), fma(scale, load(state, (ERROR, lane)), ocv))
    expected = fma(-ohms, load(state, (BIAS, lane)), expected)
    innovation = where(reading == reading, reading - expected, 0.0)
    inverse = where(reading == reading, 1.0 / spread, 0.0)
    for i in range(size):
        share = load(cross, (i, 0)) * inverse
        store(state, (i, lane), fma(share, innovation, load(state, (i, lane))))
        for j in range(i, size):
            store(state, (at(size, i, j), lane), fma(-share, load(cross, (j, 0)), load(state, (at(size, i, j), lane))))
    return innovation, spread


@inline
def _search(state: Floats, size: int, lane: int, cell: int, unknowns: Unknowns, share: Vector, towards: Vector) -> None:
    """Move the SOC towards the reading, widen it, and forget that share of what was learnt on the way astray."""
    own = at(size, PLACE, PLACE)
    store(state, (PLACE, lane), clip(fma(share, towards, load(state, (PLACE, lane))), 0.0, 1.0))
    store(state, (own, lane), fma(share * towards, towards, load(state, (own, lane))))
    relax(state, size, lane, ERROR, 1.0 - share, unknowns.error_variance[cell])
    relax(state, size, lane, OFFSET, 1.0 - share, unknowns.offset_variance[cell])
    relax(state, size, lane, BIAS, 1.0 - share, unknowns.bias_variance[cell])


@kernel
def _update(
    cells: Cells, curves: CurveSet, current: Floats, voltage: Floats, mean: Floats, variance: Floats,
    unknowns: Unknowns, states: Floats, histories: Floats, work: _Work, learning: Learning | None, cold: Cold,
) -> None:  # fmt: skip
    """Predict, linearise over the belief and correct, for a vector of trials at a time."""
    size = AUGMENTED_STATES if learning is None else ADAPTIVE_STATES
    trials, hours, own = mean.shape[1], cells.step_hours[0], at(size, PLACE, PLACE)
    offset_kept, searching = exp(-hours / _OFFSET_HOURS), 1.0 - exp(-hours / _SEARCH_HOURS)
    for cell in range(len(mean)):
        state, history, gain, process = states[cell], histories[cell], cells.gain[cell], cells.process_variance[cell]
        error_kept, bias_kept = exp(-hours / unknowns.error_hours[cell]), exp(-hours / unknowns.bias_hours[cell])
        for lane in range(0, trials, WIDTH):
            amperes = read(current[cell], lane)
            _move(state, size, lane, gain, amperes, process)
            relax(state, size, lane, ERROR, error_kept, unknowns.error_variance[cell])
            relax(state, size, lane, OFFSET, offset_kept, unknowns.offset_variance[cell])
            relax(state, size, lane, BIAS, bias_kept, unknowns.bias_variance[cell])
            if learning is None:
                stretch, sigma = read(cold.stretch[cell], lane), math.sqrt(load(state, (own, lane)))
                centre = place_of(load(state, (PLACE, lane)), stretch)
                sample(curves, cell, centre, fma(stretch, sigma, sigma), work.volts, lane)
            else:
                predict_cell(learning, cell, state, lane, gain * (amperes - load(state, (BIAS, lane))), hours)

        series, parallel = unknowns.resistance[cell], unknowns.rc_resistance[cell]
        rc_kept, averaged = exp(-hours / unknowns.rc_hours[cell]), 1.0 - exp(-hours / _MISFIT_MEMORY_HOURS)
        errors = unknowns.error_variance[cell] + unknowns.offset_variance[cell]
        by_bias = (series + parallel) ** 2 * unknowns.bias_variance[cell]
        by_load = unknowns.resistance_variance[cell] * larger(_LOAD_HOURS / hours, 1.0)
        for lane in range(0, trials, WIDTH):
            amperes, reading = read(current[cell], lane), read(voltage[cell], lane)
            factor, root = read(cold.factor[cell], lane), read(cold.root[cell], lane)
            lasting, loaded = fma(factor, errors, cells.voltage_variance[cell]) + by_bias, factor * amperes
            rc = fma(rc_kept, load(history, (_RC, lane)), (1.0 - rc_kept) * parallel * loaded)
            store(history, (_RC, lane), rc)
            overpotential, misfit = fma(series, loaded, rc), load(history, (_MISFIT, lane))
            if learning is None:
                sigma, unlearnt = math.sqrt(load(state, (own, lane))), lasting
                ocv, rise, missed = regression(work.volts, lane)
                slope = rise / sigma
            else:
                lagged = overpotential * (1.0 / (series + parallel)) if series + parallel > 0.0 else loaded
                learnt, unlearnt = learnt_overpotential(learning, cell, state, lane, lagged, work.row)
                reading, unlearnt = reading - learnt, unlearnt + lasting
                implied = (reading, unlearnt + clip(misfit, 0.0, _KNEE_MISFIT), gain * amperes)
                ocv, slope, rise, missed = linearise_electrodes(
                    learning, cell, state, lane, implied, read(cold.stretch[cell], lane), work.volts, work.row
                )
                sigma = math.sqrt(load(state, (own, lane)))
            repeats = clip(sigma / (abs(gain * amperes) + math.sqrt(process)), 1.0, _MOST_REPEATS)
            noise = fma(repeats, missed, fma(by_load * overpotential, overpotential, cells.voltage_variance[cell]))
            misread = where(factor > 1.0, unknowns.factor_variance[cell], 0.0)
            noise = fma(fma(misread * overpotential, overpotential, larger(misfit, 0.0)), _MISFIT_HOURS / hours, noise)
            if learning is not None:  # one wild reading must not be learnt as the cell
                miss = reading - ocv - root * load(state, (ERROR, lane)) - root * load(state, (OFFSET, lane))
                noise += where(
                    reading == reading,
                    larger(miss * miss / _OUTLIER_SIGMAS**2 - fma(rise, rise, noise + unlearnt), 0.0),
                    0.0,
                )
            line = (ocv, slope, root, factor * (series + parallel))
            innovation, spread = _correct(state, size, lane, work, line, reading, noise)
            store(state, (PLACE, lane), clip(load(state, (PLACE, lane)), 0.0, 1.0 if learning is None else math.inf))

            expected = spread - noise + missed + 2.0 * cells.voltage_variance[cell]
            # While the SOC is the main doubt, a guess that is a few sigma off is no misfit.
            doubt = larger(
                rise * rise - factor * unknowns.error_variance[cell] - factor * unknowns.offset_variance[cell], 0.0
            )
            excess = fma(innovation, innovation, -_MISFIT_RATIO * expected - 15.0 * doubt)
            store(history, (_MISFIT, lane), fma(averaged, excess - misfit, misfit))
            explained = fma(rise, rise, missed + unlearnt)
            explained += (unknowns.resistance_variance[cell] + misread) * overpotential * overpotential
            gap = reading - ocv
            lost = where(gap * gap > _LOST_SIGMAS**2 * explained, searching, 0.0)
            if anywhere(lost > 0.0):
                _search(state, size, lane, cell, unknowns, lost, where(gap > 0.0, sigma, -sigma))

            if learning is None:
                soc, soc_variance = load(state, (PLACE, lane)), load(state, (own, lane))
            else:
                astray = gone_astray(learning, cell, state, lane, lost, gain * amperes, hours)
                if anywhere(astray > 0.0):
                    _search(state, size, lane, cell, unknowns, astray, splat(0.0))
                    forget_cell(learning, cell, state, lane, astray)
                    store(history, (_MISFIT, lane), (1.0 - astray) * load(history, (_MISFIT, lane)))
                constrain(state, lane)
                report_cell(learning, cell, state, lane)
                soc, soc_variance = soc_of(learning, cell, state, lane)
            if unknowns.cold_capacity[cell]:  # no reading tells a misread stretch from another SOC
                moved = unknowns.cold_capacity[cell] * factor * (1.0 - soc) / (1.0 + read(cold.stretch[cell], lane))
                soc_variance = fma(misread * moved, moved, soc_variance)
            write(mean[cell], lane, soc)
            write(variance[cell], lane, larger(soc_variance, 0.0))


class ErrorStates(BatchEstimator):
    """The cells of a string share a sensor, but each learns its bias alone."""

    def __init__(self, pack: Pack, trials: int, learning: Learning | None = None) -> None:
        super().__init__(pack, trials)
        unknowns = Unknowns(
            error_variance=pack.values("voltage_error_v") ** 2,
            error_hours=pack.values("voltage_error_hours"),
            offset_variance=pack.values("voltage_offset_spread_v") ** 2,
            bias_variance=bias_variance(pack),
            bias_hours=per_cell(pack.settings, lambda group: group.current_bias_hours or math.inf),
            resistance_variance=pack.values("resistance_spread") ** 2,
            resistance=pack.values("resistance_ohm"),
            rc_resistance=pack.values("rc_resistance_ohm"),
            rc_hours=pack.values("rc_time_constant_s") / 3600,
            factor_variance=factor_variance(pack),
            cold_capacity=pack.values("cold_capacity"),
        )
        variances = [pack.initial_variance, unknowns.error_variance, unknowns.offset_variance, unknowns.bias_variance]
        variances += [pack.values("capacity_spread") ** 2] if learning is None else [*learning.prior.T[GAIN:]]
        variances[GAIN] = variances[GAIN] + pack.values("current_gain_spread") ** 2
        size, lanes = len(variances), padded(trials)
        states = aligned(pack.size, size + size**2, lanes)
        self.means = states[:, :size]  # [cells, states, lanes]
        self.covariances = states[:, size:].reshape(pack.size, size, size, lanes)
        self.means[:, PLACE] = pack.initial_soc[:, None]
        for index, values in enumerate(variances):
            self.covariances[:, index, index] = values[:, None]
        work = _Work(aligned(size, WIDTH), aligned(size, WIDTH), aligned(len(NODES), lanes))
        histories, cold = aligned(pack.size, 2, lanes), mild(pack.size, trials)
        self.runs(_update, self.mean, self.variance, unknowns, states, histories, work, learning, cold)

    def follow(self, cold: Cold) -> bool:
        self.state = (*self.state[:-1], cold)
        return True
