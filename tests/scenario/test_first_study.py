"""Studies that would run cleanly and mislead: the first scenario, the default sensor, and what a table leads with."""

from pathlib import Path

import numpy as np
import pytest

import fastbms
from fastbms.engine.policy import PreparedArm
from fastbms.studies.replay import choose_trial
from tests.helpers import ROOT, arrays_of, run, scenario

LOAD = ROOT / "examples/tutorial/load.csv"
CELL = 'ocv = "lfp"\ncapacity_ah = 2.6\nresistance_ohm = 0.02\nrc_resistance_ohm = 0.01\n'
EKF = {"trials": 8, "arms": {"ekf": {}}}


def warnings_in(notes):
    return " ".join(note for note in notes if note.startswith("warning"))


def test_init_writes_a_study_that_is_right_as_it_stands(cli):
    Path("cell.toml").write_text(CELL)
    cli("init", "study/pack.toml", "--cell", "cell.toml", "--load", LOAD, "--energy-kwh", 20)
    study = fastbms.load_scenario("study/pack.toml")
    cell = study.settings.cells[0]
    assert (study.settings.full_energy, cell.capacity_ah, cell.resistance_ohm) == (20, 2.6, 0.02)
    assert study.settings.hours == fastbms.load_scenario(ROOT / "examples/tutorial/site.toml").settings.hours
    assert not warnings_in(study.notes)
    result = run(study, trials=8, arms={"truth": {"feedback": "truth"}})
    assert not result.counts("truth")["voltages_out_of_range"]
    best = study.load_kw.max() - study.lowest_peak_kw
    assert result.values("truth", "peak_reduction_kw").mean() == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize(
    ("options", "kind"),
    [({"energy_kwh": 8}, "sine"), ({"load": LOAD, "energy_kwh": 8, "kind": "power", "unit": "kW"}, "power")],
)
def test_init_does_without_a_cell_or_a_load(tmp_path, options, kind):
    settings = fastbms.load_scenario(fastbms.init(tmp_path / "pack.toml", **options)).settings
    assert (settings.full_energy, settings.reference.kind) == (8, kind)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--load", LOAD], "give --energy-kwh"),
        (["--energy-kwh", "nan"], "above 0"),
        (["--energy-kwh", 5, "--unit", "W"], "give --load too"),
        (["--energy-kwh", 5, "--cell", "absent.toml"], "absent.toml"),
        (["--energy-kwh", 5, "--from", "paper"], "its own cells"),
    ],
)
def test_init_names_what_is_wrong_and_writes_nothing(cli, flags, cause):
    assert cause in cli("init", "pack.toml", *flags, code=2).output
    assert not Path("pack.toml").exists()


def test_init_takes_the_longest_stretch_of_a_load_with_gaps(cli):
    hours = [*range(24), *range(30, 96)]
    rows = [f"2026-06-{1 + hour // 24:02} {hour % 24:02}:00,{5 + hour % 7}" for hour in hours]
    Path("meter.csv").write_text("\n".join(["time,load (kW)", *rows]))
    assert "2026-06-02 06:00 to" in cli("init", "pack.toml", "--load", "meter.csv", "--energy-kwh", 5).output
    np.testing.assert_allclose(fastbms.load_scenario("pack.toml").load_kw, 5 + np.arange(30, 96) % 7)


def test_the_template_warns_of_what_it_would_override(cli):
    Path("cell.toml").write_text(CELL.replace('"lfp"', "{ voltage = [3.0, 3.3, 3.5] }"))
    cli("init")
    reference = {"kind": "peak-shaving", "file": str(LOAD)}
    study = fastbms.load_scenario("scenario.toml", {"cells.0.cell": "cell.toml", "reference": reference, "steps": 96})
    assert "replaces the curve in cell.toml" in warnings_in(study.notes)
    assert "% of the file" in warnings_in(study.notes)
    assert study.settings.cells[0].resistance_ohm == pytest.approx(0.02 * 2.6 / 100)


