"""Fits the plant's voltage model to logs whose SOC is known.

    V = branch(1 - scale (1 - SOC)) + offset + R0 I + R1 u + M h

u is the current through the RC pair's lag and h the hysteresis state. The model is linear in all but the scale, the
time constant and the hysteresis rate, so only those are searched (variable projection; Golub and Pereyra 1973).
Huber's weights keep a knee or a stray reading from ruling the fit. A part is kept only if it wins on held-out blocks.

On the mean of two slow branches, half their gap is fitted too, as (R0 + R1) I + M h. That sets M, and bounds the rate
from below, since h must have turned where the gap is already open. h follows either law of `battery/circuit.py`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from fastbms.arrays import Flags, Floats
from fastbms.compiled.jit import kernel
from fastbms.identify.slow_test import SOC, Branch, Gap

PARTS = ("rc", "scale", "offset", "hysteresis", "span")  # without the last, the stop operator has the default rate
_MOST_ROWS = 12_000  # that are compared; the lags still see every row
_BLOCKS, _FOLDS = 20, 4
_WORTHWHILE = 0.95  # of the held-out error, that a further part must get below
_HUBER = 3.0  # robust standard deviations
_GAP_WEIGHT = 4.0  # against all the logs, whose short charges say little of the height
_LEAST_HYSTERESIS_V = 0.0005


class Record(NamedTuple):
    """One log with its true SOC. It starts at rest."""

    elapsed_s: Floats
    current: Floats
    voltage: Floats
    soc: Floats
    temperature_c: Floats | None = None
    place: Floats | None = None  # where its curve is read, if not at the SOC


class Model(NamedTuple):
    branch: Branch
    parts: frozenset[str]
    scale: float = 1.0
    time_constant_s: float = 30.0
    hysteresis_rate: float = 50.0
    offset: float = 0.0
    resistance: float = 0.0
    rc_resistance: float = 0.0
    hysteresis: float = 0.0
    net: bool = False  # whether h follows the net charge, and not Plett's law

    @property
    def hysteresis_span(self) -> float:
        """At this span a loop of the stop operator has the area of one of Plett's."""
        return 2 / self.hysteresis_rate

    def ocv(self, soc: Floats, lowest_fitted: float) -> Floats:
        """The scale holds where it was fitted and a little below. From there the curve runs on to its own end.

        One that must follow the slow test goes back to it sooner.
        """
        bound = self.branch.gap is not None and not self.branch.gap.stretched
        turn = min(max(lowest_fitted - (0.0 if bound else 0.05), 1 - 0.98 / self.scale, 0.02), 0.9)
        scaled = 1 - self.scale * (1 - turn)
        back = max(min(turn, scaled) - 0.05, 0.0) if bound else 0.0
        position = np.interp(soc, [0, back, turn, 1], [0, back, scaled, 1])
        held = self.branch.current_a * (self.resistance + self.rc_resistance) + self.hysteresis * self.held(position)
        return np.maximum.accumulate(np.interp(position, SOC, self.branch.voltage) + self.offset - held)

    def turned(self, start: float, moved: Floats) -> Floats:
        """h after a steady charge by this much SOC."""
        if self.net:
            return np.minimum(start + self.hysteresis_rate * moved, 1)
        return 1 - (1 - start) * np.exp(-self.hysteresis_rate * moved)

    def swept(self, soc: Floats, gap: Gap) -> tuple[Floats, Floats]:
        """h on the slow discharge, which starts at 0 as a log does, and on the slow charge, which follows one."""
        return -self.turned(0, 1 - soc), self.turned(-1, soc - gap.charged[0])

    def held(self, soc: Floats) -> Floats | float:
        """The h that the branch still holds."""
        if (gap := self.branch.gap) is None:
            return self.branch.hysteresis
        down, up = self.swept(gap.nearest(soc), gap)
        return self.swept(soc, gap)[0] + (up - down) / 2

    def slow_errors(self, lowest_fitted: float) -> tuple[float, float]:
        """The RMSE on the slow discharge and the slow charge. Where that did not reach, the gap is taken to run on."""
        gap, soc = self.branch.gap, np.linspace(0.1, 0.9, 101)
        assert gap is not None
        ohms, rest = self.resistance + self.rc_resistance, self.ocv(SOC, lowest_fitted) - self.branch.voltage
        shared = np.interp(soc, SOC, rest) + ohms * self.branch.current_a + self.hysteresis * self.held(soc)
        down, up = self.swept(soc.clip(gap.soc[0], gap.soc[-1]), gap)
        half = ohms * gap.current_a + self.hysteresis * (up - down) / 2 - np.interp(soc, gap.soc, gap.voltage)
        return _rms(shared - half), _rms(shared + half)


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2))


