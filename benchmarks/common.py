"""What the benchmarks share. The machine's speed drifts, so things to be compared take turns."""

import itertools
import math
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastbms import Scenario, load_scenario
from fastbms.arrays import Floats
from fastbms.campaign.task import Report, compute, warm_up
from fastbms.engine.policy import PreparedArm
from fastbms.protocols import Plugins
from fastbms.records import WIDEST_BLOCK

BLOCK = WIDEST_BLOCK
Peer = tuple[Callable[[], Any], Floats, float]  # returns its answers; ours; the largest difference allowed
Timer = Callable[[], float]  # does some work, and returns microseconds per step


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def paper(scale: int = 1, controller: str = "dual", feedback: str = "ekf", **overrides: Any) -> Scenario:
    """One arm of the paper's study, with only its feedback estimator, on a pack `scale` times the size."""
    sized = {
        "cells.*.count": 3 * scale,
        "reference.mean": 5 * scale,
        "reference.amplitude": scale,
        "cost.balance": 0.1 / scale,
    }
    arm = {"arms": {"arm": {"controller": controller, "feedback": feedback}}, "estimators": []}
    return load_scenario("paper", sized | arm | overrides)


def computed(prepared: PreparedArm, start: int, stop: int) -> list[Report]:
    reports: list[Report] = []
    compute(prepared, start, stop, reports.append, math.inf)
    return reports


def loop_timer(scenario: Scenario, trials: int, calls: int = 1, plugins: Plugins | None = None) -> Timer:
    """The whole closed loop of the first arm, with noise, audit and storing. Each call runs the next trials."""
    prepared, starts = PreparedArm(scenario, next(iter(scenario.settings.arms)), plugins), iter(range(0, 10**8, trials))
    warm_up(prepared, say)

    def timer() -> float:
        seconds = sum(
            computed(prepared, start, start + trials)[-1].seconds or 0 for start in itertools.islice(starts, calls)
        )
        return 1e6 * seconds / (calls * trials * scenario.settings.steps)

    return timer


def timed(work: Callable[[], object], steps: int) -> Timer:
    def timer() -> float:
        began = time.perf_counter()
        work()
        return 1e6 * (time.perf_counter() - began) / steps

    return timer


def checked(peers: Mapping[str, Peer]) -> tuple[dict[str, Timer], dict[str, dict[str, float]]]:
    """A timer for each peer, once it has given fastbms's answers; and how far it differed or failed."""
    timers, differences, unsolved = {}, {}, {}
    for name, (run, expected, allowed) in peers.items():
        gaps = np.abs(np.array(run(), dtype=float) - expected).max(axis=1)
        differences[name] = float(np.nanmax(gaps))
        if np.isnan(gaps).any():
            unsolved[name] = float(np.isnan(gaps).mean())
        if not differences[name] <= allowed:
            raise RuntimeError(f"{name} differs from fastbms by {differences[name]:.2g}; {allowed:g} is allowed")
        timers[name] = timed(run, len(expected))
    return timers, {"largest_difference": differences, "share_unsolved": unsolved}


def take_turns(timers: Mapping[str, Timer], rounds: int) -> dict[str, float]:
    """The median of each."""
    table = [[timer() for timer in timers.values()] for _ in range(rounds)]
    return dict(zip(timers, map(statistics.median, zip(*table, strict=True)), strict=True))
