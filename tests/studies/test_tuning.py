import json
import tomllib

import numpy as np
import pytest

import fastbms
from tests.helpers import run

# A straight curve far from the rails, where the EKF is the Kalman filter, and so is best with the true noise.
LINEAR = {
    "trials": 200,
    "cells": [{"ocv": [1.0], "count": 3}],
    "initial": {"soc": 0.5, "variance": 1e-4},
    "noise": {"process_variance": 1e-4, "voltage_variance": 1e-3},
    "reference": {"kind": "constant", "value": 1.5},
    "arms": {"a": {"assumes": {"noise.process_variance": 1e-2, "horizon": 2}}},
}


def test_tuning_finds_the_true_noise_and_measures_the_gain_on_a_fresh_seed():
    found = fastbms.tune(LINEAR, "a", {"noise.process_variance": (1e-7, 0.1)}, "ekf_rmse", workers=1, progress=False)
    assert found.values["noise.process_variance"] == pytest.approx(1e-4, rel=0.25)
    assert (found.notes, found.gain.percent.high < -30) == ([], True)
    pasted = fastbms.run(LINEAR | tomllib.loads(found.toml) | {"seed": found.seed}, workers=1, progress=False)
    assert pasted.scenario.assumed_by("a").settings.horizon == 2
    assert (found.seed, found.after.value) == (1, pytest.approx(pasted.values("a", "ekf_rmse").mean()))


def test_the_command_tunes_whole_numbers_as_a_full_search_would(cli):
    study = ("--trials", 40, "--set", "steps=10", "--arm", "dual", "--workers", 2)
    said = cli("tune", *study, "--key", "horizon=1:5").stdout
    arms = {str(moves): {"controller": "dual", "assumes": {"horizon": moves}} for moves in range(1, 6)}
    every = run(trials=40, steps=10, arms=arms)
    best = 1 + np.argmin([every.values(arm, "cost").mean() for arm in arms])
    assert tomllib.loads(said)["arms"]["dual"]["assumes"] == {"horizon": best}


def test_a_key_with_no_effect_is_pointed_out(cli):
    said = cli("tune", "--trials", 5, "--arm", "linear", "--key", "probing=0:2", "--workers", 1, "--json").stdout
    assert "do not act" in json.loads(said)["notes"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--key", "horizon"), "KEY=LOW:HIGH"),
        (("--key", "horizon=9:2"), "the lower first"),
        (("--key", "cost.current=0:1"), "cost.current: must be greater"),
        (("--key", "steps=5:9"), "belongs to the plant"),
        (("--key", "horizon=2:9", "--metric", "costs"), "no such metric"),
        (("--key", "horizon=2:9", "--arm", "nobody"), "no arm 'nobody'"),
    ],
)
def test_bad_requests_are_refused_before_the_search(cli, arguments, message):
    assert message in cli("tune", "--arm", "dual", *arguments, code=2).output
