"""Whether the ranking of a study's arms survives plants that they do not know."""

import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fastbms.errors import InputError
from fastbms.metrics import lead_metric, score_of
from fastbms.results import statistics
from fastbms.results.cautions import OVERCONFIDENT, out_of_range, past_limits
from fastbms.results.comparison import figure
from fastbms.results.layouts import aligned, known
from fastbms.results.reader import refuse_dropped
from fastbms.results.result import Result
from fastbms.results.summary import summarise
from fastbms.scenario.scenario import Scenario
from fastbms.studies.wrong_plants import AS_WRITTEN, WRONG_PLANTS, on_plant

_LEAST_LEAD = 0.01  # of the mean; a smaller one is a tie, however sure it is

Report = dict[str, Any]
RunAll = Callable[[Sequence[tuple[Path, Scenario]]], list[Result]]


def _leads(result: Result, metric: str) -> set[tuple[str, str]]:
    """The pairs of arms of which the first is better, by a paired 95% interval."""
    sign, leads = statistics.direction(metric), set()
    values = {arm: result.values(arm, metric) for arm in result.arms}
    for one, other in itertools.permutations(result.arms, 2):
        change = statistics.paired(values[one], values[other], sign).change
        size = max(abs(statistics.mean_of(values[arm]).value) for arm in (one, other))
        if max(sign * change.low, sign * change.high) < 0 and abs(change.value) > _LEAST_LEAD * size:
            leads.add((one, other))
    return leads


def _arm(result: Result, arm: str, metric: str) -> Report:
    mean, feedback = statistics.mean_of(result.values(arm, metric)), result.scenario.settings.arms[arm].feedback
    return {
        "mean": mean.value,
        "low": mean.low,
        "high": mean.high,
        "rmse": statistics.mean_of(result.values(arm, "feedback_rmse")).value,
        "coverage": statistics.mean_of(result.values(arm, f"{feedback}_coverage")).value,
        "failed_trials": int(result.failed(arm).sum()),
    }


def _warnings(result: Result) -> list[str]:
    """Those of its figures, but for the overconfidence that the table marks."""
    arms = summarise(result, brief=True)["arms"]
    return [*out_of_range(result, arms), *past_limits(arms)]


def _plant(name: str, result: Result, metric: str, written: set[tuple[str, str]]) -> Report:
    leads = _leads(result, metric)
    lost = [pair for pair in itertools.permutations(result.arms, 2) if pair in written - leads]
    overturned = [list(pair) for pair in lost if pair[::-1] in leads]
    return {
        "plant": name,
        "ranking": "reversed" if overturned else "unclear" if lost else "holds",
        "reversed": overturned,
        "unclear": [list(pair) for pair in lost if pair[::-1] not in leads],
        "warnings": _warnings(result),
        "arms": {arm: known(_arm(result, arm, metric)) for arm in result.arms},
    }


def _check_metric(metric: str, result: Result) -> None:
    refuse_dropped(result, result.arms, [metric])
    shared = [
        name for name in result.metrics(result.arms[0]) if all(name in result.metrics(arm) for arm in result.arms)
    ]
    if metric not in (ranked := [name for name in shared if statistics.direction(name)]):
        raise InputError(f"--metric {metric}: the arms cannot be ranked by it; choose from {', '.join(ranked)}")


def run_stress(scenario: Scenario, metric: str | None, folder: Path, run_all: RunAll) -> Report:
    """The scenario as written runs first, so that a wrong metric is refused before the rest."""
    metric = metric or lead_metric(scenario.settings)
    plants = {AS_WRITTEN: scenario} | {plant.name: on_plant(scenario, plant) for plant in WRONG_PLANTS}
    targets = [(folder / f"{re.sub(r'[^a-z0-9]+', '-', name)}.h5", each) for name, each in plants.items()]
    (first,) = run_all(targets[:1])
    _check_metric(metric, first)
    written = _leads(first, metric)
    rows = [
        _plant(name, each, metric, written) for name, each in zip(plants, [first, *run_all(targets[1:])], strict=True)
    ]
    rankings = {row["ranking"] for row in rows}
    verdict = "reversed" if "reversed" in rankings else "unclear" if "unclear" in rankings or not written else "holds"
    return {
        "scenario": scenario.name,
        "metric": metric,
        "trials": first.trials,
        "ranking": verdict,
        "leads": [list(pair) for pair in itertools.permutations(first.arms, 2) if pair in written],
        "plants": rows,
    }


def _entry(arm: Report, scale: float) -> str:
    coverage = arm["coverage"]
    band = "" if coverage is None else f" ({100 * coverage:.0f}%{'!' * (coverage < OVERCONFIDENT)})"
    return (
        "-" if arm["mean"] is None else figure(arm["mean"], ".3g" if abs(scale * arm["mean"]) < 999 else ".0f", scale)
    ) + band


def _losses(report: Report, kind: str, verb: str) -> list[str]:
    """A line for each arm that loses a lead in this way."""
    lost: dict[tuple[str, str], list[str]] = {}
    for row in report["plants"]:
        for one, other in row[kind]:
            lost.setdefault((one, other), []).append(row["plant"])
    return [f"  {one} {verb} {other} with: {', '.join(plants)}" for (one, other), plants in lost.items()]


def stress_text(report: Report) -> str:
    score, plants = score_of(report["metric"]), report["plants"]
    rows = [("plant", *plants[0]["arms"], "ranking")]
    for row in plants:
        entries = (_entry(arm, score.scale) for arm in row["arms"].values())
        rows.append((row["plant"], *entries, "" if row is plants[0] or not report["leads"] else row["ranking"]))
    failed = sum(arm["failed_trials"] for row in plants for arm in row["arms"].values())
    warned: dict[str, list[str]] = {}
    for row in plants:
        for warning in row["warnings"]:
            warned.setdefault(warning, []).append(row["plant"])
    verdict = {
        "holds": "The ranking survives every plant.",
        "reversed": "The ranking does not survive.",
        "unclear": "No lead is reversed, but some are lost." if report["leads"] else "No arm leads another as written.",
    }
    return "\n".join(
        [
            *aligned(rows),
            "",
            f"Entries are the mean {score.label} over {report['trials']:,} trials, where {score.better} is better.",
            f"In brackets is how often the feedback's band holds the truth; ! marks under {OVERCONFIDENT:.0%}.",
            f"{failed:,} trials failed.",
            verdict[report["ranking"]],
            *_losses(report, "reversed", "falls behind"),
            *_losses(report, "unclear", "no longer surely leads"),
            *(f"warning: {', '.join(names)}: {warning}" for warning, names in warned.items()),
        ]
    )
