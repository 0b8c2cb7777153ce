"""Fits the plant's voltage model to logs whose SOC is known.

    V = branch(1 - scale (1 - SOC)) + offset + R0 I + R1 u + M h

u is the current through the RC pair's lag and h the hysteresis state. The model is linear in all but the scale, the
time constant and the hysteresis rate, so only those are searched (variable projection; Golub and Pereyra 1973).
Huber's weights keep a knee or a stray reading from ruling the fit. A part is kept only if it wins on held-out blocks.

On the mean of two slow branches, half their gap is fitted too, as (R0 + R1) I + M h. That sets M, and bounds the rate
from below, since h must have turned where the gap is already open.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from fastbms.arrays import Flags, Floats
from fastbms.compiled.jit import kernel
from fastbms.identify.slow_test import SOC, Branch, Gap

PARTS = ("rc", "scale", "offset", "hysteresis")
_MOST_ROWS = 12_000  # that are compared; the lags still see every row
_BLOCKS, _FOLDS = 20, 4
_WORTHWHILE = 0.95  # of the held-out error, that a further part must get below
_HUBER = 3.0  # robust standard deviations
_GAP_WEIGHT = 4.0  # against all the logs, whose short charges say little of the height
_LEAST_HYSTERESIS_V = 0.0005
_CLEARLY, _CLEARLY_V = 1.5, 0.002  # the ratio of errors, and the added error, that both must be passed


class Record(NamedTuple):
    """One log with its true SOC. It starts at rest."""

    elapsed_s: Floats
    current: Floats
    voltage: Floats
    soc: Floats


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

    def ocv(self, soc: Floats, lowest_fitted: float) -> Floats:
        """The scale holds where it was fitted and a little below. From there the curve runs on to its own end."""
        turn = min(max(lowest_fitted - 0.05, 1 - 0.98 / self.scale, 0.02), 0.9)
        position = np.interp(soc, [0, turn, 1], [0, 1 - self.scale * (1 - turn), 1])
        held = self.branch.current_a * (self.resistance + self.rc_resistance) + self.hysteresis * self.held(position)
        return np.maximum.accumulate(np.interp(position, SOC, self.branch.voltage) + self.offset - held)

    def swept(self, soc: Floats, gap: Gap) -> tuple[Floats, Floats]:
        """h on the slow discharge, which starts at 0 as a log does, and on the slow charge, which follows one."""
        rate = self.hysteresis_rate
        return np.exp(-rate * (1 - soc)) - 1, 1 - 2 * np.exp(-rate * (soc - gap.charged[0]))

    def held(self, soc: Floats) -> Floats | float:
        """The h that the branch still holds."""
        if (gap := self.branch.gap) is None:
            return self.branch.hysteresis
        down, up = self.swept(gap.nearest(soc), gap)
        return self.swept(soc, gap)[0] + (up - down) / 2


@kernel
def _lag(amounts: Floats, rate: float, targets: Floats, lagged: Floats) -> None:
    """From zero, close on each row's target by 1 - exp(-rate * amount)."""
    value, amount, kept = 0.0, 0.0, 1.0
    for row in range(amounts.size):
        if amounts[row] != amount:
            amount, kept = amounts[row], math.exp(-rate * amounts[row])
        lagged[row] = value = targets[row] + (value - targets[row]) * kept


