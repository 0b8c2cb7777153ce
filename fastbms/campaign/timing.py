"""Times each kernel inside a real closed loop, without compilation."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fastbms.campaign.shipping import check_names
from fastbms.campaign.task import compute, warm_up
from fastbms.control.base import Predictive
from fastbms.engine.loop import block_width, run_arm, run_trials
from fastbms.engine.policy import Policy, Setup
from fastbms.protocols import Plugins
from fastbms.qp.problem import Problems, empty_problems
from fastbms.qp.solver import Solver
from fastbms.results.journal import encode
from fastbms.results.report import aligned
from fastbms.scenario.loading import load_scenario
from fastbms.scenario.scenario import Scenario
from fastbms.stopwatch import Stopwatch

_SECONDS = 1.0  # per arm, unless the number of trials is given
_RECORDED_VALUES = 2_000_000


def record_problems(setup: Setup, arm: str, trials: int) -> list[Problems]:
    """The last QP of each step along real trials, with its answer."""
    steps: list[Problems] = []

    def keep(policy: Policy) -> None:
        assert isinstance(policy.controller, Predictive)
        if len(steps) * policy.controller.condenser.problems.plan.size < _RECORDED_VALUES:
            steps.append(Problems(*(part.copy() for part in policy.controller.condenser.problems)))

    run_arm(setup, arm, 0, trials, 0, Stopwatch(), keep)
    return steps


def _single_solves(setup: Setup, arm: str, trials: int) -> list[float]:
    """Microseconds for each recorded QP on its own, with the cost of the call."""
    solvers, steps = setup.planning[arm].solvers, record_problems(setup, arm, trials)
    alone, times = empty_problems(solvers.moves, setup.pack.size, 1), []
    solver = Solver(solvers, alone, 1, None, Stopwatch())
    for lane in range(trials):
        for step in steps:
            for source, target in zip(step.question, alone.question, strict=True):
                target[..., 0] = source[..., lane]
            began = time.perf_counter()
            solver.solve(step=1)
            times.append(1e6 * (time.perf_counter() - began))
    return times


def time_arm(
    scenario: Scenario, arm: str, announce: Callable[[str], None], trials: int | None = None
) -> dict[str, Any]:
    scenario = load_scenario(scenario, {"arms": {arm: scenario.settings.arms[arm].model_dump()}})
    warm_up(scenario, Plugins(), announce)
    setup, width = Setup(scenario, Plugins()), block_width(scenario.settings)
    per_trial = compute(setup, 0, min(8, width)).seconds / min(8, width)
    size, done, counts = min(width, max(1, round(8 * _SECONDS / per_trial))), 0, np.zeros(2)
    clock = Stopwatch()
    while done < trials if trials else sum(clock.seconds.values()) < _SECONDS:
        batch = run_trials(setup, done, min(done + size, trials or done + size), clock)
        encode(batch)
        clock.lap("storing")
        counts += [
            next(value for path, value in batch.arrays.items() if path.endswith(name))
            for name in ("qp_proxsuite", "qp_solves")
        ]
        done = batch.stop
    kernels = {name: 1e6 * seconds / (done * scenario.settings.steps) for name, seconds in clock.seconds.items()}
    median, slow = np.percentile(_single_solves(setup, arm, min(size, done, 24, max(1, int(1 / per_trial)))), [50, 99])
    qp = {"median_us": median, "p99_us": slow, "share_to_proxsuite": counts[0] / max(counts[1], 1)}
    return {"trials": done, "step_us": sum(kernels.values()), "kernels_us": kernels, "qp": qp}


def time_scenario(scenario: Scenario, announce: Callable[[str], None], trials: int | None = None) -> dict[str, Any]:
    check_names(scenario, Plugins())
    return {arm: time_arm(scenario, arm, announce, trials) for arm in scenario.settings.arms}


def kernel_table(title: str, timing: dict[str, Any]) -> str:
    whole, qp = timing["step_us"], timing["qp"]
    rows = [("kernel", "us per step", "share")]
    rows += [
        (name, f"{us:11.3f}", f"{us / whole:5.1%}".rjust(6))
        for name, us in (timing["kernels_us"] | {"whole step": whole}).items()
    ]
    return "\n".join([
        f"{title}: {timing['trials']:,} trials on one core, {1e6 / whole:,.0f} steps a second",
        *aligned(rows),
        f"One QP per call: median {qp['median_us']:.1f} us, 99th percentile {qp['p99_us']:.1f} us. "
        f"{qp['share_to_proxsuite']:.3%} reach ProxSuite, besides the audit.",
    ])  # fmt: skip
