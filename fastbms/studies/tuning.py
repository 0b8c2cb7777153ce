"""Searches an arm's assumed values for the best mean of a metric.

Every candidate runs on the same noise, so the mean is a repeatable function of the values. It is rough, and some keys
are whole numbers, so the search is SciPy's differential evolution (Storn and Price 1997). A generation runs as the
arms of one scenario. The winner has been fitted to that noise, so its gain is measured again on another seed.
"""

import contextlib
import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from fastbms.arrays import Floats
from fastbms.campaign.clusters.placement import Placement, local_client
from fastbms.campaign.runner import outputs_for, run_campaign
from fastbms.errors import InputError, prefixed
from fastbms.plugins.names import check_names
from fastbms.plugins.options import keywords
from fastbms.protocols import Plugins
from fastbms.results import statistics
from fastbms.results.result import Result, load_result
from fastbms.scenario.keys import flatten, join_key, split_key, with_values
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.scenario import WARNING, Scenario

SEARCH_TRIALS = 480
_WHOLE_KEYS = ("horizon", "mhe.window")
_ARM_KEYS = ("probing", "period_hours")
_HONEST_COVERAGE = 0.9545


class Tuning(NamedTuple):
    """The means and the gain are from fresh noise."""

    values: dict[str, float]  # the best found, by key
    before: statistics.Estimate
    after: statistics.Estimate
    gain: statistics.Comparison  # the tuned arm less the arm as it was
    seed: int  # of the fresh noise
    evaluations: int
    toml: str  # the tuned arm's table
    notes: list[str]


