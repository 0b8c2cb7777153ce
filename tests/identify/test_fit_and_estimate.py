import json
import runpy
import shlex
import shutil
import tomllib

import numpy as np
import pandas
import pytest

import fastbms
from tests.helpers import ROOT, run


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cell")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        runpy.run_path(str(ROOT / "examples/cell/make_logs.py"))
        fastbms.fit("drive-1.csv", "slow.csv", "cell.toml")
    return folder


def save(path, time, current, voltage):
    pandas.DataFrame({"time_s": time, "current_a": current, "voltage_v": voltage}).to_csv(path, index=False)
    return path


def drive(folder):
    time, current, voltage = np.loadtxt(folder / "drive-2.csv", delimiter=",", skiprows=2).T
    return time, -current / 1000, voltage


def test_the_page_runs_and_recovers_the_cell(cli, tmp_path):
    shutil.copytree(ROOT / "examples/cell", tmp_path, dirs_exist_ok=True)
    runpy.run_path("make_logs.py")
    lines = [line for line in (ROOT / "docs/cells.md").read_text().splitlines() if line.startswith("fastbms ")]
    printed = [cli(*shlex.split(line)[1:]).output for line in lines]
    assert "a positive current discharges" in printed[0]
    cell = tomllib.loads((tmp_path / "cell.toml").read_text())
    true = {"capacity_ah": 5, "resistance_ohm": 0.02, "rc_resistance_ohm": 0.012, "rc_time_constant_s": 40}
    assert {key: cell[key] for key in true} == pytest.approx(true, rel=0.1)
    assert cell["voltage_error_v"] == pytest.approx(0.003, rel=0.3)
    assert 60 < 3600 * cell["voltage_error_hours"] < 240
    assert "hysteresis_v" not in cell
    assert len(pandas.read_csv("soc.csv")) == 7201
    result = fastbms.load_result("study.h5")
    assert result.values("augmented", "augmented_coverage").mean() > 0.9 > result.values("ekf", "ekf_coverage").mean()


def test_a_fit_recovers_a_cell_that_thevenin_simulated(tmp_path):
    thevenin = pytest.importorskip("thevenin", reason="it does not install on Python 3.14")
    curve = fastbms.load_scenario({"defaults": "physical", "cells": [{"ocv": "nmc"}]}).curves[0]
    cell = {"num_RC_pairs": 1, "soc0": 0.9, "capacity": 50.0, "ce": 1.0, "gamma": 0.0, "isothermal": True}
    cell |= {"mass": 1.0, "Cp": 1.0, "T_inf": 300.0, "h_therm": 1.0, "A_therm": 1.0, "M_hyst": lambda soc: 0.0}
    cell |= {"ocv": curve, "R0": lambda *_: 0.002, "R1": lambda *_: 0.003, "C1": lambda *_: 25 / 0.003}
    model, state = thevenin.Prediction(cell), thevenin.TransientState(0.9, 300.0, 0.0, [0.0])
    random, rows = np.random.default_rng(0), [(0.0, 0.0, float(curve(0.9)))]
    for current, seconds in zip(np.repeat(random.normal(-30, 40, 60), 10), random.uniform(1, 9, 600), strict=True):
        state = model.take_step(state, -current, seconds)
        rows.append((rows[-1][0] + seconds, current, state.voltage + random.normal(0, 0.001)))
    keys = fastbms.fit(save(tmp_path / "log.csv", *zip(*rows, strict=True)), ocv="nmc", capacity_ah=50, soc=0.9).keys
    found = [keys[key] for key in ("resistance_ohm", "rc_resistance_ohm", "rc_time_constant_s")]
    assert found == pytest.approx([0.002, 0.003, 25], rel=0.05)


