"""Computing a range of one arm's trials. A scheduler imports this file too, so it loads the engine only on demand."""

import secrets
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from fastbms.compiled.sources import kernel_digest
from fastbms.errors import InputError, RunError
from fastbms.version import __version__

if TYPE_CHECKING:
    from fastbms.engine.policy import Policy, PreparedArm
    from fastbms.mixture import Mixture
    from fastbms.records import Batch

WARM_UP_STEPS = 2


class Report(NamedTuple):
    """From a running task. Its last report holds the outcome."""

    attempt: int  # tells one execution of a task from another
    records: list[bytes]  # ready for the journal
    share_done: float
    seconds: float | None = None  # of computing; given only in the last report


def build_name() -> str:
    """Two checkouts can share a version number, so it includes a digest of the kernels."""
    return f"{__version__} (kernels {kernel_digest()[:8]})"


def refusal(worker: str, theirs: str, ours: str) -> InputError:
    return InputError(
        f"refused {worker}: it has fastbms {theirs}, and this run has version {ours}. Install the same on both"
    )


def warm_up(prepared: "PreparedArm", announce: Callable[[str], None], begun: Callable[[], None] = lambda: None) -> None:
    """Load or compile every kernel that an arm needs, on one short trial. `begun` is called if it must compile."""
    from fastbms.compiled.jit import compiling
    from fastbms.engine.trials import run_trials

    if prepared.runs_apart:
        return prepared.apart(warm_up, announce)
    with compiling(announce, begun):
        run_trials(prepared, 0, 1, lambda batch: None, steps=WARM_UP_STEPS)


class _Reporter:
    """Gathers records, and sends a report when they grow large or the last one is `interval` seconds old."""

    def __init__(self, arm: int, trial_steps: int, send: Callable[[Report], None], interval: float) -> None:
        self._arm, self._trial_steps, self._send, self._interval = arm, trial_steps, send, interval
        self._attempt, self._records, self._done = secrets.randbits(63), list[bytes](), 0
        self._began = self._sent = time.perf_counter()

    def add(self, batch: "Batch") -> None:
        from fastbms.records import BATCH_BYTES, OUTCOME
        from fastbms.results.journal import encode
        from fastbms.results.processors import this_processor

        record = encode(batch, self._arm, self._attempt, this_processor() if batch.first_step == OUTCOME else None)
        if self._records and sum(map(len, self._records)) + len(record) > BATCH_BYTES:
            self._report()
        self._records.append(record)

    def step(self, policy: "Policy") -> None:
        self._done += policy.trials
        if time.perf_counter() - self._sent > self._interval:
            self._report()

    def _report(self) -> None:
        records, self._records, paused = self._records, [], time.perf_counter()
        self._send(Report(self._attempt, records, min(self._done / self._trial_steps, 1.0)))
        self._sent = time.perf_counter()
        self._began += self._sent - paused

    def finish(self) -> None:
        self._send(Report(self._attempt, self._records, 1.0, time.perf_counter() - self._began))


def compute(
    prepared: "PreparedArm",
    start: int,
    stop: int,
    send: Callable[[Report], None],
    interval: float,
    mixture: "Mixture | None" = None,
) -> None:
    from fastbms.engine.trials import run_trials
    from fastbms.plugins.isolation import Crash

    if prepared.runs_apart:
        try:
            return prepared.apart(compute, start, stop, send, interval, mixture)
        except Crash as crash:
            raise RunError(f"{crash}, in arm {prepared.name!r}. The finished trials are kept") from None
    settings = prepared.scenario.settings
    reporter = _Reporter(list(settings.arms).index(prepared.name), (stop - start) * settings.steps, send, interval)
    run_trials(prepared, start, stop, reporter.add, each_step=reporter.step, mixture=mixture)
    reporter.finish()
