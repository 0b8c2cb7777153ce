"""The chance that a metric passes a level, where that is far too small to count."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.errors import InputError
from fastbms.metrics import score_of
from fastbms.mixture import Mixture
from fastbms.results.layouts import aligned
from fastbms.scenario.scenario import WARNING, Scenario
from fastbms.studies import subset
from fastbms.studies.stages import Stages

Report = dict[str, Any]
USUAL_TRIALS, _FEWEST_TRIALS, _MOST_TRIALS = 50_000, 1400, 10_000_000
_LEVELS_PAID_FOR = 7  # a chance of 1e-6 takes one whole level, and five or six of nine tenths
_KEPT = 20
_SMALL_LEVEL = 3000  # trials
_RARE_FAULT = 0.01  # per trial


class Question(NamedTuple):
    metric: str
    level: float
    sign: int  # 1 asks for values above the level, and -1 for those below
    per_level: int

    @property
    def side(self) -> str:
        return "above" if self.sign > 0 else "below"

    def __str__(self) -> str:
        return f"{self.metric} {self.side} {self.level:.12g}"


def trials_per_level(trials: int) -> int:
    if type(trials) is not int or not _FEWEST_TRIALS <= trials <= _MOST_TRIALS:
        raise InputError(f"--trials: tail takes from {_FEWEST_TRIALS:,} to {_MOST_TRIALS:,} (got {trials!r})")
    return trials // _LEVELS_PAID_FOR // subset.CHAIN * subset.CHAIN


def _doubts(study: Scenario, question: Question) -> list[str]:
    settings, score = study.settings, score_of(question.metric)
    found = [note.removeprefix(WARNING) for note in study.notes if note.startswith(WARNING)]
    for at, fault in enumerate(settings.faults):
        sensors = settings.string_count if fault.sensor == "current" else settings.cell_count
        if 0 < fault.per_day * settings.hours / 24 * sensors < _RARE_FAULT:
            found.append(
                f"faults.{at} strikes under {_RARE_FAULT:.0%} of trials and no metric leads the search to it, so the "
                "failures that it causes may be missed. Run it with a higher per_day, and scale that chance down"
            )
    if question.per_level < _SMALL_LEVEL:
        found.append(
            "with so few trials the search can lose a second cause of failure, and then gives too low a chance. "
            f"Confirm it with --trials {USUAL_TRIALS}"
        )
    if score.better == ("higher" if question.sign > 0 else "lower"):
        found.append(f"a {score.better} {question.metric} is better, so this is the chance of a good trial")
    return found


def _keep(stages: Stages, failures: subset.Sample, question: Question, out: Path) -> int:
    """The worst, and then one from each of other families, since those of one family are alike."""
    worst = int(failures.badness.argmax())
    last_of_each = failures.family.size - 1 - np.unique(failures.family[::-1], return_index=True)[1]
    others = last_of_each[failures.family[last_of_each] != failures.family[worst]]
    kept = failures.at(np.append(worst, others[: _KEPT - 1]))
    count, study = kept.family.size, stages.study
    note = f"{WARNING}tail picked these trials for their {question}, so their means and shares say nothing of the pack"
    chosen = study.with_trials(count, Mixture.of(kept.trials, kept.weights))
    stages.result(out, replace(chosen, notes=(*study.notes, note)))
    return count


def run_tail(stages: Stages, question: Question, out: Path | None) -> Report:
    """A trial that fails numerically counts as past any level."""
    failed = 0

    def badness(values: Floats) -> Floats:
        nonlocal failed
        failed += int(np.isnan(values).sum())
        return np.where(np.isnan(values), np.inf, question.sign * values)

    def simulate(mixture: Mixture) -> Floats:
        return badness(stages.later(mixture, question.metric))

    def value(of_badness: float) -> float | None:
        return question.sign * of_badness if math.isfinite(of_badness) else None

    first, study = badness(stages.first(question.per_level, question.metric)), stages.study
    found = subset.chance_above(question.sign * question.level, first, simulate, study.settings.seed)
    kept = _keep(stages, found.failures, question, out) if out and found.failures.family.size else 0
    warnings = _doubts(study, question)
    if out and not kept and out.exists():
        warnings.append(f"there was no trial to keep, so {out} still holds what it held before")
    return {
        "scenario": study.name,
        "arm": stages.arm,
        "metric": question.metric,
        "side": question.side,
        "level": question.level,
        "status": found.status,
        "probability": found.probability,
        "low": found.low,
        "high": found.high,
        "trials": stages.trials,
        "failed_trials": failed,
        "furthest": value(found.worst),
        "levels": [
            {"level": value(each.badness), "probability": each.probability, "acceptance": each.acceptance}
            for each in found.levels
        ],
        "kept_trials": kept,
        "warnings": warnings,
    }


def _answer(report: Report) -> str:
    asked = f"{report['metric']} {report['side']} {report['level']:.12g}"
    furthest = "" if report["furthest"] is None else f" No trial of the last level got past {report['furthest']:.6g}."
    if report["status"] == subset.FOUND:
        odds = float(f"{1 / report['probability']:.2g}")
        return (
            f"The chance of {asked} is {report['probability']:.2g}, or 1 in {odds:,.{int(odds < 10)}f}. "
            f"Its 95% interval runs from {report['low']:.2g} to {report['high']:.2g}."
        )
    reason = {
        subset.FLAT: "the metric is flat, so nothing leads towards that level. Try a metric that rises before it "
        "fails, such as an error in place of a count.",
        subset.STUCK: "the chains stopped mixing, so the last trials are all alike. More --trials may help, unless the "
        "metric cannot go further.",
        subset.TOO_RARE: f"the search stops at a chance of {subset.LEAST_CHANCE:g}, and had not reached it.",
    }
    return f"There is no estimate for {asked}: {reason[report['status']]}{furthest}"


def tail_text(report: Report) -> str:
    rows = [(report["metric"], "chance of reaching it", "moves accepted")] + [
        (f"{each['level']:.5g}", f"{each['probability']:.2g}", f"{each['acceptance']:.0%}") for each in report["levels"]
    ]
    return "\n".join(
        [
            *([*aligned(rows), ""] if report["levels"] else []),
            _answer(report),
            f"It simulated {report['trials']:,} trials of {report['arm']}. "
            f"{report['failed_trials']:,} failed numerically, and count as past any level.",
            *(WARNING + each for each in report["warnings"]),
        ]
    )
