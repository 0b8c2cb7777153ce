import json

import numpy as np
import pytest

from fastbms.scenario import peak_shaving
from tests.helpers import run, scenario

LOADS = {
    "epri": {"file": "epri_site_hourly_kw_pv_column_first.csv"},
    "uk": {"file": "uk_meter_hourly_kwh_tz_4weeks.csv", "unit": "kWh"},
    "lbnl": {"file": "lbnl_building_15min_kw_no_header.csv", "unit": "kW", "max_gap_hours": 200.0},
}


def site(kwh, reference, ocv="lfp", **cell):
    cell = {
        "count": 2,
        "ocv": ocv,
        "capacity_ah": 100.0,
        "energy": kwh / 2,
        "current_min_a": -50.0,
        "current_max_a": 50.0,
    } | cell
    arms = {"truth": {"feedback": "truth"}}
    return {
        "trials": 4,
        "traces": 1,
        "estimators": [],
        "cells": [cell],
        "reference": {"kind": "peak-shaving"} | reference,
        "arms": arms,
    }


def best_by_trial(load, hours, kwh, efficiency=1.0):
    """The largest reduction for an ideal store, by bisection on the peak and with no linear programme."""

    def holds(peak):
        energy = 0.5 * kwh
        for power in np.minimum(peak - load, kwh / 2):
            energy = min(energy + hours * (power * efficiency if power > 0 else power / efficiency), 0.8 * kwh)
            if energy < 0.2 * kwh or power < -kwh / 2:
                return False
        return energy >= 0.5 * kwh

    low, high = load.min(), load.max()
    for _ in range(30):
        low, high = (low, middle) if holds(middle := (low + high) / 2) else (middle, high)
    return load.max() - high


@pytest.mark.parametrize("kwh", [10, 100, 1000, 100_000])
@pytest.mark.parametrize("name", LOADS)
def test_with_the_true_state_it_reaches_the_optimum_of_real_loads(shared, name, kwh):
    reference = LOADS[name] | {"file": shared / "data/load" / LOADS[name]["file"]}
    result = run(site(kwh, reference), steps=672, step_hours=0.25 if name == "lbnl" else 1.0)
    best = best_by_trial(result.scenario.load_kw, result.scenario.settings.step_hours, kwh)
    assert 0.97 < result.values("truth", "peak_reduction_kw").mean() / best < 1.04  # LFP is 2% above its mean there


@pytest.mark.parametrize("kwh", [20, 200, 2000])
@pytest.mark.parametrize(
    "losses", [{"converter_efficiency": 0.9}, {"resistance_ohm": 0.004, "hysteresis_v": 0.02, "efficiency": 0.9}]
)
def test_the_lossy_pack_achieves_its_plan_and_keeps_to_its_band(cli, kwh, losses):
    study = site(kwh, {"file": "synthetic-site", "scale": 70.0}, "nmc", **losses)
    result = run(study, {"initial.variance": 0, "noise.process_variance": 0}, steps=672, step_s=900)
    best = json.loads(cli("summary", result.path, "--json").stdout)["runs"][0]["best_peak_reduction_kw"]
    assert result.values("truth", "peak_reduction_kw").mean() == pytest.approx(best, rel=0.01)
    soc = result.trace("truth", "soc")[0]
    assert (soc.min() > 0.19, soc.max() < 0.801, soc[-1].min() > 0.49) == (True, True, True)
    if "converter_efficiency" in losses:
        assert best == pytest.approx(best_by_trial(result.scenario.load_kw, 0.25, kwh, 0.9), rel=0.03)
    assert "knows the whole load in advance" in cli("summary", result.path, "--markdown").stdout


@pytest.mark.parametrize("seed", range(6))
def test_a_jump_in_the_estimate_sets_no_new_peak(seed):
    study = site(200, {"file": "synthetic-site", "scale": 70.0}) | {"arms": {"ekf": {}}, "trials": 1}
    result = run(study, {"initial.variance": 0.01, "noise.voltage_variance": 4e-6}, steps=672, step_s=900, seed=seed)
    assert np.abs(np.diff(result.trace("ekf", "ekf/mean")[0, :4], axis=0)).max() > 0.03
    assert (result.scenario.load_kw + result.band("ekf", "power")[0])[
        :24
    ].max() < 1.001 * result.scenario.lowest_peak_kw


def test_shortening_the_programme_changes_nothing_or_errs_on_the_safe_side(monkeypatch):
    def peak():
        return scenario(site(60, {"file": "synthetic-site", "scale": 70.0}), steps=1344, step_s=900).lowest_peak_kw

    short = peak()
    monkeypatch.setattr(peak_shaving, "_needed", lambda load, *_: load)
    assert peak() == pytest.approx(short, rel=1e-6)
    monkeypatch.setattr(peak_shaving, "_MOST_INTERVALS", 500)
    assert short < peak() < 1.05 * short


def test_a_flat_load_is_left_alone(tmp_path):
    (tmp_path / "flat.csv").write_text("time (h),load (kW)\n0,5\n1,5\n2,5\n")
    assert not run(site(10, {"file": tmp_path / "flat.csv"})).values("truth", "peak_reduction_kw").round(9).any()