def test_a_steady_current_does_not_determine_the_resistances(tmp_path):
    curve, time = fastbms.load_scenario({"defaults": "physical", "cells": [{"ocv": "nmc"}]}).curves[0], np.arange(900.0)
    log = save(tmp_path / "log.csv", time, -5.0, curve(1 - time / 3600) - 0.1)
    fit = fastbms.fit(log, ocv="nmc", capacity_ah=5)
    warnings = " ".join(fit.warnings)
    assert fit.curve.startswith("taken from nmc")
    assert "do not determine the resistances" in warnings
    assert "covers an SOC below 0.75" in warnings


def test_a_wrong_start_or_an_input_as_output_is_refused(folder):
    with pytest.raises(fastbms.InputError, match="true start"):
        fastbms.fit(folder / "drive-1.csv", folder / "slow.csv", soc=0.5)
    with pytest.raises(fastbms.InputError, match="one of the inputs"):
        fastbms.fit(folder / "drive-1.csv", folder / "slow.csv", folder / "slow.csv")


@pytest.mark.parametrize("name", ["ekf", "ukf", "mhe", "bayes", "augmented"])
def test_a_whole_log_gives_what_uneven_live_steps_give(folder, tmp_path, name):
    rows = np.cumsum(np.random.default_rng(0).integers(1, 4, 200))
    time, current, voltage = (each[rows] for each in drive(folder))
    current[0], voltage[0], time[0] = 0, np.nan, time[1] - 100  # at rest, so there is no doubt of the RC voltage
    cell = {"ocv": "nmc", "capacity_ah": 5.0, "resistance_ohm": 0.02, "rc_resistance_ohm": 0.012}
    cell |= {"rc_time_constant_s": 40.0, "noise": {"voltage_variance": 1e-4}, "current_bias_spread_a": 0.0}
    log = save(tmp_path / "log.csv", time, current, voltage)
    found = fastbms.estimate(cell, log, soc=0.9, soc_std=0.1, estimator=name, positive="charge")
    scenario = {"defaults": "physical", "step_s": 2, "cells": [cell], "initial": {"soc": 0.9, "variance": 0.01}}
    scenario |= {"reference": {"kind": "constant", "value": 0.0}, "arms": {"arm": {"feedback": name}}}
    pack = fastbms.LivePack(scenario, "arm")
    elapsed = np.diff(time, prepend=time[0] - 1e-6)
    steps = [pack.step([voltage[row]], [current[row]], elapsed_s=elapsed[row]) for row in range(200)]
    np.testing.assert_allclose([step.soc[0] for step in steps], found.soc, atol=2e-5)
    np.testing.assert_allclose([step.soc_std[0] for step in steps], found.soc_std, rtol=0.02)


def test_absurd_readings_are_reported_and_not_believed(folder, tmp_path):
    time, current, voltage = drive(folder)
    voltage[[500, 900]] = np.nan
    missing = fastbms.estimate(folder / "cell.toml", save(tmp_path / "missing.csv", time, current, voltage))
    voltage[[500, 900]] = 0, 3750
    absurd = fastbms.estimate(folder / "cell.toml", save(tmp_path / "absurd.csv", time, current, voltage))
    np.testing.assert_array_equal(absurd.soc, missing.soc)
    assert "2 readings lie far outside" in absurd.notes[-1]
    with pytest.raises(fastbms.InputError, match="unit of the voltage"):
        fastbms.estimate(folder / "cell.toml", save(tmp_path / "mv.csv", time, current, 1000 * voltage))
    pack = fastbms.LivePack("lfp-site", "dual")
    with pytest.warns(UserWarning, match="not believed"):
        step = pack.step([0.0] + [np.nan] * 7, np.zeros(8))
    assert pack.rejected_readings == 1
    assert step.soc[0] == step.soc[1]


