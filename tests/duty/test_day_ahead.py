from datetime import datetime

import numpy as np
import pytest
from scipy.optimize import linprog

import fastbms
from tests.helpers import arrays_of
from tests.stores import FLAT, TRUTH, of_pack, store, warnings_of, written


def market(tmp_path, prices, header="price (EUR/MWh)", **more):
    file = written(tmp_path / "prices.csv", header, prices)
    return {"kind": "arbitrage", "file": file, "soc_band": [0.1, 0.9]} | more


def random_prices(seed, hours):
    random = np.random.default_rng(seed)
    return (50 + 50 * np.sin(np.arange(hours) * np.pi / 6) + random.normal(0, 25, hours)).round(2)


def by_linear_programme(prices, power, efficiency):
    """For 1,000 kWh from 10 to 90%, which starts half full and ends no emptier."""
    size, sums = prices.size, np.tril(np.ones((prices.size, prices.size)))
    stored, floor = np.hstack([efficiency * sums, -sums / efficiency]), np.append(np.full(size - 1, 400), 0)
    rows, caps = np.vstack([stored, -stored, np.hstack([np.eye(size)] * 2)]), [[400] * size, floor, [power] * size]
    return -linprog(np.append(prices, -prices) / 1000, rows, np.concatenate(caps)).fun


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_the_linear_programmes_and_the_true_state_stays_below_it(tmp_path, seed):
    random, prices = np.random.default_rng(seed), random_prices(seed, 100)
    power, efficiency = random.uniform(100, 700), random.uniform(0.85, 1)
    cell = {"ocv": FLAT, "converter_efficiency": efficiency}
    study = store(market(tmp_path, prices, power_kw=power), cell, step_hours=[1.0, 0.25, 1 / 12][seed % 3])
    arrays, per_hour = arrays_of(study, "a", 0, 1), study.settings.steps // 100
    assert prices.min() < 0
    assert arrays["best_revenue"] == pytest.approx(by_linear_programme(prices, power, efficiency), rel=2e-4)
    assert 0.85 * arrays["best_revenue"] < arrays["revenue"] <= arrays["best_revenue"]
    flowed, soc = of_pack(arrays, "power_kw")[0] / per_hour, of_pack(arrays, "soc")[0]
    assert arrays["revenue"] == pytest.approx(-np.repeat(prices, per_hour) @ flowed / 1000)
    assert np.abs(flowed).max() * per_hour < 1.0001 * power and 0.0999 < soc.min() and soc.max() < 0.9001
    one_way = np.where(flowed > 0, flowed * efficiency, flowed / efficiency)  # so no step goes both ways
    np.testing.assert_allclose(1000 * np.diff(soc), one_way[:-1], atol=0.05)


def test_with_resistance_the_schedule_lands_where_it_was_planned(tmp_path):
    cell = {"resistance_ohm": 1e-3, "efficiency": 0.98, "converter_efficiency": 0.96, "soc_min": 0.09, "soc_max": 0.91}
    prices = np.abs(random_prices(7, 24))
    arrays = arrays_of(store(market(tmp_path, prices), cell), "a", 0, 1)
    assert (arrays["trace/soc"].min(), arrays["trace/soc"].max()) == pytest.approx((0.1, 0.9), abs=1e-3)
    assert arrays["unserved_kwh"] < 1 and arrays["revenue"] == pytest.approx(arrays["best_revenue"], rel=0.01)


def test_the_next_days_prices_change_nothing_today(tmp_path):
    prices = random_prices(1, 96)
    powers = [
        of_pack(arrays_of(store(market(tmp_path, each)), "a", 0, 1), "power_kw")[0]
        for each in (prices, np.append(prices[:48], 300 - prices[48:]))
    ]
    np.testing.assert_array_equal(powers[0][:48], powers[1][:48])
    assert (powers[0][48:72] != powers[1][48:72]).any()


