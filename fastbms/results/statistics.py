"""Means, paired changes and tail figures, with 95% intervals. Failed trials (NaN) are left out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.metrics import score_of

_Z = 1.959963984540054
# With fewer, a tail figure gets no interval. For a percentile, no two order statistics would then do.
TRIALS_FOR_INTERVAL = {"p95": 72, "p99": 368, "cvar95": 200}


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
    """+1 where lower is better, -1 where higher is, and 0 where neither is."""
    return {"lower": 1, "higher": -1, None: 0}[score_of(metric).better]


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


def _percentile(worst: Floats, share: float) -> Estimate:
    """The value that this share of trials exceeds. `worst` is sorted downwards.

    How many trials lie beyond the true percentile is binomial, whatever their distribution. So two order statistics
    bracket it at least 95% of the time (David and Nagaraja, Order Statistics, section 7.1), if there are enough.
    """
    from scipy.special import bdtr

    size, value = worst.size, float(worst[int(worst.size * share)])
    beyond = np.arange(min(size, int(size * share + 5 * math.sqrt(size * share) + 10)))
    fewest, most = np.searchsorted(bdtr(beyond, size, share), [0.025, 0.975])
    return Estimate(value, float(worst[most]), float(worst[fewest - 1])) if fewest else UNKNOWN._replace(value=value)


def _tail_mean(worst: Floats, share: float) -> Estimate:
    """The mean of the worst `share`: that of VaR + (x - VaR)+ / share (Rockafellar and Uryasev 2000).

    Those terms are very skewed, so the upper end is Hall's (1992) skew-corrected one. The lower stays Student's.
    """
    size, threshold = worst.size, worst[int(worst.size * share)]
    terms = threshold + np.maximum(worst - threshold, 0) / share
    plain, deviation = mean_of(terms), terms.std()
    if size < TRIALS_FOR_INTERVAL["cvar95"] or not deviation > 0:
        return plain if size >= TRIALS_FOR_INTERVAL["cvar95"] else UNKNOWN._replace(value=plain.value)
    skew = max(float(np.mean(((terms - plain.value) / deviation) ** 3)) / math.sqrt(size), 1e-6)
    reach = 3 / skew * (1 - np.cbrt(1 - skew * (_student(size - 1) + skew / 6)))
    return plain._replace(high=float(plain.value + reach * deviation / math.sqrt(size)))


def tail(values: Floats, sign: int) -> dict[str, Estimate]:
    """The 95th and 99th percentile towards the bad end, and the mean of the worst 5%."""
    worst = np.sort(sign * _finite(values))[::-1]
    if not worst.size:
        return dict.fromkeys(TRIALS_FOR_INTERVAL, UNKNOWN)
    found = {"p95": _percentile(worst, 0.05), "p99": _percentile(worst, 0.01), "cvar95": _tail_mean(worst, 0.05)}
    if sign < 0:
        return {name: Estimate(-each.value, -each.high, -each.low) for name, each in found.items()}
    return found