def lags(record: Record, model: Model) -> tuple[Floats, Floats]:
    """u and h."""
    rc, hysteresis = np.zeros((2, record.soc.size))
    if "rc" in model.parts:
        _lag(record.elapsed_s, 1 / model.time_constant_s, record.current, rc)
    if "hysteresis" in model.parts:
        _lag(
            np.abs(np.diff(record.soc, prepend=record.soc[0])),
            model.hysteresis_rate,
            np.sign(record.current),
            hysteresis,
        )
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
        ranges = [self._ranges[part] for part in PARTS if part in model.parts and part in self._ranges]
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

    def _widened(self, best: Fit, part: str, branch: Branch) -> Fit:
        """With this part, if it wins."""
        wider = self._validated(
            self._on_all(best.model._replace(branch=branch, parts=best.model.parts | {part}), part)[0]
        )
        return wider if self._error(wider) < _WORTHWHILE * self._error(best) else best

    def at_limit(self, model: Model, name: str) -> bool:
        """Whether this value ran to an end of its range."""
        ends = [each[1:] for each in self._ranges.values() if each[0] == name]
        return not getattr(model, name) or bool(np.isclose(getattr(model, name), ends, rtol=0.02).any())

    def _anchored(self, fit: Fit, **values: float) -> Fit:
        """With these values and no scale or offset, so the held-out residual holds all that the slow curve misses."""
        parts = fit.model.parts - {"scale", "offset"} | {"hysteresis"}
        changes: dict[str, Any] = values | {"parts": parts, "scale": 1.0, "offset": 0.0}
        model, *folds = (each._replace(**changes) for each in (fit.model, *fit.folds))
        held_out = np.empty(self._soc.size)
        for fold, each in enumerate(folds):
            drops = self.compared([overpotential(record, each) for record in self._records])
            residual = self._voltage - np.interp(self._soc, SOC, each.ocv(SOC, 0.0)) - drops
            held_out[self._fold == fold] = residual[self._fold == fold]
        if model.hysteresis < _LEAST_HYSTERESIS_V:
            model = model._replace(parts=parts - {"hysteresis"}, hysteresis=0.0)
        return Fit(model, held_out, folds)

    def between_branches(self, free: Fit, mean: Branch) -> Fit:
        """The cell that follows both slow branches: their mean as it is, and hysteresis from their gap.

        If `free` needed a scale or an offset, the circuit is fitted beside them, or it would stand in for them.
        """
        parts = free.model.parts | {"hysteresis"} | ({"offset"} if "scale" in free.model.parts else set())
        model, _ = self._on_all(free.model._replace(branch=mean, parts=parts), "hysteresis")
        return self._anchored(self._validated(model))

    def above_discharge(self, free: Fit, hysteresis_v: float) -> Fit:
        """The cell that follows the slow discharge, if it has this much hysteresis."""
        return self._anchored(free, hysteresis=hysteresis_v)

    def rules_out(self, fit: Fit, free: Fit) -> bool:
        """Whether the logs lie clearly further from `fit` than from `free`."""
        error, least = (self._error(each) / math.sqrt(self._weights.sum()) for each in (fit, free))
        return error > max(_CLEARLY * least, math.hypot(least, _CLEARLY_V))

    def fit(self, branches: Sequence[Branch]) -> Fit:
        """What suits the logs best: each part in turn on the plain branch, and then hysteresis on each branch."""
        rough = self._on_all(Model(branches[0], frozenset(["rc"])), "rc")[0]
        self._reweigh(self._on_all(rough._replace(parts=frozenset(PARTS[:3])), "scale")[0])
        best = self._validated(self._on_all(Model(branches[0], frozenset()))[0])
        tried = set[tuple[str, frozenset[str]]]()
        for part in 2 * PARTS[:3]:  # one part's gain can be hidden by the lack of another
            if part not in best.model.parts and (part, best.model.parts) not in tried:
                tried.add((part, best.model.parts))
                best = self._widened(best, part, branches[0])
        for branch in branches:
            best = self._widened(best, "hysteresis", branch)
        for part in sorted(best.model.parts & {"scale", "offset"}):  # it may only have stood in for a later part
            plain = best.model._replace(parts=best.model.parts - {part}, **{part: Model._field_defaults[part]})
            narrower = self._validated(self._on_all(plain)[0])
            best = best if self._error(best) < _WORTHWHILE * self._error(narrower) else narrower
        return self._validated(self._reweigh(best.model))
