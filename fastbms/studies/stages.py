"""Runs one arm on trials whose noise a study chooses, stage after stage, through the usual campaign."""

import contextlib
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastbms.arrays import Floats
from fastbms.campaign.runner import Campaign, outputs_for
from fastbms.duty import DUTY
from fastbms.engine.policy import PreparedArm
from fastbms.errors import InputError, RunError
from fastbms.metrics import OWN_SCORES
from fastbms.mixture import Mixture
from fastbms.noise import Source
from fastbms.parts import Part
from fastbms.plugins.names import check_names
from fastbms.plugins.own_metric import own_score
from fastbms.protocols import Plugins
from fastbms.results.reader import stored_texts
from fastbms.results.result import Result, load_result
from fastbms.results.verdicts import arms_with
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.scenario import Scenario
from fastbms.sensors import SENSORS


def learn_own_scores(plugins: Plugins) -> None:
    """Before a level is read, or a user's metric with a name such as voltage_rmse would be taken for a share of SOC."""
    OWN_SCORES.update({name: own_score(name, factory) for name, factory in plugins.metrics.items()})


def metrics_by_arm(scenario: Scenario, plugins: Plugins) -> dict[str, list[str]]:
    """Those that a run would give, without running a trial."""
    check_names(scenario, plugins)
    return {arm: PreparedArm(scenario, arm, plugins).metric_names() for arm in scenario.settings.arms}


def one_arm(scenario: Scenario, arm: str | None, metrics: Sequence[str], plugins: Plugins) -> Scenario:
    """With only that arm, no traces, and no estimator that neither the metrics nor an option needs."""
    arms, settings = arms_with(metrics, metrics_by_arm(scenario, plugins), arm, scenario.name), scenario.settings
    if len(arms) > 1:
        raise InputError(f"{scenario.name} has several arms; choose one of {', '.join(arms)} with --arm")
    own = settings.arms[arms[0]]
    watchers = [
        name for name in settings.estimators if own.options or any(each.startswith(f"{name}_") for each in metrics)
    ]
    keys = {"arms": {arms[0]: own.model_dump()}, "estimators": watchers, "traces": 0}
    return load_scenario(scenario, keys | ({} if settings.keep is None else {"keep": list(metrics)}))


def sources_of(scenario: Scenario, plugins: Plugins) -> dict[str, list[Source]]:
    """Of all its randomness, by key. A key that several groups share has an entry for each."""
    prepared, found = PreparedArm(scenario, next(iter(scenario.settings.arms)), plugins), dict[str, list[Source]]()
    kinds: list[type[Part]] = [*prepared.plant, *SENSORS, *DUTY]
    for source in (each for kind in prepared.wanted(kinds) for each in kind.sources(prepared.true_pack)):
        found.setdefault(source.key, []).append(source)
    return found


class Stages:
    """`folder` keeps what has been run, so that the same study carries on after a kill."""

    def __init__(self, study: Scenario, campaign: Campaign, folder: Path, overwrite: bool, bar: Any) -> None:
        self.study, self.arm, self.trials = study, next(iter(study.settings.arms)), 0
        self._campaign, self._folder, self._overwrite, self._bar = campaign, folder, overwrite, bar
        self._rehearsed, self._identity = set[str](), b""

    def result(self, path: Path, scenario: Scenario) -> Result:
        """It stays at `path`."""
        campaign, trials = self._campaign, scenario.settings.trials
        outputs = outputs_for([(path, scenario)], campaign.plugins, self._overwrite, campaign.say, self._rehearsed)
        campaign.check(outputs, announce_files=False)
        self._bar.update(trials * outputs[0].finished)
        campaign.compute(outputs, self._bar)
        self.trials += trials
        return load_result(path)

    def first(self, trials: int, metric: str) -> Floats:
        """Of plain trials. Their file vouches for the later stages, since another scenario or code is refused."""
        result = self.result(self._folder / "first.h5", self.study.with_trials(trials))
        self._identity = (
            repr((stored_texts(result), metric)).encode() + (values := result.values(self.arm, metric)).tobytes()
        )
        return values[:trials]

    def later(self, mixture: Mixture, metric: str) -> Floats:
        """Only the values are kept, under a digest of all that they depend on."""
        digest = hashlib.sha256(self._identity + b"".join(np.ascontiguousarray(each).tobytes() for each in mixture))
        path, trials = self._folder / f"{digest.hexdigest()[:24]}.npy", len(mixture.trials)
        with contextlib.suppress(OSError, ValueError, EOFError):
            values: Floats = np.load(path, allow_pickle=False).reshape(trials)
            self.trials += trials
            self._bar.update(trials)
            return values
        result = self.result(path.with_suffix(".h5"), self.study.with_trials(trials, mixture))
        values = result.values(self.arm, metric)
        try:
            with path.open("wb") as file:
                np.save(file, values)
                file.flush()
                os.fsync(file.fileno())
            result.path.unlink()
        except OSError as error:
            raise RunError(f"{path}: cannot write: {error.strerror}. The finished trials are kept") from None
        return values
