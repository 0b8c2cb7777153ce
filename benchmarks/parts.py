"""What the parts of a real pack add to a step, and a year of reserve against SimSES."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import loop_timer, say, take_turns
from fastbms import Scenario, load_scenario
from fastbms.duty.mains import shared_response
from fastbms.engine.trials import block_width
from fastbms.plugins.loading import load_plugins
from fastbms.studies.timing import time_arm

_ROOT = Path(__file__).resolve().parents[1]
_HEAT = {"activation_energy_kj_mol": 25.0, "thermal_resistance_k_w": 2.0, "thermal_time_constant_s": 4000.0}
HEAT_AND_AGEING = {f"cells.0.{key}": value for key, value in (_HEAT | {"ageing": "lfp-naumann"}).items()}
_COLD = {"ambient_c": 5.0, "cells.0.cold_capacity": 0.05}
_YEAR_TRIALS, _DAY_STEPS = 96, 8640


def _one_arm(name: str, feedback: str, keys: dict[str, Any] | None = None) -> Scenario:
    return load_scenario(name, {"arms": {"arm": {"feedback": feedback}}, "traces": 0} | (keys or {}))


def on_home_battery(rounds: int) -> dict[str, float]:
    """Microseconds per step."""
    cases = {
        "ekf": _one_arm("home-battery", "ekf"),
        "ekf, heat and ageing": _one_arm("home-battery", "ekf", HEAT_AND_AGEING),
        "ekf, cold too": _one_arm("home-battery", "ekf", HEAT_AND_AGEING | _COLD),
        "augmented": _one_arm("home-battery", "augmented"),
        "augmented, heat and ageing": _one_arm("home-battery", "augmented", HEAT_AND_AGEING),
        "augmented, cold too": _one_arm("home-battery", "augmented", HEAT_AND_AGEING | _COLD),
        "coulomb": _one_arm("home-battery", "coulomb"),
        "counter in C": _one_arm("home-battery", "counter", {"arms.arm.options.capacity_ah": 100.0}),
    }
    plugins = load_plugins([f"counter={_ROOT / 'examples' / 'firmware' / 'counter.c'}"])
    timers = {name: loop_timer(each, block_width(each, "arm"), plugins=plugins) for name, each in cases.items()}
    return take_turns(timers, min(rounds, 5))


def filters() -> dict[str, float]:
    """Microseconds for each kernel, side by side in one loop on `lfp-aged`."""
    study = _one_arm("lfp-aged", "adaptive", {"estimators": ["augmented"]})
    times = time_arm(study, "arm", say)["kernels_us"]
    return {name: times[name] for name in ("augmented", "adaptive")}


def _simses_step() -> float:
    """Over a day, since its steps take equally long and a year would take an hour."""
    with tempfile.TemporaryDirectory() as folder:
        reference = load_scenario("frequency-reserve").settings.reference
        np.save(Path(folder) / "hertz.npy", 50 + 0.2 * shared_response(reference, _DAY_STEPS, 10 / 3600))
        line = [
            _ROOT / ".venv-simses" / "bin" / "python",
            "-P",
            _ROOT / "benchmarks" / "simses_reserve.py",
            "hertz.npy",
        ]
        step, cycles = map(float, subprocess.check_output(line, cwd=folder, text=True).split()[-2:])
    if not 0.4 < cycles < 1.5:
        raise RuntimeError(f"SimSES made {cycles:.2f} cycles in a day, so it did not follow the frequency")
    return step


def reserve_year() -> dict[str, float]:
    """Microseconds per step and trial of one whole year, between two runs of SimSES. Both know the true SOC."""
    keys = HEAT_AND_AGEING | {"cells.0.thermal_resistance_k_w": 0.5, "reference.draw_hours": 8760.0}
    timer, before = loop_timer(_one_arm("frequency-reserve", "truth", keys), _YEAR_TRIALS), _simses_step()
    return {"fastbms": timer(), "SimSES": (before + _simses_step()) / 2}
