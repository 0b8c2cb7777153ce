"""Reading a cell's logs, fitting it and estimating its SOC, from Python."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from fastbms.errors import InputError
from fastbms.protocols import EstimatorFactory, File
from fastbms.settings import LogOptions, OcvOptions
from fastbms.tables.log import Log, read_log
from fastbms.tables.several_logs import read_each
from fastbms.tables.table import option_names, with_option_names

if TYPE_CHECKING:
    from fastbms.identify.cell_fit import CellFit
    from fastbms.identify.estimating import SocEstimate

Files = File | Sequence[File]


def load_log(file: File, options: Mapping[str, Any], spell_option: Callable[[str], str] = str) -> Log:
    try:
        checked = LogOptions(**options)
    except ValidationError as error:
        problem = error.errors()[0]
        name, reason = str(problem["loc"][0]), problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "value_error":
            raise InputError(f"{spell_option(name)}: {reason}") from None
        raise InputError(f"{name}: {reason}; a log's options are {', '.join(LogOptions.model_fields)}") from None
    with option_names(LogOptions.model_fields, spell_option):
        log = read_log(Path(file), checked)
    log.notes[:] = [with_option_names(note, LogOptions.model_fields, spell_option) for note in log.notes]
    return log


def _listed(files: Files) -> list[File]:
    return [files] if isinstance(files, str | os.PathLike) else list(files)


def fit(
    logs: Files,
    slow: Files = (),
    out: File | None = None,
    *,
    ocv: File | None = None,
    capacity_ah: float | None = None,
    soc: float | Sequence[float] = 1.0,
    test: Files = (),
    per_file: Mapping[Any, Mapping[str, Any]] | None = None,
    _spell_option: Callable[[str], str] = str,
    **log_options: Any,
) -> "CellFit":
    """Fit a cell to dynamic logs, on the curve of a `slow` test or of an `ocv` table, and write it to `out`.

    `soc` is the true SOC at the start: one for all, or one for each log and then each `test`.
    `per_file` maps a file to log options of its own.
    """
    from fastbms.identify.cell_file import cell_toml
    from fastbms.identify.cell_fit import fit_cell
    from fastbms.identify.slow_test import SOC, Branch, SlowTest, read_slow_test
    from fastbms.scenario.curves import read_curve

    logs, slow, test, starts = _listed(logs), _listed(slow), _listed(test), np.atleast_1d(np.asarray(soc, float))
    if not logs or bool(slow) == (ocv is not None) or (ocv is None) != (capacity_ah is None):
        raise InputError("give at least one log, and either --slow, or --ocv with --capacity-ah")
    if starts.size not in (1, len(logs + test)) or not ((starts >= 0) & (starts <= 1)).all():
        raise InputError(
            f"--soc takes a fraction from 0 to 1: once for all, or once for each of the {len(logs + test)} logs"
        )
    if out is not None and Path(out).resolve() in {Path(each).resolve() for each in [*logs, *slow, *test, ocv or ""]}:
        raise InputError(f"{out}: this is one of the inputs; choose another --out")
    read = read_each([*logs, *test, *slow], log_options, per_file or {}, partial(load_log, spell_option=_spell_option))
    fitted, tested, swept = ([read[Path(file)] for file in files] for files in (logs, test, slow))
    if ocv is None or capacity_ah is None:
        basis = read_slow_test(swept)
    elif not 0 < capacity_ah < np.inf:
        raise InputError(f"--capacity-ah must be positive (got {capacity_ah})")
    else:
        curve, points = read_curve(
            os.fspath(ocv), OcvOptions(), Path(), lambda name: f"a file with only the SOC and the OCV (not {name})"
        )
        basis = SlowTest(
            capacity_ah, [Branch(f"the curve {Path(ocv).name}", curve(SOC))], list(points.remarks) if points else []
        )
    for log in (*fitted, *tested, *swept):
        basis.warnings.extend(f"{log.path}: {note.removeprefix('warning: ')}" for note in log.doubts)
    found = fit_cell(fitted, tested, np.broadcast_to(starts, len(logs + test)).tolist(), basis)
    found = found._replace(signs=tuple(f"{log.path}: {log.sign}" for log in (*fitted, *tested, *swept) if log.sign))
    if out is not None:
        try:
            Path(out).parent.mkdir(parents=True, exist_ok=True)
            Path(out).write_text(cell_toml(found), encoding="utf-8")
        except OSError as error:
            raise InputError(f"{out}: cannot write it: {error.strerror}. Choose another --out") from None
    return found


def estimate(
    cell: "File | Mapping[str, Any] | CellFit",
    log: File,
    *,
    soc: float = 0.5,
    soc_std: float = 0.3,
    estimator: str = "augmented",
    true_soc: float | None = None,
    current_bias_a: float | None = None,
    estimators: Mapping[str, EstimatorFactory | File] | None = None,
    options: Mapping[str, Any] | None = None,
    _spell_option: Callable[[str], str] = str,
    **log_options: Any,
) -> "SocEstimate":
    """The SOC over a log, from the first guess `soc`. `cell` is a cell file, a fit, or a cell group's keys.

    With `true_soc`, the true SOC at the log's start, every estimator is also scored.
    `current_bias_a` is how far off the current sensor may be, as a standard deviation.
    `estimators` gives your own code its names, and `options` go to the one that `estimator` names.
    """
    from fastbms.identify.estimating import estimate_soc, one_cell
    from fastbms.plugins.loading import given_plugins

    read = load_log(log, log_options, _spell_option)
    keys = Path(cell) if isinstance(cell, str | os.PathLike) else cell if isinstance(cell, Mapping) else cell.keys
    scenario = one_cell(keys, read, soc, soc_std, current_bias_a)
    return estimate_soc(scenario, read, estimator, true_soc, given_plugins(None, estimators), options)
