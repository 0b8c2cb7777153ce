"""The closed loop. Each step calls the controller, the plant and the estimators once for a whole block of trials."""

from collections.abc import Callable

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.plant import Plant
from fastbms.compiled.vector import WIDTH
from fastbms.control.base import Predictive
from fastbms.engine.metrics import Metrics
from fastbms.engine.noise import Noise
from fastbms.engine.policy import Policy, Setup
from fastbms.estimators.truth import Truth
from fastbms.qp.solver import COUNTS
from fastbms.records import Arrays, Batch, merge, path_name
from fastbms.settings import Settings
from fastbms.stopwatch import Stopwatch
from fastbms.threads import one_thread

_WIDEST_BLOCK = 240  # not a power of two, whose rows would compete for the same cache sets
_PLAN_VALUES = 40_000  # in one array of a block's plans; more would fall out of the cache
_BLOCK_VALUES = 30_000_000  # bounds a block's memory


def block_width(settings: Settings) -> int:
    """How many trials run side by side. It changes the speed, never the results."""
    cells, variables = settings.cell_count, settings.cell_count * settings.horizon
    values = 2 * settings.steps + cells * (300 + 5 * settings.mhe.window) + 20 * variables
    if settings.initial.correlation > 0 or settings.ukf.form == "joint":
        values += (16 + 2 * settings.horizon) * min(cells, 300) ** 2
    if any(arm.covariance_constraint for arm in settings.arms.values()):
        values += 2 * variables**2
    width = min(_WIDEST_BLOCK, max(_PLAN_VALUES // variables, 3 * WIDTH), _BLOCK_VALUES // values)
    return width - width % WIDTH if width > WIDTH else max(width, 1)


class _Traces:
    def __init__(self, settings: Settings, trials: int) -> None:
        self.trials, self._shape = trials, (trials, settings.steps, settings.cell_count)
        self.arrays: Arrays = {}

    def store(self, name: str, step: int, values: Floats) -> None:
        if name not in self.arrays:
            self.arrays[name] = np.empty(self._shape)
        self.arrays[name][:, step] = values[:, : self.trials].T

    def before_move(self, step: int, plant: Plant, current: Floats, policy: Policy) -> None:
        self.store("trace/soc", step, plant.soc)
        self.store("trace/current", step, current)
        for name, belief in policy.beliefs.items():
            self.store(f"trace/{name}/mean", step, belief.mean)
            self.store(f"trace/{name}/variance", step, belief.variance)


def run_arm(
    setup: Setup, arm: str, start: int, stop: int, traced: int, clock: Stopwatch,
    each_step: Callable[[Policy], None] | None = None,
) -> Arrays:  # fmt: skip
    """One block of one arm, with the first `traced` trials stored step by step."""
    pack, scenario, settings, trials = setup.pack, setup.scenario, setup.pack.settings, stop - start
    noise = Noise(settings.seed, start, trials, pack.size)
    plant, policy = Plant(pack, noise.at_start()), Policy(setup, arm, trials, start, clock)
    for belief in policy.beliefs.values():
        if isinstance(belief, Truth):
            belief.watch(plant.soc)
    metrics = Metrics(pack, scenario.reference, scenario.load_kw, list(policy.beliefs), trials)
    traces = _Traces(settings, traced)
    clock.lap("set-up")

    for step in range(settings.steps):
        current = policy.controller.control(step, policy.feedback)
        if each_step:
            each_step(policy)
        metrics.add(step, plant, current, policy.beliefs)
        clock.lap("metrics")
        if traced:
            traces.before_move(step, plant, current, policy)
            clock.lap("storing")
        normals = noise.at_step(step)
        clock.lap("noise")
        plant.move(current, normals)
        clock.lap("plant")
        if traced:
            traces.store("trace/voltage", step, plant.voltage)
            clock.lap("storing")
        policy.observe(current, plant.voltage)

    arrays = _outcome(policy, metrics) | traces.arrays
    clock.lap("metrics")
    return arrays


def _outcome(policy: Policy, metrics: Metrics) -> Arrays:
    per_trial, counts = metrics.per_trial(), policy.event_totals()
    failed = ~np.isfinite(np.sum(list(per_trial.values()), axis=0))
    if isinstance(policy.controller, Predictive):
        solver = policy.controller.solver
        failed |= solver.failed
        counts |= {f"qp_{name}": np.asarray(solver.counts[name], np.int64) for name in COUNTS}
        counts["qp_audit_largest_difference_a"] = np.asarray(
            solver.largest_disagreement * policy.controller.condenser.unit
        )
    counts["failed_trials"] = np.asarray(failed.sum(), np.int64)
    return (
        {name: np.where(failed, np.nan, values) for name, values in per_trial.items()}
        | {"flags/failed": failed}
        | {f"counts/{name}": value for name, value in counts.items()}
        | {f"totals/{name}": value for name, value in metrics.totals(~failed).items()}
    )


def run_trials(setup: Setup, start: int, stop: int, clock: Stopwatch | None = None, trace_all: bool = False) -> Batch:
    """Trials start..stop-1 of every arm."""
    settings, clock = setup.scenario.settings, clock or Stopwatch()
    width, blocks = block_width(settings), []
    with one_thread(), np.errstate(all="ignore"):  # a trial that overflows is flagged instead
        for first in range(start, stop, width):
            last = min(first + width, stop)
            traced = last - first if trace_all else max(min(last, settings.traces) - first, 0)
            arrays = {
                f"arms/{path_name(arm)}/{name}": values
                for arm in settings.arms
                for name, values in run_arm(setup, arm, first, last, traced, clock).items()
            }
            blocks.append(Batch(first, last, arrays))
    batch = merge(blocks)
    clock.lap("storing")
    return batch
