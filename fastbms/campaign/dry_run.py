"""What a run will cost in time and disk, from a short pilot of each arm."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fastbms.campaign.output import Output
from fastbms.campaign.scheduling import workload
from fastbms.campaign.task import warm_up
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import block_width, run_trials
from fastbms.protocols import Plugins
from fastbms.records import OUTCOME, Batch, is_total, is_trace, with_feedback
from fastbms.scenario.loading import point_label

_BYTES_PER_DATASET = 600  # HDF5's own bookkeeping
_PILOT_SECONDS = 0.1


class _Pilot(NamedTuple):
    seconds_per_trial: float
    file_bytes: int


def file_bytes(prepared: PreparedArm) -> int:
    """From one step of one trial. Totals per step are stored twice: as sums and as bands."""
    settings, batches = prepared.scenario.settings, list[Batch]()
    run_trials(prepared, 0, 1, batches.append, steps=1)
    size = 0
    for batch in batches:
        arrays = with_feedback(batch.arrays, prepared.arm.feedback) if batch.first_step == OUTCOME else batch.arrays
        for path, values in arrays.items():
            if batch.first_step == OUTCOME:
                copies = 1 if is_total(path) else settings.trials
            else:
                copies = settings.steps * (min(settings.traces, settings.trials) if is_trace(path) else 2)
            size += values.nbytes * copies + _BYTES_PER_DATASET
    return size


def seconds_per_trial(prepared: PreparedArm) -> float:
    """Times ever more of one block's first steps, so that it is quick however long the trials are."""
    settings = prepared.scenario.settings
    width = min(block_width(prepared.scenario, prepared.name), settings.trials)
    trials, steps = min(width, 8), min(settings.steps, 2)
    while True:
        began = time.perf_counter()
        run_trials(prepared, 0, trials, lambda batch: None, steps=steps)
        seconds = time.perf_counter() - began
        if seconds > _PILOT_SECONDS or (trials, steps) == (width, settings.steps):
            return seconds / trials * settings.steps / steps
        trials, steps = (width, steps) if trials < width else (width, min(5 * steps, settings.steps))


def _pilot(prepared: PreparedArm, announce: Callable[[str], None]) -> _Pilot:
    if prepared.runs_apart:
        return prepared.apart(_pilot, announce)
    warm_up(prepared, announce)
    return _Pilot(seconds_per_trial(prepared), file_bytes(prepared))


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.1f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:.1f} h"
    )


def dry_run(outputs: Sequence[Output], plugins: Plugins, workers: int | None, announce: Callable[[str], None]) -> str:
    """A line for each output, and the totals. Arms with the same workload share a pilot."""
    pilots: dict[tuple[str, int], _Pilot] = {}
    lines, seconds, sizes, announce = [], 0.0, [0], functools.cache(announce)  # each message once
    for output in outputs:
        output.inspect()
        scenario, label = output.scenario, point_label(output.scenario.point) or output.scenario.name
        if output.finished:
            lines.append(f"{label}: finished -> {output.path}")
            continue
        duration, size = 0.0, sum(table.nbytes for table in scenario.tables().values())
        for arm, ranges in output.missing.items():
            if (key := (workload(scenario, arm), scenario.settings.trials)) not in pilots:
                pilots[key] = _pilot(PreparedArm(scenario, arm, plugins), announce)
            duration += pilots[key].seconds_per_trial * sum(stop - start for start, stop in ranges)
            size += pilots[key].file_bytes
        trials = scenario.settings.trials - output.kept_trials
        work = f"{trials:,} trials to run, {_duration(duration)}, {size / 1e6:,.1f} MB"
        lines.append(f"{label}: {work} -> {output.path}")
        seconds += duration
        sizes.append(size)
    shared = f", or {_duration(seconds / workers)} on {workers} workers" if workers and workers > 1 else ""
    lines.append(f"Expected time: {_duration(seconds)} on one core of this machine{shared}, plus start-up.")
    lines.append(
        f"Expected disk: {sum(sizes) / 1e6:,.1f} MB, and up to {max(sizes) / 1e6:,.1f} MB more while a file is written."
    )
    return "\n".join(lines)
