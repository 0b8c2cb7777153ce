"""Writes synthetic cycler logs of a made-up NMC cell: slow.csv, drive-1.csv and drive-2.csv. No real cell gave them.

The cell has 5 Ah, 20 milliohms in series, and an RC pair of 12 milliohms and 40 s. Its voltage strays from that model
by 3 mV for about two minutes at a time. As on many cyclers, the current is in mA and a positive one discharges.
"""

import numpy as np
from scipy.signal import lfilter

import fastbms

OCV = fastbms.load_scenario({"defaults": "physical", "cells": [{"ocv": "nmc"}]}).curves[0]
random = np.random.default_rng(0)


def write(name: str, current: np.ndarray, step_s: float) -> None:
    current = np.append(0, current[np.cumsum(current) * step_s / 3600 >= -5.000001])
    soc = 1 + np.cumsum(current) * step_s / 3600 / 5
    rc, error = np.exp(-step_s / 40), np.exp(-step_s / 120)
    voltage = OCV(soc) + 0.020 * current + lfilter([0.012 * (1 - rc)], [1, -rc], current)
    if name != "slow":
        voltage += lfilter([0.003 * np.sqrt(1 - error**2)], [1, -error], random.normal(size=soc.size))
    voltage += random.normal(0, 0.0005, soc.size)
    rows = np.column_stack([step_s * np.arange(soc.size), -1000 * current + 0, voltage])
    header = "# Synthetic data\nTime (s),Current (mA),Voltage (V)"
    np.savetxt(f"{name}.csv", rows, ["%.0f", "%.0f", "%.4f"], ",", header=header, comments="")


def drive(seconds: int, amp_hours: float) -> np.ndarray:
    pulses = np.repeat(random.normal(0, 3, seconds), random.integers(2, 60, seconds))[:seconds]
    return pulses - pulses.mean() - np.linspace(1.6, 0.4, seconds) * amp_hours * 3600 / seconds


write("slow", np.full(1200, -0.25), 60)
write("drive-1", drive(10_000, 4.4), 1)
write("drive-2", drive(7_200, 4.0), 1)
