"""Times each kernel inside a real closed loop, without compilation."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fastbms.campaign.task import warm_up
from fastbms.engine.policy import Policy, PreparedArm
from fastbms.engine.trials import block_width, run_trials
from fastbms.plugins.names import check_names
from fastbms.protocols import Plugins
from fastbms.qp.problem import Problems, empty_problems
from fastbms.qp.solver import Solver
from fastbms.records import Arrays, Batch, add_totals
from fastbms.results.journal import encode
from fastbms.results.layouts import aligned
from fastbms.scenario.scenario import Scenario
from fastbms.stopwatch import Stopwatch

_SECONDS = 1.0  # per arm, unless the number of trials is given
_PILOT_STEPS = 50
_RECORDED_VALUES = 2_000_000


def record_problems(prepared: PreparedArm, trials: int, steps: int | None = None) -> list[Problems]:
    """The last QP of each step along real trials of one block, with its answer."""
    recorded: list[Problems] = []

    def keep(policy: Policy) -> None:
        for problems in (planner.condenser.problems for planner in policy.planners):
            if len(recorded) * problems.plan.size < _RECORDED_VALUES:
                recorded.append(Problems(*(part.copy() for part in problems)))

    run_trials(prepared, 0, trials, lambda batch: None, steps=steps, each_step=keep)
    return recorded


def _lone_solves(prepared: PreparedArm, trials: int, steps: int) -> list[float]:
    """Microseconds for each recorded QP on its own, with the cost of the call."""
    solvers, recorded = prepared.design.solvers, record_problems(prepared, trials, steps)
    alone, times = empty_problems(solvers.moves, solvers.structure.diagonal.size, 1), []
    solver = Solver(solvers, alone, 1, None, Stopwatch())
    for lane in range(trials):
        for step in recorded:
            for source, target in zip(step.question, alone.question, strict=True):
                target[..., 0] = source[..., lane]
            began = time.perf_counter()
            solver.solve(step=1)
            times.append(1e6 * (time.perf_counter() - began))
    return times


def time_arm(
    scenario: Scenario,
    arm: str,
    announce: Callable[[str], None],
    trials: int | None = None,
    plugins: Plugins | None = None,
) -> dict[str, Any]:
    prepared = PreparedArm(scenario, arm, plugins)
    return prepared.apart(_timing, announce, trials) if prepared.runs_apart else _timing(prepared, announce, trials)


def _timing(prepared: PreparedArm, announce: Callable[[str], None], trials: int | None) -> dict[str, Any]:
    """Whole blocks for about a second, with long trials cut short; or else `trials` whole trials."""
    width, steps = block_width(prepared.scenario, prepared.name), prepared.scenario.settings.steps
    warm_up(prepared, announce)
    began = time.perf_counter()
    run_trials(prepared, 0, min(8, width), lambda batch: None, steps=_PILOT_STEPS)
    per_step = (time.perf_counter() - began) / (min(8, width) * min(steps, _PILOT_STEPS))
    affordable = 8 * _SECONDS / per_step  # steps of single trials
    if not trials:
        steps = min(steps, max(_PILOT_STEPS, round(affordable / width)))
        width = min(width, max(1, round(affordable / steps)))
    done, counts, clock = 0, Arrays(), Stopwatch()

    def store(batch: Batch) -> None:
        encode(batch)
        add_totals(counts, {path: value for path, value in batch.arrays.items() if path.startswith("counts/")})

    while done < trials if trials else sum(clock.seconds.values()) < _SECONDS:
        stop = min(done + width, trials or done + width)
        run_trials(prepared, done, stop, store, steps=steps, clock=clock)
        done = stop
    kernels = {name: 1e6 * seconds / (done * steps) for name, seconds in clock.seconds.items()}
    timing: dict[str, Any] = {"trials": done, "step_us": sum(kernels.values()), "kernels_us": kernels, "qp": None}
    if counts.get("counts/qp_solves"):
        lone = _lone_solves(prepared, min(width, done, 24, max(1, int(affordable / 8 / steps))), min(steps, 1000))
        median, slow = np.percentile(lone, [50, 99])
        share = counts["counts/qp_proxsuite"] / counts["counts/qp_solves"]
        timing["qp"] = {"median_us": median, "p99_us": slow, "share_to_proxsuite": share}
    return timing


def time_scenario(
    scenario: Scenario, plugins: Plugins, announce: Callable[[str], None], trials: int | None = None
) -> dict[str, Any]:
    check_names(scenario, plugins)
    return {arm: time_arm(scenario, arm, announce, trials, plugins) for arm in scenario.settings.arms}


def kernel_table(title: str, timing: dict[str, Any]) -> str:
    whole, qp = timing["step_us"], timing["qp"]
    rows = [("kernel", "us per step", "share")]
    rows += [
        (name, f"{us:11.3f}", f"{us / whole:5.1%}".rjust(6))
        for name, us in (timing["kernels_us"] | {"whole step": whole}).items()
    ]
    lines = [f"{title}: {timing['trials']:,} trials on one core, {1e6 / whole:,.0f} steps a second", *aligned(rows)]
    if qp:
        lines.append(
            f"One QP per call: median {qp['median_us']:.1f} us, 99th percentile {qp['p99_us']:.1f} us. "
            f"{qp['share_to_proxsuite']:.3%} reach ProxSuite, besides the audit."
        )
    return "\n".join(lines)
