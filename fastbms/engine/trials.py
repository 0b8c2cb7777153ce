"""Runs a range of trials, block by block, and hands over what they yield as it arises."""

from collections.abc import Callable

import numpy as np

from fastbms.arrays import Flags
from fastbms.compiled.vector import WIDTH
from fastbms.engine.loop import Loop
from fastbms.engine.policy import Policy, PreparedArm
from fastbms.estimators import ESTIMATORS
from fastbms.mixture import Mixture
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
    per_cell = 40 + sum(kind.values_per_cell(settings) for name, kind in ESTIMATORS.items() if name in used)
    values = cells * (per_cell + 20 * settings.horizon * settings.has_choice)
    if settings.initial.correlation > 0 or settings.ukf.form == "joint":
        values += (16 + 2 * settings.horizon) * min(cells, 300) ** 2
    if settings.arms[arm].covariance_constraint:
        values += 2 * variables**2
    width = min(WIDEST_BLOCK, max(_PLAN_VALUES // max(variables, cells), 3 * WIDTH), _BLOCK_VALUES // values)
    return width - width % WIDTH if width > WIDTH else max(width, 1)


def _run_block(loop: Loop, start: int, steps: int, failed: Flags, emit: Emit, each_step: EachStep | None) -> Arrays:
    """Emits each span, and returns the outcome. `failed` flags the trials that are known to fail."""
    for first in range(0, steps, loop.block.span):
        last = min(first + loop.block.span, steps)
        for step in range(first, last):
            loop.step(step)
            if each_step:
                each_step(loop.policy)
        failed = failed | loop.score()
        emit(Batch(start, start + failed.size, loop.span(last - first, failed), first))
        loop.clock.lap("storing")
    return loop.outcome(failed)


def run_trials(
    prepared: PreparedArm, start: int, stop: int, emit: Emit, *, trace_all: bool = False, steps: int | None = None,
    each_step: EachStep | None = None, clock: Stopwatch | None = None, mixture: Mixture | None = None,
) -> None:  # fmt: skip
    """Emit the spans of trials start..stop-1 as they end, and then their outcome. `steps` cuts the trials short.

    `mixture` gives the noise of just these trials. Totals per step leave out failed trials. When one fails after a span
    has gone out, its block runs again and emits every span anew; a later span replaces the earlier one with the same
    `start` and `first_step`.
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
                loop = Loop(prepared, first, last, traced, clock, mixture and mixture.part(first - start, last - start))
                clock.lap("set-up")
                arrays = _run_block(loop, first, steps, left_out, send, each_step)
                clock.lap("storing")
                if one_span or (arrays["flags/failed"] == left_out).all():
                    break
                left_out = arrays["flags/failed"]
            outcomes.append(Batch(first, last, arrays))
    for batches in (held, outcomes):
        if batches:
            emit(merge(batches))
    clock.lap("storing")


def whole_trials(
    prepared: PreparedArm, start: int, stop: int, trace_all: bool = False, mixture: Mixture | None = None
) -> Arrays:
    """All that these trials yield, joined in memory."""
    if prepared.runs_apart:
        return prepared.apart(whole_trials, start, stop, trace_all, mixture)
    spans: dict[int, dict[int, Batch]] = {}

    def keep(batch: Batch) -> None:
        spans.setdefault(batch.first_step, {})[batch.start] = batch

    run_trials(prepared, start, stop, keep, trace_all=trace_all, mixture=mixture)
    outcome = with_feedback(spans.pop(OUTCOME)[start].arrays, prepared.arm.feedback)
    parts = [merge(list(blocks.values())).arrays for blocks in spans.values()]
    return outcome | {path: np.concatenate([part[path] for part in parts], axis=1) for path in parts[0]}
