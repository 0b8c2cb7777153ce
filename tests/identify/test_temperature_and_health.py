import json

import numpy as np
import pandas
import pytest

import fastbms
from fastbms.api.cells import load_log
from tests.helpers import Bench

CELL = {"ocv": "nmc", "capacity_ah": 3.0, "resistance_ohm": 0.03, "rc_resistance_ohm": 0.02, "rc_time_constant_s": 40.0}
HEAT = {"activation_energy_kj_mol": 28.0, "cold_capacity": 0.08}
HEAT |= {"thermal_resistance_k_w": 6.0, "thermal_time_constant_s": 600.0}


def logged(path, cell, amperes, step_s, soc=1.0, **keys):
    """What a cycler would write of the simulated cell."""
    keys |= {"step_s": step_s, "cells": [cell], "initial": {"soc": soc, "variance": 0.0}}
    keys |= {
        "noise": {"process_variance": 0.0, "voltage_variance": 1e-6},
        "reference": {"kind": "constant", "value": 0},
    }
    bench = Bench(fastbms.load_scenario(keys), 1)
    rows = [(bench.move([[each]])[0, 0], bench.block.temperature[0, 0]) for each in amperes]
    table = pandas.DataFrame(rows, columns=["voltage_v", "temperature_c"])
    table.assign(time_s=step_s * np.arange(len(rows)), current_a=amperes).to_csv(path, index=False)
    return path


def test_logs_at_three_temperatures_give_one_cell(tmp_path):
    amperes = np.append(0, np.repeat(np.random.default_rng(0).uniform(-5, 1.5, 70), 12))
    logs = [logged(tmp_path / f"{at}.csv", CELL | HEAT, amperes, 5, ambient_c=at) for at in (25.0, 5.0, -10.0)]
    fit = fastbms.fit(logs, ocv="nmc", capacity_ah=3.0, out=tmp_path / "cell.toml")
    assert fit.keys["activation_energy_kj_mol"] == pytest.approx(28, rel=0.15)  # the warm log's mean is above 25 C
    assert max(each.facts()["voltage_rmse_v"] for each in fit.fitted) < 0.015
    assert [fit.keys[key] for key in list(HEAT)[2:]] == pytest.approx([6, 600], rel=0.25)

    between = logged(tmp_path / "test.csv", CELL | HEAT, amperes[::-1], 5, 0.95, ambient_c=-3.0)
    found = fastbms.estimate(tmp_path / "cell.toml", between, true_soc=0.95, estimator="augmented")
    assert found.scores["augmented"].rmse < 0.015 > found.scores["ekf"].rmse
    assert not any("fitted only" in note for note in found.notes)
    assert "fitted only from" in str(fastbms.estimate(tmp_path / "cell.toml", between, temperature_c=-25).notes)
    assert "has no temperature," in str(fastbms.estimate(fit, between, temperature_column="none").notes)
    assert "no temperature model" in str(fastbms.estimate(CELL, between).notes)


