"""The compact comparison: one row for each run and arm, with the few metrics that answer the question."""

import math
from collections import Counter
from collections.abc import Sequence

from fastbms.errors import InputError
from fastbms.metrics import score_of
from fastbms.metrics.bounds import BOUND_OF
from fastbms.metrics.kept import HEADLINE_METRICS
from fastbms.results.layouts import Rows
from fastbms.results.statistics import direction
from fastbms.results.summary import Summary
from fastbms.scenario.loading import point_label
from fastbms.scenario.scenario import DERIVED, WARNING

_MEAN_ONLY = (
    "limit_breach",
    "max_temperature_c",
)  # they show whether an arm bought its other figures by leaving its limits
ROUTINE_COUNTS = (
    *("qp_solves", "qp_presolved", "qp_proxsuite", "qp_other", "qp_retried", "qp_failed", "qp_audited"),
    "qp_audit_largest_difference_a",
)


def figure(value: float | None, form: str, scale: float = 1.0) -> str:
    return "" if value is None else format(scale * value, form).rstrip(".") if math.isfinite(value) else "-"


def amount(value: float | None) -> str:
    """To four digits, and a sum of money in full."""
    return figure(value, ".0f" if value and 1e4 <= abs(value) < 1e10 else ".4g")


def with_interval(row: Summary, name: str, form: str = "#.4g", scale: float = 1.0) -> str:
    if name not in row:
        return ""
    if form.endswith("g") and 999.5 <= abs(scale * row[name]) < 1e10:
        form = "+.0f" if "+" in form else ".0f"
    value, low, high = (figure(row[name + end], form, scale) for end in ("", "_low", "_high"))
    return value if low == "-" else f"{value} [{low}, {high}]"


def percent_change(row: Summary) -> str:
    """With more decimals where one would show only zeros."""
    size = max(abs(row.get(f"change_percent{end}", 0)) for end in ("_low", "_high"))
    return with_interval(row, "change_percent", "+.3f" if 0 < size < 0.05 else "+.2f" if 0 < size < 0.5 else "+.1f")


def _mean(row: Summary, scale: float) -> str:
    """To the digits that its interval supports."""
    if not row:
        return ""
    mean, half = scale * row["mean"], scale * (row["mean_high"] - row["mean"])
    if not half > 1e-9 * abs(mean):
        return amount(mean)
    digits = 1 - math.floor(math.log10(half))
    return f"{mean:.{max(digits, 0)}f} +-{half:.{max(digits, 0)}f}" if -4 < digits < 7 else f"{mean:.4g} +-{half:.2g}"


def _row_of(arm: Summary, metric: str) -> Summary:
    own = f"{arm['feedback']}_coverage" if metric == "feedback_coverage" else metric
    return {} if own == "truth_coverage" else arm["metrics"].get(own, {})


def _chosen(runs: Sequence[Summary], metrics: Sequence[str]) -> list[str]:
    arms = [arm for run in runs for arm in run["arms"].values()]
    usual = [*HEADLINE_METRICS, *dict.fromkeys(metric for run in runs for metric in run["own_metrics"])]
    if not all(_row_of(arm, "feedback_rmse") for arm in arms):  # format 1 has only the norm
        usual.insert(usual.index("feedback_coverage"), "feedback_error")
    present = [metric for metric in metrics or usual if any(_row_of(arm, metric) for arm in arms)]
    if absent := [metric for metric in metrics if metric not in present]:
        raise InputError(f"--metric {absent[0]}: no arm has it; choose from {', '.join(arms[0]['metrics'])}")
    leads = {run["lead_metric"] for run in runs}
    if not metrics and all(_row_of(arm, "unserved_kwh") for arm in arms):
        present.remove("cost")  # under a command it holds only the controller's own prices
    if not metrics and len(leads) == 1:
        present.sort(key=lambda metric: metric not in leads)
    return present


def comparison_rows(runs: Sequence[Summary], metrics: Sequence[str] = ()) -> Rows:
    """Of finished runs, under a header."""
    metrics, paired = _chosen(runs, metrics), any(len(run["arms"]) > 1 for run in runs)
    bounds = {metric: bound for metric, bound in BOUND_OF.items() if any(bound in run for run in runs)}
    one_sweep = len({(run["scenario"], *run["point"]) for run in runs}) == 1 and runs[0]["point"]
    rows = [[*(runs[0]["point"] if one_sweep else ["run"] * (len(runs) > 1)), "arm"]]
    for metric in metrics:
        label = score_of(metric).label.removeprefix("feedback ")
        rows[0] += [label, "change (%)"] if paired and metric not in _MEAN_ONLY and direction(metric) else [label]
        rows[0] += [score_of(bounds[metric]).label] if metric in bounds else []
    rows[0].append("failed")
    for run in runs:
        place = [*map(str, run["point"].values())] if one_sweep else [run["file"]] * (len(runs) > 1)
        for name, arm in run["arms"].items():
            row = [*place, name]
            for metric in metrics:
                own, scale = _row_of(arm, metric), score_of(metric).scale
                if metric in _MEAN_ONLY or not direction(metric):
                    row.append(figure(own.get("mean"), ".2f" if direction(metric) else ".1f", scale))
                else:
                    row += [_mean(own, scale)] + [percent_change(own)] * paired
                row += [amount(run.get(bounds[metric]))] if metric in bounds else []
            rows.append([*row, f"{arm['failed_trials']:,}"])
    return rows


def labelled(note: str) -> str:
    return note if note.startswith((DERIVED, WARNING)) else f"note: {note}"


def remarks(runs: Sequence[Summary]) -> list[str]:
    """How to read the table, all numerical trouble, and each note once."""
    trials = " or ".join(f"{count:,}" for count in sorted({run["trials"] for run in runs}))
    baselines = " or ".join(dict.fromkeys(run["baseline"] for run in runs if len(run["arms"]) > 1))
    lines = [f"{trials} trials per arm, with 95% intervals. Errors are those of each arm's feedback."]
    lines[0] += f" Changes are paired, from {baselines}." if baselines else ""
    trouble, failed = Counter[str](), 0
    for arm in (arm for run in runs for arm in run["arms"].values()):
        failed += arm["failed_trials"]
        trouble.update({key: count for key, count in arm["counts"].items() if key not in ROUTINE_COUNTS})
        trouble["qp_failed"] += arm["counts"].get("qp_failed", 0)
    counted = [f"{key.replace('_', ' ')}: {count:,}" for key, count in trouble.items() if count]
    lines.append("; ".join([f"{failed:,} failed trials" + ", left out of every figure" * bool(failed), *counted]) + ".")
    runs = [run | {"notes": [note for note in run["notes"] if not note.startswith(DERIVED)]} for run in runs]
    shared = [note for note in runs[0]["notes"] if all(note in run["notes"] for run in runs)]
    lines += map(labelled, shared)
    for run in runs:
        place = point_label(run["point"]) or run["file"]
        lines += [f"at {place}, {labelled(note)}" for note in run["notes"] if note not in shared]
    return lines
