import numpy as np
import pytest
from scipy.optimize import brentq

import fastbms
from fastbms.estimators.coulomb import Coulomb
from tests.helpers import arrays_of, pack_of, scenario

CELL = {"ocv": "nmc", "capacity_ah": 10.0}
OPTIONS = {"full_v": 4.1, "full_current_a": 0.4, "rest_current_a": 0.2, "rest_hours": 0.5}


def study(cell=CELL, **more):
    return scenario({"defaults": "physical", "step_s": 600, "cells": [cell], "initial": {"soc": 0.5}}, **more)


def test_it_follows_the_rules_as_written():
    random, curve, trials = np.random.default_rng(3), study().curves[0], 11
    ours, soc, rested = Coulomb(pack_of(study()), trials, **OPTIONS), np.full(trials, 0.5), np.zeros(trials)
    resets = {"full": 0, "rest": 0}
    for _ in range(300):
        current = random.choice([0.0, 0.1, -0.15, 0.3, 3.0, -3.0, np.nan], trials)
        voltage = random.choice([*random.uniform(3.3, 4.18, 8), np.nan, 0.0], trials)
        ours.update(current[None], voltage[None])
        soc = np.clip(soc + np.nan_to_num(current) / 60, 0, 1)
        rested = np.where(np.abs(current) <= 0.2, rested + 1, 0)
        for trial in np.flatnonzero(voltage > 1):
            if voltage[trial] >= 4.1 and -0.2 <= current[trial] <= 0.4:
                soc[trial], rested[trial], resets["full"] = 1, 0, resets["full"] + 1
            elif rested[trial] >= 3:
                soc[trial] = brentq(lambda x, volts=voltage[trial]: curve(x) - volts, 0, 1)
                rested[trial], resets["rest"] = 0, resets["rest"] + 1
        np.testing.assert_allclose(ours.mean[0], soc, atol=1e-4)
    assert min(resets.values()) > 30


@pytest.mark.parametrize(("soc", "slope", "resets"), [(0.5, 0.0, True), (0.5, 0.5, False), (0.05, 0.5, True)])
def test_a_least_slope_keeps_it_off_the_plateau(soc, slope, resets):
    flat = study(CELL | {"ocv": "lfp"}, initial={"soc": 0.8})
    belief = Coulomb(pack_of(flat), 1, rest_hours=0.1, rest_slope_v=slope)
    belief.update(np.zeros((1, 1)), flat.curves[0](np.array([[soc]])))
    assert belief.mean.item() == pytest.approx(soc if resets else 0.8, abs=1e-3)


def test_it_is_not_spared_the_hysteresis_in_a_live_pack_or_on_a_log(tmp_path):
    cell = CELL | {"hysteresis_v": 0.03}
    plain = study(cell, arms={"a": {"feedback": "coulomb"}})
    volts, amperes = float(plain.curves[0](0.7)), [5.0] * 2 + [0.0] * 14
    pack = fastbms.LivePack(plain, "a")
    assert [pack.step([volts], [each]) for each in amperes][-1].soc[0] == pytest.approx(0.7, abs=1e-4)
    rows = "".join(f"{600 * row},{each},{volts}\n" for row, each in enumerate(amperes))
    (tmp_path / "log.csv").write_text(f"time (s),current (A),voltage (V)\n{rows}")
    found = fastbms.estimate(cell, tmp_path / "log.csv", estimator="coulomb", positive="charge")
    assert found.soc[-1] == pytest.approx(0.7, abs=1e-4)


def test_its_band_holds_and_its_options_reach_it():
    arms = {"a": {"feedback": "coulomb"}, "b": {"feedback": "coulomb", "options": {"rest_hours": 0.1}}}
    home = scenario("home-battery", arms=arms, steps=900, seed=5)
    usual, hasty = (arrays_of(home, arm, 0, 24) for arm in arms)
    assert usual["coulomb_coverage"].mean() > 0.9
    assert (usual["coulomb_rmse"] != hasty["coulomb_rmse"]).any()


@pytest.mark.parametrize(
    ("arm", "message"),
    [
        ({"feedback": "coulomb", "options": {"rest_hour": 1}}, "did you mean rest_hours"),
        ({"feedback": "coulomb", "options": {"rest_hours": -1}}, r"arms.a.options.rest_hours: must be greater"),
        ({"options": {"rest_hours": 1}}, "they take no options"),
        ({"options": {"x": float("nan")}}, "give a finite number"),
    ],
)
def test_bad_options_are_refused(arm, message):
    with pytest.raises(fastbms.InputError, match=message):
        fastbms.LivePack(study(arms={"a": arm}), "a")
