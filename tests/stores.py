"""Small stores on a grid duty, and files for them."""

from datetime import datetime, timedelta

import numpy as np

import fastbms

FLAT = {"voltage": [3.2999, 3.3001]}  # so that SOC and energy are in proportion
TRUTH = {"feedback": "truth"}


def store(reference, cell=None, arms=None, **more):
    """1,000 kWh at 1 C, with no noise in its charge."""
    cells = [{"ocv": "lfp", "capacity_ah": 280.0, "energy": 1000.0} | (cell or {})]
    quiet = {"initial": {"variance": 0.0}, "noise": {"process_variance": 0.0}, "estimators": [], "trials": 4}
    return fastbms.load_scenario(quiet | {"cells": cells, "reference": reference, "arms": arms or {"a": TRUTH}} | more)


def written(path, header, values, seconds=3600, first=datetime(2025, 1, 13)):
    rows = (f"{first + timedelta(seconds=seconds * row)},{value}\n" for row, value in enumerate(values))
    path.write_text(f"time,{header}\n{''.join(rows)}")
    return str(path)


def working_days(seed, days):
    """An hourly load in kW."""
    random, clock = np.random.default_rng(seed), np.arange(24 * days) % 24
    height = np.repeat(random.uniform(300, 700, days), 24)
    return (400 + height * np.exp(-(((clock - 14) / 3) ** 2)) + random.normal(0, 20, clock.size)).round(2)


def of_pack(arrays, name):
    """A trace of the whole pack, as [trials, steps]."""
    return arrays[f"trace/{name}"][:, :, 0]


def warnings_of(scenario):
    return " ".join(note for note in scenario.notes if note.startswith("warning"))
