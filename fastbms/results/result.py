"""A finished run as users hold it."""

import os
from pathlib import Path

from fastbms.errors import InputError
from fastbms.records import path_name
from fastbms.results.journal import journal_path, unfinished
from fastbms.results.layouts import html_table
from fastbms.results.reader import Reader
from fastbms.results.report import as_comparison
from fastbms.results.summary import summarise
from fastbms.scenario.stored import datasets_in, opened, read_stored


class Result(Reader):
    """Made by `run` or `load_result`. Arrays are read from the file when asked for."""

    def _repr_html_(self) -> str:
        return as_comparison([summarise(self, brief=True)], html_table)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a finished file, of this format or an earlier one."""
    path = Path(path)
    if not path.is_file() and journal_path(path).is_file():
        raise InputError(f"{path}: {unfinished(path)}")
    scenario, texts = read_stored(path)
    with opened(path) as file:
        paths, required = (
            {},
            {"cost", "flags/failed", "feedback_error" if scenario.settings.keep is None else "feedback_rmse"},
        )
        for arm in scenario.settings.arms:
            datasets = datasets_in(file[f"arms/{path_name(arm)}"])
            for name in required - datasets.keys():
                raise ValueError(f"arm {arm!r} lacks {name}")
            for name, item in datasets.items():
                if "/" not in name and item.shape != (scenario.settings.trials,):
                    raise ValueError(f"{name} of arm {arm!r} does not hold {scenario.settings.trials} trials")
            paths[arm] = list(datasets)
        return Result(path, scenario, texts, paths)
