import numpy as np
import pytest
from scipy.special import ndtr

from fastbms.estimators.bayes import Bayes
from fastbms.estimators.ekf import PerCellEkf
from fastbms.estimators.grid import grid_for
from tests import naive
from tests.helpers import pack_of, run, scenario


def one_cell(ocv, soc, variance, process, sensor):
    noise = {"process_variance": process, "voltage_variance": sensor}
    return pack_of(
        scenario(cells=[{"ocv": ocv, "capacity_ah": 1.0}], initial={"soc": soc, "variance": variance}, noise=noise)
    )


def filtered(estimator, currents, readings):
    moments = []
    for current, reading in zip(currents, readings, strict=True):
        estimator.update(np.array([[current]]), np.array([[reading]]))
        moments.append((estimator.mean[0, 0], np.sqrt(estimator.variance[0, 0])))
    return np.transpose(moments)


@pytest.mark.parametrize(
    ("model", "start", "swing"),
    [
        (("li-s", 0.1, 0.1, 0.02, 0.02), 0.0, 0.2),
        (("li-ion", 0.1, 0.1, 0.02, 0.02), 0.3, -0.2),
        (("lto", 0.9, 0.02, 0.02, 1e-4), 1.0, 0.1),
        (("lfp", 0.5, 0.01, 1e-6, 4e-6), 0.55, 0.03),
        (("lfp", 0.5, 0.01, 1e-8, 1e-6), 0.45, -0.031),
        (("lfp", 0.9, 0.01, 1e-6, 4e-6), 0.92, 0.02),  # into the steep end and the rail, and out again
        (("li-s", 0.1, 0.1, 1e-7, 1e-4), 0.0, 0.0713),  # the rail's mass travels as a spike
    ],
)
def test_matches_a_particle_filter(model, start, swing):
    pack, random = one_cell(*model), np.random.default_rng(3)
    currents, soc, readings = swing * np.cos(np.arange(30) / 8), start, []
    for current in currents:
        soc = np.clip(soc + current + np.sqrt(model[3]) * random.normal(), 0, 1)
        readings.append(pack.curve_of_cell[0](soc) + np.sqrt(model[4]) * random.normal())
    readings[7] = np.nan
    mean, deviation = filtered(Bayes(pack, 1), currents, readings)
    expected_mean, expected_deviation = naive.particle_filter(pack, 0, currents, readings, random)
    assert (np.abs(mean - expected_mean) <= 0.06 * expected_deviation + 1e-5).all()
    np.testing.assert_allclose(deviation, expected_deviation, rtol=0.07, atol=2e-5)


def densely_filtered(pack, currents, readings, noises):
    """On 1,500 intervals and two rails."""
    edges = np.linspace(0, 1, 1501)
    soc = np.concatenate([[0], (edges[1:] + edges[:-1]) / 2, [1]])

    def clipped(centres, variance):
        return np.diff(ndtr((edges - centres[:, None]) / np.sqrt(variance)), prepend=0, append=1)

    mass, moments = clipped(pack.initial_soc, pack.initial_variance[0])[0], []
    for current, reading, noise in zip(currents, readings, noises, strict=True):
        misses = np.nan_to_num(reading - pack.curve_of_cell[0](soc))
        mass = mass @ clipped(soc + current, noise) * np.exp(-0.5 * misses**2 / pack.cells.voltage_variance[0])
        mass /= mass.sum()
        moments.append((mass @ soc, np.sqrt(mass @ (soc - mass @ soc) ** 2)))
    return np.transpose(moments)


@pytest.mark.parametrize("shortened", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        ("li-ion", 0.1, 0.1, 0.02, 0.02),
        ("li-s", 1.0, 0.004, 0.004, 0.001),
        ("lto", 0.5, 0.3, 0.5, 0.01),
        ([1.0], 0.0, 0.02, 0.07, 0.002),
    ],
)
def test_under_wide_noise_it_matches_a_dense_filter_also_when_a_step_is_shortened(model, shortened):
    pack, random = one_cell(*model), np.random.default_rng(5)
    currents, soc, readings = np.append(random.normal(0, 0.2, 8), [3.0, -0.5, -9.0, 0.3]), model[1], []
    noises = model[3] * np.where(shortened & (np.arange(12) >= 5), 0.05, 1)
    for current, noise in zip(currents, noises, strict=True):
        soc = np.clip(soc + current + np.sqrt(noise) * random.normal(), 0, 1)
        readings.append(pack.curve_of_cell[0](soc) + np.sqrt(model[4]) * random.normal())
    readings[2], estimator, moments = np.nan, Bayes(pack, 1), []
    assert grid_for(pack, 1) is not None
    for current, reading, noise in zip(currents, readings, noises, strict=True):
        pack.cells.process_variance[:] = noise
        moments.append(filtered(estimator, [current], [reading])[:, 0])
    expected = densely_filtered(pack, currents, readings, noises)
    np.testing.assert_allclose(np.transpose(moments), expected, atol=2e-3 if shortened else 2e-4)


