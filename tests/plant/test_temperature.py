import numpy as np
import pandas
import pytest
from scipy.integrate import solve_ivp

import fastbms
from tests.helpers import Bench, arrays_of, scenario

COLD = {"activation_energy_kj_mol": 25.0, "reference_c": 26.0, "cold_capacity": 0.1}
CELL = {"ocv": "nmc", "capacity_ah": 3.0, "resistance_ohm": 0.03, "rc_resistance_ohm": 0.02}
LUMP = {"thermal_resistance_k_w": 8.0, "thermal_time_constant_s": 500.0}


def pack(cell, **keys):
    own = {"defaults": "physical", "step_s": 1, "steps": 900, "cells": [CELL | cell], "initial": {"soc": 0.9}}
    return fastbms.load_scenario(own | {"reference": {"kind": "constant", "value": 0.005}} | keys)


def factor(celsius):
    return np.exp(25e3 / 8.3144598 * (1 / (np.minimum(celsius, 26) + 273.15) - 1 / 299.15))


def commanded(tmp_path, amperes, cell, **keys):
    np.savetxt(tmp_path / "amps.csv", amperes, header="current_a", comments="")
    reference = {"kind": "current", "file": str(tmp_path / "amps.csv")}
    cell = {"current_min_a": -9.0, "current_max_a": 9.0} | cell
    return pack(cell, reference=reference, steps=len(amperes), **keys)


def test_a_cold_cell_warms_itself_as_scipy_finds():
    exact = {"initial": {"soc": 0.9, "variance": 0.0}, "noise": {"process_variance": 0.0}}
    bench = Bench(cold := pack(COLD | LUMP, ambient_c=-15.0, **exact), 1)
    for _ in range(900):
        bench.move([[-4.0]])

    def rates(_, state):
        celsius, rc = state
        return [
            (-15 + 8 * -4 * (-4 * 0.03 * factor(celsius) + rc) - celsius) / 500,
            (-4 * 0.02 * factor(celsius) - rc) / 60,
        ]

    celsius, rc = solve_ivp(rates, (0, 900), [-15, 0], rtol=1e-9).y[:, -1]
    place = 1 - (1 + 0.1 * (factor(celsius) - 1)) * (0.1 + 1 / 3)
    assert bench.block.temperature[0, 0] == pytest.approx(celsius, abs=0.02)
    assert bench.block.ocv[0, 0] == pytest.approx(cold.curves[0](place), abs=1e-4)
    assert bench.block.overpotential[0, 0] == pytest.approx(-0.12 * factor(celsius) + rc, rel=1e-3)


def test_a_long_step_delivers_its_power_on_the_cold_curve(tmp_path):
    np.savetxt(tmp_path / "kw.csv", [-0.002, -0.002], header="power_kw", comments="")
    exact = {
        "initial": {"soc": 0.9, "variance": 0.0},
        "noise": {"process_variance": 0.0},
        "arms": {"a": {"feedback": "truth"}},
    }
    reference = {"kind": "power", "file": str(tmp_path / "kw.csv")}
    cold = pack(COLD | {"rc_resistance_ohm": 0.0}, ambient_c=-10.0, reference=reference, step_s=3600, steps=2, **exact)
    found = arrays_of(cold, "a", 0, 1)
    amperes, path = found["trace/current"][0, 0, 0], np.linspace(*found["trace/soc"][0, :, 0], 1001)
    volts = cold.curves[0](1 - (1 + 0.1 * (factor(-10) - 1)) * (1 - path)).mean() + 0.03 * factor(-10) * amperes
    assert volts * amperes == pytest.approx(-2, rel=2e-4)


@pytest.mark.parametrize("name", ["ekf", "augmented", "adaptive"])
def test_a_filter_that_knows_the_cold_keeps_its_accuracy(tmp_path, name):
    arms = {
        "knows": {"feedback": name},
        "blind": {"feedback": name, "assumes": {"cells.0.activation_energy_kj_mol": 0.0}},
    }
    amperes = np.tile(np.repeat([-3.0, 0, 1, -2], 20), 2)
    cold = commanded(
        tmp_path, amperes, COLD | LUMP, ambient_c=-15.0, step_s=10, warm_up_steps=80, arms=arms, estimators=[]
    )
    knows, blind = (arrays_of(cold, arm, 0, 32) for arm in arms)
    assert knows[f"{name}_rmse"].mean() < min(0.02, blind[f"{name}_rmse"].mean() / 4)
    assert name == "ekf" or knows[f"{name}_coverage"].mean() > 0.85