def test_the_measured_cold_cell(shared, cli):
    logs, errors, sigmas = shared / "data/logs", [], []
    fitted = [logs / "panasonic/cycle1_1hz.csv", *sorted(logs.glob("panasonic_cold/cycle1*"))]
    tested = sorted(logs.glob("panasonic_cold/[ul]*"))
    options = ["--slow", logs / "panasonic/ocv_c20.csv", *(f"--test={each}" for each in tested)]
    fit = json.loads(cli("fit", *fitted, *options, "--out", "c.toml", "--json").stdout)
    assert max(each["temperature_rmse_k"] for each in fit["test"]) < 1
    for table in map(pandas.read_csv, tested):
        truth = 1 + table["ah"].to_numpy() / fit["cell"]["capacity_ah"]
        for first in (np.argmax(truth <= cut) for cut in (0.75, 0.6, 0.45)):
            table[first:].to_csv("cut.csv", index=False)
            for wrong in (0.2, -0.2):
                found = fastbms.estimate("c.toml", "cut.csv", soc=truth[first] + wrong, soc_std=0.2)
                errors += [*(found.soc - truth[first:])[found.soc.size // 10 :]]
                sigmas += [*found.soc_std[found.soc.size // 10 :]]
    assert np.sqrt(np.mean(np.square(errors))) < 0.026
    assert np.mean(np.abs(errors) < 2 * np.array(sigmas)) > 0.9


def short_log(path, **columns):
    current = np.tile([0.0, -1, -1, 1], 25)
    own = {"time_s": np.arange(100), "current_a": current, "voltage_v": 3.7 + 0.03 * current}
    pandas.DataFrame(own | columns).to_csv(path / "log.csv", index=False)
    return path / "log.csv"


@pytest.mark.parametrize(
    "columns",
    [
        {"Temperatur [\u00b0C]": 10},
        {"T_cell/K": 283.15},
        {"Aux_Temp_1 (degF)": 50},
        {"temp": "10.0 \u00b0C"},
        {"Chamber temp (C)": 0, "Surface temp (C)": 10},
        {"T1 [C]": 0, "T2 [C]": 10},
        {"temperature": [10, None, None, None] * 24 + [10, 10, -999, 10]},
    ],
)
def test_a_temperature_in_any_usual_spelling(tmp_path, columns):
    assert load_log(short_log(tmp_path, **columns), {}).temperature_c == pytest.approx(10)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"temp_c": 298.0}, {}, "looks like kelvin"),
        ({"temp_c": 170.0}, {}, "outside -60 to 150"),
        ({"temperature": 77.0}, {}, "does not give the unit"),
        ({}, {"temperature_c": 298}, "looks like kelvin"),
    ],
)
def test_a_temperature_that_cannot_be_is_refused(tmp_path, columns, options, message):
    with pytest.raises(fastbms.InputError, match=message):
        load_log(short_log(tmp_path, **columns), options)


@pytest.mark.parametrize(
    ("ocv", "aged", "health"),
    [("nmc", {"capacity_ah": 2.25}, 0.75), ("lfp", {"lithium_loss": 0.25}, 0.75), ("nmc", {"capacity_ah": 1.5}, None)],
)
def test_adaptive_finds_the_state_of_health_or_says_that_it_cannot(cli, tmp_path, ocv, aged, health):
    amperes = np.append(0, np.tile(np.repeat([-1.0, 0, 1, 0], [117, 15, 117, 15]), 5)) * 1.5 * (health or 0.5)
    log = logged(tmp_path / "log.csv", CELL | {"ocv": ocv} | aged, amperes, 60, 0.998)
    (tmp_path / "cell.toml").write_text("".join(f"{key} = {value!r}\n" for key, value in (CELL | {"ocv": ocv}).items()))
    printed = cli("estimate", tmp_path / "cell.toml", log, "--estimator", "adaptive", "--out", "soc.csv").output
    if health:
        last = pandas.read_csv("soc.csv").iloc[-1]
        assert last["capacity_ah"] == pytest.approx(3 * health, rel=0.02, abs=0) and last["capacity_std_ah"] < 0.03
        assert f"state of health is {last['capacity_ah'] / 3:.1%}" in printed
    assert ("below 65%" in printed) == (health is None)


@pytest.mark.parametrize("ocv", ["nmc", "lfp"])
def test_a_cell_far_larger_than_its_file_is_not_called_worn(tmp_path, ocv):
    amperes = np.append(0, np.tile(np.repeat([-3.0, 0, 3, 0], [117, 15, 117, 15]), 5))
    log = logged(tmp_path / "log.csv", CELL | {"ocv": ocv, "capacity_ah": 6.0}, amperes, 60, 0.998)
    notes = str(fastbms.estimate(CELL | {"ocv": ocv}, log, estimator="adaptive").notes)
    assert "raise capacity_ah" in notes and "too little charge" not in notes
