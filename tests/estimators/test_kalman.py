import numpy as np
import pytest
from filterpy import kalman

from fastbms.estimators import ESTIMATORS
from fastbms.estimators.ekf import JointEkf, PerCellEkf
from tests import naive
from tests.helpers import arrays_of, pack_of, scenario


def history(study, trials=3):
    arrays = arrays_of(study, "dual", 0, trials)
    return [np.ascontiguousarray(arrays[f"trace/{name}"].transpose(1, 2, 0)) for name in ("current", "voltage")]


def covariance_of(estimator, lane):
    return (
        np.diag(estimator.variance[:, lane])
        if estimator.covariance is None
        else estimator.covariance[:, :, lane].copy()
    )


def assert_follows(study, name, oracle_step, tolerance):
    pack = pack_of(study)
    estimator = ESTIMATORS[name].build(pack, 3)
    for current, voltage in zip(*history(study), strict=True):
        expected = [
            oracle_step(
                pack, estimator.mean[:, lane].copy(), covariance_of(estimator, lane), current[:, lane], voltage[:, lane]
            )
            for lane in range(3)
        ]
        estimator.update(current, voltage)
        for lane, (mean, covariance) in enumerate(expected):
            np.testing.assert_allclose(estimator.mean[:, lane], mean.clip(0, 1), atol=tolerance)
            np.testing.assert_allclose(covariance_of(estimator, lane), covariance, atol=tolerance)
            np.testing.assert_allclose(estimator.variance[:, lane], np.diag(covariance), atol=tolerance)


def filterpy_ekf(pack, mean, covariance, current, voltage):
    kf = kalman.ExtendedKalmanFilter(pack.size, pack.size)
    kf.x, kf.P, kf.B = mean, covariance, np.diag(pack.cells.gain)
    kf.Q, kf.R = np.diag(pack.cells.process_variance), np.diag(pack.cells.voltage_variance)
    kf.predict(current)
    kf.update(voltage, lambda x: np.diag(naive.ocv(pack, x, 1)), lambda x: naive.ocv(pack, x))
    return kf.x, kf.P


def filterpy_ukf(points, curve, mean, covariance, move, voltage, process, sensor):
    kf = kalman.UnscentedKalmanFilter(
        mean.size, mean.size, 1, curve, lambda x, _: x + move, kalman.MerweScaledSigmaPoints(mean.size, *points)
    )
    kf.x, kf.P, kf.Q, kf.R = mean, covariance, np.diag(process), np.diag(sensor)
    kf.predict()
    kf.update(voltage)
    return kf.x, kf.P


@pytest.mark.parametrize("name", ["paper", "uneven"])
@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_ekf_matches_filterpy(name, correlation):
    assert_follows(scenario(name, {"initial.correlation": correlation}, steps=20), "ekf", filterpy_ekf, 1e-9)


@pytest.mark.parametrize(
    ("name", "correlation", "points"), [("paper", 0.0, (0.01, 2, 0)), ("uneven", 0.5, (0.7, 1.5, 1))]
)
def test_joint_ukf_matches_filterpy(name, correlation, points):
    def oracle(pack, mean, covariance, current, voltage):
        noises = (pack.cells.process_variance, pack.cells.voltage_variance)
        return filterpy_ukf(
            points, lambda x: naive.ocv(pack, x), mean, covariance, pack.cells.gain * current, voltage, *noises
        )

    ukf = {"form": "joint"} | ({} if name == "paper" else dict(zip(("alpha", "beta", "kappa"), points, strict=True)))
    assert_follows(scenario(name, {"initial.correlation": correlation}, ukf=ukf, steps=12), "ukf", oracle, 1e-6)


def test_per_cell_ukf_matches_filterpy_on_a_curve_held_flat():
    def oracle(pack, mean, covariance, current, voltage):
        columns = np.array([mean, np.diag(covariance), pack.cells.gain * current, voltage, *pack.cells[2:4]]).T[
            :, :, None
        ]
        cells = [
            filterpy_ukf((1, 2, 2), lambda x, curve=curve: curve(x.clip(0, 1)), soc, np.diag(variance), *rest)
            for curve, (soc, variance, *rest) in zip(pack.curve_of_cell, columns, strict=True)
        ]
        return np.ravel([soc for soc, _ in cells]), np.diag(np.ravel([variance for _, variance in cells]))

    assert_follows(scenario("uneven"), "ukf", oracle, 1e-9)


def test_on_a_straight_curve_the_ukf_is_the_kalman_filter():
    assert_follows(
        scenario("paper", {"cells.*.ocv": [0.8], "initial.correlation": 0.3}, steps=10), "ukf", filterpy_ekf, 1e-9
    )


def test_the_full_ekf_agrees_with_the_per_cell_one():
    study = scenario("uneven", steps=8)
    full, per_cell = JointEkf(pack_of(study), 3), PerCellEkf(pack_of(study), 3)
    for current, voltage in zip(*history(study), strict=True):
        full.update(current, voltage)
        per_cell.update(current, voltage)
    np.testing.assert_allclose([full.mean, full.variance], [per_cell.mean, per_cell.variance], atol=1e-10)


def test_the_ukf_survives_and_counts_an_indefinite_covariance():
    study = scenario(steps=3)
    estimator = ESTIMATORS["ukf"].build(pack_of(study), 3)
    estimator.covariance[0, 1, 1] = estimator.covariance[1, 0, 1] = 0.5
    for current, voltage in zip(*history(study), strict=True):
        estimator.update(current, voltage)
    assert np.isfinite(estimator.mean).all()
    assert np.linalg.eigvalsh(estimator.covariance[:, :, 1]).min() > -1e-12
    assert (estimator.events["ukf_repairs"] > 0).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("name", "form"), [("ekf", "joint"), ("ukf", "joint"), ("ukf", "per-cell"), ("mhe", "joint"), ("bayes", "joint")]
)
def test_a_missing_reading_leaves_that_cell_at_its_prediction(name, form):
    small = {"initial": {"soc": 0.5, "variance": 0.002}, "noise.process_variance": 0.001, "ukf.form": form}
    pack = pack_of(scenario("paper", small))
    estimator, voltage = ESTIMATORS[name].build(pack, 1), naive.ocv(pack, np.full(9, 0.4))[:, None]
    voltage[1] = np.nan
    estimator.update(np.full((9, 1), 0.11), voltage)
    np.testing.assert_allclose([estimator.mean[1, 0], estimator.variance[1, 0]], [0.55, 0.003], rtol=1e-4)
    assert estimator.mean[0, 0] < 0.549