@pytest.mark.parametrize("process", [0.0, 1e-10, 1e-6])
def test_moving_adds_no_numerical_diffusion(process):
    currents = 0.0137 * np.sin(np.arange(1000) / 3)
    mean, deviation = filtered(Bayes(one_cell("lfp", 0.5, 1e-6, process, 1e-6), 1), currents, np.full(1000, np.nan))
    np.testing.assert_allclose(mean, 0.5 + np.cumsum(currents), atol=1e-7)
    np.testing.assert_allclose(deviation**2, 1e-6 + process * np.arange(1, 1001), rtol=5e-3)


def test_wide_noise_adds_exactly_its_variance():
    mean, deviation = filtered(Bayes(one_cell("lfp", 0.5, 1e-6, 1e-3, 1e-4), 1), [0.013, -0.02], [np.nan, np.nan])
    np.testing.assert_allclose([mean, deviation**2], [[0.513, 0.493], [1.001e-3, 2.001e-3]], rtol=1e-5)


# The drift drags the belief a hundred standard deviations, far past what the lattice first held.
@pytest.mark.parametrize(
    ("process", "drift", "allowed"), [(1e-9, 0.0, 0.02), (0.0, 3e-4, 0.02), (1e-7, 3e-4, 0.02), (1e-9, 3e-4, 0.6)]
)
def test_on_a_straight_curve_it_is_the_kalman_filter_even_when_readings_drift_off(process, drift, allowed):
    pack = one_cell([1.0], 0.4, 1e-3, process, 1e-5)
    readings = 0.41 + drift * np.arange(200) + np.random.default_rng(0).normal(0, 3e-3, 200)
    (mean, deviation), (expected_mean, expected_deviation) = (
        filtered(kind(pack, 1), np.zeros(200), readings) for kind in (Bayes, PerCellEkf)
    )
    assert (np.abs(mean - expected_mean) < allowed * expected_deviation).all()
    np.testing.assert_allclose(deviation, expected_deviation, rtol=0.02)


@pytest.mark.parametrize(
    "overrides", [{}, {"cells.*.ocv": "lfp", "noise": {"process_variance": 1e-7, "voltage_variance": 1e-6}}]
)
def test_it_is_the_floor_and_its_uncertainty_is_honest(overrides):
    result = run("paper", overrides, trials=150, estimators=["ukf", "mhe", "bayes"], arms={"a": {}})
    assert all(
        result.values("a", "bayes_error").mean() < result.values("a", f"{name}_error").mean()
        for name in ("ekf", "ukf", "mhe")
    )
    assert 0.94 < result.values("a", "bayes_coverage").mean() < 0.975


def test_wild_input_never_breaks_the_belief():
    random = np.random.default_rng(0)
    for _ in range(60):
        variance, process = (10 ** random.uniform(-14, 0) * (random.random() > 0.15) for _ in range(2))
        curve = random.choice(["lfp", "li-s", "nmc", "lto"]).item()
        pack = one_cell(curve, random.choice([0, 1, random.random()]), variance, process, 10 ** random.uniform(-14, 0))
        estimator = Bayes(pack, 8)
        for _ in range(25):
            current = random.normal(size=(1, 8)) * 10 ** random.uniform(-6, 1, 8)
            estimator.update(current, pack.curve_of_cell[0](random.uniform(-0.2, 1.2, (1, 8))))
            assert (
                (estimator.mean >= 0)
                & (estimator.mean <= 1)
                & (estimator.variance >= 0)
                & (estimator.variance <= 0.2501)
            ).all()
