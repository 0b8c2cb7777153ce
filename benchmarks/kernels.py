"""Each kernel's time inside the loop, the latency of stepping one pack, and whether the kernels use SIMD."""

import re
import time
from typing import Any

import numba
import numpy as np

from benchmarks.common import paper, say
from fastbms import LivePack, load_scenario, noise
from fastbms.control import belief, condensing, information
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import whole_trials
from fastbms.estimators import ekf, grid, mhe, ukf
from fastbms.metrics import cost
from fastbms.plant import charge
from fastbms.qp import presolve, problem
from fastbms.studies.timing import time_arm

_HOT = (
    noise.draw,
    charge._move,
    ekf._update_per_cell,
    ukf._update_joint,
    mhe._update,
    grid.update_on_grid,
    information.per_cell_slope,
    condensing._condense,
    presolve._presolve,
    belief._extra_cost,
    problem.optimality_residual,
    cost._add_stage,
)


def tables() -> dict[str, Any]:
    calibrating = {"controller": "calibrating", "feedback": "augmented"}
    cases = {
        "paper, dual": paper(estimators=["ekf", "ukf", "mhe"]),
        "paper, dual, correlated cells": paper(estimators=["ukf"], **{"initial.correlation": 0.5}),
        "paper, dual, spline curves": paper(estimators=["ekf", "ukf", "mhe"], **{"cells.*.ocv": "nmc"}),
        "paper, belief + bayes": paper(controller="belief", feedback="bayes"),
        "paper, nonlinear": paper(controller="nonlinear"),
        "paper, dual, augmented": paper(estimators=["ekf", "augmented"]),
        "paper, dual, horizon 96": paper(horizon=96),
        "lfp-plateau, calibrating": load_scenario("lfp-plateau", {"arms": {"arm": calibrating}}),
        "ev-pack, EKF": load_scenario("ev-pack", {"arms": {"arm": {}}}),
        "lfp-site, dual": load_scenario("lfp-site", {"arms": {"arm": {"controller": "dual"}}}),
    }
    return {name: time_arm(scenario, "arm", say) for name, scenario in cases.items()}


def live_latency() -> dict[str, Any]:
    latencies = {}
    for controller, feedback in (("dual", "ekf"), ("linear", "bayes"), ("belief", "bayes")):
        scenario, times = paper(controller=controller, feedback=feedback), []
        traces = whole_trials(PreparedArm(scenario, "arm"), 0, 20)
        for voltages, currents in zip(traces["trace/voltage"], traces["trace/current"], strict=True):
            pack = LivePack(scenario, "arm")
            pack.start()
            for voltage, current in zip(voltages[:-1], currents, strict=False):
                began = time.perf_counter()
                pack.step(voltage, current)
                times.append(1e6 * (time.perf_counter() - began))
        latencies[f"{controller} + {feedback}"] = {"median_us": np.median(times), "p99_us": np.percentile(times, 99)}
    return latencies


def vector_instructions() -> dict[str, int]:
    """Floating-point SIMD operations in each kernel's optimised code. A cached kernel hides it, so this compiles."""
    whole_trials(PreparedArm(paper(estimators=["ukf", "mhe"]), "arm"), 0, 1)
    whole_trials(PreparedArm(paper(controller="belief"), "arm"), 0, 1)
    counts = {}
    kernel: Any
    for kernel in _HOT:
        options = {name: value for name, value in kernel.targetoptions.items() if name != "nopython"}
        code = next(iter(numba.njit(kernel.signatures[:1], **options)(kernel.py_func).inspect_llvm().values()))
        name = f"{kernel.py_func.__module__.removeprefix('fastbms.')}.{kernel.__name__}"
        counts[name] = len(
            re.findall(r"= f(?:add|sub|mul|div) <\d+ x double>|call <\d+ x double> @llvm\.fmuladd", code)
        )
        if not counts[name]:
            raise RuntimeError(f"{name} no longer vectorises")
    return counts
