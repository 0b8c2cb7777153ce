"""Joins a finished file's trials and a journal's into a new file, here or in a process of its own."""

import itertools
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fastbms.errors import InputError, RunError
from fastbms.records import Batch
from fastbms.results.journal import Index, read_batches
from fastbms.results.processors import processors_in, with_processors
from fastbms.results.reader import stored_batches, stored_texts
from fastbms.results.result import Result
from fastbms.results.writer import write_result
from fastbms.scenario.scenario import Scenario


class Assembly(NamedTuple):
    draft: Path
    scenario: Scenario
    texts: Mapping[str, str]
    base: Result | None  # with the first trials
    journal: Path
    index_of_journal: Index


def assemble(assembly: Assembly, stopping: Callable[[], bool]) -> None:
    arms, base = list(assembly.scenario.settings.arms), assembly.base

    def batches(arm: str, first_step: int) -> Iterator[Batch]:
        entries = assembly.index_of_journal.entries(arms.index(arm), first_step)
        new = read_batches(assembly.journal, [each for each in entries if not base or each.start >= base.trials])
        for batch in itertools.chain(stored_batches(base, arm, first_step) if base else (), new):
            if stopping():
                raise RunError(f"{assembly.draft}: stopped while writing it")
            yield batch

    processors = assembly.index_of_journal.processors + (processors_in(stored_texts(base)) if base else [])
    assembly.draft.unlink(missing_ok=True)
    write_result(assembly.draft, assembly.scenario, with_processors(assembly.texts, processors), batches)


def _out_of_reach_of_ctrl_c() -> dict[str, Any]:
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"process_group": 0}


def assemble_apart(assembly: Assembly, stopping: Callable[[], bool]) -> None:
    """HDF5 holds Python's lock, which a large file would keep from the scheduler. The child ends with its parent."""
    line = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    pipes = subprocess.PIPE
    with subprocess.Popen(line, stdin=pipes, stdout=pipes, env=environment, **_out_of_reach_of_ctrl_c()) as child:
        assert child.stdin and child.stdout
        try:
            pickle.dump(assembly, child.stdin)
            child.stdin.flush()
            while child.poll() is None and not stopping():
                threading.Event().wait(0.05)
        finally:
            child.kill()
        if child.wait():
            raise RunError(f"{assembly.draft}: its writer stopped. The trials are kept; run the same command again")
        if error := pickle.loads(child.stdout.read()):
            raise error


def _as_child() -> None:
    """Its input ends when its parent does, on every system."""
    assembly, error = pickle.load(sys.stdin.buffer), None
    parent = threading.Thread(target=os.read, args=[sys.stdin.fileno(), 1], daemon=True)
    parent.start()
    if hasattr(os, "nice"):
        os.nice(19)  # feeding the workers comes first
    try:
        assemble(assembly, lambda: not parent.is_alive())
    except (OSError, InputError, RunError) as raised:
        error = raised
    if parent.is_alive():
        sys.stdout.buffer.write(pickle.dumps(error))
        sys.stdout.buffer.flush()
    os._exit(0)  # an orderly exit could wait for that thread's read


if __name__ == "__main__":
    _as_child()