@pytest.mark.filterwarnings("ignore")
def test_voltages_outside_the_chemistry_are_counted(cli):
    result = run("lfp-site", {"cells.0.resistance_ohm": 0.03, "noise.voltage_variance": 1e-16, "traces": 8}, **EKF)
    voltage = result.trace("ekf", "voltage")[:, :-1]
    outside = np.count_nonzero((voltage < 1.899) | (voltage > 3.698))
    assert result.counts("ekf")["voltages_out_of_range"] == pytest.approx(outside, rel=0.02)
    assert outside > 1000
    assert "left the chemistry's range (1.90 to 3.70 V)" in cli("summary", result.path).output


def resting(step_s, **more):
    cells = [{"ocv": {"voltage": [3.3, 3.3 + 1e-9]}, "capacity_ah": 100.0}]
    keys = {"defaults": "physical", "step_s": step_s, "steps": 200, "traces": 400, "cells": cells, "arms": {"a": {}}}
    return scenario(keys | {"reference": {"kind": "constant", "value": 0.165}}, **more)


@pytest.mark.parametrize("step_s", [1, 300])
def test_the_default_sensor_does_not_depend_on_the_step(step_s):
    error = arrays_of(resting(step_s), "a", 0, 400)["trace/voltage"] - 3.3
    assert error.std() == pytest.approx(np.hypot(0.001, 0.003), rel=0.1)
    wander = 0.003**2 * -np.expm1(-step_s / 3600)
    assert np.diff(error, axis=1).var() / 2 == pytest.approx(1e-6 + wander, rel=0.03)


def test_only_filters_that_cannot_model_a_lasting_error_assume_more_noise():
    study = resting(300, arms={"a": {}, "own": {"assumes": {"noise.voltage_variance": 4e-6}}})

    def assumed(arm, estimator):
        return PreparedArm(study, arm).new_estimator(estimator, 1).pack.cells.voltage_variance[0]

    kept = np.exp(-1 / 12)
    assert assumed("a", "ekf") == pytest.approx(1e-6 + 9e-6 * (1 + 2 * sum(kept**lag for lag in range(1, 999))))
    assert (assumed("a", "augmented"), assumed("own", "ekf")) == (1e-6, 4e-6)
    given = resting(300, noise={"voltage_variance": 4e-6}).settings
    assert (given.cells[0].voltage_error_v, given.noise.lasting_error_as_noise) == (0, None)


def test_a_perfect_estimate_serves_the_home_best_and_a_breach_is_called_out(cli):
    result = run("home-battery", trials=48)
    means = {arm: result.values(arm, "unserved_kwh").mean() for arm in result.arms}
    assert min(means, key=means.get) == "truth"
    assert "past the SOC limits" not in cli("summary", result.path).output
    strained = run("home-battery", {"reference.scale": 1.27, "cells.0.bleed_a": 0.1}, trials=48)
    assert "ekf served more than another arm" in cli("summary", strained.path).output


def test_peak_shaving_leads_with_the_peak(cli):
    result = run(ROOT / "examples/tutorial/site.toml", **EKF)
    header = cli("summary", result.path, "--markdown").output.splitlines()[0]
    assert header.split("|")[2].strip() == "peak reduction (kW)"
    assert "cost" not in header
    assert choose_trial(result, "worst", None) == result.values("ekf", "peak_reduction_kw").argmin()


def test_no_filter_is_drawn_twice():
    arms = {name: {"feedback": name} for name in ("ekf", "ukf", "bayes", "truth")}
    figure = fastbms.plot(run(trials=8, steps=5, estimators=["ekf"], arms=arms), "errors")
    assert [panel.get_title("left").split("\n")[-1] for panel in figure.axes if panel.lines].count("ekf, watching") == 3


@pytest.mark.parametrize(("log", "points"), [("lfp_deadband", 0.025), ("lfp_offset", 0.01)])
def test_estimate_allows_for_a_real_current_sensor(shared, log, points):
    cell, path = shared / "cases/logs/lfp.toml", shared / f"cases/logs/{log}.csv"
    truth = np.genfromtxt(path, delimiter=",", names=True)["true_soc"]
    usual, perfect = (fastbms.estimate(cell, path, soc=0.45, soc_std=0.05, current_bias_a=bias) for bias in (None, 0))
    assert abs(usual.soc - truth)[-1] < points
    assert abs(perfect.soc - truth)[-1] > 0.05
