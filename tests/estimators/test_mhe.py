import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import brentq, least_squares

import fastbms
from fastbms.battery.chemistries import built_in_curve
from fastbms.estimators.ekf import PerCellEkf
from fastbms.estimators.mhe import Mhe
from tests.helpers import arrays_of, pack_of, run, scenario


def window_residuals(soc, pack, cell, prior, prior_variance, moves, readings):
    arrival = (soc[:1] - prior) / np.sqrt(prior_variance)
    process = (np.diff(soc) - moves[1:]) / np.sqrt(pack.cells.process_variance[cell])
    return np.concatenate(
        [arrival, process, (pack.curve_of_cell[cell](soc) - readings) / np.sqrt(pack.cells.voltage_variance[cell])]
    )


@pytest.mark.parametrize(("name", "window"), [("paper", 8), ("uneven", 4)])
def test_scipy_cannot_improve_on_it(name, window):
    study = scenario(name, {"mhe.window": window, "reference.mean": 0.5 if name == "uneven" else 5}, steps=14)
    pack, arrays = pack_of(study), arrays_of(study, "dual", 0, 1)
    currents, voltages = arrays["trace/current"][0], arrays["trace/voltage"][0]
    mhe, beliefs, on_a_rail, same_from_cold = Mhe(pack, 1), [], 0, []
    for step, (current, voltage) in enumerate(zip(currents, voltages, strict=True)):
        beliefs.append((mhe.mean[:, 0] + pack.cells.gain * current, mhe.variance[:, 0] + pack.cells.process_variance))
        mhe.update(current[:, None], voltage[:, None])
        steps = np.arange(max(step + 1 - window, 0), step + 1)
        for cell in range(pack.size):
            ours = mhe.solution(cell, 0)[: steps.size]
            prior = [part[cell] for part in beliefs[steps[0]]]
            given = (pack, cell, *prior, pack.cells.gain[cell] * currents[steps, cell], voltages[steps, cell])
            near, cold = (
                least_squares(
                    window_residuals, start, "3-point", (0, 1), args=given, xtol=1e-13, ftol=1e-15, gtol=1e-12
                ).x
                for start in (0.001 + 0.998 * ours, np.full(steps.size, 0.5))
            )
            np.testing.assert_allclose(ours, near, atol=2e-5)
            assert mhe.mean[cell, 0] == ours[-1]
            on_a_rail += np.isin(ours, (0, 1)).any()
            same_from_cold.append(np.abs(cold - ours).max() < 1e-4)
    assert on_a_rail > 0
    assert np.mean(same_from_cold) > 0.8  # the rest are other local minima


@pytest.mark.parametrize(("trials", "missing"), [(5, 0), (20, 0.4)])
def test_on_a_straight_curve_it_is_the_kalman_filter(trials, missing):
    study = scenario("lfp-site", {"cells.0": {"ocv": [0.5], "capacity_ah": 280.0}, "mhe.window": 3})
    mhe, ekf, random = Mhe(pack_of(study), trials), PerCellEkf(pack_of(study), trials), np.random.default_rng(0)
    for _ in range(10):
        current, voltage = random.normal(size=(1, trials)), random.normal(0.25, 0.002, (1, trials))
        voltage[random.random((1, trials)) < missing] = np.nan
        mhe.update(current, voltage)
        ekf.update(current, voltage)
        assert np.isfinite(mhe.mean).all()
        np.testing.assert_allclose([mhe.mean, mhe.variance], [ekf.mean, ekf.variance], rtol=1e-9)


@pytest.mark.parametrize(
    "overrides", [{"reference.mean": 7}, {"noise.process_variance": 0}, {"noise.voltage_variance": 1e-6}]
)
def test_it_converges_on_hard_problems(overrides):
    counts = run("paper", overrides, trials=100, estimators=["mhe"]).counts("dual")
    assert counts["mhe_unconverged"] <= 45  # one solve in a thousand
    assert counts["failed_trials"] == 0


def test_with_uneven_steps_and_noise_it_is_still_the_kalman_filter():
    pack = pack_of(scenario("lfp-site", {"cells.0": {"ocv": [0.5], "capacity_ah": 280.0}, "mhe.window": 4}))
    mhe, theirs, random = Mhe(pack, 1), KalmanFilter(1, 1), np.random.default_rng(0)
    theirs.x[:], theirs.P[:], theirs.H[:] = pack.initial_soc, pack.initial_variance, 0.5
    for process, sensor, gain in 10 ** random.uniform([-9, -7, -5], [-3, -4, -2], (30, 3)):
        pack.cells.process_variance[:], pack.cells.voltage_variance[:], pack.cells.gain[:] = process, sensor, gain
        current, voltage = random.normal(size=(1, 1)), random.normal(0.25, 0.01, (1, 1))
        theirs.predict(current, B=np.array([[gain]]), Q=process)
        theirs.update(voltage, R=sensor)
        mhe.update(current, voltage)
        assert (mhe.mean.item(), mhe.variance.item()) == pytest.approx((theirs.x.item(), theirs.P.item()), rel=1e-7)


@pytest.mark.parametrize("name", ["mhe", "ekf", "ukf", "bayes"])
def test_after_a_gap_of_a_day_it_follows_the_new_readings(name):
    def last(feedback):
        arms = {"a": {"feedback": feedback}}
        study = {"defaults": "physical", "step_s": 60, "cells": [{"ocv": "nmc"}], "arms": arms}
        study |= {"noise": {"voltage_variance": 4e-6, "process_variance": 1e-7}}
        pack = fastbms.LivePack(study | {"reference": {"kind": "constant", "value": 0.004}}, "a")
        steps = [(3.70, 60)] * 20 + [(3.76, 86_400), (3.76, 60)]
        return [pack.step([volts], [0.0], elapsed_s=seconds) for volts, seconds in steps][-1].soc[0]

    assert last(name) == pytest.approx(brentq(lambda soc: built_in_curve("nmc")(soc) - 3.76, 0, 1), abs=0.004)
