import numpy as np
import pytest

from fastbms.scenario.demand import moving_mean
from tests.helpers import scenario


def test_the_moving_mean():
    assert moving_mean(np.array([0.0, 3, 6, 3, 9]), 3).tolist() == [3, 3, 4, 6, 6]


@pytest.mark.parametrize(("peak", "share"), [(20, 1.0), (500, None)])
def test_the_schedule_flattens_the_load_within_its_band(peak, share):
    site = scenario("lfp-site", {"reference.peak_kw": peak})
    schedule, capacity = site.reference[:673], 8 * 26.9
    power, wanted = np.diff(schedule) / 0.25, moving_mean(site.load_kw, 96) - site.load_kw
    np.testing.assert_allclose(power, (share or power @ wanted / (wanted @ wanted)) * wanted, atol=1e-9)
    if share:
        assert schedule[0] == pytest.approx(0.45 * capacity)
    else:
        assert (schedule.min(), schedule.max()) == pytest.approx((0.15 * capacity, 0.85 * capacity))
    assert "the load is synthetic, not measured" in site.notes