def test_the_policy_goes_by_its_sensor_and_not_by_the_truth(tmp_path):
    cell = {"charge_min_c": 0.0, "temperature_offset_spread_k": 1.0}
    for ambient_c, share in ((-6.0, 0), (-1.0, 0.16), (6.0, 1)):
        found = arrays_of(commanded(tmp_path, [1.0, -1.0], cell, ambient_c=ambient_c, traces=400), "linear", 0, 400)
        assert np.mean(found["trace/current"][:, 0] > 0) == pytest.approx(share, abs=0.05)
        assert found["trace/current"][:, 1] == pytest.approx(-1)
        assert (found["trace/temperature"] == ambient_c).all()


@pytest.mark.parametrize("step_s", [5, 300, 1200])
def test_the_current_is_derated_to_hold_the_highest_temperature(tmp_path, step_s):
    amperes = np.tile(np.repeat([-9.0, 9.0], 1200 // step_s), 2)
    cell = LUMP | {"temperature_max_c": 35.0, "temperature_offset_spread_k": 0.0, "capacity_ah": 30.0}
    assert 34 < arrays_of(commanded(tmp_path, amperes, cell, step_s=step_s), "linear", 0, 1)["max_temperature_c"] < 35.2


def test_a_live_pack_reads_a_temperature():
    live = fastbms.LivePack(cold := pack(COLD | {"charge_min_c": 0.0}, initial={"soc": 0.3}), "linear")
    with pytest.raises(fastbms.InputError, match="pass temperature_c"):
        live.start()
    with pytest.raises(fastbms.InputError, match="looks like kelvin"):
        live.start(temperature_c=268.0)
    assert live.start(temperature_c=-5).current_a == 0
    volts = [cold.curves[0](1 - (1 + 0.1 * (factor(-5) - 1)) * 0.7).item()]
    step = live.step(volts, [0], temperature_c=[np.nan])
    assert (step.current_a, live.counts["temperatures_missed"]) == (0, 1)
    assert step.soc == pytest.approx(0.3, abs=1e-3)
    assert live.step([np.nan], [0], temperature_c=[5]).current_a > 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ambient_c": 298.15}, "ambient_c: 298.15 looks like kelvin"),
        ({"ambient_c": -80}, "ambient_c: a temperature must be from -60 to 150"),
        ({"ambient_c": {"file": "a.csv", "units": "K"}}, "ambient_c.units: unknown key; did you mean unit"),
        ({"cells.0.reference_c": 300}, "looks like kelvin"),
        ({"cells.0.thermal_resistance_k_w": 3}, "needs both"),
        ({"cells.0.charge_min_c": 50, "cells.0.temperature_max_c": 45}, "must be below"),
    ],
)
def test_temperatures_that_cannot_be_are_refused(keys, message):
    with pytest.raises(fastbms.InputError, match=message):
        scenario("home-battery", keys)


def test_a_cold_ambient_without_a_model_is_warned_of():
    assert any("no temperature model" in note for note in scenario("home-battery", ambient_c=0.0).notes)


@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("Air temperature (\u00b0C)", lambda c: c),
        ("t2m [K]", lambda c: c + 273.15),
        ("TempF", lambda c: [f"{1.8 * each + 32:.3f} \u00b0F" for each in c]),
    ],
)
def test_the_weather_follows_the_dates_of_the_load_and_repeats(tmp_path, header, written):
    celsius = np.arange(96.0) / 4
    hours = pandas.date_range("2019-07-01", periods=96, freq="h")
    pandas.DataFrame({"time": hours, "wind m/s": 3, header: written(celsius)}).to_csv(tmp_path / "air.csv", index=False)
    times = pandas.date_range("2024-07-03", periods=144, freq="30min")
    pandas.DataFrame({"time": times, "power_kw": 0.0}).to_csv(tmp_path / "load.csv", index=False)
    keys = {"step_s": 1800, "steps": 144, "ambient_c": {"file": str(tmp_path / "air.csv")}, "trials": 1}
    study = pack({}, reference={"kind": "power", "file": str(tmp_path / "load.csv")}, **keys)
    result = fastbms.run(study, tmp_path / "a.h5", workers=1, progress=False)
    expected = np.repeat(np.roll(celsius, -48), 2)[:143]
    assert result.trace("linear", "temperature")[0, 1:, 0] == pytest.approx(expected, abs=1e-3)
    (tmp_path / "air.csv").unlink()
    np.testing.assert_array_equal(fastbms.load_scenario(tmp_path / "a.h5", {"seed": 1}).ambient_c, study.ambient_c)


