"""Fitting a cell, with PyBOP beside it, and filtering a long log. The logs are the synthetic ones of docs/cells.md."""

import contextlib
import functools
import os
import runpy
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import fastbms
from benchmarks.common import take_turns, timed
from fastbms.api.cells import load_log
from fastbms.identify.estimating import LOG_ESTIMATORS, estimate_soc, one_cell
from fastbms.tables.log import Log

_ROOT = Path(__file__).resolve().parents[1]
_REPEATS = 10  # of the log, there and back


def _pybop(log: Log, keys: dict[str, Any]) -> list[float]:
    arrays = {"time_s": log.time_s, "current_a": log.current_a, "voltage_v": log.voltage_v}
    np.savez("log.npz", allow_pickle=False, ocv=keys["ocv"]["voltage"], capacity_ah=keys["capacity_ah"], **arrays)
    command = [_ROOT / ".venv-pybop" / "bin" / "python", "-P", _ROOT / "benchmarks" / "pybop_fit.py", "log.npz"]
    printed = subprocess.check_output(command, env=os.environ | {"PYBAMM_DISABLE_TELEMETRY": "true"}, text=True)
    return [float(each) for each in printed.split()[-2:]]


def _rows_per_second(log: Log, keys: dict[str, Any], rounds: int) -> dict[str, float]:
    current = np.tile(np.append(log.current_a, -log.current_a[::-1]), _REPEATS)
    voltage = np.append(log.voltage_v, (log.voltage_v - 2 * keys["resistance_ohm"] * log.current_a)[::-1])
    times = np.cumsum(np.random.default_rng(0).uniform(0.9, 1.1, current.size))
    long = Log(log.path, times, current, np.tile(voltage, _REPEATS), np.arange(times.size), times, [])
    scenario = one_cell(keys, long, 0.8, 0.2)
    timers = {
        name: timed(functools.partial(estimate_soc, scenario, long, name, None), times.size) for name in LOG_ESTIMATORS
    }
    take_turns(timers, 1)
    return {name: 1e6 / microseconds for name, microseconds in take_turns(timers, rounds).items()}


def measure(rounds: int) -> dict[str, Any]:
    """fastbms's time includes reading both files, fitting the curve and choosing the model."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(str(_ROOT / "examples" / "cell" / "make_logs.py"))
        fit = functools.partial(fastbms.fit, "drive-1.csv", "slow.csv")
        found, log = fit(), load_log("drive-1.csv", {})
        ours = take_turns({"fit": timed(fit, 1_000_000)}, rounds)["fit"]
        theirs, their_rmse = _pybop(log, found.keys)
    return {
        "fit_s": {"fastbms": ours, "PyBOP": theirs},
        "fit_rmse_v": {"fastbms": found.fitted[0].facts()["voltage_rmse_v"], "PyBOP": their_rmse},
        "rows_per_s": _rows_per_second(log, found.keys, rounds),
    }
