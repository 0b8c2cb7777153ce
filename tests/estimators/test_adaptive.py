import numpy as np
import pandas
import pytest
import tomli_w
from filterpy.kalman import KalmanFilter

import fastbms
from fastbms.battery.electrodes import aged_curve
from fastbms.estimators.adaptive import Adaptive
from tests.helpers import Bench, arrays_of, pack_of, scenario

SENSORS = {
    "voltage_error_v": 0.005,
    "voltage_error_hours": 0.5,
    "current_bias_spread_a": 0.02,
    "current_bias_hours": 5.0,
}
WORN = {"lithium_loss": 0.1, "hysteresis_v": 0.015, "resistance_ohm": 0.04}


def one_cell(cell, **more):
    cell = {"capacity_ah": 2.0, "noise": {"voltage_variance": 1e-6}} | SENSORS | cell
    return fastbms.load_scenario({"defaults": "physical", "step_s": 60, "cells": [cell]} | more)


def test_on_a_straight_curve_it_is_the_kalman_filter():
    pack = pack_of(one_cell({"ocv": {"voltage": [3.2, 4.0]}}, initial={"soc": 0.5, "variance": 0.0025}))
    ours, theirs, random = Adaptive(pack, 1), KalmanFilter(10, 1), np.random.default_rng(0)
    prior = np.square(
        [0.05, 0.005, 0, 0.02, 0.1, 0.07, 0.0216, 0.0216, 0.0774, 0.00252]
    )  # z, e, o, b, k, s, m, m, r, c
    start = np.eye(10)
    start[0, 5] = -0.5
    theirs.x[0], theirs.P, theirs.R, gain, lags = 0.5, start @ np.diag(prior) @ start.T, 1e-6, 1 / 120, np.zeros(2)
    for step, current in enumerate(random.uniform(-1, 1, 100)):
        theirs.F = np.eye(10)
        theirs.F[0, 3:5], kept = (-gain, gain * current), np.ones(10)
        kept[[1, 3]] = np.exp([-1 / 30, -1 / 300])
        move = gain * (current - kept[3] * theirs.x[3, 0])
        kept[9], lags = (
            np.exp(-abs(move) / 0.1),
            np.sign(move) + (lags - np.sign(move)) * np.exp(-abs(move) * np.array([50, 10])),
        )
        theirs.F[1:, 1:], theirs.Q = np.diag(kept[1:]), np.diag((1 - kept**2) * prior)
        theirs.Q[0, 0], theirs.Q[4:9, 4:9] = pack.cells.process_variance[0], np.diag(prior[4:9] / (60 * 8760))
        theirs.H = np.array([[0.8, 1, 1, 0, 0, 0.8, *lags, current, 1]])
        theirs.predict(np.array([[current]]), B=gain * np.eye(10, 1))
        reading = np.nan if step % 7 == 3 else (theirs.H @ theirs.x).item() + random.uniform(-0.001, 0.001)
        theirs.update(None if np.isnan(reading) else reading)
        ours.update(np.array([[current]]), np.array([[3.2 + reading]]))
        place, loss = theirs.x[[0, 5], 0]
        slope = np.array([1, place / (1 - loss)]) / (1 - loss)
        expected = (place / (1 - loss), slope @ theirs.P[np.ix_([0, 5], [0, 5])] @ slope)
        assert (ours.mean.item(), ours.variance.item()) == pytest.approx(expected, rel=1e-5)


def cycled(study, cycles=4):
    """The currents and readings of cycles from full to about 15%, with pulses."""
    bench, random, rows = Bench(study, 1), np.random.default_rng(0), []
    for _ in range(cycles):
        for sign, ended in [(1, lambda soc: soc > 0.995), (-1, lambda soc: soc < 0.15)]:
            while not ended(bench.block.soc.item()):
                current = sign * random.uniform(0.1, 0.9)
                rows.append((current, bench.move([[current]]).item(), bench.block.soc.item()))
    return np.transpose(rows)


