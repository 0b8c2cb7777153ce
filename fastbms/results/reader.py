"""Reads a result file."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.errors import InputError
from fastbms.metrics import OWN_SCORES, SCORES, Score
from fastbms.metrics.errors import ESTIMATOR_SCORES
from fastbms.metrics.kept import kept_metrics
from fastbms.records import OUTCOME, WIDEST_BLOCK, Arrays, Batch, is_by_step, is_total, path_name, span_steps
from fastbms.results.draws import draws_of
from fastbms.results.writer import TRIALS_PER_WRITE
from fastbms.scenario.scenario import Scenario
from fastbms.scenario.stored import opened

_FIRST_METRICS = tuple(
    dict.fromkeys(
        [
            "net_value",
            "revenue",
            "cost",
            "tracking_cost",
            "feedback_error",
            *SCORES,
            "feedback_rmse",
            "feedback_max_error",
        ]
    )
)


def _place(metric: str) -> tuple[int, str]:
    endings = [metric.endswith(ending) for ending in ("_rmse", "_max_error", "_error", "_coverage", "")]
    return endings.index(True), metric


@dataclass(frozen=True, eq=False)
class Reader:
    """A finished run. Arrays are read from the file when asked for."""

    path: Path
    scenario: Scenario
    _texts: dict[str, str]
    _paths: dict[str, list[str]]  # by arm, below it

    def __repr__(self) -> str:
        return f"<Result {self.path}: {self.trials} trials of {', '.join(self.arms)}>"

    @property
    def arms(self) -> list[str]:
        """The first is the baseline."""
        return list(self.scenario.settings.arms)

    @property
    def trials(self) -> int:
        return self.scenario.settings.trials

    def metrics(self, arm: str) -> list[str]:
        OWN_SCORES.update(own_scores(self))
        names = [name for name in self._names(arm, "") if "/" not in name]
        rest = sorted(set(names) - set(_FIRST_METRICS), key=_place)
        return [name for name in _FIRST_METRICS if name in names] + rest

    def values(self, arm: str, metric: str) -> Floats:
        """One value per trial, in trial order. A failed trial has NaN."""
        refuse_dropped(self, [arm], [metric])
        return self._read(arm, "", metric, self.metrics(arm))

    def failed(self, arm: str) -> Flags:
        return self._read(arm, "flags/", "failed")

    def draws(self, *names: str) -> dict[str, Floats]:
        """What each trial drew at its start, by name: [trials, cells], or [trials, strings] for a current sensor."""
        return draws_of(self.scenario, names)

    def trace(self, arm: str, name: str) -> Floats:
        """[traces, steps, cells] of "soc", "current", "voltage", "ekf/mean", "ekf/variance" and so on."""
        return self._read(arm, "trace/", name)

    def band(self, arm: str, name: str = "stored") -> tuple[Floats, Floats]:
        """Per step, the mean and standard deviation over all trials of "stored", "power" or "capacity_loss"."""
        return self._read(arm, "bands/", f"{name}_mean"), self._read(arm, "bands/", f"{name}_std")

    def error_over_time(self, arm: str, estimator: str | None = None) -> tuple[Floats, Floats]:
        """Per step, over all cells and trials: the RMS SOC error of an estimator, and the RMS of its claimed sigma."""
        name = estimator or self.scenario.settings.arms[self._known(arm)].feedback
        return self._read(arm, "bands/errors/", f"{name}/rmse"), self._read(arm, "bands/errors/", f"{name}/sigma")

    def occupancy(self, arm: str) -> Floats:
        """[cell groups, bins]: the share of time spent in equal bins of SOC."""
        counts = self._read(arm, "totals/", "occupancy")
        return counts / counts.sum(axis=1, keepdims=True)

    def counts(self, arm: str) -> dict[str, float]:
        """Solver counts and numerical trouble."""
        with opened(self.path) as file:
            return {name: item[()].item() for name, item in file[f"{self._root(arm)}counts"].items()}

    def _known(self, arm: str) -> str:
        if arm not in self.arms:
            raise InputError(f"{self.path}: no arm {arm!r}; it has {', '.join(self.arms)}")
        return arm

    def _root(self, arm: str) -> str:
        return f"arms/{path_name(self._known(arm))}/"

    def _names(self, arm: str, section: str) -> list[str]:
        return [path.removeprefix(section) for path in self._paths[self._known(arm)] if path.startswith(section)]

    def _read(self, arm: str, section: str, name: str, known: list[str] | None = None) -> Any:
        known = known or self._names(arm, section)
        if name not in known:
            raise InputError(f"{self.path}: arm {arm!r} has no {section}{name}; it has {', '.join(known) or 'none'}")
        with opened(self.path) as file:
            return file[self._root(arm) + section + name][()]


def refuse_dropped(result: Reader, arms: Sequence[str], metrics: Sequence[str]) -> None:
    """Raises if the scenario's `keep` is why one of these arms lacks one of these metrics."""
    settings = result.scenario.settings
    for arm in arms if settings.keep is not None else ():
        held = result.metrics(arm)
        watching = ("feedback", *settings.estimators_of(settings.arms[arm]))
        errors = {name + ending for name in watching for ending in ESTIMATOR_SCORES}
        for metric in metrics:
            built_in = metric in errors or metric in SCORES
            if built_in and metric not in held and not kept_metrics(settings, settings.arms[arm], [metric], ()):
                raise InputError(f"{result.path}: keep leaves out {metric} of arm {arm!r}; add it there and run again")


def stored_texts(result: Reader) -> dict[str, str]:
    return result._texts


def own_scores(result: Reader) -> dict[str, Score]:
    """Of the user's own metrics."""
    stored = json.loads(result._texts["own_metrics"])
    return {name: Score(name, each["unit"], better=each["better"], tails=True) for name, each in stored.items()}


def stored_batches(result: Reader, arm: str, first_step: int) -> Iterator[Batch]:
    """The outcomes or one span of an arm as they were written, for carrying on from them."""
    settings, by_step = result.scenario.settings, first_step != OUTCOME
    steps = (slice(first_step, first_step + span_steps(settings, arm)),) if by_step else ()
    trials, size = (
        (max(min(settings.traces, result.trials), 1), WIDEST_BLOCK) if by_step else (result.trials, TRIALS_PER_WRITE)
    )
    with opened(result.path) as file:
        paths = [
            path for path in result._names(arm, "") if is_by_step(path) == by_step and not path.startswith("bands/")
        ]
        datasets = {path: file[result._root(arm) + path] for path in paths}
        for start in range(0, trials, size):
            stop, arrays = min(start + size, trials), Arrays()
            for path, item in datasets.items():
                if not is_total(path):
                    arrays[path] = item[slice(start, stop), *steps]
                elif start == 0:
                    arrays[path] = item[:, *steps] if by_step else np.asarray(item[()])
            yield Batch(start, stop, arrays, first_step)


def check_whole(result: Reader) -> None:
    """Reading tests every checksum."""
    settings = result.scenario.settings
    for arm in result.arms:
        for first_step in (OUTCOME, *range(0, settings.steps, span_steps(settings, arm))):
            for _ in stored_batches(result, arm, first_step):
                pass
