"""Means, paired changes and tail figures, with 95% intervals. Failed trials (NaN) are left out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats

_Z = 1.959963984540054


class Estimate(NamedTuple):
    """A figure and its 95% interval. NaN where there are too few trials."""

    value: float
    low: float
    high: float


class Comparison(NamedTuple):
    """An arm minus the baseline, trial by trial."""

    change: Estimate
    percent: Estimate  # of the baseline's mean
    wins: float  # the share of trials in which the arm does strictly better
    trials: int  # in which neither failed


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def direction(metric: str) -> int:
    """+1 where lower is better, -1 where higher is, and 0 for coverage, which aims at 95%."""
    return 0 if metric.endswith("_coverage") else -1 if metric == "peak_reduction_kw" else 1


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _student(freedom: int) -> float:
    """The 97.5% point of Student's t. Loading SciPy would add a tenth to a small run, so most cases use a series."""
    if freedom < 50:
        from scipy.special import stdtrit

        return float(stdtrit(freedom, 0.975))
    square = _Z**2
    terms = (
        (square + 1) / 4,
        (5 * square**2 + 16 * square + 3) / 96,
        (3 * square**3 + 19 * square**2 + 17 * square - 15) / 384,
    )
    return _Z * (1 + sum(term / freedom**power for power, term in enumerate(terms, 1)))


def mean_of(values: Floats) -> Estimate:
    """With Student's interval."""
    values = _finite(values)
    if values.size < 2:
        return UNKNOWN._replace(value=float(values[0])) if values.size else UNKNOWN
    mean, half = (
        float(values.mean()),
        float(_student(values.size - 1) * values.std(ddof=1) / math.sqrt(values.size)),
    )
    return Estimate(mean, mean - half, mean + half)


def paired(values: Floats, baseline: Floats, sign: int) -> Comparison:
    both = np.isfinite(values + baseline)
    values, baseline, percent = values[both], baseline[both], UNKNOWN
    change = values - baseline
    if both.any() and (scale := baseline.mean()):
        # The delta method: the baseline's mean is uncertain too.
        ratio = change.mean() / scale
        percent = mean_of(100 * (change.mean() + change - ratio * baseline) / abs(scale))
    wins = float(np.mean(sign * change < 0)) if sign and both.any() else math.nan
    return Comparison(mean_of(change), percent, wins, int(both.sum()))


def best_shares(arms: Sequence[Floats], sign: int) -> list[float]:
    """The share of trials in which each arm does best. A tie is split."""
    scores = sign * np.array(arms)
    scores = scores[:, np.isfinite(scores).all(axis=0)]
    if not sign or not scores.size:
        return [math.nan] * len(arms)
    best = scores == scores.min(axis=0)
    return (best / best.sum(axis=0)).mean(axis=1).tolist()


def trials_needed(values: Floats, half_width: float) -> float:
    """For the 95% interval of the mean to be this narrow."""
    values = _finite(values)
    return (
        max(2, math.ceil((_Z * values.std(ddof=1) / half_width) ** 2))
        if values.size > 1 and half_width > 0
        else math.nan
    )


def tail(values: Floats, sign: int) -> dict[str, Estimate]:
    """The 95th and 99th percentile towards the bad end, and the mean of the worst 5%, with bootstrap intervals.

    Only draws that land among the worst values can reach these figures, so only those are made.
    """
    worst = np.sort(sign * _finite(values))[::-1]
    size, names = worst.size, ("p95", "p99", "cvar95")
    if not size:
        return dict.fromkeys(names, UNKNOWN)
    ranks, share = [size // 20, size // 100], size / 20
    weights = np.clip(share - np.arange(ranks[0] + 1), 0, 1) / share

    def figures(ordered: Floats) -> list[float]:
        return [ordered[ranks[0]], ordered[ranks[1]], float((weights * ordered[: weights.size]).sum())]

    random, pool = np.random.default_rng(0), min(size, int(share + 10 * math.sqrt(share) + 50))
    resampled = [
        figures(worst[np.sort(random.integers(pool, size=random.binomial(size, pool / size), dtype=np.int32))])
        for _ in range(1000 if size <= 100_000 else 400)
    ]
    low, high = (
        np.quantile(sign * np.array(resampled), [0.025, 0.975], axis=0) if size >= 20 else np.full((2, 3), np.nan)
    )
    return {
        name: Estimate(*map(float, parts))
        for name, *parts in zip(names, sign * np.array(figures(worst)), low, high, strict=True)
    }
