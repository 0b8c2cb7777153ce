import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastbms.estimators import ESTIMATORS
from tests.helpers import pack_of, scenario


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@pytest.mark.parametrize("name", [name for name, kind in ESTIMATORS.items() if not kind.sees_truth])
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    ocv=st.sampled_from(["lfp", "nmc", "li-s"]),
    process=powers_of_ten(-12, -2),
    sensor=powers_of_ten(-9, -2),
    start=st.floats(0, 1),
    spread=powers_of_ten(-8, -1),
    steps=st.lists(st.tuples(st.floats(-3, 3), st.none() | st.floats(-0.1, 1.1)), min_size=1, max_size=30),
)
def test_a_variance_stays_positive_whatever_is_read(name, ocv, process, sensor, start, spread, steps):
    cell = {"ocv": ocv, "voltage_error_v": 0.003, "current_bias_spread_a": 0.01, "capacity_spread": 0.02}
    noise = {"process_variance": process, "voltage_variance": sensor}
    study = scenario(cells=[cell], step_s=600, noise=noise, initial={"soc": start, "variance": spread})
    belief = ESTIMATORS[name].build(pack_of(study), 1)
    for current, read_at in steps:
        belief.update(np.array([[current]]), np.array([[np.nan if read_at is None else study.curves[0](read_at)]]))
        on_a_rail = name == "bayes" and belief.mean.item() in (0, 1)  # where the exact belief may be a point
        assert 0 <= belief.mean.item() <= 1
        assert 0 < belief.variance.item() < np.inf or (on_a_rail and belief.variance.item() == 0)
