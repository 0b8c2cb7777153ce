"""The files of a sweep, and what a dry run says about them."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from fastbms.campaign.output import Output
from fastbms.campaign.runner import workload
from fastbms.campaign.task import compute, warm_up
from fastbms.engine.loop import block_width
from fastbms.engine.policy import Setup
from fastbms.protocols import Plugins
from fastbms.records import is_total, is_trace
from fastbms.results.journal import decode
from fastbms.scenario.loading import point_label
from fastbms.scenario.scenario import Scenario

_BYTES_PER_DATASET = 600  # HDF5's own bookkeeping


def point_paths(folder: Path, scenarios: Sequence[Scenario]) -> list[Path]:
    """Named by their values, so that a file keeps its name when the grid grows."""

    def stem(scenario: Scenario, marked: bool) -> str:
        written = "_".join([scenario.name, *(f"{key}={value}" for key, value in scenario.point.items())])
        safe = re.sub(r"[^\w.=+-]+", "_", written).strip("._-")
        if safe == written and len(safe.encode()) <= 150 and not marked:
            return safe
        digest = hashlib.sha256(json.dumps(dict(scenario.point), default=str).encode()).hexdigest()[:8]
        return f"{safe.encode()[:140].decode(errors='ignore')}-{digest}"

    stems = [stem(scenario, False) for scenario in scenarios]
    uses = Counter(name.lower() for name in stems)  # some file systems ignore case
    return [
        folder / f"{stem(scenario, uses[name.lower()] > 1)}.h5" for scenario, name in zip(scenarios, stems, strict=True)
    ]


def _pilot(scenario: Scenario, announce: Callable[[str], None]) -> tuple[float, int]:
    """Seconds per trial, from trials run here and now, and the size of the finished file."""
    settings = scenario.settings
    warm_up(scenario, Plugins(), announce)
    setup, trials = Setup(scenario, Plugins()), 1
    first = done = compute(setup, 0, 1)
    while done.seconds < 0.2 and trials < block_width(settings):
        trials = min(8 * trials, block_width(settings))
        done = compute(setup, settings.traces, settings.traces + trials)
    size = sum(table.nbytes for table in scenario.tables().values())
    for path, values in decode(first.record)[0].arrays.items():
        copies = 2 if is_total(path) else min(settings.traces, settings.trials) if is_trace(path) else settings.trials
        size += values.nbytes * copies + _BYTES_PER_DATASET
    return done.seconds / trials, size


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.1f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:.1f} h"
    )


def dry_run(outputs: Sequence[Output], workers: int | None, announce: Callable[[str], None]) -> str:
    pilots: dict[tuple[str, int], tuple[float, int]] = {}
    lines, seconds, sizes = [], 0.0, [0]
    for output in outputs:
        output.inspect()
        scenario, label = output.scenario, point_label(output.scenario.point) or output.scenario.name
        if output.finished:
            lines.append(f"{label}: finished -> {output.path}")
            continue
        if (key := (workload(scenario), scenario.settings.trials)) not in pilots:
            pilots[key] = _pilot(scenario, announce)
        time, size = pilots[key][0] * output.missing_trials, pilots[key][1]
        work = f"{output.missing_trials:,} trials to run, {_duration(time)}, {size / 1e6:,.1f} MB"
        lines.append(f"{label}: {work} -> {output.path}")
        seconds += time
        sizes.append(size)
    shared = f", or {_duration(seconds / workers)} on {workers} workers" if workers and workers > 1 else ""
    lines.append(f"Expected time: {_duration(seconds)} on one core of this machine{shared}, plus start-up.")
    lines.append(
        f"Expected disk: {sum(sizes) / 1e6:,.1f} MB, and up to {max(sizes) / 1e6:,.1f} MB more while a file is written."
    )
    return "\n".join(lines)
