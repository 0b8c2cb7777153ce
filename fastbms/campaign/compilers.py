"""Compiles a run's kernels on several cores.

The run compiles each kernel as it meets it. Spare processes go through the same steps without running any kernel, and
then compile their list from its end. They only fill the cache, so the run loses nothing but time if one fails.
"""

import contextlib
import gc
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from fastbms.campaign.task import WARM_UP_STEPS, warm_up
from fastbms.compiled.cache import cache_folder
from fastbms.compiled.sharing import SHARING
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import run_trials
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario

_MOST_SPARES = 3  # the presolve alone takes a third of the time
_ARMS = "arms"

Arms = Sequence[tuple[Scenario, str]]


def _start_spares(arms: Arms, count: int, stack: contextlib.ExitStack) -> None:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fastbms-", ignore_cleanup_errors=True)))
    (folder / _ARMS).write_bytes(pickle.dumps(arms))
    SHARING.folder = folder
    stack.callback(setattr, SHARING, "folder", None)
    paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "NUMBA_CACHE_DIR": str(cache_folder().parent)}
    line, silent = [sys.executable, "-P", "-m", __name__, str(folder)], subprocess.DEVNULL
    for _ in range(count):
        spare = subprocess.Popen(line, stdin=subprocess.PIPE, stdout=silent, stderr=silent, env=os.environ | paths)
        stack.enter_context(spare)
        stack.callback(spare.kill)


def warm_up_all(arms: Arms, plugins: Plugins, cores: Callable[[], int], announce: Callable[[str], None]) -> None:
    """Spare processes start only once a kernel is missing, and get none of the user's code."""
    with contextlib.ExitStack() as stack:

        def share_out() -> None:
            if SHARING.folder is None and (spares := min(cores() - 1, _MOST_SPARES)):
                with contextlib.suppress(OSError):
                    _start_spares(arms, spares, stack)

        for scenario, arm in arms:
            warm_up(PreparedArm(scenario, arm, plugins), announce, share_out)


def _end_with_parent(folder: Path) -> None:
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _as_spare(folder: Path) -> None:
    threading.Thread(target=_end_with_parent, args=[folder], daemon=True).start()
    gc.disable()
    SHARING.folder, SHARING.listed = folder, {}
    for scenario, arm in pickle.loads((folder / _ARMS).read_bytes()):
        with contextlib.suppress(Exception):  # an arm that names a plug-in, or that cannot do without its kernels
            run_trials(PreparedArm(scenario, arm), 0, 1, lambda batch: None, steps=WARM_UP_STEPS)
    for kernel, signature in reversed(SHARING.listed):
        with SHARING.claim(kernel, signature, wait=False) as free:
            if free:
                kernel.compile(signature)
    os._exit(0)


if __name__ == "__main__":
    _as_spare(Path(sys.argv[1]))
