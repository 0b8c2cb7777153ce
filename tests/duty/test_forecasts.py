import numpy as np
import pytest

import fastbms
from tests.helpers import arrays_of
from tests.stores import TRUTH, of_pack, store, warnings_of, working_days, written

STRINGS = {"count": 2, "energy": 500.0}


def shaving(tmp_path, load, **more):
    return {"kind": "peak-shaving", "file": written(tmp_path / "load.csv", "kW", load)} | more


@pytest.mark.parametrize(
    ("kind", "forecast", "controller"),
    [
        *(("peak-shaving", "yesterday", "linear"), ("peak-shaving", "last-week", "calibrating")),
        *(("peak-shaving", "file", "linear"), ("power", "yesterday", "linear"), ("arbitrage", "last-week", "linear")),
    ],
)
def test_a_later_change_leaves_all_before_it_alone(tmp_path, kind, forecast, controller):
    series, change = working_days(1, 9) / (5 if kind == "arbitrage" else 1), 203
    series -= series.mean() * (kind == "power")
    if forecast == "file":
        forecast = {"file": written(tmp_path / "f.csv", "kW", working_days(2, 9))}

    def currents(values, forecast):
        reference = {
            "kind": kind,
            "file": written(tmp_path / "s.csv", "price" if kind == "arbitrage" else "kW", values),
        }
        arms = {"a": {"forecast": forecast, "controller": controller}}
        cells = STRINGS | {"initial": {"variance": 0.01}}
        return arrays_of(store(reference, cells, arms, horizon=30), "a", 0, 2)["trace/current"]

    changed = np.append(series[:change], 1.7 * series[change:])
    before, after = currents(series, forecast), currents(changed, forecast)
    np.testing.assert_array_equal(before[:, :change], after[:, :change])
    assert kind == "arbitrage" or (before[:, change:] != after[:, change:]).any()
    if controller == "linear" and kind != "arbitrage":
        assert (currents(series, "perfect")[:, :change] != currents(changed, "perfect")[:, :change]).any()


@pytest.mark.parametrize("seed", range(4))
def test_each_trials_bound_is_the_linear_programmes(tmp_path, seed):
    random = np.random.default_rng(seed)
    cell = {"converter_efficiency": random.uniform(0.9, 1), "resistance_ohm": random.uniform(0, 1e-3)}
    cell |= {"energy": random.uniform(300, 3000), "current_min_a": -random.uniform(40, 280)}
    reference = shaving(tmp_path, working_days(seed, 4))
    planned = store(reference, cell)
    arrays = arrays_of(store(reference | {"draw_hours": 96.0}, cell), "a", 0, 1)
    assert arrays["best_peak_reduction_kw"] == pytest.approx(planned.load_kw.max() - planned.lowest_peak_kw, rel=0.01)
    assert arrays["peak_reduction_kw"] == pytest.approx(arrays["best_peak_reduction_kw"], rel=5e-3)


def test_a_better_forecast_shaves_more_and_none_beats_the_bound(tmp_path):
    load = working_days(5, 60)
    exact = {"file": written(tmp_path / "exact.csv", "kW", load)}
    arms = {"exact": TRUTH | {"forecast": exact}, "yesterday": TRUTH | {"forecast": "yesterday"}}
    study, shares = store(shaving(tmp_path, load, draw_hours=120.0), arms=arms), {}
    for arm in arms:
        arrays = arrays_of(study, arm, 0, 24)
        shares[arm] = arrays["peak_reduction_kw"] / arrays["best_peak_reduction_kw"]
    assert 0.97 < shares["exact"].min() and max(each.max() for each in shares.values()) < 1.005
    assert 0.4 < shares["yesterday"].mean() < 0.9


def test_each_billing_period_is_shaved_and_paid_on_its_own(tmp_path):
    load = working_days(6, 10) * np.repeat([2, 1], 120)
    reference, prices = shaving(tmp_path, load, billing_hours=96.0), {"peak_per_kw": 10.0}
    arrays = arrays_of(store(reference, arms={"a": TRUTH | {"forecast": "yesterday"}}, prices=prices), "a", 0, 1)
    grid = load + of_pack(arrays, "power_kw")[0]
    saved = np.array([load[at : at + 96].max() - grid[at : at + 96].max() for at in (0, 96, 192)])
    assert saved.min() > 0
    assert arrays["revenue"] == pytest.approx(10 * saved @ [1, 1, 0.5])
    assert arrays["peak_reduction_kw"] == pytest.approx(saved @ [0.4, 0.4, 0.2])


def test_a_forecast_file_is_lined_up_by_its_times(tmp_path):
    load = working_days(7, 4)
    reference = shaving(tmp_path, load, start="2025-01-14 00:00", timezone="Europe/Berlin")
    rows = (
        f"2025-01-{13 + (row + 23) // 24}T{(row + 23) % 24:02}:00Z,{1000 * value}\n"
        for row, value in enumerate(load[24:])
    )
    (tmp_path / "utc.csv").write_text("time,W\n2025-01-13T22:00Z,1\n" + "".join(rows))
    study = store(reference, arms={"a": {"forecast": {"file": str(tmp_path / "utc.csv")}}})
    np.testing.assert_allclose(study.forecasts["a"], study.load_kw)
    wrong = {"forecast": {"file": str(tmp_path / "utc.csv"), "unit": "kW"}}
    assert "check its unit" in warnings_of(store(reference, arms={"a": wrong}))


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        ("tomorrow", 'arms.a.forecast: give "perfect"'),
        ({"file": "short.csv"}, "a forecast must cover"),
        ({"file": "short.csv", "colum": 2}, "arms.a.forecast.colum: unknown key; did you mean column"),
        ({"file": "short.csv", "unit": "A"}, "arms.a.forecast.unit"),
    ],
)
def test_a_bad_forecast_is_refused(tmp_path, monkeypatch, forecast, message):
    monkeypatch.chdir(tmp_path)
    written(tmp_path / "short.csv", "kW", range(30))
    with pytest.raises(fastbms.InputError, match=message):
        store(shaving(tmp_path, working_days(0, 2)), arms={"a": {"forecast": forecast}})


def test_a_reference_that_is_a_plan_takes_no_forecast():
    with pytest.raises(fastbms.InputError, match="every arm knows it"):
        fastbms.load_scenario("lfp-site", {"arms.dual.forecast": "yesterday"})


@pytest.mark.parametrize("given", [False, True])
def test_a_real_pack_shaves_as_the_simulated_one_does(tmp_path, given):
    load, arms = working_days(8, 3), {"a": {"forecast": "yesterday"}}
    study = store(shaving(tmp_path, load), arms=arms)
    arrays = arrays_of(study, "a", 0, 1)
    pack = fastbms.LivePack(store(shaving(tmp_path, load[::-1]), arms=arms) if given else study, "a")
    asked = [pack.start(targets=np.full(7, load[0]) if given else None).current_a]
    for step, (voltage, current) in enumerate(
        zip(arrays["trace/voltage"][0, :47], arrays["trace/current"][0], strict=False)
    ):
        asked.append(pack.step(voltage, current, targets=np.full(7, load[step + 1]) if given else None).current_a)
    assert np.ptp(asked) > 50
    np.testing.assert_allclose(asked, arrays["trace/current"][0, :48], rtol=0.03, atol=0.5)