def test_what_a_wrong_estimate_fails_to_deliver_is_charged(tmp_path):
    reference, cell = market(tmp_path, random_prices(2, 24)), {"ocv": FLAT, "initial": {"soc": 0.5}}
    arms = {"a": TRUTH, "b": {"assumes": {"cells.0.initial.soc": 0.8}}}
    study = store(reference, cell, arms, prices={"unserved_per_kwh": 0.5})
    right, wrong = arrays_of(study, "a", 0, 1), arrays_of(study, "b", 0, 1)
    assert right["unserved_kwh"] == 0 and right["net_value"] == right["revenue"]
    assert wrong["unserved_kwh"] > 100
    assert wrong["net_value"] == pytest.approx(wrong["revenue"] - 0.5 * wrong["unserved_kwh"])


def test_wear_is_charged_from_the_end_of_the_warm_up(tmp_path):
    prices, cell = {"capacity_per_kwh": 200.0, "unserved_per_kwh": 0.0}, {"ageing": "lfp-naumann"}
    reference = market(tmp_path, random_prices(3, 72))
    first, whole, rest = (
        arrays_of(store(reference, cell, prices=prices, **more), "a", 0, 1)
        for more in ({"steps": 24}, {}, {"warm_up_steps": 24})
    )
    assert whole["revenue"] - whole["net_value"] == pytest.approx(200 * 1000 * whole["capacity_loss"])
    later = whole["capacity_loss"] - first["capacity_loss"]
    assert rest["revenue"] - rest["net_value"] == pytest.approx(200 * 1000 * later, rel=0.05)


def test_it_earns_nearly_all_that_the_prices_of_2024_allow(shared):
    file = str(shared / "data/grid/price_de_lu_2024_hourly.csv")
    reference = {"kind": "arbitrage", "file": file, "soc_band": [0.1, 0.9], "power_kw": 1000.0}
    study = store(
        reference | {"timezone": "Europe/Berlin"}, {"ocv": FLAT, "energy": 2000.0, "converter_efficiency": 0.95}
    )
    arrays = arrays_of(study, "a", 0, 1)
    assert arrays["best_revenue"] == pytest.approx(67_950, abs=5)
    assert 0.96 * 67_950 < arrays["revenue"] < 67_950


@pytest.mark.parametrize(
    ("day", "hours"), [("2024-03-31", [0, 1, *range(3, 24)]), ("2024-10-27", [0, 1, 2, *range(2, 24)])]
)
def test_days_of_23_and_25_hours_are_planned_whole(tmp_path, day, hours):
    times = [f"{day} {hour:02}:00" for hour in hours] + [f"{np.datetime64(day) + 1} {hour:02}:00" for hour in range(24)]
    prices = np.full(len(times), 50.0)
    prices[[len(hours) - 1, len(hours)]] = 400, -300  # known for the first day's plan, and not known
    (tmp_path / "p.csv").write_text(
        "time,EUR/MWh\n" + "".join(f"{t},{p}\n" for t, p in zip(times, prices, strict=True))
    )
    study = store({"kind": "arbitrage", "file": str(tmp_path / "p.csv"), "timezone": "Europe/Berlin"})
    assert study.midnights[:3].tolist() == [0, len(hours), len(hours) + 24]
    power = of_pack(arrays_of(study, "a", 0, 1), "power_kw")[0]
    assert power[len(hours) - 1] < -590 and power[len(hours)] > 590


@pytest.mark.parametrize(
    ("header", "form", "options"),
    [
        ("price_eur_per_kwh", lambda price: f"{price / 1000:.5f}", {}),
        ("Preis (ct/kWh)", lambda price: f"{price / 10:.3f}", {}),
        ("LMP", lambda price: f"(${-price})" if price < 0 else f"${price}", {}),
        ("value", lambda price: f"{price / 1000:.5f}", {"unit": "kWh"}),
    ],
)
def test_prices_are_read_in_any_stated_unit(tmp_path, header, form, options):
    prices = random_prices(0, 100)
    np.testing.assert_allclose(store(market(tmp_path, map(form, prices), header, **options)).price, prices, atol=1e-8)