class _Axis(NamedTuple):
    """A range that spans a factor of ten is searched in its logarithm."""

    key: str
    low: float
    high: float
    whole: bool

    @property
    def of_arm(self) -> bool:
        """Whether it is a key of the arm itself, and not one that it assumes."""
        return self.key in _ARM_KEYS or self.key.startswith("options.")

    @property
    def logarithmic(self) -> bool:
        return 0 < 10 * self.low <= self.high

    def value(self, share: float) -> float:
        margin = 0.499 * self.whole  # so that the ends are as likely as the rest
        low, high = self.low - margin, self.high + margin
        value = low * (high / low) ** share if self.logarithmic else low + share * (high - low)
        value = min(max(float(f"{value:.4g}"), self.low), self.high)
        return round(value) if margin else float(value)

    def share(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


class _Search:
    """Runs candidates, and remembers the score of each."""

    def __init__(self, scenario: Scenario, arm: str, axes: list[_Axis], metric: str, plugins: Plugins) -> None:
        self._scenario, self._arm, self._axes, self._metric, self._plugins = scenario, arm, axes, metric, plugins
        self.scores: dict[tuple[float, ...], float] = {}
        self.placement = Placement(workers=1)

    def table(self, values: Sequence[float] = ()) -> dict[str, Any]:
        """The arm with these values; as it is without any."""
        own = {"arms": {"arm": self._scenario.settings.arms[self._arm].model_dump(exclude_none=True)}}
        keys = [axis.key if axis.of_arm else f"assumes.{axis.key}" for axis in self._axes]
        changes = {f"arms.arm.{key}": value for key, value in zip(keys, values, strict=False)}
        return with_values(own, changes, {})["arms"]["arm"]

    def study(self, arms: Mapping[str, Any], **overrides: Any) -> Scenario:
        """Without traces, or estimators that neither the metric nor an option needs."""
        settings = self._scenario.settings
        keep_all = settings.arms[self._arm].options or any(axis.key.startswith("options.") for axis in self._axes)
        watchers = [name for name in settings.estimators if keep_all or self._metric.startswith(f"{name}_")]
        keep = {} if settings.keep is None else {"keep": [self._metric]}
        return load_scenario(self._scenario, {"arms": arms, "estimators": watchers, "traces": 0} | keep | overrides)

    def run(self, study: Scenario, folder: Path) -> Result:
        path = folder / "candidates.h5"
        path.unlink(missing_ok=True)
        run_campaign(
            outputs_for([(path, study)], self._plugins, False),
            self._plugins,
            self.placement,
            True,
            lambda warning: None,
        )
        result = load_result(path)
        if self._metric not in (known := result.metrics(result.arms[0])):
            raise InputError(f"--metric {self._metric}: arm {self._arm!r} has no such metric; try {', '.join(known)}")
        return result

    def check(self, values: Sequence[float]) -> None:
        check_names(self.study({self._arm: self.table(values)}), self._plugins)

    def _is_valid(self, values: Sequence[float]) -> bool:
        try:
            self.check(values)
        except InputError:  # such as soc_min above soc_max
            return False
        return True

    def score(self, shares: Floats, trials: int, folder: Path) -> Floats:
        """Of candidates [keys, candidates]; lower is better. One with a failed trial is never chosen."""
        points = [tuple(axis.value(x) for axis, x in zip(self._axes, column, strict=True)) for column in shares.T]
        new = [point for point in dict.fromkeys(points) if point not in self.scores]
        self.scores |= dict.fromkeys(new, math.inf)
        if new := list(filter(self._is_valid, new)):
            result = self.run(
                self.study({str(n): self.table(each) for n, each in enumerate(new)}, trials=trials), folder
            )
            for arm, point in zip(result.arms, new, strict=True):
                mean, sign = result.values(arm, self._metric).mean(), statistics.direction(self._metric)
                if np.isfinite(mean):
                    self.scores[point] = sign * mean if sign else abs(mean - _HONEST_COVERAGE)
        return np.array([self.scores[point] for point in points])


def _axes(ranges: Mapping[str, Sequence[float]], arm: str, plugins: Plugins) -> list[_Axis]:
    """An option is a whole number if a constructor says so with `int`."""
    named = [keywords(factory) for factory in (*plugins.controllers.values(), *plugins.estimators.values())]
    whole = [f"options.{name}" for each in named for name in each if each[name].annotation in (int, "int")]
    axes = []
    for key, ends in ranges.items():
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(f"{key}: give its range as two numbers, the lower first")
        parts = split_key(key)
        name = join_key(parts[2:] if parts[:3] == ("arms", arm, "options") else parts)
        axes.append(_Axis(name, low, high, name in (*_WHOLE_KEYS, *whole)))
    if not 1 <= len(axes) <= 12:
        raise InputError("give from 1 to 12 keys to tune")
    return axes


def _notes(axes: list[_Axis], best: tuple[float, ...], search: _Search, gain: statistics.Comparison) -> list[str]:
    """What keeps the result from being taken at face value."""
    scores = np.array(list(search.scores.values()))
    if np.ptp(scores[np.isfinite(scores)]) == 0 and scores.size > 1:
        return ["every candidate scored the same, so these keys do not act on this arm's metric"]
    notes = [
        f"{axis.key} ended at the edge of its range; a wider one may do better"
        for axis, value in zip(axes, best, strict=True)
        if abs(axis.share(value) - 0.5) > 0.48 and value != 0
    ]
    if count := int(np.isinf(scores).sum()):
        notes.append(f"{count} candidates were invalid or had a failed trial, and were passed over")
    if not (gain.change.low > 0 or gain.change.high < 0):
        notes.append("the change on fresh noise is within its interval, so no gain is shown")
    return notes


def tune(
    scenario: Scenario, arm: str, ranges: Mapping[str, Sequence[float]], metric: str, plugins: Plugins,
    placement: Placement, search_trials: int | None, evaluations: int | None, say: Callable[[str], None],
) -> Tuning:  # fmt: skip
    """Search within about `evaluations` candidates, and measure the best on the next seed."""
    from scipy.optimize import differential_evolution
    from scipy.stats import qmc

    settings, axes = scenario.settings, _axes(ranges, arm, plugins)
    if arm not in settings.arms:
        raise InputError(f"{scenario.name}: no arm {arm!r}; it has {', '.join(settings.arms)}")
    search, trials = _Search(scenario, arm, axes, metric, plugins), search_trials or min(settings.trials, SEARCH_TRIALS)
    own = settings.arms[arm]
    present = flatten(scenario.assumed_by(arm).to_dict()) | {"probing": own.probing, "period_hours": own.period}
    present |= {
        key: value for key, value in flatten(own.options, ("options",)).items() if isinstance(value, int | float)
    }
    for index, axis in enumerate(axes):
        for share in (0.0, 1.0):
            with prefixed(f"{axis.key} = {axis.value(share)}"):
                _Search(scenario, arm, axes[index:], metric, plugins).check([axis.value(share)])
    population = qmc.LatinHypercube(len(axes), rng=0).random(4 + 4 * len(axes))
    population[0] = [axis.share(present[axis.key]) if axis.key in present else 0.5 for axis in axes]
    generations = max(1, (evaluations or 12 * len(population) + 20 * len(axes) ** 2) // len(population) - 1)

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fastbms-")))
        search.run(search.study({arm: search.table()}, trials=1), folder)  # compiles, and checks the metric
        shared = placement.is_local and placement.local_workers() > 1
        search.placement = Placement(client=local_client(placement.local_workers(), stack)) if shared else placement

        def objective(shares: Floats) -> Floats:
            scores = search.score(shares, trials, folder)
            say(f"{len(search.scores)} candidates tried, on {trials:,} trials each")
            return scores

        with np.errstate(invalid="ignore"):
            differential_evolution(
                objective, [(0, 1)] * len(axes), maxiter=generations, init=population, tol=1e-4, rng=0,
                polish=False, vectorized=True, updating="deferred",
            )  # fmt: skip
        best = min(search.scores, key=search.scores.__getitem__)
        if math.isinf(search.scores[best]):
            raise InputError("every candidate was invalid or had a failed trial; try other ranges")
        seed = (settings.seed + 1) % 2**63
        fresh = search.run(search.study({"before": search.table(), "after": search.table(best)}, seed=seed), folder)
        before, after = (fresh.values(name, metric) for name in fresh.arms)
    gain = statistics.paired(after, before, statistics.direction(metric))
    notes = _notes(axes, best, search, gain) + [note for note in fresh.scenario.notes if note.startswith(WARNING)]
    if gain.trials < settings.trials:
        notes.append(f"{settings.trials - gain.trials:,} of the fresh trials failed, and are left out")
    if statistics.direction(metric) * gain.change.value > 0:
        notes.append("on fresh noise the tuned arm does worse; keep the arm as it was")
    table = {key: value for key, value in search.table(best).items() if value not in (False, {}) or key == "probing"}
    values = {axis.key: value for axis, value in zip(axes, best, strict=True)}
    means, toml = map(statistics.mean_of, (before, after)), tomli_w.dumps({"arms": {arm: table}})
    return Tuning(values, next(means), next(means), gain, seed, len(search.scores), toml, notes)
