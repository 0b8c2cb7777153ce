import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import fastbms
from fastbms.estimators import augmented
from tests.helpers import pack_of

UNKNOWNS = {"voltage_error_v": 0.005, "voltage_error_hours": 0.5, "voltage_offset_spread_v": 0.004}
UNKNOWNS |= {"capacity_spread": 0.03, "current_bias_spread_a": 0.02, "current_bias_hours": 5.0}


def scenario(cell, **more):
    cell = {"capacity_ah": 2.0, "noise": {"voltage_variance": 1e-6}} | UNKNOWNS | cell
    return fastbms.load_scenario({"defaults": "physical", "step_s": 60, "cells": [cell]} | more)


def test_on_a_straight_curve_it_is_the_kalman_filter():
    pack = pack_of(scenario({"ocv": [0.8], "resistance_ohm": 0.05}, initial={"soc": 0.5, "variance": 0.0025}))
    ours, theirs, random = augmented.augmented(pack, 1), KalmanFilter(5, 1), np.random.default_rng(0)
    gain, kept = 1 / 120, np.exp([-1 / 30, -1 / 360, -1 / 300])
    theirs.x[0], theirs.P = 0.5, np.diag(np.square([0.05, 0.005, 0.004, 0.02, 0.03]))
    theirs.H, theirs.R = np.array([[0.8, 1, 1, -0.05, 0]]), 1e-6
    theirs.Q = np.diag([pack.cells.process_variance[0], *((1 - kept**2) * np.square([0.005, 0.004, 0.02])), 0])
    for step, current in enumerate(random.uniform(-1, 1, 100)):
        theirs.F = np.diag([1, *kept, 1])
        theirs.F[0, 3:] = -gain, gain * current
        theirs.predict(np.array([[current]]), B=gain * np.eye(5, 1))
        # Innovations stay small, so none is taken for a misfit.
        reading = np.nan if step % 7 == 3 else (theirs.H @ theirs.x).item() + random.uniform(-0.001, 0.001)
        theirs.update(None if np.isnan(reading) else reading)
        ours.update(np.array([[current]]), np.array([[reading]]))
        assert (ours.mean.item(), ours.variance.item()) == pytest.approx((theirs.x[0, 0], theirs.P[0, 0]), rel=1e-7)


@pytest.mark.parametrize(("ocv", "series", "coverage"), [("nmc", 4, 0.92), ("lfp", 1, 0.88)])
def test_its_band_holds_from_a_wide_start_where_the_ekfs_does_not(ocv, series, coverage):
    study = scenario(
        {"ocv": ocv, "series": series, "current_min_a": -2.0, "current_max_a": 2.0},
        trials=300, steps=400, estimators=["ekf"], arms={"arm": {"feedback": "augmented"}},
        initial={"soc": 0.55, "variance": 0.15**2},
        reference={"kind": "current", "file": "synthetic-home", "scale": 0.3},
    )  # fmt: skip
    result = fastbms.run(study, workers=1, progress=False)
    assert result.values("arm", "augmented_coverage").mean() > coverage
    assert result.values("arm", "ekf_coverage").mean() < 0.5


def test_it_finds_its_way_back_from_the_wrong_plateau():
    study = scenario({"ocv": "lfp", "voltage_error_hours": 24.0}, initial={"soc": 0.6, "variance": 0.02**2})
    belief, reading = augmented.augmented(pack_of(study), 1), study.curves[0](np.array([[0.25]]))
    for _ in range(24 * 60):
        belief.update(np.zeros((1, 1)), reading)
    assert abs(belief.mean.item() - 0.25) < min(0.1, 3 * np.sqrt(belief.variance.item()))