def with_weather(tmp_path, hours, duty, steps, **reference):
    """The weather rises by 0.001 K in each row."""
    air, load = tmp_path / "air.csv", tmp_path / "load.csv"
    pandas.DataFrame({"time (h)" if hours.dtype == int else "time": hours}).assign(
        temperature_c=np.arange(len(hours)) / 1000
    ).to_csv(air, index=False)
    pandas.DataFrame({"time": duty, "power_kw": 0.0}).to_csv(load, index=False)
    reference |= {"kind": "power", "file": str(load)}
    return pack({}, step_s=3600, steps=steps, ambient_c={"file": str(air)}, reference=reference)


@pytest.mark.parametrize(
    ("weather_zone", "duty_zone", "options", "row", "warned"),
    [
        ("UTC", "America/Los_Angeles", {}, 31, False),
        ("UTC", None, {"timezone": "Europe/Berlin"}, 22, False),
        ("Europe/Berlin", "UTC", {}, 26, False),
        (None, "America/Los_Angeles", {}, 24, False),
        ("UTC", None, {}, 24, True),
    ],
)
def test_the_weather_and_the_duty_meet_in_utc(tmp_path, weather_zone, duty_zone, options, row, warned):
    hours = pandas.date_range("2019-07-01", periods=96, freq="h", tz=weather_zone)
    duty = pandas.date_range("2024-07-02", periods=24, freq="h", tz=duty_zone)
    study = with_weather(tmp_path, hours, duty, 24, **options)
    assert 1000 * study.ambient_c[0] == pytest.approx(row)
    assert ("set reference.timezone" in str(study.notes)) == warned


def test_weather_without_dates_is_warned_of_beside_a_duty_with_them(tmp_path):
    study = with_weather(tmp_path, np.arange(96), pandas.date_range("2024-07-02", periods=24, freq="h"), 24)
    assert any(note.startswith("warning") and "has no dates" in note for note in study.notes)


@pytest.mark.parametrize(("start", "row"), [("2021-02-01", 31 * 24), ("2022-03-01", 424 * 24)])
def test_weather_that_repeats_keeps_its_seasons(tmp_path, start, row):
    duty = pandas.date_range(start, periods=2 * 8760, freq="h")
    study = with_weather(tmp_path, pandas.date_range("2021-01-01", "2022-07-01", freq="h"), duty, duty.size)
    assert study.ambient_c.size == 8760 and 1000 * study.ambient_c[0] == pytest.approx(row)
    assert "seasons are then wrong" not in str(study.notes)
    short = with_weather(tmp_path, duty[:240], duty, duty.size)
    assert any(note.startswith("warning") and "seasons are then wrong" in note for note in short.notes)


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ({"charge_min_c": 32.0}, "can be charged at no time"),
        ({"temperature_min_c": 32.0}, "carry no current"),
        ({"activation_energy_kj_mol": 0.3}, "in eV, give 28.9"),
        ({"ageing": "nmc-schmalstieg", "ageing_coefficients": {"activation_energy_kj_mol": 0.6}}, "in eV, give 57.9"),
    ],
)
def test_keys_in_another_unit_are_warned_of(cell, words):
    assert words in str(pack(cell).notes)
    assert words not in str(pack(COLD | {"charge_min_c": 0.0, "temperature_min_c": -20.0}).notes)


@pytest.mark.parametrize(
    ("cell", "celsius", "words"),
    [
        (COLD | {"charge_min_c": 0.0}, [20, np.nan], "cell 1 has had no temperature yet"),
        (COLD | {"fitted_range_c": [0.0, 30.0]}, -30, "fitted only from 0 to 30"),
        ({}, -20, "no temperature model"),
    ],
)
def test_a_live_pack_warns_once_of_temperatures_that_it_cannot_use(cell, celsius, words):
    live = fastbms.LivePack(pack(cell | {"series": 2}), "linear")
    with pytest.warns(UserWarning, match=words) as caught:
        step = live.start(temperature_c=celsius)
        live.step([np.nan] * 2, step.current_a, temperature_c=np.subtract(celsius, 1).tolist())
    assert len(caught) == 1
