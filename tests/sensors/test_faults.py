import functools

import numpy as np
import pytest
from scipy.stats import norm

import fastbms
from fastbms.noise import Noise
from tests.helpers import Bench, arrays_of, scenario

STEPS, TRIALS = 120, 5


def fault(sensor, kind, per_day, **more):
    return {"sensor": sensor, "kind": kind, "per_day": per_day} | more


def history(sensor, faults):
    """[steps, cells, trials]"""
    cell = {"ocv": "nmc", "capacity_ah": 100.0, "count": 2, "series": 2, "current_noise_a": 0.1}
    pack, rows = (
        Bench(
            scenario({"defaults": "physical", "step_s": 900, "cells": [cell], "initial": {"soc": 0.5}}, faults=faults),
            TRIALS,
        ),
        [],
    )
    for step in range(STEPS):
        pack.block.temperature[:] = 20 + step / 10
        pack.move(np.full((2, TRIALS), np.sin(step)))
        rows.append(getattr(pack.block.readings, sensor).copy())
    return np.array(rows)


@pytest.mark.parametrize("kind", ["dropout", "stuck", "spike"])
@pytest.mark.parametrize("sensor", ["voltage", "current", "temperature"])
def test_a_fault_does_what_a_plain_loop_does(sensor, kind):
    idle = fault(sensor, "dropout", 0.0)
    expected, found = history(sensor, [idle]), history(sensor, [idle, fault(sensor, kind, 9.6, hours=0.75, size=0.5)])
    noise = Noise(0, 0, TRIALS, 4)
    normals = np.array([noise.normals(9, step + 1).copy() for step in range(STEPS)])
    normals = normals[:, :, [0, 0, 2, 2]] if sensor == "current" else normals
    struck, level = 0, norm.isf(0.1)
    for cell, trial in np.ndindex(4, TRIALS):
        values, until = expected[:, cell, trial], -1
        for step, (start, sign) in enumerate(normals[:, :, cell, trial]):
            if step > until:
                spike = 0.5 * np.sign(sign)
            if start > level:
                until = step + 2
            if step <= until:
                struck += 1
                values[step] = {"dropout": np.nan, "stuck": values[max(step - 1, 0)], "spike": values[step] + spike}[
                    kind
                ]
    np.testing.assert_array_equal(found, expected)
    assert struck / found.size == pytest.approx(1 - 0.9**3, abs=0.06)


def test_all_arms_and_batches_meet_the_same_faults():
    faults = [fault("voltage", "dropout", 5.0, hours=1.0), fault("current", "dropout", 5.0)]
    study = scenario("home-battery", faults=faults, steps=300, traces=9)
    one, other, alone = (arrays_of(study, *each) for each in [("ekf", 0, 9), ("coulomb", 0, 9), ("coulomb", 8, 9)])
    for name in ("trace/voltage", "trace/current"):
        assert np.isnan(one[name]).any() and (np.isnan(one[name]) == np.isnan(other[name])).all()
    assert alone["coulomb_rmse"] == other["coulomb_rmse"][8] and not one["flags/failed"].any()
    assert one["counts/voltages_missing"] == np.isnan(one["trace/voltage"]).sum()


@functools.cache
def home(name, *faulty, **keys):
    keys = {f"cells.0.{key}": value for key, value in keys.items()}
    faults = [fault(*faulty[:3], hours=faulty[3], size=faulty[4])] if faulty else []
    return arrays_of(
        scenario("home-battery", keys, faults=faults, seed=77, traces=0, arms={"a": {"feedback": name}}), "a", 0, 8
    )


@pytest.mark.parametrize(
    ("name", "faulty", "count"),
    [
        ("adaptive", ("voltage", "dropout", 1 / 7, 24.0, 0.0), "voltages_missing"),
        ("augmented", ("voltage", "stuck", 1 / 7, 24.0, 0.0), "voltages_stuck"),
        ("adaptive", ("voltage", "spike", 2.88, 0.0, 0.05), "voltages_spiked"),
        ("augmented", ("current", "dropout", 1 / 7, 24.0, 0.0), "currents_missing"),
        ("augmented", ("current", "stuck", 1 / 7, 24.0, 0.0), "currents_replaced"),
        ("augmented", ("current", "spike", 2.88, 0.0, 30.0), "currents_replaced"),
    ],
)
def test_the_filters_come_through(name, faulty, count):
    found = home(name, *faulty)
    assert found[f"counts/{count}"] > 100
    assert found[f"{name}_coverage"].mean() > 0.9
    assert found[f"{name}_rmse"].mean() < 1.5 * home(name)[f"{name}_rmse"].mean()


def test_a_rounded_voltage_counts_as_stuck_only_when_it_is():
    sound, stuck = (
        home("augmented", "voltage", "stuck", rate, 24.0, 0.0, voltage_step_v=0.005) for rate in (0.0, 1 / 7)
    )
    truly = home("adaptive", "voltage", "dropout", 1 / 7, 24.0, 0.0)["counts/voltages_missing"]
    assert sound["counts/voltages_stuck"] == 0 and 0.9 * truly < stuck["counts/voltages_stuck"] <= truly
    assert stuck["augmented_rmse"].mean() < 1.5 * sound["augmented_rmse"].mean()


def test_a_live_pack_notices_a_stuck_voltage():
    pack = fastbms.LivePack(scenario("home-battery", faults=[fault("voltage", "stuck", 0.1)]), "augmented")
    for step in range(6):
        pack.step([3.28] + [3.28 + 1e-4 * step] * 15, [0.0] * 16)
    assert pack.counts["voltages_stuck"] == 5


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([fault("voltage", "spike", 1.0)], "faults.0: a spike needs a size"),
        ([fault("volts", "stuck", 1.0)], "faults.0.sensor: must be 'voltage'"),
        ([fault("voltage", "stuck", 1.0, hour=2)], "did you mean hours"),
        (fault("voltage", "stuck", 1.0), r"\[\[faults\]\], with double brackets"),
    ],
)
def test_a_malformed_fault_is_refused(faults, message):
    with pytest.raises(fastbms.InputError, match=message):
        scenario("home-battery", faults=faults)
