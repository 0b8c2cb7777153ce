"""Recomputes one trial from a result file alone."""

import json
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fastbms.compiled.jit import compiling
from fastbms.duty.draws import drawn_starts
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import whole_trials
from fastbms.errors import InputError
from fastbms.metrics import lead_metric, score_of
from fastbms.noise import Noise
from fastbms.plugins.names import check_names
from fastbms.plugins.versions import Identity, plugin_digests
from fastbms.protocols import OWN_PLANT, Plugins
from fastbms.records import Arrays
from fastbms.results.layouts import aligned, csv_text
from fastbms.results.reader import stored_texts
from fastbms.results.result import Result
from fastbms.scenario.loading import load_scenario
from fastbms.version import __version__

_ROWS = 10_000  # of CSV at a time


def _worst_trial(result: Result, arms: Sequence[str]) -> int:
    """By the lead metric, and among equals by the SOC error. A failed trial counts as the worst."""
    lead, known = lead_metric(result.scenario.settings), result.metrics(arms[0])
    ranked = ["feedback_rmse" if "feedback_rmse" in known else "feedback_error", lead if lead in known else "cost"]
    sign = {metric: -1 if score_of(metric).better == "higher" else 1 for metric in ranked}
    badness = [np.max([sign[metric] * result.values(arm, metric) for arm in arms], axis=0) for metric in ranked]
    return int(np.lexsort(np.round(badness, 9))[-1])


def choose_trial(result: Result, trial: str, arm: str | None) -> int:
    if trial == "worst" and result.scenario.mixture and not result.scenario.mixture.addresses.size:
        return 0  # tail keeps the worst by its own metric first
    if trial == "worst":
        return _worst_trial(result, [arm] if arm else result.arms)
    if not (trial.isdecimal() and int(trial) < result.trials):
        raise InputError(
            f'--trial {trial}: {result.path} holds trials 0 to {result.trials - 1}; give one of those, or "worst"'
        )
    return int(trial)


def recompute(result: Result, trial: int, say: Callable[[str], None], plugins: Plugins) -> dict[str, Arrays]:
    """Per arm. A file names users' own code but never holds it, so what needs code that is not given is left out."""
    settings, stored = result.scenario.settings, json.loads(stored_texts(result)["plugins"])
    given = plugin_digests(result.scenario, plugins)
    if strangers := [name for name in given if name not in stored]:
        raise InputError(f"{result.path} was run without your own {strangers[0]}; leave that out")
    missing = [name for name in stored if name not in given]
    arms = {name: arm for name, arm in settings.arms.items() if not {arm.controller, arm.feedback} & set(missing)}
    if not arms or OWN_PLANT in missing:
        raise InputError(f"{result.path}: every arm needs your own code ({', '.join(missing)}); give it with --plugin")
    if missing:
        say(f"note: left out what needs your own code: {', '.join(missing)}. Give it with --plugin")
    for name in (name for name in given if Identity.parse(given[name]).contradicts(Identity.parse(stored[name]))):
        say(f"warning: {name} is not the code that this file was run with, so the trial may differ")
    watchers = [name for name in settings.estimators if name not in missing]
    tables = {name: arm.model_dump() for name, arm in arms.items()}
    scenario = load_scenario(result.scenario, {"arms": tables, "estimators": watchers})
    check_names(scenario, plugins, spare_options=bool(missing))
    mixture = result.scenario.mixture_of(trial, trial + 1)
    with compiling(say):
        return {
            name: whole_trials(PreparedArm(scenario, name, plugins), trial, trial + 1, True, mixture) for name in arms
        }


def _place(result: Result, trial: int) -> str:
    """Where a drawn trial lies in its file."""
    settings, clear = result.scenario.settings, result.scenario.clear
    if clear is None:
        return ""
    hours = settings.step_hours * drawn_starts(settings, clear, Noise(settings.seed, trial, 1, 1))[0]
    return f", which starts {hours:,.10g} h into the duty"


def comparison(result: Result, trial: int, arms: dict[str, Arrays]) -> str:
    rows, same = [("arm", "metric", "replayed", "stored")], True
    for arm, arrays in arms.items():
        for metric in (name for name in result.metrics(arm) if name in arrays):
            replayed, stored = arrays[metric][0], result.values(arm, metric)[trial]
            same &= np.array_equal(replayed, stored, equal_nan=True)
            rows.append((arm, metric, f"{replayed:.6g}", f"{stored:.6g}"))
    written_by = json.loads(stored_texts(result)["versions"])["fastbms"]
    verdict = "Identical to the stored trial, to the bit." if same else (
        "Differs from the stored trial. Unless your own code has changed, that is rounding, which closed loops "
        "amplify. It depends on the processor and the libraries; "
        f"the file is from fastbms {written_by} and this is {__version__}."
    )  # fmt: skip
    return "\n".join([f"{result.path}, trial {trial}{_place(result, trial)}", "", *aligned(rows), "", verdict])


def trace_csv(arms: dict[str, Arrays]) -> Iterator[str]:
    """One row per arm, step and cell, in pieces. A value of the whole pack repeats for each cell."""
    names = list(dict.fromkeys(name for arrays in arms.values() for name in arrays if name.startswith("trace/")))
    yield csv_text([["arm", "step", "cell", *(name.removeprefix("trace/").replace("/", "_") for name in names)]])
    for arm, arrays in arms.items():
        _, steps, cells = shape = arrays["trace/soc"].shape
        columns, size = [np.broadcast_to(arrays.get(name, np.nan), shape)[0] for name in names], -(-_ROWS // cells)
        for first in range(0, steps, size):
            table = np.stack([column[first : first + size] for column in columns], axis=-1)
            places = np.ndindex(*table.shape[:2])
            yield csv_text([arm, first + step, cell, *table[step, cell].tolist()] for step, cell in places)
