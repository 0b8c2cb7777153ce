import numpy as np
import pytest
from scipy import stats

import fastbms
from fastbms.duty.mains import shared_response
from fastbms.settings import Frequency
from tests.helpers import arrays_of
from tests.stores import FLAT, of_pack, store, warnings_of, written

RESERVE = {"kind": "frequency", "file": "synthetic-frequency", "reserve_kw": 700.0}
HERTZ = np.array([0, 0.01, -0.01, 0.011, -0.05, 0.1, 0.2, -0.35])
SHARES = np.array([0, 0, 0, 0.055, -0.25, 0.5, 1, -1])


def test_the_made_up_frequency_has_the_measured_statistics():
    steps = 200 * 8640
    hertz = shared_response(Frequency(**RESERVE, deadband_hz=0.0, full_hz=1.0), steps, 1 / 360)
    share, centred = shared_response(Frequency(**RESERVE), steps, 1 / 360), hertz - hertz.mean()
    found = [hertz.std(), stats.kurtosis(hertz, fisher=False), np.mean(share == 0)]
    found += [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in (1, 6, 30, 360, 8640)]
    found += [share.reshape(-1, length).sum(axis=1).std() / 360 for length in (90, 360, 1440, 8640)]
    measured = [0.0225, 4, 0.345, 0.95, 0.8, 0.375, 0.4, 0.465, 0.02, 0.047, 0.14, 0.57]
    np.testing.assert_allclose(found, measured, rtol=0.2)


def test_a_longer_step_keeps_the_energy_asked_for():
    line = Frequency(**RESERVE, deadband_hz=0.0)
    sums = [shared_response(line, 7200 * steps, 1 / steps).reshape(-1, steps).mean(axis=1).std() for steps in (360, 4)]
    assert sums[1] == pytest.approx(sums[0], rel=0.08)


@pytest.mark.parametrize(
    ("header", "values", "options"),
    [
        ("f (Hz)", 50 + HERTZ, {}),
        ("value", 60 + HERTZ, {}),
        ("Frequency", 1000 * (50 + HERTZ), {}),
        ("deviation (mHz)", 1000 * HERTZ, {}),
        ("frequency deviation", HERTZ, {}),
        ("x", HERTZ, {"unit": "Hz"}),
        ("RegD", -SHARES, {}),
        ("value", SHARES, {"positive": "charge"}),
    ],
)
def test_the_pack_follows_the_droop_line_in_any_unit(tmp_path, header, values, options):
    file = written(tmp_path / "f.csv", header, values.round(6), 10)
    arrays = arrays_of(store(RESERVE | {"file": file} | options), "a", 0, 1)
    np.testing.assert_allclose(of_pack(arrays, "power_kw")[0], 700 * SHARES, atol=1e-3)


def test_the_line_acts_before_rows_are_averaged(tmp_path):
    file = written(tmp_path / "f.csv", "Hz", [50.4, 50.008] * 10, 5)
    np.testing.assert_allclose(store(RESERVE | {"file": file}).command, 350)


def test_a_spreadsheets_times_keep_their_seconds(tmp_path):
    rows = (f"{45365 + row / 8640:.10f},{50 + value:.3f}\n" for row, value in enumerate(HERTZ))
    (tmp_path / "f.csv").write_text("time,Hz\n" + "".join(rows))
    np.testing.assert_allclose(store(RESERVE | {"file": str(tmp_path / "f.csv")}).command, 700 * SHARES, atol=1e-6)


def test_a_french_export_is_read(shared):
    study = store(RESERVE | {"file": str(shared / "cases/meters/frequency_decimal_comma.txt")})
    assert (study.settings.steps, study.command.min(), study.command.max()) == pytest.approx((360, -175, 350))
    assert any("filled 1 short gaps" in note for note in study.notes)


def naive_trades(estimate, needed, power, steps_per_block):
    """For one string of 1,000 kWh."""
    trades = [0.0]
    for soc in estimate[::steps_per_block]:
        held = 1000 * soc + trades[-1] / 4
        trades.append(power if held < needed else -power if 1000 - held < needed else 0.0)
    return np.repeat(trades[:-1], steps_per_block)


