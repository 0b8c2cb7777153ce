"""Summaries as text, JSON, CSV, Markdown and LaTeX."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from fastbms.metrics import score_of
from fastbms.metrics.bounds import BOUND_OF
from fastbms.qp.installed import LABELS
from fastbms.results.comparison import (
    ROUTINE_COUNTS,
    amount,
    comparison_rows,
    figure,
    labelled,
    percent_change,
    remarks,
    with_interval,
)
from fastbms.results.layouts import Rows, aligned, csv_text, known, plain_table
from fastbms.results.statistics import TRIALS_FOR_INTERVAL
from fastbms.results.summary import FIGURES, Summary
from fastbms.scenario.loading import point_label

_TAILS = {"p95": "95th percentile", "p99": "99th percentile", "cvar95": "CVaR (worst 5%)"}


def as_json(summaries: Sequence[Summary]) -> str:
    return json.dumps({"runs": [known(summary) for summary in summaries]}, indent=2, allow_nan=False)


def as_csv(summaries: Sequence[Summary]) -> str:
    """One row per file, arm and metric. An arm's counts repeat on each of its rows."""
    counts = sorted({name for run in summaries for arm in run["arms"].values() for name in arm["counts"]})
    header = ["file", "status", "point", "arm", "metric", *FIGURES, "failed_trials", *counts]
    rows: list[list[Any]] = [header]
    for run in summaries:
        start = [run["file"], run["status"], point_label(run.get("point", {}))]
        rows += [
            [*start, name, metric, *map(row.get, FIGURES), arm["failed_trials"], *map(arm["counts"].get, counts)]
            for name, arm in run["arms"].items()
            for metric, row in arm["metrics"].items()
        ] or [start + [None] * (len(header) - len(start))]
    return csv_text(rows).rstrip("\n")


def _unfinished(summaries: Sequence[Summary]) -> list[str]:
    return [f"{run['file']}: {run['notes'][0]}." for run in summaries if run["status"] != "finished"]


def _stand_ins(runs: Sequence[Summary]) -> list[str]:
    """A line for each solver that took ProxSuite's place."""
    used = {each["solver"] for run in runs for each in run["versions"].get("processors", [])}
    where = " on some machines" * (len(used) > 1)
    return [
        f"{LABELS.get(name, name)} was the fallback solver and the auditor{where}, in place of ProxSuite."
        for name in sorted(used - {"proxsuite"})
    ]


def as_comparison(
    summaries: Sequence[Summary], layout: Callable[[Rows, list[str]], str] = plain_table, metrics: Sequence[str] = ()
) -> str:
    """One table for all runs, with what its reader must know below it."""
    if not (runs := [run for run in summaries if run["status"] == "finished"]):
        return "\n".join(_unfinished(summaries))
    return layout(comparison_rows(runs, metrics), remarks(runs) + _stand_ins(runs) + _unfinished(summaries))


def _rows(run: Summary) -> Iterable[tuple[str, str, Summary]]:
    """Metric by metric. Where all arms share one feedback, its errors are listed once, under its own name."""
    arms = run["arms"]
    one_feedback = len({arm["feedback"] for arm in arms.values()}) == 1
    for metric in dict.fromkeys(metric for arm in arms.values() for metric in arm["metrics"]):
        if not (metric.startswith("truth_") or (metric.startswith("feedback_") and one_feedback)):
            yield from (
                (metric, name, arm["metrics"][metric]) for name, arm in arms.items() if metric in arm["metrics"]
            )


def _health(name: str, arm: Summary) -> str:
    """Failures, who solved the QPs, the audit, and any other trouble."""
    counts, parts = arm["counts"], [f"{arm['failed_trials']:,} failed trials"]
    if counts.get("qp_solves"):
        others = f", {counts['qp_other']:,} by another solver" if counts["qp_other"] else ""
        parts.append(
            f"{counts['qp_solves']:,} QPs ({counts['qp_presolved']:,} presolved, {counts['qp_proxsuite']:,} by "
            f"ProxSuite{others}, {counts['qp_retried']:,} retried, {counts['qp_failed']:,} failed)"
        )
        if counts["qp_audited"]:
            parts.append(f"{counts['qp_audited']:,} audited, within {counts['qp_audit_largest_difference_a']:.1e} A")
    parts += [f"{key.replace('_', ' ')}: {n:,}" for key, n in counts.items() if n and key not in ROUTINE_COUNTS]
    return f"{name}: {'; '.join(parts)}"


def _named(metric: str) -> str:
    unit = score_of(metric).unit
    return f"{metric} ({unit.partition(',')[0]})" if unit.startswith(("%", "norm")) else metric


def _means(run: Summary) -> list[str]:
    rows = [("metric", "arm", "mean [95% interval]", f"paired change from {run['baseline']}", "in %", "wins")]
    for metric, arm, row in _rows(run):
        scale = score_of(metric).scale
        changes = (with_interval(row, "change", "+#.3g", scale), percent_change(row))
        mean, wins = with_interval(row, "mean", scale=scale), figure(row.get("win_share"), ".0%")
        rows.append((_named(metric), arm, mean, *changes, wins))
        if BOUND_OF.get(metric) in run and arm == list(run["arms"])[-1]:
            rows.append((metric, "best possible", amount(run[BOUND_OF[metric]]), "", "", ""))
    return aligned(rows)


def _tails(run: Summary) -> list[str]:
    """For the headline metrics, with a word on the intervals that need more trials."""
    rows = [("bad tail", "arm", *_TAILS.values(), "best", f"trials for +-{100 * run['precision']:g}%")]
    too_few: dict[str, int] = {}
    for metric, name, row in _rows(run):
        arm = run["arms"][name]
        error = f"{arm['feedback']}_{'rmse' if 'feedback_rmse' in arm['metrics'] else 'error'}"
        headline = ("cost", "peak_reduction_kw", "unserved_kwh", error, run["lead_metric"], *run["own_metrics"])
        if "p95" in row and metric in headline:
            needed = figure(row["trials_for_mean"], ",.0f")
            needed += f" (change: {figure(row['trials_for_change'], ',.0f')})" if "change" in row else ""
            tails = (with_interval(row, tail, "#.3g", score_of(metric).scale) for tail in _TAILS)
            rows.append((_named(metric), name, *tails, figure(row["best_share"], ".0%"), needed))
            too_few |= {tail: TRIALS_FOR_INTERVAL[tail] for tail in _TAILS if math.isnan(row[f"{tail}_low"])}
    wanted = ", ".join(f"{_TAILS[tail]} needs {count}" for tail, count in too_few.items())
    return aligned(rows) + [f"Too few trials for an interval: {wanted}."] * bool(too_few)


def _run_text(run: Summary) -> str:
    where = f" at {point_label(run['point'])}" if run["point"] else ""
    lines = [f"{run['file']}: {run['scenario']}{where}, {run['trials']:,} trials per arm", ""]
    lines += [*_means(run), "", *_tails(run), "", *(_health(name, arm) for name, arm in run["arms"].items())]
    return "\n".join(lines + _stand_ins([run]) + list(map(labelled, run["notes"])))


def as_text(summaries: Sequence[Summary]) -> str:
    """Every metric of every run, and then several runs side by side."""
    finished = [run for run in summaries if run["status"] == "finished"]
    overview = ["\n".join(["All runs:", "", *aligned(comparison_rows(finished))])] if len(finished) > 1 else []
    return "\n\n".join([*map(_run_text, finished), *overview, *_unfinished(summaries)])
