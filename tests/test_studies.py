"""The published figures, as statistics."""

import numpy as np
import pytest

import fastbms
from tests.helpers import run

# Ramadan et al., Table II: means over 100 trials.
TABLE_II = {
    "linear": {"cost": 1.59, "tracking_cost": 1.113, "ekf_error": 0.668, "covariance_trace": 0.741},
    "dual": {"cost": 1.31, "tracking_cost": 0.797, "ekf_error": 0.549, "covariance_trace": 0.400},
}


@pytest.mark.parametrize(("arm", "ukf", "mhe"), [("linear", 0.75, 0.70), ("dual", 0.675, 0.64)])
def test_the_papers_table(paper_run, arm, ukf, mhe):
    assert paper_run.trials == 2000
    for metric, published in TABLE_II[arm].items():
        values = paper_run.values(arm, metric)
        assert abs(values.mean() - published) < 3 * values.std() / np.sqrt(100), metric
    assert paper_run.values(arm, "ukf_error").mean() <= ukf
    assert paper_run.values(arm, "mhe_error").mean() <= mhe
    counts = paper_run.counts(arm)
    assert counts["qp_presolved"] > 0.999 * counts["qp_solves"]
    assert counts["qp_audit_largest_difference_a"] < 1e-6


def test_past_the_paper():
    arms = fastbms.load_scenario("beyond-paper").to_dict()["arms"]
    result = run(
        "beyond-paper",
        estimators=[],
        arms={name: arms[name] for name in ("linear+bayes", "belief+bayes", "linear+truth")},
    )
    assert result.trials == 4000
    for arm, independent in [("linear+bayes", 1.102), ("linear+truth", 0.715)]:  # each from 2,000 trials
        costs = result.values(arm, "cost")
        assert abs(costs.mean() - independent) < 3 * costs.std() * np.sqrt(1 / 2000 + 1 / 4000)
    for metric, limit in [("cost", 1.10), ("bayes_error", 0.48)]:
        assert result.values("belief+bayes", metric).mean() <= limit
        assert fastbms.compare(result, "belief+bayes", metric=metric).change.high < 0
