"""Physical defaults, commands from files, and the warnings before a run."""

import numpy as np
import pytest

import fastbms
from fastbms.scenario.sources import BUILT_IN
from tests.helpers import run, scenario

CELL = {"count": 4, "ocv": "nmc", "capacity_ah": 100.0, "current_min_a": -50.0, "current_max_a": 50.0}


def daily(step_s, energy=0.37, **more):
    steps = 86_400 // step_s
    sine = {"mean": 2 * energy, "amplitude": 1.2 * energy, "period": float(steps)}
    study = {"trials": 60, "steps": steps, "step_s": step_s, "cells": [CELL | {"energy": energy}], "reference": sine}
    return study | {"arms": {"a": {}}, "traces": 0} | more


def warnings_of(study, overrides=None):
    return [note for note in scenario(study, overrides).notes if note.startswith("warning: ")]


def test_the_step_and_the_unit_of_energy_do_not_change_the_story():
    studies = [(900, 0.37), (900, 1.332e6), (10, 0.37)]
    results = [run(daily(*each, defaults="physical", warm_up_steps=7200 // each[0])) for each in studies]
    for metric, tolerance in [("feedback_rmse", 0.15), ("cycles", 0.05), ("ekf_coverage", 0.03)]:
        slow, joules, fast = (result.values("a", metric).mean() for result in results)
        assert (joules, fast) == (pytest.approx(slow, rel=1e-3), pytest.approx(slow, rel=tolerance)), metric
    assert all(result.values("a", "tracking_cost").mean() < 0.1 for result in results)  # within 0.3% of full


@pytest.mark.parametrize("step_s", [1, 60, 3600])
def test_only_physical_values_follow_a_power_file(cli, tmp_path, step_s):
    minutes = np.arange(240)
    watts = 100 * np.sin(minutes / 25) + 20 * np.sin(minutes)
    rows = "".join(f"2026-06-01 {minute // 60:02}:{minute % 60:02},{power}\n" for minute, power in enumerate(watts))
    (tmp_path / "power.csv").write_text(f"time,battery power (W)\n{rows}")
    cell = "\n".join(f"{key} = {value!r}" for key, value in CELL.items())
    (tmp_path / "s.toml").write_text(
        f"step_s = {step_s}\n[[cells]]\n{cell}\n[reference]\nkind = 'power'\nfile = 'power.csv'"
    )
    said = cli("run", "s.toml", "--out", "x.h5", "--trials", 3, "--set", "traces=0", "--workers", 1).stderr
    assert f"derived: cells.0.energy = 0.3722, steps = {14_400 // step_s}, " in said and "warning" not in said
    wanted = np.repeat(watts, 60).reshape(-1, step_s).mean(axis=1) / 1000
    np.testing.assert_allclose(fastbms.load_result("x.h5").band("dual", "power")[0], wanted, atol=1e-5)
    (tmp_path / "power.csv").unlink()
    again = scenario("x.h5", {"cells.0.capacity_ah": 200.0, "reference.positive": "discharge"})
    assert again.settings.cells[0].energy == pytest.approx(2 * 0.3722, rel=1e-3)
    np.testing.assert_allclose(again.command, -wanted, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "time_s,voltage_v,current_a\n0,3.7,-2\n10,3.6,-4\n20,3.6,1\n",
        "t (s);I / mA\n0;-2000\n10;-4000\n20;1000\n",
        "Current (A),Charge (Ah),Time (s)\n-2,0,100\n-4,1,110\n1,2,120\n",
        "amps\n-2\n-4\n1\n",
    ],
)
def test_a_current_file(tmp_path, text):
    (tmp_path / "i.csv").write_text(text)
    study = {"step_s": 10, "cells": [CELL], "reference": {"kind": "current", "file": tmp_path / "i.csv"}}
    np.testing.assert_allclose(scenario(study).command, [-2, -4, 1])


def test_a_voltage_is_never_taken_for_the_command_and_a_spaced_unit_is_read(tmp_path):
    study = {"step_s": 10, "cells": [CELL], "reference": {"kind": "current", "file": tmp_path / "i.csv", "unit": "A"}}
    (tmp_path / "i.csv").write_text("time (s),voltage (V)\n0,3.7\n10,3.6\n")
    with pytest.raises(fastbms.InputError, match="no column of currents"):
        scenario(study)
    (tmp_path / "i.csv").write_text("time (s),Power (k W)\n0,2\n10,3\n")
    np.testing.assert_allclose(
        scenario(study, {"reference": {"kind": "power", "file": tmp_path / "i.csv"}}).command, [2, 3]
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"cells.0.ocv": "li-ion"}, "needs a curve in absolute volts"),
        ({"cells.0.voltage_min_v": 40.0, "cells.0.voltage_max_v": 58.0}, "They are for one cell"),
        ({"cells.0.voltage_min_v": 3.6}, "voltage_min_v must be below voltage_max_v"),
        ({"step_s": 10, "step_hours": 1.0}, "give only one"),
        ({"cells.0.series": 10_000, "cells.0.count": 2}, "lower count or series"),
        ({"arms.ekf.assumes.cells.0.series": 2}, "only the plant reads it"),
        ({"reference.kind": "peak-shaving", "reference.soc_band": [0.0, 0.04]}, "outside the cells' limits"),
    ],
)
def test_an_impossible_pack_is_refused(overrides, message):
    with pytest.raises(fastbms.InputError, match=message):
        scenario("home-battery", overrides)


def test_released_scenarios_keep_their_values():
    settings = scenario({"cells": [{"ocv": "nmc"}]}).settings
    assert (settings.defaults, settings.cells[0].energy, settings.cost.current, settings.initial.soc) == (
        "paper",
        1,
        0.1,
        0.1,
    )


def follow(study, warning):
    key, value = warning.partition("To mend it, set ")[2].partition(",")[0].split(" = ")
    return warnings_of(study, {key: float(value)})


def test_an_idle_pack_and_the_papers_noise_are_warned_of_before_the_run(cli):
    idle, process, voltage = warnings_of(study := daily(10))
    assert ("cannot follow" in idle, "process_variance" in process, "141 mV" in voltage) == (True, True, True)
    assert follow(study, idle) == [process, voltage]
    assert warnings_of(study, {"defaults": "physical"}) == []
    with pytest.warns(UserWarning) as caught:
        result = run(study, trials=1)
    assert "cannot follow" in str(caught[0].message)
    assert idle in cli("summary", result.path).output


def test_a_stiff_qp_is_warned_of_with_a_weight_that_mends_it():
    study = daily(3600, 1.8e10, noise={"process_variance": 1e-6, "voltage_variance": 4e-6})
    (stiff,) = warnings_of(study)
    assert "stiff" in stiff
    assert follow(study, stiff) == []


def test_a_command_beyond_the_pack_is_warned_of():
    too_strong, too_long = warnings_of("home-battery", {"reference.scale": 1000.0})
    assert ("check the unit" in too_strong, "would be empty" in too_long) == (True, True)


@pytest.mark.parametrize("name", BUILT_IN)
def test_no_built_in_scenario_has_a_warning(name):
    assert warnings_of(name) == []


def test_the_starter_tracks_at_ten_second_steps(cli):
    cli("init")
    result = run("scenario.toml", {"reference.period": 8640}, step_s=10, steps=2000, trials=4, warm_up_steps=1000)
    assert np.abs(result.band("linear")[0] - result.scenario.reference[:2000])[1000:].max() < 0.05 * 20
