import numpy as np
import pytest

from fastbms.control.information import FullInformation, from_up_vec, jacobians, up_vec
from tests import naive
from tests.helpers import pack_of, planned, random_covariance, scenario


def test_up_vec_and_its_inverse():
    matrix = np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
    assert up_vec(matrix).tolist() == [1, 2, 3, 4, 5, 6]
    for size in range(1, 12):
        matrix = random_covariance(np.random.default_rng(size), size)
        np.testing.assert_array_equal(from_up_vec(up_vec(matrix)), matrix)


@pytest.mark.parametrize("name", ["paper", "uneven"])
@pytest.mark.parametrize("rank", [1, None])
def test_a_and_b_match_finite_differences(name, rank):
    pack, random = pack_of(scenario(name)), np.random.default_rng(0)
    soc = random.uniform(0.05, 0.95, pack.size)
    covariance = np.outer(soc, soc) / 10 if rank else random_covariance(random, pack.size)
    step = FullInformation(pack).linearise(soc[:, None], covariance[:, :, None])
    found = (np.append(soc, up_vec(step.covariance))[:, None], *jacobians(step, pack.cells.gain))
    for ours, expected in zip(found, naive.linearised(pack, soc, covariance), strict=True):
        np.testing.assert_allclose(ours[..., 0], expected, atol=2e-6, rtol=1e-5)


@pytest.mark.parametrize("controller", ["dual", "nonlinear"])
def test_the_per_cell_shortcut_agrees_with_the_full_path(controller):
    study, random = scenario("uneven", arms={"a": {"controller": controller}}), np.random.default_rng(1)
    mean, variance = random.uniform(0.2, 0.9, (6, 5)), random.uniform(0.01, 0.1, (6, 5))
    shortcut, full = (
        planned(study, "a", 2, mean, variance)[0],
        planned(study, "a", 2, mean, [np.diag(row) for row in variance])[0],
    )
    np.testing.assert_allclose(shortcut, full, atol=1e-9 if controller == "dual" else 1e-3)
