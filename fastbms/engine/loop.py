"""The closed loop. Each step calls the controller, the plant and the estimators once for a whole block of trials."""

from collections.abc import Callable

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.battery.converter import Converter, Regulator
from fastbms.battery.drift import Drift, has_drift
from fastbms.battery.plant import Plant
from fastbms.compiled.vector import WIDTH
from fastbms.engine.metrics import Metrics
from fastbms.engine.policy import Policy, PreparedArm
from fastbms.estimators.truth import Truth
from fastbms.noise import Noise
from fastbms.records import OUTCOME, WIDEST_BLOCK, Arrays, Batch, merge, span_steps, with_feedback
from fastbms.scenario.scenario import Scenario
from fastbms.stopwatch import Stopwatch, Untimed
from fastbms.threads import one_thread

_PLAN_VALUES = 40_000  # in one array of a block's plans; more would fall out of the cache
_BLOCK_VALUES = 30_000_000  # bounds a block's memory

Emit = Callable[[Batch], None]
EachStep = Callable[[Policy], None]


def block_width(scenario: Scenario, arm: str) -> int:
    """How many trials run side by side. It changes the speed, never the results."""
    settings = scenario.assumed_by(arm).settings
    cells, variables = settings.cell_count, settings.string_count * settings.horizon * settings.has_choice
    used = settings.estimators_of(settings.arms[arm])
    state_values = {"bayes": 280, "augmented": 32, "mhe": 6 * (settings.mhe.window + 1)}
    per_cell = 40 + sum(values for name, values in state_values.items() if name in used)
    values = cells * (per_cell + 20 * settings.horizon * settings.has_choice)
    if settings.initial.correlation > 0 or settings.ukf.form == "joint":
        values += (16 + 2 * settings.horizon) * min(cells, 300) ** 2
    if settings.arms[arm].covariance_constraint:
        values += 2 * variables**2
    width = min(WIDEST_BLOCK, max(_PLAN_VALUES // max(variables, cells), 3 * WIDTH), _BLOCK_VALUES // values)
    return width - width % WIDTH if width > WIDTH else max(width, 1)


class _Traces:
    """One span of the first `trials` trials of a block."""

    def __init__(self, trials: int, steps: int, cells: int) -> None:
        self._trials, self._shape = trials, (trials, steps, cells)
        self.arrays: Arrays = {}

    def store(self, name: str, row: int, values: Floats) -> None:
        if name not in self.arrays:
            self.arrays[name] = np.empty(self._shape)
        self.arrays[name][:, row] = values[:, : self._trials].T

    def before_move(self, row: int, plant: Plant, current: Floats, policy: Policy) -> None:
        self.store("trace/soc", row, plant.soc)
        self.store("trace/current", row, current)
        for name, belief in policy.beliefs.items():
            self.store(f"trace/{name}/mean", row, belief.mean)
            self.store(f"trace/{name}/variance", row, belief.variance)


def _closed_loop(
    prepared: PreparedArm, start: int, traced: int, steps: int, left_out: Flags,
    emit: Emit, each_step: EachStep | None, clock: Stopwatch,
) -> Arrays:  # fmt: skip
    """One block, with a trial for each flag of `left_out`. Emits each span, and returns the outcome."""
    pack, settings, trials = prepared.true_pack, prepared.scenario.settings, left_out.size
    noise, span = Noise(settings.seed, start, trials, pack.size), span_steps(settings, prepared.name)
    plant, policy = Plant(pack, noise.at_start()), Policy(prepared, trials, start, clock)
    for belief in policy.beliefs.values():
        if isinstance(belief, Truth):
            belief.watch(plant.soc)
    drift = Drift(pack, plant, noise.for_drift(0)) if has_drift(pack) else None
    converter = (Converter if settings.supervised else Regulator)(pack, plant, prepared.scenario.has_power)
    metrics = Metrics(prepared.scenario, pack, list(policy.beliefs), trials, min(span, steps))
    clock.lap("set-up")

    for first in range(0, steps, span):
        length = min(span, steps - first)
        traces = _Traces(traced, length, pack.size)
        for row, step in enumerate(range(first, first + length)):
            current = converter.carry(policy.request(step))
            clock.lap("converter")
            if each_step:
                each_step(policy)
            metrics.add(step, row, plant, converter, current, policy.beliefs)
            clock.lap("metrics")
            if traced:
                traces.before_move(row, plant, current, policy)
                clock.lap("storing")
            normals = noise.at_step(step)
            clock.lap("noise")
            plant.move(converter.flowing, normals)
            if drift:
                drift.advance(noise.for_drift(step + 1))
            clock.lap("plant")
            if traced:
                traces.store("trace/voltage", row, plant.voltage)
                clock.lap("storing")
            policy.observe(current, plant.voltage)
        per_trial = metrics.per_trial()
        failed = left_out | policy.failed | ~np.isfinite(np.sum(list(per_trial.values()), axis=0))
        totals = metrics.totals(length, ~failed)
        clock.lap("metrics")
        emit(Batch(start, start + trials, totals | traces.arrays, first))
        clock.lap("storing")

    counts = policy.counts() | {"failed_trials": np.asarray(failed.sum(), np.int64)}
    return (
        {name: np.where(failed, np.nan, values) for name, values in per_trial.items()}
        | {"flags/failed": failed, "totals/occupancy": metrics.occupancy}
        | {f"counts/{name}": value for name, value in counts.items()}
    )


def run_trials(
    prepared: PreparedArm, start: int, stop: int, emit: Emit, *, trace_all: bool = False, steps: int | None = None,
    each_step: EachStep | None = None, clock: Stopwatch | None = None,
) -> None:  # fmt: skip
    """Emit the spans of trials start..stop-1 as they end, and then their outcome. `steps` cuts the trials short.

    Totals per step leave out failed trials. When one fails after a span has gone out, its block runs again and emits
    every span anew; a later span replaces the earlier one with the same `start` and `first_step`.
    """
    settings, clock = prepared.scenario.settings, clock or Untimed()
    width, steps = block_width(prepared.scenario, prepared.name), min(steps or settings.steps, settings.steps)
    one_span = steps <= span_steps(settings, prepared.name)
    outcomes: list[Batch] = []
    held: list[Batch] = []  # spans that are too small to travel alone
    with one_thread(), np.errstate(all="ignore"):  # a trial that overflows is flagged instead
        for first in range(start, stop, width):
            last = min(first + width, stop)
            traced = last - first if trace_all else max(min(last, settings.traces) - first, 0)
            send, left_out = held.append if one_span and not traced else emit, np.zeros(last - first, bool)
            while True:
                arrays = _closed_loop(prepared, first, traced, steps, left_out, send, each_step, clock)
                if one_span or (arrays["flags/failed"] == left_out).all():
                    break
                left_out = arrays["flags/failed"]
            outcomes.append(Batch(first, last, arrays))
    for batches in (held, outcomes):
        if batches:
            emit(merge(batches))
    clock.lap("storing")


def whole_trials(prepared: PreparedArm, start: int, stop: int, trace_all: bool = False) -> Arrays:
    """All that these trials yield, joined in memory."""
    spans: dict[int, dict[int, Batch]] = {}

    def keep(batch: Batch) -> None:
        spans.setdefault(batch.first_step, {})[batch.start] = batch

    run_trials(prepared, start, stop, keep, trace_all=trace_all)
    outcome = with_feedback(spans.pop(OUTCOME)[start].arrays, prepared.arm.feedback)
    parts = [merge(list(blocks.values())).arrays for blocks in spans.values()]
    return outcome | {path: np.concatenate([part[path] for part in parts], axis=1) for path in parts[0]}
