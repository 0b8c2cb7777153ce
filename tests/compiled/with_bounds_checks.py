"""A few steps along every path that has kernels. test_bounds.py runs it with Numba's bounds checks on."""

from pathlib import Path

import numba
import numpy as np
import pytest

import fastbms
from fastbms.compiled.vector import gather, gather_four, load, splat, store, total
from fastbms.control import CONTROLLERS
from fastbms.estimators import ESTIMATORS
from tests.helpers import arrays_of, scenario

TRIALS = 11  # one whole vector and a part of one
LASTING_ERRORS = {"cells.*.current_bias_spread_a": 0.01, "cells.*.voltage_error_v": 0.005}


@numba.njit
def access(kind, values, row, at):
    if kind == "load":
        return total(load(values, (row, at)))
    if kind == "store":
        store(values, (row, at), 1.0)
        return 8.0
    if kind == "gather":
        return total(gather(values, splat(at)))
    return total(gather_four(values, splat(at), 2)[3])


def stray_accesses_raise():
    values = np.ones((2, 10))
    for kind, last in (("load", 2), ("store", 2), ("gather", 19), ("gather_four", 14)):
        assert access(kind, values, 0, last) == 8
        for at in (last + 1, -3):
            with pytest.raises(IndexError):
                access(kind, values, 0, at)
    with pytest.raises(IndexError):
        access("load", values, 2, 0)


def run_every_arm(name, overrides):
    study = scenario(name, {"steps": 4, "trials": TRIALS, "warm_up_steps": 0} | overrides)
    for arm in study.settings.arms:
        assert arrays_of(study, arm, 0, TRIALS)["counts/failed_trials"] == 0, (name, arm)


def every_controller():
    arms = {name: {"controller": name, "feedback": "augmented"} for name in CONTROLLERS}
    run_every_arm("uneven", {"arms": arms, "estimators": []} | LASTING_ERRORS)


def every_estimator():
    run_every_arm("uneven", {"arms": {"linear": {}}, "estimators": list(ESTIMATORS), "mhe.window": 2})


def commands():
    run_every_arm("home-battery", {})
    keys = {"activation_energy_kj_mol": 25.0, "cold_capacity": 0.1, "ageing": "lfp-naumann", "charge_min_c": 0.0}
    keys |= {"thermal_resistance_k_w": 2.0, "thermal_time_constant_s": 3000.0}
    run_every_arm("home-battery", {f"cells.0.{key}": value for key, value in keys.items()} | {"ambient_c": 1.0})


def peak_shaving():
    site = Path(__file__).parents[2] / "examples/tutorial/site.toml"
    assert scenario(site).settings.reference.kind == "peak-shaving"
    run_every_arm(site, {"arms": {"linear": {}}, "estimators": []})


def a_log():
    log, seconds = Path("log.csv"), np.cumsum(np.tile([10.0, 30.0, 20.0], 7))
    rows = np.column_stack([seconds, -1 - np.sin(seconds), 3.7 - 1e-4 * seconds - 0.02 * np.sin(seconds)])
    np.savetxt(log, rows, delimiter=",", header="time_s,current_a,voltage_v", comments="")
    fastbms.estimate({"ocv": "nmc", "capacity_ah": 2.0, "resistance_ohm": 0.02}, log, positive="charge")


def a_live_pack_past_its_steps():
    study = scenario(steps=2, arms={"mine": {"controller": "mine"}})
    pack = fastbms.LivePack(study, "mine", controllers={"mine": fastbms.Mpc})
    step = pack.start()
    for _ in range(2 + 2 * study.settings.horizon):
        step = pack.step([0.5] * study.settings.cell_count, step.current_a)


if __name__ == "__main__":
    assert numba.config.BOUNDSCHECK
    stray_accesses_raise()
    every_estimator()
    every_controller()
    commands()
    peak_shaving()
    a_log()
    a_live_pack_past_its_steps()