def test_a_groups_own_keys_win_and_its_capacity_scales_the_cell(folder):
    group = {"cell": str(folder / "cell.toml"), "capacity_ah": 10.0, "rc_resistance_ohm": 0.5}
    cell = fastbms.load_scenario({"defaults": "physical", "cells": [group]}).settings.cells[0]
    assert (cell.capacity_ah, cell.resistance_ohm, cell.rc_resistance_ohm) == pytest.approx((10, 0.01, 0.5), rel=0.05)


@pytest.mark.parametrize(
    ("cell", "slow", "fitted", "tested", "volts", "points", "coverage"),
    [
        ("panasonic", ["ocv_c20"], "cycle1_1hz", "la92_1hz", 0.025, 0.006, 0.9),
        ("a123", ["ocv_c30_discharge", "ocv_c30_charge"], "dyn50", "dyn20", 0.016, 0.035, 0.85),
        ("a123", ["ocv_c30_discharge"], "dyn50", "dyn20", 0.016, 0.035, 0.85),
        # The curve's misfit hides this log's RC pair at first.
        ("a123", ["ocv_c30_discharge", "ocv_c30_charge"], "dyn20", "udds", 0.016, 0.05, 0.85),
    ],
)
def test_real_cells(shared, cli, cell, slow, fitted, tested, volts, points, coverage):
    logs = shared / "data/logs" / cell
    slow = [each for name in slow for each in ("--slow", logs / f"{name}.csv")]
    test = logs / f"{tested}.csv"
    fit = json.loads(cli("fit", logs / f"{fitted}.csv", *slow, "--test", test, "--out", "c.toml", "--json").stdout)
    assert fit["test"][0]["voltage_rmse_v"] < volts
    table, errors, sigmas = pandas.read_csv(test), [], []
    truth = 1 + table["ah"].to_numpy() / fit["cell"]["capacity_ah"]
    for first in (np.argmax(truth <= cut) for cut in (0.75, 0.6, 0.45)):
        table[first:].to_csv("cut.csv", index=False)
        for wrong in (0.2, -0.2):
            found = fastbms.estimate("c.toml", "cut.csv", soc=truth[first] + wrong, soc_std=0.2)
            errors += [*(found.soc - truth[first:])[found.soc.size // 10 :]]
            sigmas += [*found.soc_std[found.soc.size // 10 :]]
    assert np.sqrt(np.mean(np.square(errors))) < points
    assert np.mean(np.abs(errors) < 2 * np.array(sigmas)) > coverage


def simulated(keys, time, current, soc):
    """The SOC and the voltage of a cell with these keys, step by step."""
    curve = fastbms.load_scenario({"defaults": "physical", "cells": [{"ocv": keys["ocv"]}]}).curves[0]
    moves = current * np.diff(time, prepend=time[0]) / 3600 / keys["capacity_ah"]
    rc, hysteresis, drops = 0.0, 0.0, []
    for amps, move, seconds in zip(current, moves, np.diff(time, prepend=time[0]), strict=True):
        rc += (keys["rc_resistance_ohm"] * amps - rc) * -np.expm1(-seconds / keys["rc_time_constant_s"])
        target = keys.get("hysteresis_v", 0) * np.sign(amps)
        if "hysteresis_span" in keys:
            height = keys["hysteresis_v"]
            hysteresis = min(max(hysteresis + 2 * height * move / keys["hysteresis_span"], -height), height)
        else:
            hysteresis += (target - hysteresis) * -np.expm1(-keys.get("hysteresis_rate", 50) * abs(move))
        drops.append(keys["resistance_ohm"] * amps + rc + hysteresis)
    soc = soc + np.cumsum(moves)
    return soc, curve(soc.clip(0, 1)) + drops


def missed_v(keys, file, start):
    """The RMSE on a slow test, over an SOC of 0.1 to 0.9."""
    time, current, voltage = pandas.read_csv(file)[["time_s", "current_a", "voltage_v"]].to_numpy().T
    soc, modelled = simulated(keys, time, current, start)
    return np.sqrt(np.mean((voltage - modelled)[(soc > 0.1) & (soc < 0.9)] ** 2))


def made_up(folder, ocv, height, rate, charged_rows, **more):
    """A drive log, and a slow test whose charge is whole at 600 rows."""
    keys = {"ocv": ocv, "capacity_ah": 5.0, "resistance_ohm": 0.02, "rc_resistance_ohm": 0.012}
    keys |= {"rc_time_constant_s": 40.0, "hysteresis_v": height, "hysteresis_rate": rate} | more
    random = np.random.default_rng(0)
    pulses = np.repeat(random.normal(0, 3, 250), 8)
    slow = np.repeat([0, -0.25, 0, 0.25], [1, 600, 20, charged_rows])
    for name, current, step in (("log", np.append(0, pulses - pulses.mean() - 1.5), 5.0), ("slow", slow, 120.0)):
        time = step * np.arange(current.size)
        voltage = simulated(keys, time, current, 1.0)[1] + random.normal(0, 3e-4, time.size)
        yield save(folder / f"{name}-{charged_rows}.csv", time, current, voltage)


@pytest.mark.parametrize(
    ("ocv", "height", "rate", "charged_rows"),
    [("lfp", 0.02, 40, 600), ("nmc", 0.008, 12, 600), ("lfp", 0.025, 20, 360), ("nmc", 0.015, 30, 540)],
)
def test_two_slow_branches_give_the_curve_and_the_hysteresis(tmp_path, ocv, height, rate, charged_rows):
    fit = fastbms.fit(*made_up(tmp_path, ocv, height, rate, charged_rows))
    assert fit.keys["hysteresis_v"] == pytest.approx(height, abs=3e-4)
    assert fit.keys["hysteresis_rate"] == pytest.approx(rate, rel=0.1)
    assert missed_v(fit.keys, [*made_up(tmp_path, ocv, height, rate, 600)][1], 1.0) < 0.001
    assert "hysteresis_span" not in fit.keys
    assert any(f"from an SOC of 0.00 to {charged_rows / 600:.2f}" in each for each in fit.warnings) == (
        charged_rows < 600
    )


@pytest.mark.parametrize(("ocv", "height", "span"), [("lfp", 0.02, 0.1), ("nmc", 0.01, 0.02)])
def test_a_cell_that_follows_the_net_charge_is_found_to(tmp_path, ocv, height, span):
    log, slow = made_up(tmp_path, ocv, height, 50, 600, hysteresis_span=span)
    fastbms.fit(log, slow, tmp_path / "cell.toml")
    keys = tomllib.loads((tmp_path / "cell.toml").read_text())
    assert keys["hysteresis_v"] == pytest.approx(height, abs=3e-4)
    assert (keys["hysteresis_span"], keys["hysteresis_rate"]) == pytest.approx((span, 2 / span), rel=0.1)
    assert missed_v(keys, slow, 1.0) < 0.001


def test_an_estimate_allows_for_not_knowing_the_branch(tmp_path):
    keys = {"ocv": "nmc", "capacity_ah": 5.0, "resistance_ohm": 0.02, "rc_resistance_ohm": 0.0}
    keys |= {"rc_time_constant_s": 40.0, "hysteresis_v": 0.02, "hysteresis_span": 0.1}
    time, current = 5.0 * np.arange(800), np.full(800, -2.5)
    soc, voltage = simulated(keys, time, current, 1.0)
    log = save(tmp_path / "log.csv", time[400:], current[400:], voltage[400:])
    keys["noise"] = {"voltage_variance": 1e-6}
    found = fastbms.estimate(keys, log, soc=0.7, soc_std=0.05, estimator="ekf", positive="charge")
    assert (np.abs(found.soc - soc[400:]) < 2 * found.soc_std).all()
    assert found.soc[-1] == pytest.approx(soc[-1], abs=2e-4)


def test_a_gap_that_the_resistance_explains_is_no_hysteresis(tmp_path):
    assert "hysteresis_v" not in fastbms.fit(*made_up(tmp_path, "lfp", 0.0, 50, 600)).keys


def test_a_discharge_alone_allows_for_hysteresis_and_says_so(folder):
    text = (folder / "cell.toml").read_text()
    assert tomllib.loads(text)["voltage_offset_spread_v"] == pytest.approx(np.hypot(0.007, 0.015), rel=0.01)
    assert "the hysteresis is not measured" in " ".join(text.replace("#", "").split())


def test_a_slow_charge_that_was_miscounted_is_placed_by_its_voltage(shared):
    logs = shared / "data/logs/panasonic"
    fit = fastbms.fit(logs / "cycle1_1hz.csv", logs / "ocv_c20.csv")
    assert any("87% of the capacity, but its voltage runs from empty to full" in each for each in fit.warnings)
    assert any("misses the slow discharge by" in each for each in fit.warnings)
    assert fit.keys["hysteresis_v"] == pytest.approx(0.011, abs=0.002)


@pytest.mark.parametrize(("first", "last", "volts"), [(0, 1, 0.01), (0, 0.6, 0.006), (0.4, 1, 0.008)])
def test_the_cell_follows_both_real_branches(shared, tmp_path, first, last, volts):
    logs = shared / "data/logs/a123"
    discharge, charge = logs / "ocv_c30_discharge.csv", logs / "ocv_c30_charge.csv"
    table = pandas.read_csv(charge)
    table[int(first * len(table)) : int(last * len(table))].to_csv(tmp_path / "part.csv", index=False)
    fit = fastbms.fit(logs / "dyn50.csv", [discharge, tmp_path / "part.csv"], positive="charge")
    assert fit.curve.startswith("the mean of the slow charge and discharge")
    assert fit.keys["hysteresis_v"] == pytest.approx(0.022, abs=0.003)
    assert max(missed_v(fit.keys, discharge, 1.0), missed_v(fit.keys, charge, 0.0)) < volts


@pytest.mark.parametrize("branches", [["discharge"], ["discharge", "charge"]])
def test_the_cell_keeps_an_honest_band_in_a_store(shared, branches):
    logs = shared / "data/logs/a123"
    fit = fastbms.fit(logs / "dyn50.csv", [logs / f"ocv_c30_{each}.csv" for each in branches])
    keys = dict(fit.keys)
    share, _ = keys.pop("capacity_ah") / 280, keys.pop("noise")
    circuit = {key: keys.pop(key) * share for key in ("resistance_ohm", "rc_resistance_ohm")}
    study = tomllib.loads((shared / "plateau.toml").read_text())
    curve = pandas.read_csv(shared / "plants/a123_mid.csv")["ocv_v"].tolist()
    study["cells"][0] |= circuit | {"ocv": {"voltage": curve}, "hysteresis_v": 0.02}
    arm = study["arms"]["calibrating"] | {"assumes": {f"cells.0.{key}": value for key, value in keys.items()}}
    result = run(study | {"arms": {"arm": arm}}, trials=8, steps=1344)
    assert result.values("arm", "augmented_rmse").mean() < 0.04
    assert result.values("arm", "augmented_coverage").mean() > 0.9


def test_a_log_that_opens_full_on_a_flat_curve_starts_there(tmp_path):
    curve, time = fastbms.load_scenario("lfp-plateau").curves[0], np.arange(900.0)
    current = np.where(time < 30, 0.0, -2.5)
    soc = 0.999 + np.cumsum(current) / 3600 / 2.5
    log = save(tmp_path / "log.csv", time, current, curve(soc) + 0.02 * current)
    cell = {"ocv": "lfp", "capacity_ah": 2.5, "resistance_ohm": 0.02}
    found = fastbms.estimate(cell, log, estimator="adaptive", positive="charge")
    assert np.abs(found.soc - soc).max() < 0.02
