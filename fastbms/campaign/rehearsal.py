"""Tries each estimator in C on the start of a few trials, so that its faults show before the run."""

from collections.abc import Callable, Iterator

from fastbms.campaign.scheduling import workload
from fastbms.compiled.jit import compiling
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import run_trials
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import Scenario

_TRIALS = 4
_MOST_STEPS, _CELL_STEPS = 8000, 1_000_000  # of each


def _rehearse(prepared: PreparedArm, say: Callable[[str], None], with_trials: bool) -> list[str]:
    steps = min(max(_CELL_STEPS // prepared.true_pack.size, 50), _MOST_STEPS)
    with compiling(say):
        found = prepared.option_warnings()
        if with_trials:
            run_trials(prepared, 0, _TRIALS, lambda batch: None, steps=steps)
    return found


def rehearse(scenario: Scenario, plugins: Plugins, say: Callable[[str], None], seen: set[str]) -> Iterator[str]:
    """Yields warnings. `seen` holds the workloads that have had their trials, since a sweep repeats them."""
    for name, arm in scenario.settings.arms.items():
        if plugins.estimators.keys() & set(scenario.settings.estimators_of(arm)):
            prepared, kind = PreparedArm(scenario, name, plugins), workload(scenario, name)
            if prepared.runs_apart:
                yield from prepared.apart(_rehearse, say, kind not in seen)
                seen.add(kind)
