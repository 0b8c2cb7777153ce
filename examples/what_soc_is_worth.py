"""What an SOC error costs an aged LFP store in a year, on three duties, and whether probing pays for itself.

    python examples/what_soc_is_worth.py FOLDER [--load METER.csv] [--prices PRICES.csv] [--duty NAME]

Without the files, the load and the prices are made up. It takes about seven minutes on one core.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import fastbms

MODULES = 4
WEAR = {"capacity_per_kwh": 200.0}
ARMS = {
    "truth": {"feedback": "truth"},
    "coulomb": {"feedback": "coulomb"},
    "rota-coulomb": {"controller": "rota", "feedback": "coulomb"},
    "adaptive": {"feedback": "adaptive"},
    "rota": {"controller": "rota", "feedback": "adaptive"},
    "calibrating": {"controller": "calibrating", "feedback": "adaptive"},
}
CELL = {
    "count": MODULES,
    "ocv": "lfp",
    "capacity_ah": 280.0,
    "converter_efficiency": 0.96,
    "resistance_ohm": 0.0004,
    "hysteresis_v": 0.02,
    "lithium_loss": 0.08,  # no arm is told of this, or of the values below
    "ageing": "lfp-naumann",
    "capacity_spread": 0.02,
    "current_bias_spread_a": 0.5,
    "current_bias_hours": 72.0,
    "voltage_error_v": 0.005,
    "voltage_error_hours": 24.0,
}


def study(energy_kwh, amperes, reference, prices, **timing):
    cell = CELL | {"energy": energy_kwh / MODULES, "current_min_a": -amperes, "current_max_a": amperes}
    forecast = "last-week" if reference["kind"] == "peak-shaving" else "perfect"
    arms = {name: arm | {"forecast": forecast} for name, arm in ARMS.items()}
    common = {"trials": 24, "seed": 24, "traces": 1, "estimators": [], "cells": [cell], "arms": arms}
    return common | {"reference": reference, "prices": prices | WEAR} | timing


def studies(load, prices):
    year, band = {"step_hours": 0.25, "steps": 4 * 8760}, {"soc_band": [0.1, 0.9]}
    site = {"file": load} if load else {"file": "synthetic-site", "scale": 1500.0, "draw_hours": 24.0}
    market = {"file": prices} if prices else {"file": "synthetic-prices", "draw_hours": 24.0}
    reserve = {"file": "synthetic-frequency", "draw_hours": 24.0, "reserve_kw": 1120.0, "recharge_kw": 480.0}
    return {
        "shaving": study(
            1000.0, 140.0, {"kind": "peak-shaving", "billing_hours": 730.0} | site | band,
            {"peak_per_kw": 15.0, "energy_per_kwh": 0.1}, **year,
        ),
        "day-ahead": study(
            2000.0, 170.0, {"kind": "arbitrage", "power_kw": 1000.0} | market | band, {"unserved_per_kwh": 0.1}, **year
        ),
        "reserve": study(
            1600.0, 310.0, {"kind": "frequency"} | reserve,
            {"reserve_per_kw_year": 100.0, "energy_per_kwh": 0.08, "unserved_per_kwh": 1.0},
            step_s=60.0, steps=73 * 1440,
        ),
    }  # fmt: skip


def with_interval(values):
    return f"{values.mean():+,.0f} +-{stats.t.ppf(0.975, values.size - 1) * stats.sem(values):,.0f}"


def report(name, result):
    settings = result.scenario.settings
    years = settings.hours / 8760
    net, revenue, lost = (
        {arm: result.values(arm, metric) / years for arm in ARMS}
        for metric in ("net_value", "revenue", "capacity_loss")
    )
    wear = {arm: WEAR["capacity_per_kwh"] * settings.full_energy * lost[arm] for arm in ARMS}
    print(
        f"\n{name}: a year on the true state earns {revenue['truth'].mean():,.0f}, and {net['truth'].mean():,.0f} net\n"
    )
    print("| arm | RMSE, % | net, against truth | worst trial | net, against adaptive | in revenue | in wear |")
    for arm in ARMS:
        behind, error = net[arm] - net["truth"], 100 * np.mean(result.values(arm, "feedback_rmse"))
        parts = (net[arm] - net["adaptive"], revenue[arm] - revenue["adaptive"], wear["adaptive"] - wear[arm])
        print(
            f"| {arm} | {error:.1f} | {with_interval(behind)} | {behind.min():+,.0f} |",
            " | ".join(map(with_interval, parts)),
            "|",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--load", help="a year of a site's load, whose peak is about 1,500 kW")
    parser.add_argument("--prices", help="a year of day-ahead prices")
    parser.add_argument("--duty", choices=["shaving", "day-ahead", "reserve"], help="run only this one")
    given = parser.parse_args()
    for duty, scenario in studies(given.load, given.prices).items():
        if given.duty in (None, duty):
            report(duty, fastbms.run(scenario, out=given.folder / f"{duty}.h5", workers=1, progress=False))
