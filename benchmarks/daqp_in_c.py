"""DAQP as an expert would call it: from C, on one factorised workspace. `make bench` builds the library."""

import ctypes
from pathlib import Path

import numpy as np

from benchmarks.common import Peer
from benchmarks.solvers import Recorded
from fastbms.arrays import Floats

_LIBRARY = Path(__file__).resolve().parents[1] / ".venv-daqp" / "loop.so"


def daqp_in_c(qps: Recorded, warm: bool) -> Peer:
    """Only a `warm` one keeps the last active set."""
    library, doubles, count = ctypes.CDLL(str(_LIBRARY)), np.ctypeslib.ndpointer(float, flags="C"), ctypes.c_int
    library.start.argtypes, library.start.restype = [count, *[doubles] * 5], ctypes.c_void_p
    library.solve.argtypes = [ctypes.c_void_p, count, count, *[doubles] * 4]
    questions = [np.array(each) for each in zip(*qps.problems, strict=True)]
    loop, answers = library.start(qps.size, qps.hessian, qps.sums, *questions), np.empty_like(qps.moves)
    if not loop:
        raise RuntimeError("DAQP could not set the problem up")

    def run() -> Floats:
        if unsolved := library.solve(loop, len(answers), warm, *questions, answers):
            raise RuntimeError(f"DAQP left {unsolved} problems unsolved")
        return answers

    return run, qps.moves, 1e-6
