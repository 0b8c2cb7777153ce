"""Which outside solver this machine has. ProxSuite has no wheel for Windows."""

import functools
import importlib

from fastbms.errors import InputError
from fastbms.qp.outside import OutsideSolver
from fastbms.qp.problem import Structure

LABELS = {"proxsuite": "ProxSuite", "piqp": "PIQP", "daqp": "DAQP"}  # by package, in order of preference


@functools.cache
def outside_package() -> str:
    for package in LABELS:
        try:
            importlib.import_module(package)
        except ImportError:
            continue
        return package
    raise InputError("no QP solver is installed; run `pip install proxsuite`, or on Windows `pip install piqp`")


def outside_solver(structure: Structure, moves: int, tolerance: float) -> OutsideSolver:
    if outside_package() == "proxsuite":
        from fastbms.qp.prox import Prox

        return Prox(structure, moves, tolerance)
    from fastbms.qp.named import StandIn

    return StandIn(outside_package(), structure, moves, tolerance)
