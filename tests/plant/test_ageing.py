import numpy as np
import pytest

import fastbms
from fastbms.battery.electrodes import aged_curve
from tests.helpers import Bench, arrays_of, scenario

LFP, NMC = "lfp-naumann", "nmc-schmalstieg"


def one_cell(law, soc, hours, steps, ambient_c=25.0, process_variance=0.0, trials=1, **keys):
    cell = {"ocv": law[:3], "capacity_ah": 1.0, "ageing": law} | keys
    keys = {"steps": steps, "step_hours": float(hours), "ambient_c": ambient_c, "cells": [cell]}
    keys |= {"initial": {"soc": soc, "variance": 0.0}, "noise": {"process_variance": process_variance}}
    return Bench(fastbms.load_scenario(keys | {"reference": {"kind": "constant", "value": 0.5}}), trials)


def after(bench, c_rates):
    """The C-rates are of the capacity that is left."""
    for rate in c_rates:
        bench.move(rate * bench.block.capacity_factor)
    return 100 * bench.block.capacity_lost[0]


def cycled(law, hours, days=365, **keys):
    rates = np.tile(np.repeat([0.2, 0, 0, -0.2, 0, 0], round(4 / hours)), days)
    return after(one_cell(law, 0.1, hours, rates.size, **keys), rates)[0]


@pytest.mark.parametrize(
    ("law", "soc", "ambient_c", "percent", "within"),
    [  # SimSES 1.3.12 for LFP, and BLAST-Lite for NMC
        *[(LFP, 0.5, 25.0, 4.252, 0.002), (LFP, 1.0, 25.0, 6.773, 0.002), (LFP, 0.5, 40.0, 5.919, 0.002)],
        *[(NMC, 0.5, 25.0, 2.39, 0.03), (NMC, 1.0, 25.0, 4.41, 0.03), (NMC, 0.5, 40.0, 7.32, 0.03)],
    ],
)
def test_a_year_on_the_shelf(law, soc, ambient_c, percent, within):
    assert after(one_cell(law, soc, 24, 365, ambient_c), np.zeros(365)) == pytest.approx(percent, rel=within)


@pytest.mark.parametrize(("law", "one", "ten"), [(LFP, 6.496, 20.55), (NMC, 16.10, 51.42)])
def test_daily_cycles_age_as_in_simses(law, one, ten):
    assert [cycled(law, 4), cycled(law, 4, 3650)] == pytest.approx([one, ten], rel=0.01)


def test_a_year_of_frequency_reserve_ages_as_in_simses(shared):
    soc = np.loadtxt(shared / "data/grid/fcr_soc_kucevic_1y_600s.csv.gz", delimiter=",", skiprows=1, ndmin=2)[:, -1]
    assert after(one_cell(LFP, soc[0].item(), 1 / 6, soc.size - 1), 6 * np.diff(soc)) == pytest.approx(4.950, rel=0.01)


@pytest.mark.parametrize("law", [LFP, NMC])
def test_neither_the_step_nor_the_process_noise_changes_the_loss(law):
    others = [cycled(law, 1, 10), cycled(law, 1 / 30, 10), cycled(law, 1 / 30, 10, process_variance=1e-9)]
    assert others == pytest.approx([cycled(law, 4, 10)] * 3, rel=0.005)


def test_the_capacity_the_resistance_and_the_curve_follow():
    bench = one_cell(LFP, 0.97, 8760, 11, 40.0, resistance_ohm=0.01)
    lost = after(bench, np.zeros(10))[0] / 100
    growth = 3.4194e-10 * np.exp(-71827 / 8.3144598 * (1 / 313.15 - 1 / 298.15)) * (1.5604 - 3.3903 * 0.47**2)
    voltage = bench.move([[-1e-5]])[0, 0]
    soc, fresh = bench.block.soc[0, 0], scenario("lfp-aged").curves[0]
    assert soc == pytest.approx(0.97 - 0.0876 / (1 - lost))
    assert bench.block.ocv[0, 0] == pytest.approx(aged_curve(fresh, lost)(soc), abs=1e-5)
    assert abs(bench.block.ocv[0, 0] - fresh(soc)) > 1e-3 < voltage
    assert bench.block.overpotential[0, 0] == pytest.approx(-1e-7 * (1 + growth * 10 * 8760 * 3600), rel=1e-3)


def test_an_old_cell_carries_on_from_its_age():
    old = one_cell(LFP, 0.5, 24, 1095, lithium_loss=0.04252, ageing_coefficients={"earlier_calendar_share": 1.0})
    assert after(old, np.zeros(1095)) == pytest.approx(4.252, rel=0.002)  # four years lose twice what one does


def test_own_coefficients_and_the_spread():
    own = {"calendar": 0.5, "time_exponent": 1.0, "activation_energy_kj_mol": 0.0}
    lost = after(one_cell(LFP, 0.5, 8760, 3, 45.0, trials=2000, ageing_coefficients=own, ageing_spread=0.1), [0] * 3)
    assert [lost.mean(), lost.std() / lost.mean()] == pytest.approx([1.5 * 4.252, 0.1], rel=0.04)
    cyclic = {"calendar": 0.0, "cycle_exponent": 1.0}
    assert cycled(LFP, 4, 20, ageing_coefficients=cyclic) == pytest.approx(
        2 * cycled(LFP, 4, 10, ageing_coefficients=cyclic)
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cells.0.ageing": NMC}, "plateau like LFP"),
        ({"cells.0.ageing_spread": 0.1}, "ageing: missing"),
        ({"cells.0.ageing": LFP, "arms.ekf.assumes.cells.0.ageing": LFP}, "only the plant reads it"),
    ],
)
def test_keys_that_make_no_sense_are_refused(keys, message):
    with pytest.raises(fastbms.InputError, match=message):
        scenario("home-battery", keys)


def test_a_cold_ageing_trial_keeps_its_bits_in_any_batch():
    keys = {"ageing": LFP, "ageing_spread": 0.2, "activation_energy_kj_mol": 30.0, "cold_capacity": 0.1}
    keys |= {"thermal_resistance_k_w": 2.0, "thermal_time_constant_s": 3000.0, "temperature_max_c": 2.0}
    cold = scenario("home-battery", {f"cells.0.{key}": value for key, value in keys.items()}, ambient_c=0.0, steps=320)
    whole, part = arrays_of(cold, "augmented", 0, 11), arrays_of(cold, "augmented", 7, 10)
    for metric in ("capacity_loss", "max_temperature_c", "augmented_rmse", "cycles"):
        np.testing.assert_array_equal(whole[metric][7:10], part[metric])
        assert np.ptp(whole[metric]) > 0


def test_the_loss_is_stored_drawn_and_warned_of(cli):
    keys = ["cells.0.ageing=lfp-naumann", "cells.0.ageing_coefficients.calendar=300", "steps=400", "arms={ekf={}}"]
    printed = cli("run", "home-battery", "--trials", 3, "--out", "a.h5", *(f"--set={each}" for each in keys)).output
    assert "capacity lost" in printed and "end over 30% down" in printed
    result = fastbms.load_result("a.h5")
    mean, _ = result.band("ekf", "capacity_loss")
    assert mean[-1] - mean[288] == pytest.approx(result.values("ekf", "capacity_loss").mean(), rel=0.05)
    assert "ageing.png" in cli("plot", "a.h5", "--kind", "ageing").output
