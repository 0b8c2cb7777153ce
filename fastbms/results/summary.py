"""Everything that `fastbms summary` says about a run, as plain data."""

import json
import math
from typing import Any

import numpy as np

from fastbms.errors import InputError
from fastbms.estimators import ESTIMATORS
from fastbms.metrics import lead_metric, score_of
from fastbms.metrics.bounds import BOUND_OF
from fastbms.protocols import OWN_PLANT
from fastbms.results import statistics
from fastbms.results.cautions import cautions
from fastbms.results.reader import Reader, own_scores, stored_texts

Summary = dict[str, Any]

FIGURES = (
    *(
        name + end
        for name in ("mean", "change", "change_percent", "p95", "p99", "cvar95")
        for end in ("", "_low", "_high")
    ),
    *("trials", "win_share", "best_share", "trials_for_mean", "trials_for_change"),
)


def _interval(name: str, estimate: statistics.Estimate) -> Summary:
    return {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def _metric(result: Reader, metric: str, precision: float, risk: bool) -> dict[str, Summary]:
    """Per arm that has this metric."""
    values = {arm: result.values(arm, metric) for arm in result.arms if metric in result.metrics(arm)}
    sign, baseline = statistics.direction(metric), values.get(result.arms[0])
    rows: dict[str, Summary] = {}
    for (arm, own), best in zip(values.items(), statistics.best_shares(list(values.values()), sign), strict=True):
        mean = statistics.mean_of(own)
        row = _interval("mean", mean) | {"trials": int(np.isfinite(own).sum()), "best_share": best}
        row["trials_for_mean"] = statistics.trials_needed(own, precision * abs(mean.value))
        if baseline is not None and arm != result.arms[0]:
            compared, scale = statistics.paired(own, baseline, sign), abs(rows[result.arms[0]]["mean"])
            row |= _interval("change", compared.change) | _interval("change_percent", compared.percent)
            row |= {
                "win_share": compared.wins,
                "trials_for_change": statistics.trials_needed(own - baseline, precision * scale),
            }
        if risk and score_of(metric).tails:
            for name, estimate in statistics.tail(own, sign).items():
                row |= _interval(name, estimate)
        rows[arm] = row
    return rows


def _notes(result: Reader) -> list[str]:
    settings, notes = result.scenario.settings, list(result.scenario.notes)
    used = dict.fromkeys(name for arm in settings.arms.values() for name in settings.estimators_of(arm))
    if not settings.has_choice and len({arm.controller for arm in settings.arms.values()}) > 1:
        notes.append("one string under a command leaves nothing to decide, so the arms' controllers make no difference")
    if OWN_PLANT in json.loads(stored_texts(result)["plugins"]):
        notes.append("the cells were your own plant's; the scenario's cell keys set only the policy and the sensors")
    if settings.keep is not None:
        notes.append("keep leaves some metrics out of this file")
    if settings.warm_up_steps:
        notes.append(f"the first {settings.warm_up_steps:,} steps are left out of every metric")
    if any(view.settings.initial.correlation > 0 for view in map(result.scenario.assumed_by, result.arms)):
        notes += [
            f"{name} treats cells as independent: it ignores initial.correlation"
            for name in used
            if name not in ESTIMATORS or "correlation" not in ESTIMATORS[name].accounts_for
        ]
    return notes


def _best_possible(result: Reader) -> Summary:
    """As a mean over the trials, where each has its own."""
    scenario, arm = result.scenario, result.arms[0]
    if own := [name for name in BOUND_OF.values() if name in result.metrics(arm)]:
        return {name: statistics.mean_of(result.values(arm, name)).value for name in own}
    if scenario.lowest_peak_kw is None or scenario.load_kw is None:
        return {}
    peak = float(scenario.load_kw[scenario.settings.warm_up_steps :].max())
    return {"best_peak_reduction_kw": max(peak - scenario.lowest_peak_kw, 0.0)}


def summarise(result: Reader, precision: float = 0.01, brief: bool = False) -> Summary:
    """Every metric of every arm, and the counts. A brief one leaves out the tails and the watchers' errors."""
    if not 1e-9 <= precision <= 1:
        raise InputError(f"--precision must be a share from 1e-9 to 1, such as 0.01 (got {precision})")
    arms: dict[str, Summary] = {}
    for name, arm in result.scenario.settings.arms.items():
        counts = result.counts(name)
        arms[name] = {
            "controller": arm.controller,
            "feedback": arm.feedback,
            "failed_trials": counts.pop("failed_trials", 0),
        }
        kept = [
            metric
            for metric in result.metrics(name)
            if metric not in BOUND_OF.values()
            if not (brief and metric.endswith(("_error", "_rmse")))
            or metric.startswith("feedback_")
            or metric in own_scores(result)
        ]
        arms[name] |= {"counts": counts, "metrics": dict.fromkeys(kept)}
    for metric in dict.fromkeys(metric for arm in arms.values() for metric in arm["metrics"]):
        for name, row in _metric(result, metric, precision, risk=not brief).items():
            arms[name]["metrics"][metric] = row
    return {
        "file": str(result.path),
        "status": "finished",
        "scenario": result.scenario.name,
        "point": dict(result.scenario.point),
        "trials": result.trials,
        "baseline": result.arms[0],
        "precision": precision,
        "lead_metric": lead_metric(result.scenario.settings),
        "own_metrics": list(own_scores(result)),
        "has_choice": result.scenario.settings.has_choice,
        "versions": json.loads(stored_texts(result)["versions"]),
        **_best_possible(result),
        "notes": _notes(result) + cautions(result, arms),
        "arms": arms,
    }


def records(result: Reader, precision: float) -> list[Summary]:
    """Flat, with the same fields in each. A figure that does not apply is NaN."""
    run = summarise(result, precision)
    return [
        {"file": run["file"], "scenario": run["scenario"], **run["point"], "arm": name}
        | {"controller": arm["controller"], "feedback": arm["feedback"], "metric": metric}
        | {figure: row.get(figure, math.nan) for figure in FIGURES}
        | {name: value for name, value in run.items() if name.startswith("best_")}
        | {"failed_trials": arm["failed_trials"], **arm["counts"]}
        for name, arm in run["arms"].items()
        for metric, row in arm["metrics"].items()
    ]
