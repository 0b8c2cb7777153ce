"""Checks several outputs, and computes their missing trials on one pool of workers."""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from fastbms.campaign.clusters.placement import Placement, open_pool
from fastbms.campaign.output import Output
from fastbms.campaign.rehearsal import rehearse
from fastbms.campaign.scheduling import Dispatcher, workload
from fastbms.campaign.task import warm_up
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import block_width
from fastbms.plugins.names import check_names, own_code_notes, own_code_warnings
from fastbms.plugins.own_metric import own_score
from fastbms.plugins.versions import plugin_digests
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import DERIVED, WARNING, Scenario

_SMALL_RUN = 500_000  # cell steps, which are done before a cluster has started


def outputs_for(
    targets: Sequence[tuple[Path, Scenario]],
    plugins: Plugins,
    overwrite: bool,
    say: Callable[[str], None] = lambda text: None,
) -> list[Output]:
    outputs, rehearsed = [], set[str]()
    for path, scenario in targets:
        check_names(scenario, plugins)
        found = dict.fromkeys([*own_code_warnings(scenario, plugins), *rehearse(scenario, plugins, say, rehearsed)])
        if notes := [*own_code_notes(scenario, plugins), *(WARNING + each for each in found)]:
            scenario = replace(scenario, notes=(*scenario.notes, *notes))
        scores = [own_score(*each) for each in plugins.metrics.items()]
        outputs.append(Output(path, scenario, plugin_digests(scenario, plugins), overwrite, scores))
    return outputs


def _is_small(outputs: Sequence[Output]) -> bool:
    scenario, settings = outputs[0].scenario, outputs[0].scenario.settings
    trials = sum(output.missing_arm_trials for output in outputs)
    one_block = trials <= sum(block_width(scenario, arm) for arm in settings.arms)
    return (
        one_block
        and not outputs[0].own_plant
        and settings.solver == "auto"
        and trials * settings.steps * settings.cell_count <= _SMALL_RUN
    )


def _announce(outputs: Sequence[Output], say: Callable[[str], None], warn: Callable[[str], None]) -> None:
    """What the user should know before the work starts."""
    for note in dict.fromkeys(note for output in outputs for note in output.scenario.notes):
        if note.startswith(DERIVED):
            say(note)
        elif note.startswith(WARNING):
            warn(note.removeprefix(WARNING))
    for output in outputs:
        if output.finished:
            say(f"{output.path}: already finished, with {output.stored_trials:,} trials; left alone.")
            if output.other_release:
                warn(f"{output.path} was computed by fastbms {output.other_release}; --overwrite computes it again")
        elif output.unvouched:
            names = " and ".join(map(repr, output.unvouched))
            say(
                f"{output.path}: computing it again, since {names} may have changed unseen. A finished file that "
                "differs is kept beside it. To reuse and resume runs, give your class a `version`."
            )
        elif output.kept_trials:
            say(f"{output.path}: resuming; {output.kept_trials:,} trials are kept.")


def run_campaign(
    outputs: Sequence[Output], plugins: Plugins, placement: Placement, quiet: bool, warn: Callable[[str], None]
) -> None:
    """Every output is checked before anything is computed."""

    def say(message: str) -> None:
        if not quiet:
            tqdm.write(message, file=sys.stderr)

    with contextlib.ExitStack() as stack:
        for output in outputs:
            stack.callback(output.release)
            output.claim()
            output.release()
        _announce(outputs, say, warn)
        outputs = [output for output in outputs if not output.finished]
        if not outputs:
            return
        outputs[0].claim()
        outputs[0].begin()
        if not any(output.missing_arm_trials for output in outputs) or (
            placement == Placement() and _is_small(outputs)
        ):
            placement = Placement(workers=1)
        if placement.is_local:
            arms = [(output.scenario, arm) for output in outputs for arm in output.missing]
            say_once = functools.cache(say)
            for scenario, arm in {workload(*each): each for each in arms}.values():
                warm_up(PreparedArm(scenario, arm, plugins), say_once)
        workers = stack.enter_context(contextlib.ExitStack())
        pool = workers.enter_context(open_pool(placement, plugins, say))
        total = sum(output.scenario.settings.trials for output in outputs)
        kept = sum(output.kept_trials for output in outputs)
        interval = 0.2 if sys.stderr.isatty() else 10
        with tqdm(total=total, initial=kept, unit="trial", disable=quiet, mininterval=interval, miniters=0) as bar:
            dispatcher = Dispatcher(outputs, pool, lambda done: bar.update(min(kept + round(done), total) - bar.n))
            dispatcher.run(computed=workers.close)
            bar.update(total - bar.n)
