"""A compiled Monte Carlo engine for battery control and state-of-charge estimation.

The names in `__all__` are the public interface, described in docs/api.md. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fastbms.errors import InputError, RunError
from fastbms.version import __version__

if TYPE_CHECKING:
    from fastbms.api.assurance import check, sensitivity, tail
    from fastbms.api.cells import estimate, fit
    from fastbms.api.loads import plot_load
    from fastbms.api.reading import compare, plot, plot_ocv, summary
    from fastbms.api.running import run, stress, sweep, tune
    from fastbms.api.starting import init
    from fastbms.live import LivePack, Step
    from fastbms.plugins.mpc import Mpc
    from fastbms.protocols import Controller, Estimator, Metric, Model, Plant, Snapshot
    from fastbms.results.result import Result, load_result
    from fastbms.results.statistics import Comparison, Estimate
    from fastbms.scenario.loading import load_scenario
    from fastbms.scenario.scenario import Scenario
    from fastbms.studies.tuning import Tuning

__all__ = [
    "Comparison",
    "Controller",
    "Estimate",
    "Estimator",
    "InputError",
    "LivePack",
    "Metric",
    "Model",
    "Mpc",
    "Plant",
    "Result",
    "RunError",
    "Scenario",
    "Snapshot",
    "Step",
    "Tuning",
    "__version__",
    "check",
    "compare",
    "estimate",
    "fit",
    "init",
    "load_result",
    "load_scenario",
    "plot",
    "plot_load",
    "plot_ocv",
    "run",
    "sensitivity",
    "stress",
    "summary",
    "sweep",
    "tail",
    "tune",
]

# Each is loaded on first use, so that the command line starts at once.
_HOMES = {
    "api.assurance": ("check", "sensitivity", "tail"),
    "api.cells": ("estimate", "fit"),
    "api.loads": ("plot_load",),
    "api.reading": ("compare", "plot", "plot_ocv", "summary"),
    "api.running": ("run", "stress", "sweep", "tune"),
    "api.starting": ("init",),
    "live": ("LivePack", "Step"),
    "plugins.mpc": ("Mpc",),
    "protocols": ("Controller", "Estimator", "Metric", "Model", "Plant", "Snapshot"),
    "results.result": ("Result", "load_result"),
    "results.statistics": ("Comparison", "Estimate"),
    "scenario.loading": ("load_scenario",),
    "scenario.scenario": ("Scenario",),
    "studies.tuning": ("Tuning",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"fastbms.{home}"), name)
    raise AttributeError(f"module 'fastbms' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
