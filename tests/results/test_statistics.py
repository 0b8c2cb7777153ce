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
def test_tail_figures_match_scipy(sign):
    values = np.random.default_rng(2).lognormal(size=4000)
    found = statistics.tail(sign * values, sign)
    for name, level in [("p95", 0.95), ("p99", 0.99)]:
        interval = stats.quantile_test(values, p=level).confidence_interval()
        expected = sign * np.array([np.quantile(values, level, method="inverted_cdf"), *tuple(interval)[::sign]])
        np.testing.assert_allclose(found[name], expected)
    assert found["cvar95"].value == pytest.approx(sign * np.sort(values)[-200:].mean())


@pytest.mark.parametrize("size", [20, 71, 72, 100, 200, 367, 368, 1000])
def test_tail_intervals_hold_or_are_not_given(size):
    random, law = np.random.default_rng(size), stats.lognorm(1)
    truths = {"p95": law.ppf(0.95), "p99": law.ppf(0.99), "cvar95": law.expect(lb=law.ppf(0.95), conditional=True)}
    found = [statistics.tail(random.lognormal(size=size), 1) for _ in range(1000)]
    for name, truth in truths.items():
        if size < statistics.TRIALS_FOR_INTERVAL[name]:
            assert np.isnan([each[name].high for each in found]).all()
        else:
            assert np.mean([each[name].low <= truth <= each[name].high for each in found]) > 0.935


def test_best_shares_and_trials_needed():
    assert statistics.best_shares([np.array([1, 1, 2, np.nan]), np.array([2, 1, 1, 0.0])], 1) == [0.5, 0.5]
    random = np.random.default_rng(3)
    needed = statistics.trials_needed(random.normal(size=5000), 0.01)
    value, _, high = statistics.mean_of(random.normal(size=needed))
    assert high - value == pytest.approx(0.01, rel=0.03)
