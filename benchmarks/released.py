"""This checkout against the last release, which is taken from the repository's history."""

import contextlib
import functools
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common import take_turns
from benchmarks.growth import command

_ROOT, _RELEASE = Path(__file__).resolve().parents[1], "a5d472a"  # 0.2.0
_SCENARIOS = ("paper", "beyond-paper", "lfp-site", "lfp-plateau", "home-battery", "ev-pack")
# Both run the release's own scenario files. For each line that it reads, it times a block of every arm.
_TIMER = """
import sys, time
from fastbms import load_scenario
from fastbms.engine.policy import PreparedArm
try:
    from fastbms.engine.loop import block_width, run_trials
except ImportError:
    from fastbms.engine.trials import block_width, run_trials

study = load_scenario(sys.argv[1], {"traces": 0})
arms = [PreparedArm(study, name) for name in study.settings.arms]
for _ in sys.stdin:
    began = time.perf_counter()
    for arm in arms:
        run_trials(arm, 0, min(block_width(study, arm.name), study.settings.trials), lambda batch: None, steps=500)
    print(time.perf_counter() - began, flush=True)
"""


def _turn(process: Any) -> float:
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def _steps(roots: dict[str, Path], scenario: Path, rounds: int) -> dict[str, float]:
    with contextlib.ExitStack() as stack:
        timers, pipe = {}, subprocess.PIPE
        for name, root in roots.items():
            line = [sys.executable, "-c", _TIMER, scenario]
            process = stack.enter_context(subprocess.Popen(line, cwd=root, stdin=pipe, stdout=pipe, text=True))
            timers[name] = functools.partial(_turn, process)
        take_turns(timers, 1)
        return take_turns(timers, rounds)


def _first_run(root: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        places = {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": os.fspath(root)}
        return command("run", "paper", "--out", "x.h5", environment=places).seconds


def measure(rounds: int) -> dict[str, Any]:
    """Seconds for the same work in each."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "archive", "--output", f"{folder}/old.tar", _RELEASE, "fastbms"], cwd=_ROOT, check=True)
        with tarfile.open(f"{folder}/old.tar") as archive:
            archive.extractall(folder)
        roots, built_in = {"release": Path(folder), "now": _ROOT}, Path(folder) / "fastbms" / "scenario" / "builtin"
        steps = {name: _steps(roots, built_in / f"{name}.toml", rounds) for name in _SCENARIOS}
        first = take_turns({name: functools.partial(_first_run, root) for name, root in roots.items()}, min(rounds, 3))
    return steps | {"first run": first, "slowest": max(each["now"] / each["release"] for each in steps.values())}
