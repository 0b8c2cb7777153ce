"""What the benchmarks share. The machine's speed drifts, so things to be compared take turns."""

import math
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

from fastbms import Scenario, load_scenario
from fastbms.campaign.task import Report, compute, warm_up
from fastbms.engine.policy import PreparedArm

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


def loop_timer(scenario: Scenario, trials: int) -> Timer:
    """The whole closed loop of the first arm, with noise, audit and storing. Each call runs the next trials."""
    prepared, starts = PreparedArm(scenario, next(iter(scenario.settings.arms))), iter(range(0, 10**8, trials))
    warm_up(prepared, say)

    def timer() -> float:
        start = next(starts)
        return 1e6 * (computed(prepared, start, start + trials)[-1].seconds or 0) / (trials * scenario.settings.steps)

    return timer


def timed(work: Callable[[], object], steps: int) -> Timer:
    def timer() -> float:
        began = time.perf_counter()
        work()
        return 1e6 * (time.perf_counter() - began) / steps

    return timer


def take_turns(timers: Mapping[str, Timer], rounds: int) -> dict[str, float]:
    """The median of each."""
    table = [[timer() for timer in timers.values()] for _ in range(rounds)]
    return dict(zip(timers, map(statistics.median, zip(*table, strict=True)), strict=True))
