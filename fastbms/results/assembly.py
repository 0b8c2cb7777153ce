"""Joins a finished file's trials and a journal's into a new file, here or in a process of its own."""

import itertools
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from fastbms.errors import InputError, RunError
from fastbms.records import Batch
from fastbms.results.journal import Index, read_batches
from fastbms.results.reader import stored_batches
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

    assembly.draft.unlink(missing_ok=True)
    write_result(assembly.draft, assembly.scenario, assembly.texts, batches)


def assemble_apart(assembly: Assembly, stopping: Callable[[], bool]) -> None:
    """HDF5 holds Python's lock, which a large file would keep from the scheduler. The child ends with its parent."""
    line = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    pipes = subprocess.PIPE
    with subprocess.Popen(line, stdin=pipes, stdout=pipes, env=environment, process_group=0) as child:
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
    assembly, parent, error = pickle.load(sys.stdin.buffer), os.getppid(), None
    if hasattr(os, "nice"):
        os.nice(19)  # feeding the workers comes first
    try:
        assemble(assembly, lambda: os.getppid() != parent)
    except (OSError, InputError, RunError) as raised:
        error = raised
    sys.stdout.buffer.write(pickle.dumps(error))


if __name__ == "__main__":
    _as_child()