@kernel
def _lag(amounts: Floats, rate: float, targets: Floats, lagged: Floats) -> None:
    """From zero, close on each row's target by 1 - exp(-rate * amount)."""
    value, amount, kept = 0.0, 0.0, 1.0
    for row in range(amounts.size):
        if amounts[row] != amount:
            amount, kept = amounts[row], math.exp(-rate * amounts[row])
        lagged[row] = value = targets[row] + (value - targets[row]) * kept


def lagged(amounts: Floats, rate: float, targets: Floats) -> Floats:
    _lag(amounts, float(rate), targets, found := np.empty(targets.size))
    return found


@kernel
def _stop(moves: Floats, stopped: Floats) -> None:
    """From zero, add up the moves within -1 and 1."""
    value = 0.0
    for row in range(moves.size):
        stopped[row] = value = min(max(value + moves[row], -1.0), 1.0)


def lags(record: Record, model: Model) -> tuple[Floats, Floats]:
    """u and h."""
    rc, hysteresis = np.zeros((2, record.soc.size))
    if "rc" in model.parts:
        rc = lagged(record.elapsed_s, 1 / model.time_constant_s, record.current)
    if "hysteresis" in model.parts:
        moves = np.diff(record.soc, prepend=record.soc[0])
        if model.net:
            _stop(model.hysteresis_rate * moves, hysteresis)
        else:
            hysteresis = lagged(np.abs(moves), model.hysteresis_rate, np.sign(record.current))
    return rc, hysteresis


def overpotential(record: Record, model: Model) -> Floats:
    rc, hysteresis = lags(record, model)
    return model.resistance * record.current + model.rc_resistance * rc + model.hysteresis * hysteresis


def robust_deviation(values: Floats) -> float:
    return 1.4826 * float(np.median(np.abs(values))) + 1e-9


class Fit(NamedTuple):
    model: Model
    held_out: Floats  # the residual of each compared row, from the fold that did not see it
    folds: list[Model]