def test_it_trades_on_its_estimate_and_is_scored_on_the_truth(tmp_path):
    file = written(tmp_path / "f.csv", "Hz", np.repeat([49.96, 50.04], [240, 360]), 60)
    prices = {"reserve_per_kw_year": 87.6, "energy_per_kwh": 0.1, "unserved_per_kwh": 2.0}
    cell, arms = {"ocv": FLAT, "current_bias_a": 12.0, "capacity_spread": 0.05}, {"a": {"feedback": "ekf"}}
    study = store(RESERVE | {"file": file}, cell | {"capacity_spread": 0.0}, arms, step_s=60, prices=prices)
    arrays = arrays_of(study, "a", 0, 1)
    soc, estimate, power = (of_pack(arrays, name)[0] for name in ("soc", "ekf/mean", "power_kw"))
    trades = naive_trades(estimate, 700 * 0.375, 175, 15)
    assert set(trades) == {-175, 0, 175}
    np.testing.assert_allclose(power, study.command + trades, atol=1e-3)
    short = np.mean((soc < 0.175) | (soc > 0.825))
    assert short > 0.05 and arrays["reserve_shortfall"] == pytest.approx(short)
    assert arrays["revenue"] == pytest.approx(70 - 0.1 * power.sum() / 60)
    assert arrays["net_value"] == pytest.approx(arrays["revenue"] - 70 * short)


def test_a_string_holds_what_its_tightest_true_cell_allows():
    cell = {"count": 2, "series": 3, "energy": 100.0, "soc_min": 0.1, "lithium_loss": 0.2}
    reference = RESERVE | {"reserve_kw": 400.0, "reserve_minutes": 20.0}
    arrays = arrays_of(store(reference, cell, steps=200, step_s=60, initial={"variance": 0.01}), "a", 0, 8)
    soc = arrays["trace/soc"].reshape(8, 200, 2, 3)
    held, room = (240 * each.min(axis=3).sum(axis=2) for each in (soc - 0.1, 1 - soc))
    short = np.mean(np.minimum(held, room) < 400 / 3, axis=1)
    assert np.ptp(short) > 0.1
    np.testing.assert_allclose(arrays["reserve_shortfall"], short)


@pytest.mark.parametrize(
    ("cell", "short"),
    [
        ({"temperature_min_c": -30.0}, 0),
        ({"temperature_min_c": -10.0}, 1),
        ({"charge_min_c": 0.0}, 1),
        ({"activation_energy_kj_mol": 30.0, "cold_capacity": 0.14}, 1),
    ],
)
def test_a_pack_that_is_too_cold_to_move_its_charge_holds_no_reserve(cell, short):
    study = store(RESERVE, cell, steps=10, step_s=60, ambient_c=-20.0)
    assert arrays_of(study, "a", 0, 2)["reserve_shortfall"].tolist() == [short] * 2


def test_with_the_sizes_of_simses_it_cycles_as_much():
    study = fastbms.load_scenario("frequency-reserve", {"seed": 5, "traces": 0, "steps": 3 * 8640})
    assert 250 < 365 / 3 * arrays_of(study, "truth", 0, 16)["cycles"].mean() < 370


def test_a_year_in_steps_of_ten_seconds_loads():
    study = store(RESERVE | {"draw_hours": 8760.0})
    assert (study.settings.steps, study.settings.traces) == (3_153_600, 0)


@pytest.mark.parametrize(
    ("changes", "more", "message"),
    [
        ({"reserve_minutes": 45.0}, {}, "takes 1050 kWh, and the pack holds 1000"),
        ({"reserve_kw": 1100.0}, {}, "that the pack can carry"),
        ({}, {"step_hours": 1.0}, "do not divide the quarter hours"),
        ({"file": "synthetic-site"}, {}, "use synthetic-frequency"),
    ],
)
def test_a_reserve_that_cannot_be_held_is_refused(changes, more, message):
    with pytest.raises(fastbms.InputError, match=message):
        store(RESERVE | changes, **more)


def test_a_tight_reserve_is_warned_of():
    assert warnings_of(store(RESERVE, steps=9)) == ""
    assert "1.25 times the reserve" in warnings_of(store(RESERVE | {"reserve_kw": 900.0}, steps=9))
    assert "trade in every quarter hour" in warnings_of(store(RESERVE | {"reserve_minutes": 40.0}, steps=9))


@pytest.mark.parametrize(
    ("header", "values", "message"),
    [
        ("Hz", [50.01] * 20 + [""] * 60 + [50.01] * 20, "gaps longer than 0.1 h"),
        ("Hz", [50.01] * 20 + [0] + [50.01] * 20, "line 22: '0' in column 2 .* cannot be a frequency"),
        ("value", [0.02, -0.03] * 9, "Set reference.unit to Hz, mHz or signal"),
        ("deviation (Hz)", [22, -31] * 9, "as no grid does"),
        ("signal", [40, -80] * 9, "runs from -1 to 1"),
        ("load (kW)", [49, 52] * 9, "holds a power"),
    ],
)
def test_a_bad_frequency_file_is_refused(tmp_path, header, values, message):
    with pytest.raises(fastbms.InputError, match=message):
        store(RESERVE | {"file": written(tmp_path / "f.csv", header, values, 10)})


def test_a_reserve_in_megawatts_is_warned_of():
    assert "is it in MW?" in warnings_of(store({"kind": "frequency", "file": "synthetic-frequency", "reserve_kw": 0.4}))