@pytest.mark.parametrize("ocv", ["lfp", "nmc"])
def test_a_live_pack_and_a_log_report_what_it_has_learnt(ocv, cli, tmp_path):
    current, voltage, soc = cycled(one_cell({"ocv": ocv} | WORN))
    fresh = one_cell({"ocv": ocv}, arms={"a": {"feedback": "adaptive"}}, reference={"kind": "constant", "value": 0.003})
    pack = fastbms.LivePack(fresh, "a")
    assert pack.learnt["capacity_ah"] == pytest.approx([2.0])
    last = [pack.step([volts], [amperes]) for volts, amperes in zip(voltage, current, strict=True)][-1]

    pandas.DataFrame({"time (s)": 60 * np.arange(soc.size), "current (A)": current, "voltage (V)": voltage}).to_csv(
        "log.csv", index=False
    )
    (tmp_path / "cell.toml").write_text(f'ocv = "{ocv}"\ncapacity_ah = 2.0\n' + tomli_w.dumps(SENSORS))
    assert "lithium lost" in cli("estimate", "cell.toml", "log.csv", "--out", "x.csv", "--estimator", "adaptive").stdout
    written = pandas.read_csv("x.csv").iloc[-1]
    assert (last.soc[0], written["soc"]) == pytest.approx((soc[-1], soc[-1]), abs=0.02)
    for learnt in ({name: values[0] for name, values in pack.learnt.items()}, written):
        assert learnt["capacity_ah"] == pytest.approx(1.8, abs=min(0.04, 4 * learnt["capacity_std_ah"]))
        assert learnt["lithium_loss"] == pytest.approx(0.1, abs=0.025)
        assert learnt["hysteresis_v"] == pytest.approx(0.015, abs=0.005)
        assert learnt["resistance_ohm"] == pytest.approx(0.04, rel=0.1)


@pytest.mark.parametrize(("believed", "true"), [(0.6, 0.22), (0.25, 0.85), (0.5, 0.995), (0.99, 0.55)])
def test_it_finds_its_way_back_from_a_sure_and_wrong_start(believed, true):
    cell = {"ocv": "lfp", "voltage_error_hours": 24.0, "lithium_loss": 0.05}
    current, voltage, soc = cycled(one_cell(cell, initial={"soc": true, "variance": 0}), cycles=2)
    belief = Adaptive(pack_of(one_cell(cell, initial={"soc": believed, "variance": 1e-4})), 1)
    for amperes, volts in zip(current, voltage, strict=True):
        belief.update(np.array([[amperes]]), np.array([[volts]]))
    assert abs(belief.mean.item() - soc[-1]) < 0.02
    assert belief.describe(belief.learnt)["capacity_ah"].item() == pytest.approx(1.9, rel=0.04)


def test_its_priors_scale_with_the_cell():
    def error(scale):
        cell = {"capacity_ah": 280 * scale, "current_min_a": -140 * scale, "current_max_a": 140 * scale}
        cell |= {
            "current_bias_spread_a": 0.5 * scale,
            "resistance_ohm": 4e-4 / scale,
            "rc_resistance_ohm": 4e-4 / scale,
        }
        study = scenario(
            "lfp-aged",
            {f"cells.0.{key}": value for key, value in cell.items()} | {"cost.current": 0.002 / scale**2},
            steps=40,
        )
        return arrays_of(study, "adaptive", 0, 3)["adaptive_rmse"]

    np.testing.assert_allclose(error(1 / 128), error(1), rtol=1e-6)


@pytest.mark.parametrize("ocv", ["lfp", "nmc", "li-s", "lto"])
def test_without_a_loss_the_electrodes_add_up_to_any_curve(ocv):
    curve, soc = one_cell({"ocv": ocv}).curves[0], np.linspace(0, 1, 200)
    np.testing.assert_allclose(aged_curve(curve, 1e-9)(soc), curve(soc), atol=2e-3)


def test_one_glitch_on_the_top_knee_costs_nothing_that_it_has_learnt():
    study = one_cell({"ocv": "lfp", "lithium_loss": 0.1})
    (current, voltage, soc), belief = cycled(study, cycles=2), Adaptive(pack_of(study), 1)
    voltage[-50] = 3.55
    for amperes, volts in zip(current, voltage, strict=True):
        belief.update(np.array([[amperes]]), np.array([[volts]]))
    assert belief.events["adaptive_restarts"] == 0
    assert belief.mean.item() == pytest.approx(soc[-1], abs=0.01)