@pytest.mark.parametrize(
    ("header", "prices", "message"),
    [
        ("price", [0.08, 0.11] * 9, "the file does not give their unit"),
        ("price", [8, 11] * 9, "the file does not give their unit"),
        ("price (EUR/MWh)", [0.08, 0.11] * 9, "no usual price per MWh"),
        ("price (EUR/kWh)", [80, 110] * 9, "no usual price per kWh"),
        ("load (kW)", [80, 110] * 9, "not a price"),
        ("price", [80, 110, "", 90, 70], "gaps longer than 0 h: 2025-01-13 02:00"),
    ],
)
def test_a_doubtful_price_file_is_refused(tmp_path, header, prices, message):
    with pytest.raises(fastbms.InputError, match=message):
        store(market(tmp_path, prices, header))


def test_prices_that_would_mislead_are_warned_of():
    reference = {"kind": "arbitrage", "file": "synthetic-prices"}
    assert warnings_of(store(reference)) == ""
    found = warnings_of(store(reference, prices={"unserved_per_kwh": 300.0, "capacity_per_kwh": 200.0}))
    assert "unserved_per_kwh = 300 looks like a price per MWh" in found and "no cell group has ageing" in found


CHEAP_MORNINGS = [20] * 12 + [120] * 12


def test_a_price_that_an_arm_does_not_know_is_not_taken_for_zero(tmp_path):
    reference, arms = market(tmp_path, CHEAP_MORNINGS * 4), {"a": TRUTH | {"forecast": "yesterday"}}
    study = store(reference, {"ocv": FLAT}, arms)
    assert arrays_of(study, "a", 0, 1)["revenue"] == pytest.approx(100 * (0.4 + 0.8 + 0.8), rel=1e-3)
    assert "does not trade for 25% of the trial. Set warm_up_steps = 24" in warnings_of(study)
    assert warnings_of(store(reference, arms=arms, warm_up_steps=24)) == ""
    late = store(reference | {"start": "2025-01-13 12:00"}, {"ocv": FLAT}, arms)
    assert not of_pack(arrays_of(late, "a", 0, 1), "power_kw")[0, :24].any()


def test_the_plan_and_the_bound_count_a_tariff(tmp_path):
    reference, cell = market(tmp_path, CHEAP_MORNINGS * 2), {"ocv": FLAT, "converter_efficiency": 0.9}
    for tariff in (0.1, 0.5):  # the second takes all the profit
        arrays = arrays_of(store(reference, cell, prices={"energy_per_kwh": tariff}), "a", 0, 1)
        best = by_linear_programme(np.tile(CHEAP_MORNINGS, 2) + 1000 * tariff, 1000, 0.9)
        assert [arrays["revenue"][0], arrays["best_revenue"][0]] == pytest.approx([best, best], abs=0.05)


@pytest.mark.parametrize("power", [10.0, 40.0])
def test_a_slow_store_does_not_sell_cheaply_to_be_empty(tmp_path, power):
    arrays = arrays_of(store(market(tmp_path, CHEAP_MORNINGS * 4, power_kw=power), {"ocv": FLAT}), "a", 0, 1)
    assert arrays["revenue"] == pytest.approx(arrays["best_revenue"], rel=0.01)


def test_a_step_that_hides_prices_and_a_pack_without_losses_are_named(tmp_path):
    changing, repeated = (
        {"kind": "arbitrage", "file": written(tmp_path / f"{name}.csv", "EUR/MWh", prices, 900)}
        for name, prices in enumerate([[20, 120] * 48, np.repeat(CHEAP_MORNINGS, 4)])
    )
    assert "set step_hours = 0.25" in warnings_of(store(changing))
    assert warnings_of(store(changing, step_hours=0.25)) == warnings_of(store(repeated)) == ""
    assert "no losses" in " ".join(store(repeated).notes)
    assert "no losses" not in " ".join(store(repeated, {"converter_efficiency": 0.95}).notes)


def test_a_late_forecast_is_not_advised_to_shift(tmp_path):
    file = written(tmp_path / "late.csv", "EUR/MWh", CHEAP_MORNINGS * 2, first=datetime(2025, 1, 13, 12))
    with pytest.raises(fastbms.InputError, match=r"Set reference\.start to '2025-01-13 12:00'"):
        store(market(tmp_path, CHEAP_MORNINGS * 2), arms={"a": {"forecast": {"file": file}}})
