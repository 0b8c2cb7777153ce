"""How time grows with cells, horizon, trials and workers, and what a run costs besides its trials."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import psutil
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.common import loop_timer, paper, take_turns
from fastbms import load_scenario
from fastbms.engine.trials import block_width
from fastbms.figures.style import panels


class Command(NamedTuple):
    seconds: float
    peak_mb: float  # of the largest process


def command(*arguments: object, environment: dict[str, str] | None = None) -> Command:
    with tempfile.TemporaryDirectory() as folder:
        began, peak = time.perf_counter(), 0
        line = [sys.executable, "-m", "fastbms", *map(str, arguments)]
        process = psutil.Popen(
            line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | (environment or {})
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, *(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        if process.returncode:
            raise RuntimeError(f"{' '.join(line)} exited with {process.returncode}")
        return Command(time.perf_counter() - began, peak / 1e6)


def run(trials: int, *arguments: object, **options: Any) -> Command:
    return command("run", "--out", "x.h5", "--trials", trials, *arguments, **options)


def with_size(rounds: int) -> dict[str, Any]:
    by_cells = {
        str(9 * scale): loop_timer(paper(scale), trials)
        for scale, trials in ((1, 2400), (3, 360), (10, 112), (30, 48), (100, 24))
    }
    by_horizon = {str(moves): loop_timer(paper(horizon=moves), 480) for moves in (2, 7, 24, 48, 96, 192)}
    large = [
        "cells.*.count=300",
        "reference.mean=500",
        "reference.amplitude=100",
        "cost.balance=0.001",
        'estimators=["ekf"]',
    ]
    return {
        "cells_us": take_turns(by_cells, rounds),
        "horizon_us": take_turns(by_horizon, min(rounds, 3)),
        "peak_mb_at_900_cells": run(48, "--workers", 1, *(f"--set={each}" for each in large)).peak_mb,
    }


def with_strings(rounds: int) -> dict[str, float]:
    """Nanoseconds per cell and step: the paper's `dual` with the EKF, and ten minutes of ever longer `ev-pack`s."""
    timers, sizes = {"paper": loop_timer(paper(), 2400)}, {"paper": 9}
    for cells in (96, 1000, 10_000):
        pack = {"cells.0.series": cells, "reference.scale": 70 * cells / 96, "steps": 600, "traces": 0}
        pack |= {"cells.0.voltage_error_v": 0.0, "cells.0.voltage_offset_spread_v": 0.0}  # the paper's pack has none
        scenario, sizes[f"ev-pack {cells}"] = load_scenario("ev-pack", pack), cells
        timers[f"ev-pack {cells}"] = loop_timer(scenario, block_width(scenario, "ekf"))
    return {name: 1e3 * us / sizes[name] for name, us in take_turns(timers, min(rounds, 3)).items()}


def with_workers(seconds: float) -> dict[str, Any]:
    """Whole commands, up the worker counts and down again, in case the machine's speed drifts.

    Two unconnected runs of half the trials each show the most that two workers could gain here.
    """
    by_trials = {str(trials): run(trials) for trials in (100, 1000, 10_000, 100_000)}
    trials = round(seconds / (run(10_000, "--workers", 1).seconds - by_trials["100"].seconds) * 10_000)
    counts = [count for count in (2, 4, 8, 16, 32, 64) if count <= (os.cpu_count() or 1)]
    up = {str(count): run(trials, "--workers", count).seconds for count in (1, *counts)}
    with ThreadPoolExecutor() as threads:
        apart = max(each.seconds for each in threads.map(lambda _: run(trials // 2, "--workers", 1), range(2)))
    down = {count: run(trials, "--workers", count).seconds for count in reversed(up)}
    return {
        "trials_seconds": {key: each.seconds for key, each in by_trials.items()},
        "trials_peak_mb": {key: each.peak_mb for key, each in by_trials.items()},
        "workers_trials": trials,
        "workers_seconds": {count: (up[count] + down[count]) / 2 for count in up},
        "two_separate_runs_seconds": apart,
    }


def start_up(rounds: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        cold = run(100, environment={"NUMBA_CACHE_DIR": cache}).seconds
    warm = take_turns({"help_s": lambda: command("--help").seconds, "run_100_s": lambda: run(100).seconds}, rounds)
    return warm | {"first_run_s": cold}


def long_trials() -> dict[str, float]:
    """Whole commands: the same steps in long trials and in short ones, and the memory at ten times the length."""
    year = ("--set", "steps=8750", "--workers")
    short = [run(84_000, "--workers", 1)]
    long, shared = run(480, *year, 1), run(480, *year, 2)
    short.append(run(84_000, "--workers", 1))
    return {
        "short_s": (short[0].seconds + short[1].seconds) / 2,
        "long_s": long.seconds,
        "long_two_workers_s": shared.seconds,
        "peak_mb_at_8750_steps": run(24, *year, 1).peak_mb,
        "peak_mb_at_87500_steps": run(24, "--set", "steps=87500", "--workers", 1).peak_mb,
    }


def figure(results: dict[str, Any]) -> Figure:
    curves = [
        (results.get("size", {}).get("cells_us"), "cells", "\u00b5s per step", 1),
        (results.get("size", {}).get("horizon_us"), "horizon", "\u00b5s per step", 1),
        (results.get("workers", {}).get("trials_seconds"), "trials per arm", "seconds, whole command", 1),
        (results.get("workers", {}).get("workers_seconds"), "workers", "seconds, whole command", -1),
    ]
    drawn = [curve for curve in curves if curve[0]]
    plot, axes = panels(len(drawn) // 2, 2)
    for panel, (points, across, up, power) in zip(axes.flat, drawn, strict=True):
        x, y = [int(key) for key in points], list(points.values())
        anchor = -1 if across == "trials per arm" else 0
        panel.loglog(x, y, "o-", label="measured")
        panel.loglog(
            x, [y[anchor] * (each / x[anchor]) ** power for each in x], ":", color="grey", label="in proportion"
        )
        panel.set(xlabel=across, ylabel=up)
        for axis, ticks in (
            (panel.xaxis, x),
            (panel.yaxis, sorted({float(f"{each:.2g}") for each in (min(y), max(y), (min(y) * max(y)) ** 0.5)})),
        ):
            axis.set_ticks(ticks, [f"{tick:,g}" for tick in ticks])
            axis.set_minor_locator(NullLocator())
    axes[0, 0].legend()
    return plot
