"""Adds trials to a run until a requirement is decided, or a mean is known to a precision.

The intervals hold at every number of trials at once, so stopping on them costs no confidence.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.campaign.runner import Campaign, outputs_for
from fastbms.errors import InputError
from fastbms.metrics import lead_metric
from fastbms.metrics.kept import kept_metrics
from fastbms.results.journal import trials_begun
from fastbms.results.layouts import aligned
from fastbms.results.requirements import Requirement, share_of
from fastbms.results.result import Result, load_result
from fastbms.results.verdicts import RISK, arms_with, check_result, check_text, overall
from fastbms.scenario.scenario import STOPPING, Scenario
from fastbms.settings import MAX_TRIALS
from fastbms.studies.stages import learn_own_scores, metrics_by_arm

Report = dict[str, Any]
USUAL_CAP = 1_000_000
_FEWEST_FOR_A_MEAN, _FEWEST_ALIKE = 200, 2000  # trials; the second where none differs from the rest
_FEWEST_CARRYING = 20  # trials that hold the variance, by Kish's effective number
_TIGHTEST_AT = 5000  # trials


def running_half_width(values: Floats) -> float:
    """Of the mean: the asymptotic confidence sequence of Waudby-Smith et al. (2024)."""
    mixing = (-2 * math.log(RISK) + math.log(1 - 2 * math.log(RISK))) / _TIGHTEST_AT
    count, scaled = values.size, values.size * mixing + 1
    return float(values.std() * math.sqrt(2 * scaled / (count**2 * mixing) * math.log(math.sqrt(scaled) / RISK)))


def _precise(values: Floats, precision: float) -> Report:
    """A variance that a few trials hold is not yet known, and so neither is the interval."""
    if (values := values[np.isfinite(values)]).size < 2:
        return {"mean": math.nan, "half_width": math.nan, "verdict": "undecided"}
    mean, half, squares = float(values.mean()), running_half_width(values), (values - values.mean()) ** 2
    if np.ptp(values) <= 1e-12 * abs(mean):
        settled = values.size >= _FEWEST_ALIKE
    else:
        known = values.size >= _FEWEST_FOR_A_MEAN and squares.sum() ** 2 >= _FEWEST_CARRYING * np.sum(squares**2)
        settled = known and half <= precision * abs(mean)
    return {"mean": mean, "half_width": half, "verdict": "met" if settled else "undecided"}


class Goal(NamedTuple):
    """Either a requirement and its share, or a metric and its precision."""

    require: str | Sequence[str]
    share: float
    metric: str | None
    precision: float
    arm: str | None
    cap: int

    @classmethod
    def of(
        cls, require: str | Sequence[str], share: str | float | None, precision: float | None, metric: str | None,
        arm: str | None, max_trials: int | None,
    ) -> "Goal | None":  # fmt: skip
        if not require and precision is None:
            if (share, metric, arm, max_trials) != (None,) * 4:
                raise InputError("--share, --metric, --arm and --max-trials go with --require or --precision")
            return None
        if require and (precision is not None or metric):
            raise InputError("give either --require with --share, or --precision and perhaps its --metric")
        if bool(require) != (share is not None):
            raise InputError("--require and --share go together, as in --share 0.999")
        if precision is not None and not 0 < precision <= 1:
            raise InputError(f"--precision is a share of the mean from 0 to 1, such as 0.01 (got {precision})")
        cap = USUAL_CAP if max_trials is None else max_trials
        if type(cap) is not int or not 1 <= cap <= MAX_TRIALS:
            raise InputError(f"--max-trials must be a whole number from 1 to {MAX_TRIALS:,} (got {cap!r})")
        return cls(require, 0.0 if share is None else share_of(share), metric, precision or 0.0, arm, cap)

    @property
    def requirement(self) -> Requirement | None:
        """It is read late, since the units of a user's metrics come with the plug-ins."""
        return Requirement.parse(self.require) if self.require else None

    def metrics(self, scenario: Scenario) -> list[str]:
        return self.requirement.metrics if self.requirement else [self.metric or lead_metric(scenario.settings)]

    def judge(self, result: Result, arms: Sequence[str]) -> Report:
        if self.requirement:
            return check_result(result, self.requirement, self.share, self.arm, running=True)
        (metric,) = self.metrics(result.scenario)
        means: list[Report] = [
            {"arm": arm, "failed_trials": int(result.failed(arm).sum())}
            | _precise(result.values(arm, metric), self.precision)
            for arm in arms
        ]
        verdict = overall([each["verdict"] for each in means])
        return {"metric": metric, "precision": self.precision, "verdict": verdict, "means": means}


def unsettled(report: Report) -> list[str]:
    return [row["arm"] for row in report.get("checks") or report["means"] if row["verdict"] == "undecided"]


def settle(scenario: Scenario, path: Path, goal: Goal, campaign: Campaign, overwrite: bool) -> tuple[Result, Report]:
    """It starts with the scenario's trials, and doubles them. Each round carries on from what `path` holds."""
    learn_own_scores(campaign.plugins)
    arms = arms_with(goal.metrics(scenario), metrics_by_arm(scenario, campaign.plugins), goal.arm, scenario.name)
    for arm, metric in itertools.product(arms, goal.metrics(scenario)):
        if not kept_metrics(scenario.settings, scenario.settings.arms[arm], [metric], campaign.plugins.metrics):
            raise InputError(f"{scenario.name}: keep leaves out {metric}; add it there")
    asked = goal.requirement or f"the mean of {goal.metrics(scenario)[0]}"
    scenario = replace(scenario, notes=(*scenario.notes, f"{STOPPING}trials were added until {asked} was settled"))
    trials, rehearsed = scenario.settings.trials, set[str]()
    # A round that a kill cut short is finished first, since its progress would refuse a shorter one.
    least = 0 if overwrite else trials_begun(path)
    while True:
        while trials < least:
            trials *= 2
        target = (path, scenario.with_trials(min(trials, max(goal.cap, least))))
        outputs = outputs_for([target], campaign.plugins, overwrite, campaign.say, rehearsed)
        campaign.check(outputs, announce_files=False)
        campaign.compute(outputs)
        report = goal.judge(result := load_result(path), arms)
        if result.trials >= goal.cap or not (waiting := unsettled(report)):
            return result, report
        campaign.say(f"After {result.trials:,} trials it is not settled for {', '.join(waiting)}.")
        least, overwrite = result.trials + 1, False


def settled_text(result: Result, report: Report) -> str:
    ending = [f"It stopped at its cap; raise --max-trials above {result.trials:,} to carry on."]
    ending *= bool(unsettled(report))
    if "checks" in report:
        return "\n".join([check_text(report), *ending])
    rows = [("arm", f"mean {report['metric']}", f"within {100 * report['precision']:g}%")] + [
        (row["arm"], f"{row['mean']:.5g} +-{row['half_width']:.2g}", "yes" if row["verdict"] == "met" else "not surely")
        for row in report["means"]
    ]
    failed = sum(row["failed_trials"] for row in report["means"])
    counts = f"It ran {result.trials:,} trials. {failed:,} failed numerically, and are left out of the means."
    return "\n".join([*aligned(rows), "", f"These 95% intervals are valid at any stop. {counts}", *ending])
