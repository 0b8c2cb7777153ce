"""Summaries as text, JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

from fastbms.results.summary import Summary
from fastbms.scenario.loading import point_label

_ESTIMATES = ("mean", "change", "change_percent", "p95", "p99", "cvar95")
_COLUMNS = (
    *(name + end for name in _ESTIMATES for end in ("", "_low", "_high")),
    *("trials", "win_share", "best_share", "trials_for_mean", "trials_for_change"),
)
_ROUTINE = ("qp_solves", "qp_presolved", "qp_proxsuite", "qp_other", "qp_retried", "qp_failed", "qp_audited")
_DIFFERENCE = "qp_audit_largest_difference_a"


def _known(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _known(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(summaries: Sequence[Summary]) -> str:
    return json.dumps({"runs": [_known(summary) for summary in summaries]}, indent=2, allow_nan=False)


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else _known(cell) for cell in row]
        for row in rows
    )
    return buffer.getvalue()


def as_csv(summaries: Sequence[Summary]) -> str:
    """One row per file, arm and metric. An arm's counts repeat on each of its rows."""
    counts = sorted({name for run in summaries for arm in run["arms"].values() for name in arm["counts"]})
    header = ["file", "status", "point", "arm", "metric", *_COLUMNS, "failed_trials", *counts]
    rows: list[list[Any]] = [header]
    for run in summaries:
        start = [run["file"], run["status"], point_label(run.get("point", {}))]
        rows += [
            [*start, name, metric, *map(row.get, _COLUMNS), arm["failed_trials"], *map(arm["counts"].get, counts)]
            for name, arm in run["arms"].items()
            for metric, row in arm["metrics"].items()
        ] or [start + [None] * (len(header) - len(start))]
    return csv_text(rows).rstrip("\n")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def _figure(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form) if math.isfinite(value) else "-"


def _estimate(row: Summary, name: str, form: str = "#.4g") -> str:
    if name not in row:
        return ""
    value, low, high = (_figure(row[name + end], form) for end in ("", "_low", "_high"))
    return value if low == "-" else f"{value} [{low}, {high}]"


def _rows(run: Summary) -> Iterable[tuple[str, str, Summary]]:
    """Metric by metric. Where all arms share one feedback, its error is listed once, under its own name."""
    arms = run["arms"]
    for metric in dict.fromkeys(metric for arm in arms.values() for metric in arm["metrics"]):
        if metric.startswith("truth_") or (
            metric == "feedback_error" and len({arm["feedback"] for arm in arms.values()}) == 1
        ):
            continue
        yield from ((metric, name, arm["metrics"][metric]) for name, arm in arms.items() if metric in arm["metrics"])


def _health(name: str, arm: Summary) -> str:
    counts, parts = arm["counts"], [f"{arm['failed_trials']:,} failed trials"]
    if "qp_solves" in counts:
        solves, presolved, prox, other, retried, failed, audited = (f"{counts.get(key, 0):,}" for key in _ROUTINE)
        others = f", {other} by another solver" if other != "0" else ""
        parts.append(
            f"{solves} QPs ({presolved} presolved, {prox} by ProxSuite{others}, {retried} retried, {failed} failed)"
        )
        if audited != "0":
            parts.append(f"{audited} audited, within {counts[_DIFFERENCE]:.1e} A")
    parts += [
        f"{key.replace('_', ' ')}: {count:,}"
        for key, count in counts.items()
        if count and key not in (*_ROUTINE, _DIFFERENCE)
    ]
    return f"{name}: {'; '.join(parts)}"


def _run_text(run: Summary) -> str:
    if run["status"] != "finished":
        return f"{run['file']}: {run['notes'][0]}."
    where = f" at {point_label(run['point'])}" if run["point"] else ""
    lines = [f"{run['file']}: {run['scenario']}{where}, {run['trials']:,} trials per arm", ""]
    means = [("metric", "arm", "mean [95% interval]", f"paired change from {run['baseline']}", "in %", "wins")]
    risks = [
        (
            "bad tail",
            "arm",
            "95th percentile",
            "99th percentile",
            "CVaR (worst 5%)",
            "best",
            f"trials for +-{100 * run['precision']:g}%",
        )
    ]
    for metric, arm, row in _rows(run):
        changes = (_estimate(row, "change", "+#.3g"), _estimate(row, "change_percent", "+.1f"))
        means.append((metric, arm, _estimate(row, "mean"), *changes, _figure(row.get("win_share"), ".0%")))
        feedback = run["arms"][arm]["feedback"]
        if "p95" in row and metric in ("cost", "peak_reduction_kw", f"{feedback}_error"):
            needed = _figure(row["trials_for_mean"], ",.0f")
            needed += f" (change: {_figure(row['trials_for_change'], ',.0f')})" if "change" in row else ""
            tails = (_estimate(row, name, "#.3g") for name in ("p95", "p99", "cvar95"))
            risks.append(
                (metric, arm, next(tails), next(tails), next(tails), _figure(row["best_share"], ".0%"), needed)
            )
    lines += [*aligned(means), ""] + ([*aligned(risks), ""] if len(risks) > 1 else [])
    lines += [_health(name, arm) for name, arm in run["arms"].items()]
    return "\n".join(lines + [f"note: {note}" for note in run["notes"]])


def _overview(runs: Sequence[Summary]) -> str:
    rows = [("run", "arm", "cost", "change in %", "feedback error", "change in %", "failed trials")]
    for run in runs:
        label = (
            point_label(run["point"]) if run["point"] and len({each["scenario"] for each in runs}) == 1 else run["file"]
        )
        for name, arm in run["arms"].items():
            cost, error = (
                (_figure(row["mean"], "#.4g"), _estimate(row, "change_percent", "+.1f"))
                for row in (arm["metrics"]["cost"], arm["metrics"]["feedback_error"])
            )
            rows.append((label, name, *cost, *error, f"{arm['failed_trials']:,}"))
    return "\n".join(["All runs, with paired changes from each baseline and their 95% intervals:", "", *aligned(rows)])


def as_text(summaries: Sequence[Summary]) -> str:
    finished = [run for run in summaries if run["status"] == "finished"]
    parts = [_run_text(run) for run in finished] + ([_overview(finished)] if len(finished) > 1 else [])
    return "\n\n".join(parts + [_run_text(run) for run in summaries if run not in finished])
