import numpy as np
import pytest
from scipy import stats

from fastbms.results import statistics


@pytest.mark.parametrize("size", [12, 51, 3000])
def test_intervals_match_scipy(size):
    random = np.random.default_rng(0)
    base = random.normal(3, 1, size)
    arm = base + random.normal(-0.2, 0.1, size)
    assert statistics.mean_of(np.append(base, np.nan))[1:] == pytest.approx(
        stats.ttest_1samp(base, 0).confidence_interval()
    )
    compared = statistics.paired(np.append(arm, 1), np.append(base, np.nan), 1)
    assert compared.change[1:] == pytest.approx(stats.ttest_rel(arm, base).confidence_interval())
    assert (compared.wins, compared.trials) == (np.mean(arm < base), size)


def test_the_percent_interval_covers_the_truth():
    random, covered = np.random.default_rng(1), 0
    for _ in range(1000):
        base = random.normal(2, 1, 200)
        percent = statistics.paired(1 + random.normal(0, 0.1, 200), base, 1).percent
        covered += percent.low < -50 < percent.high
    assert 930 <= covered <= 970


@pytest.mark.parametrize("sign", [1, -1])
def test_tail_figures_match_a_plain_bootstrap(sign):
    values = np.random.default_rng(2).lognormal(size=4000)
    plain = {
        "p95": lambda x, axis: np.quantile(x, 0.95, axis=axis),
        "p99": lambda x, axis: np.quantile(x, 0.99, axis=axis),
        "cvar95": lambda x, axis: np.sort(x, axis=axis)[..., -200:].mean(axis=axis),
    }
    for name, estimate in statistics.tail(sign * values, sign).items():
        low, high = stats.bootstrap(
            [values], plain[name], n_resamples=1000, method="percentile", rng=0
        ).confidence_interval
        expected = sign * np.array([plain[name](values, 0), *(low, high)[::sign]])
        np.testing.assert_allclose(estimate, expected, atol=0.15 * (high - low))


def test_best_shares_and_trials_needed():
    assert statistics.best_shares([np.array([1, 1, 2, np.nan]), np.array([2, 1, 1, 0.0])], 1) == [0.5, 0.5]
    random = np.random.default_rng(3)
    needed = statistics.trials_needed(random.normal(size=5000), 0.01)
    value, _, high = statistics.mean_of(random.normal(size=needed))
    assert high - value == pytest.approx(0.01, rel=0.03)
