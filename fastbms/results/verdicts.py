"""Whether enough of the trials meet a requirement."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from scipy.optimize import brentq
from scipy.special import betaincinv, betaln, xlog1py, xlogy

from fastbms.errors import InputError
from fastbms.results.layouts import aligned
from fastbms.results.reader import Reader, refuse_dropped
from fastbms.results.requirements import Requirement, require_metric
from fastbms.scenario.scenario import STOPPING, WARNING

Report = dict[str, Any]
EXIT_CODES = {"met": 0, "failed": 3, "undecided": 4}
RISK = 0.05
_MOST_TRIALS = 1e12


def exact_interval(passed: float, trials: float) -> tuple[float, float]:
    """Clopper and Pearson's (1934), for a number of trials that was fixed beforehand."""
    low = betaincinv(passed, trials - passed + 1, RISK / 2) if passed else 0.0
    return float(low), float(betaincinv(passed + 1, trials - passed, 1 - RISK / 2)) if passed < trials else 1.0


def running_interval(passed: float, trials: float) -> tuple[float, float]:
    """It holds the true share at every number of trials at once, so a run may stop whenever it likes.

    A share stays in until Jeffreys's mixture explains the trials 1 / RISK times better. Under the true share that ratio
    is a martingale, which seldom ever gets so high (Ville 1939; Robbins 1970).
    """
    missed = trials - passed
    bar = betaln(passed + 0.5, missed + 0.5) - betaln(0.5, 0.5) + math.log(RISK)

    def margin(share: float) -> float:
        return float(xlogy(passed, share) + xlog1py(missed, -share) - bar)

    low, high = (
        float(brentq(margin, end, passed / trials, xtol=1e-15)) if margin(end) < 0 else round(end)
        for end in (1e-300, 1 - 1e-16)
    )
    return float(low), float(high)


def _verdict(interval: tuple[float, float], share: float) -> str:
    return "met" if interval[0] >= share else "failed" if interval[1] < share else "undecided"


def judge(passed: int, trials: int, share: float, stopped_itself: bool) -> Report:
    """`trials_to_decide` is in all, if the share stays as it is. It is None if that is too near the one required."""
    interval = running_interval if stopped_itself else exact_interval
    low, high = found = interval(passed, trials)
    row: Report = {"share": passed / trials, "low": low, "high": high, "verdict": _verdict(found, share)}
    if row["verdict"] == "undecided":
        few, enough = trials, int(_MOST_TRIALS)
        while enough - few > 1:
            middle = (few + enough) // 2
            open_still = _verdict(interval(middle * row["share"], middle), share) == "undecided"
            few, enough = (middle, enough) if open_still else (few, middle)
        row["trials_to_decide"] = enough if enough < _MOST_TRIALS else None
    return row | {"passed": passed, "trials": trials}


def arms_with(metrics: Sequence[str], known: Mapping[str, Collection[str]], arm: str | None, name: str) -> list[str]:
    """That one arm, or else all that have these metrics. `known` holds each arm's."""
    if arm is not None and arm not in known:
        raise InputError(f"{name}: no arm {arm!r}; it has {', '.join(known)}")
    chosen = list(known) if arm is None else [arm]
    for metric in metrics:
        whose = name if arm is None else f"{name}: arm {arm!r}"
        require_metric(metric, dict.fromkeys(each for one in chosen for each in known[one]), whose)
    if not (chosen := [one for one in chosen if set(metrics) <= set(known[one])]):
        raise InputError(f"{name}: no one arm has all of {', '.join(metrics)}")
    return chosen


def overall(verdicts: Collection[str]) -> str:
    return "failed" if "failed" in verdicts else "undecided" if "undecided" in verdicts else "met"


def check_result(
    result: Reader, requirement: Requirement, share: float, arm: str | None, running: bool = False
) -> Report:
    """With `running`, or if the run chose its own length, by the interval that allows for that."""
    if result.scenario.mixture:
        raise InputError(f"{result.path}: a study picked its trials, so no share of them means anything")
    running = running or any(note.startswith(STOPPING) for note in result.scenario.notes)
    refuse_dropped(result, result.arms if arm is None else [arm], requirement.metrics)
    arms = arms_with(requirement.metrics, {each: result.metrics(each) for each in result.arms}, arm, str(result.path))
    checks: list[Report] = []
    for name in arms:
        passed = int(requirement.met_by(functools.partial(result.values, name)).sum())
        row = judge(passed, result.trials, share, running)
        checks.append({"arm": name, **row, "failed_trials": int(result.failed(name).sum())})
    warnings = [note.removeprefix(WARNING) for note in result.scenario.notes if note.startswith(WARNING)]
    if arm is None and (left_out := [name for name in result.arms if name not in arms]):
        warnings.append(f"left out {', '.join(left_out)}, for lack of {' or '.join(requirement.metrics)}")
    return {
        "file": str(result.path),
        "require": str(requirement),
        "required_share": share,
        "interval": "valid at any stop" if running else "exact",
        "verdict": overall([each["verdict"] for each in checks]),
        "checks": checks,
        "warnings": warnings + requirement.doubts(),
    }


def percent(share: float, down: bool | None = None) -> str:
    """With enough nines to tell it from 100%. The end of an interval is rounded outwards."""
    digits = 0 if share in (0, 1) else max(1, 1 - math.floor(math.log10(100 * min(share, 1 - share))))
    rounded = round if down is None else math.floor if down else math.ceil
    return f"{rounded(100 * share * 10**digits) / 10**digits:.{digits}f}%"


def _to_decide(row: Report) -> str:
    if row["verdict"] != "undecided":
        return ""
    return (
        "too near to decide"
        if row["trials_to_decide"] is None
        else f"about {row['trials_to_decide']:,} trials would decide"
    )


def check_text(report: Report) -> str:
    rows = [("arm", "trials that meet it", "share", "95% interval", "verdict", "")] + [
        (row["arm"], f"{row['passed']:,} of {row['trials']:,}", percent(row["share"]),
         f"{percent(row['low'], True)} to {percent(row['high'], False)}", row["verdict"], _to_decide(row))
        for row in report["checks"]
    ]  # fmt: skip
    failed = sum(row["failed_trials"] for row in report["checks"])
    return "\n".join(
        [
            f"Required: {report['require']} in {100 * report['required_share']:.12g}% of trials.",
            "",
            *aligned(rows),
            "",
            f"The intervals are {report['interval']}. {failed:,} trials failed numerically, and count against it.",
            *(WARNING + each for each in report["warnings"]),
            f"Verdict: {report['verdict']}.",
        ]
    )