class Fitter:
    """Compares every few rows, if there are many. `rows` lists them for each record."""

    def __init__(self, records: Sequence[Record]) -> None:
        self._records, every = records, -(-sum(record.soc.size for record in records) // _MOST_ROWS)
        self.rows = [np.flatnonzero(np.isfinite(record.voltage))[::every] for record in records]
        self.current, self._voltage, self._soc = (
            self.compared([getattr(each, name) for each in records]) for name in ("current", "voltage", "soc")
        )
        self.lowest_soc = float(min(each.soc.min() for each in records))
        self._fold = np.arange(self._soc.size) * _BLOCKS // self._soc.size % _FOLDS
        self._weights = np.ones(self._soc.size)
        step, longest = (
            min(float(np.median(each.elapsed_s)) for each in records),
            max(each.elapsed_s.sum() for each in records),
        )
        # A lag much longer than this can stand in for any slow error of the curve, and then tests badly.
        time_constants = max(step, 1e-3), max(min(longest / 10, 1000.0), 3 * step, 3e-3)
        self._ranges = {
            "scale": ("scale", 0.8, 1.25),
            "rc": ("time_constant_s", *time_constants),
            "hysteresis": ("hysteresis_rate", 3.0, 1000.0),
            "span": ("hysteresis_rate", 3.0, 1000.0),
        }

    def compared(self, series: Sequence[Floats]) -> Floats:
        return np.concatenate([values[rows] for values, rows in zip(series, self.rows, strict=True)])

    def _gap_rows(self, model: Model) -> tuple[Floats, Floats]:
        """The linear terms and the target of half the gap, weighted. There are none on a single branch."""
        if (gap := model.branch.gap) is None:
            return np.zeros((5, 0)), np.zeros(0)
        down, up = model.swept(gap.soc, gap)
        terms = np.zeros((5, gap.soc.size))
        terms[:2], terms[2] = gap.current_a, (up - down) / 2
        root = math.sqrt(_GAP_WEIGHT * self._soc.size / gap.soc.size)
        return root * terms, root * gap.voltage

    def _misfit(self, model: Model, used: Flags) -> Floats:
        """The weighted residuals of the used rows and of the gap, at the best linear terms."""
        (fitted, residual), (terms, target) = self._project(model, used), self._gap_rows(model)
        of_gap = target - np.array([fitted.resistance, fitted.rc_resistance, fitted.hysteresis]) @ terms[:3]
        return np.append(np.sqrt(self._weights * used) * residual, of_gap)

    def _project(self, model: Model, used: Flags) -> tuple[Model, Floats]:
        """The best linear terms on the used rows, and the residual of every row."""
        rc, hysteresis = map(self.compared, zip(*(lags(record, model) for record in self._records), strict=True))
        branch, ones, position = model.branch, np.ones(rc.size), 1 - model.scale * (1 - self._soc)
        terms = np.array(
            [self.current - branch.current_a, rc - branch.current_a, hysteresis - model.held(position), ones, -ones]
        )
        active = np.array([True, *(part in model.parts for part in ("rc", "hysteresis", "offset", "offset"))])
        rest = self._voltage - np.interp(position, SOC, branch.voltage)
        weighted, found = terms[active] * (self._weights * used), np.zeros(len(terms))
        of_gap, target = self._gap_rows(model)
        gram = weighted @ terms[active].T + of_gap[active] @ of_gap[active].T
        root = np.linalg.cholesky(gram + np.diag(1e-10 * np.diag(gram) + 1e-30))
        found[active] = nnls(root.T, np.linalg.solve(root, weighted @ rest + of_gap[active] @ target))[0]
        fitted = model._replace(
            resistance=found[0], rc_resistance=found[1], hysteresis=found[2], offset=found[3] - found[4]
        )
        return fitted, rest - found @ terms

    def _solve(self, model: Model, used: Flags) -> tuple[Model, Floats]:
        """From the model's own nonlinear values, in their logarithms."""
        searched = model.parts - {"hysteresis"} if model.net else model.parts
        ranges = [self._ranges[part] for part in PARTS if part in searched and part in self._ranges]
        names = [each[0] for each in ranges]

        def at(logs: Floats) -> Model:
            return model._replace(**dict(zip(names, np.exp(logs), strict=True)))

        if not ranges:
            return self._project(model, used)
        low, high = np.log([each[1:] for each in ranges]).T
        start = np.log([getattr(model, name) for name in names]).clip(low, high)
        scales = [0.02 if name == "scale" else 1 for name in names]
        search = {"bounds": (low, high), "x_scale": scales, "ftol": 1e-4, "gtol": 1e-12, "max_nfev": 20}
        return self._project(at(least_squares(lambda logs: self._misfit(at(logs), used), start, **search).x), used)

    def _on_all(self, model: Model, new: str | None = None) -> tuple[Model, Floats]:
        """A new part starts from the best of a few values, since it may have several minima."""
        everything = np.ones(self._soc.size, bool)
        if new in self._ranges:
            name, low, high = self._ranges[new]
            starts = [model._replace(**{name: value}) for value in np.geomspace(low, high, 11)[1:-1]]
            model = min(starts, key=lambda start: np.linalg.norm(self._misfit(start, everything)))
        return self._solve(model, everything)

    def _validated(self, model: Model) -> Fit:
        held_out, folds = np.empty(self._soc.size), []
        for fold in range(_FOLDS):
            fitted, residual = self._solve(model, self._fold != fold)
            held_out[self._fold == fold] = residual[self._fold == fold]
            folds.append(fitted)
        return Fit(model, held_out, folds)

    def _reweigh(self, model: Model) -> Model:
        for _ in range(4):
            model, residual = self._on_all(model)
            self._weights = np.minimum(1, _HUBER * robust_deviation(residual) / (np.abs(residual) + 1e-30))
        return self._on_all(model)[0]

    def _error(self, fit: Fit) -> float:
        return math.sqrt(self._weights @ fit.held_out**2)

    def _better(self, plain: Fit, richer: Fit) -> Fit:
        return richer if self._error(richer) < _WORTHWHILE * self._error(plain) else plain

    def _with(self, model: Model, part: str) -> Fit:
        return self._validated(self._on_all(model._replace(parts=model.parts | {part}), part)[0])

    def _widened(self, best: Fit) -> Fit:
        """With each of the RC pair, the scale and the offset that wins."""
        tried = set[tuple[str, frozenset[str]]]()
        for part in 2 * PARTS[:3]:  # one part's gain can be hidden by the lack of another
            if part not in best.model.parts and (part, best.model.parts) not in tried:
                tried.add((part, best.model.parts))
                best = self._better(best, self._with(best.model, part))
        return best

    def _narrowed(self, best: Fit) -> Fit:
        """Without a scale or an offset that only stood in for a later part."""
        for part in sorted(best.model.parts & {"scale", "offset"}):
            plain = best.model._replace(parts=best.model.parts - {part}, **{part: Model._field_defaults[part]})
            best = self._better(self._validated(self._on_all(plain)[0]), best)
        return best

    def _by_net_charge(self, model: Model) -> Fit:
        """Short reversals hardly show the span, so it keeps its default unless another wins."""
        rate, parts = Model._field_defaults["hysteresis_rate"], model.parts | {"hysteresis"}
        plain = self._validated(self._on_all(model._replace(net=True, hysteresis_rate=rate, parts=parts))[0])
        return self._better(plain, self._with(plain.model, "span"))

    def _with_hysteresis(self, model: Model) -> Fit:
        """By the stop operator, unless Plett's law wins."""
        return self._better(self._by_net_charge(model), self._with(model, "hysteresis"))

    def at_limit(self, model: Model, name: str) -> bool:
        """Whether this value ran to an end of its range."""
        ends = [each[1:] for each in self._ranges.values() if each[0] == name]
        return not getattr(model, name) or bool(np.isclose(getattr(model, name), ends, rtol=0.02).any())

    def fit(self, branch: Branch, charges: bool) -> Fit:
        """What suits the logs best, on a single branch. Only logs that hold lasting `charges` can show a span."""
        rough = self._on_all(Model(branch, frozenset(["rc"])), "rc")[0]
        self._reweigh(self._on_all(rough._replace(parts=frozenset(PARTS[:3])), "scale")[0])
        best = self._widened(self._validated(self._on_all(Model(branch, frozenset()))[0]))
        richer = self._with_hysteresis(best.model) if charges else self._with(best.model, "hysteresis")
        return self._validated(self._reweigh(self._narrowed(self._better(best, richer)).model))

    def between_branches(self, single: Fit, mean: Branch) -> Fit:
        """On the mean of two branches, with the hysteresis of their gap. It starts from the fit on a `single` one."""
        assert mean.gap is not None
        parts = single.model.parts - {"span"} | {"hysteresis"}
        start = single.model._replace(branch=mean, parts=parts, net=False)
        best = self._by_net_charge(start) if mean.gap.assumed else self._with_hysteresis(start)
        model = self._narrowed(self._widened(best)).model
        # A scale from full lowers or lifts the whole curve, and the offset gives that back.
        model = self._reweigh(model._replace(parts=model.parts | ({"offset"} if "scale" in model.parts else set())))
        if model.hysteresis < _LEAST_HYSTERESIS_V:
            model = self._on_all(model._replace(parts=model.parts - {"hysteresis", "span"}))[0]
        return self._validated(model)

    def near_branches(self, fit: Fit, limit_v: float) -> Fit:
        """With as large a share of its scale and offset as leaves it within this RMSE of both slow branches.

        The circuit stays as it was fitted beside the whole of them, or it would stand in for the rest.
        """
        lowest = self.lowest_soc

        def shrunk(model: Model, share: float) -> Model:
            return model._replace(scale=1 + share * (model.scale - 1), offset=share * model.offset)

        shares = np.linspace(1, 0, 101)
        near = (each for each in shares if max(shrunk(fit.model, each).slow_errors(lowest)) <= limit_v)
        if (share := next(near, 0.0)) == 1 or not fit.model.parts & {"scale", "offset"}:
            return fit
        held_out, folds = np.empty(self._soc.size), [shrunk(each, share) for each in fit.folds]
        for fold, each in enumerate(folds):
            drops = self.compared([overpotential(record, each) for record in self._records])
            residual = self._voltage - np.interp(self._soc, SOC, each.ocv(SOC, lowest)) - drops
            held_out[self._fold == fold] = residual[self._fold == fold]
        return Fit(shrunk(fit.model, share), held_out, folds)
