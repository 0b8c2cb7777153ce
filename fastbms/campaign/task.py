"""What a worker runs. A scheduler imports this file too, so it loads the engine only when asked to compute."""

import dataclasses
import pickle
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from fastbms.compiled.cache import kernel_digest
from fastbms.errors import InputError
from fastbms.version import __version__

if TYPE_CHECKING:
    from fastbms.engine.policy import Setup
    from fastbms.protocols import Plugins
    from fastbms.scenario.scenario import Scenario

_recent = threading.local()


class Done(NamedTuple):
    record: bytes  # ready for the journal
    seconds: float  # of computing, without set-up


def build_name() -> str:
    """Two checkouts can share a version number, so it includes a digest of the kernels."""
    return f"{__version__} (kernels {kernel_digest()[:8]})"


def refusal(worker: str, theirs: str, ours: str) -> InputError:
    return InputError(
        f"refused {worker}: it has fastbms {theirs}, and this run has version {ours}. Install the same on both"
    )


def warm_up(scenario: "Scenario", plugins: "Plugins", announce: Callable[[str], None]) -> None:
    """Load or compile every kernel that a scenario needs, on two steps of one trial."""
    from fastbms.compiled.jit import compiling
    from fastbms.engine.loop import run_trials
    from fastbms.engine.policy import Setup

    steps = min(2, scenario.settings.steps)
    load = None if scenario.load_kw is None else scenario.load_kw[:steps]
    short = dataclasses.replace(scenario, settings=scenario.settings.model_copy(update={"steps": steps}), load_kw=load)
    with compiling(announce):
        run_trials(Setup(short, plugins), 0, 1)


def compute(setup: "Setup", start: int, stop: int) -> Done:
    from fastbms.engine.loop import run_trials
    from fastbms.results.journal import encode

    began = time.perf_counter()
    return Done(encode(run_trials(setup, start, stop)), time.perf_counter() - began)


def run_task(build: str, job: bytes, start: int, stop: int) -> Done:
    """`job` is the pickled scenario and plug-ins, from the run's own client. It holds every table."""
    if build != build_name():
        raise refusal("a worker", build_name(), build)
    if getattr(_recent, "job", None) != job:
        from fastbms.engine.policy import Setup

        scenario, plugins = pickle.loads(job)
        warm_up(scenario, plugins, lambda message: None)
        _recent.setup, _recent.job = Setup(scenario, plugins), job
    return compute(_recent.setup, start, stop)
