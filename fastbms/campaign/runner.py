"""Checks several outputs, and computes their missing trials on one pool of workers."""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fastbms.campaign.clusters.placement import Placement, open_pool
from fastbms.campaign.clusters.pools import Pool, ThisProcess
from fastbms.campaign.compilers import warm_up_all
from fastbms.campaign.dry_run import seconds_per_trial
from fastbms.campaign.output import Output
from fastbms.campaign.rehearsal import rehearse
from fastbms.campaign.scheduling import Dispatcher, workload
from fastbms.engine.policy import PreparedArm
from fastbms.engine.trials import block_width
from fastbms.errors import InputError
from fastbms.plugins.names import check_names, own_code_notes, own_code_warnings
from fastbms.plugins.own_metric import own_score
from fastbms.plugins.versions import plugin_digests
from fastbms.protocols import Plugins
from fastbms.scenario.scenario import DERIVED, WARNING, Scenario
from fastbms.scenario.validation import suggestion

_SMALL_RUN = 500_000  # cell steps, which are done before a cluster has started
_WORTH_A_PILOT, _QUICK_SECONDS = 10_000_000, 2.0  # cell steps; about as long as a local cluster takes to start


def _check_keep(scenario: Scenario, plugins: Plugins) -> None:
    if keep := scenario.settings.keep:
        known = {
            name: None for arm in scenario.settings.arms for name in PreparedArm(scenario, arm, plugins).metric_names()
        }
        if unknown := [name for name in keep if name not in (*known, "feedback_coverage")]:
            raise InputError(f"{scenario.name}: keep: no arm has {unknown[0]!r}; {suggestion(unknown[0], list(known))}")


def outputs_for(
    targets: Sequence[tuple[Path, Scenario]],
    plugins: Plugins,
    overwrite: bool,
    say: Callable[[str], None] = lambda text: None,
    rehearsed: set[str] | None = None,
) -> list[Output]:
    """`rehearsed` carries over from an earlier call what need not be tried again."""
    outputs, rehearsed = [], set[str]() if rehearsed is None else rehearsed
    for path, scenario in targets:
        check_names(scenario, plugins)
        _check_keep(scenario, plugins)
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


def _is_quick(outputs: Sequence[Output], plugins: Plugins) -> bool:
    """By a pilot of each arm, whose kernels must be loaded. The user's own code is never run twice for this."""
    scenario, settings = outputs[0].scenario, outputs[0].scenario.settings
    steps = outputs[0].missing_arm_trials * settings.steps * settings.cell_count
    if len(outputs) > 1 or plugins != Plugins() or settings.solver != "auto" or steps > _WORTH_A_PILOT:
        return False
    seconds = 0.0
    for arm, ranges in outputs[0].missing.items():
        seconds += seconds_per_trial(PreparedArm(scenario, arm)) * sum(stop - start for start, stop in ranges)
        if seconds > _QUICK_SECONDS:
            return False
    return True


def _announce_notes(outputs: Sequence[Output], say: Callable[[str], None], warn: Callable[[str], None]) -> None:
    """What the user should know before the work starts."""
    for note in dict.fromkeys(note for output in outputs for note in output.scenario.notes):
        if note.startswith(DERIVED):
            say(note)
        elif note.startswith(WARNING):
            warn(note.removeprefix(WARNING))


def _announce_files(outputs: Sequence[Output], say: Callable[[str], None], warn: Callable[[str], None]) -> None:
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


def progress_bar(total: int | None, done: int, quiet: bool) -> Any:
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(total=total, initial=done, unit="trial", disable=quiet, mininterval=interval, miniters=0)


class Campaign(contextlib.ExitStack):
    """Workers that stay from one `compute` to the next, since a study's next trials may depend on its last."""

    def __init__(self, plugins: Plugins, placement: Placement, quiet: bool, warn: Callable[[str], None]) -> None:
        super().__init__()
        self.plugins, self.quiet, self._placement = plugins, quiet, placement
        self.warn, self._say_once = functools.cache(warn), functools.cache(self.say)
        self._workers, self._warm = self.enter_context(contextlib.ExitStack()), set[str]()
        self._pool: Pool | None = None
        self._here = ThisProcess(plugins)

    def say(self, message: str) -> None:
        if not self.quiet:
            tqdm.write(message, file=sys.stderr)

    def check(self, outputs: Sequence[Output], announce_files: bool = True) -> None:
        """Raises if any of them holds something else, or cannot be written."""
        for output in outputs:
            output.claim()
            output.release()
        _announce_notes(outputs, self._say_once, self.warn)
        _announce_files(outputs if announce_files else [], self.say, self.warn)

    def _pool_for(self, outputs: Sequence[Output], last: bool) -> Pool:
        free = self._placement == Placement() and not self._pool
        here = (free and _is_small(outputs)) or not any(output.missing_arm_trials for output in outputs)
        if here or self._placement.is_local:
            arms = [(output.scenario, arm) for output in outputs for arm in output.missing]
            cold = {kind: each for each in arms if (kind := workload(*each)) not in self._warm}
            warm_up_all(list(cold.values()), self.plugins, self._placement.local_workers, self._say_once)
            self._warm.update(cold)
        if here or (free and last and _is_quick(outputs, self.plugins)):
            return self._here
        self._pool = self._pool or self._workers.enter_context(open_pool(self._placement, self.plugins, self.say))
        return self._pool

    def compute(self, outputs: Sequence[Output], bar: Any = None, last: bool = False) -> None:
        """Of checked outputs. It moves `bar` on by their trials, or shows its own. The `last` lets the workers go."""
        if not (outputs := [output for output in outputs if not output.finished]):
            return
        with contextlib.ExitStack() as stack:
            for output in outputs:
                stack.callback(output.release)
            outputs[0].claim()
            outputs[0].begin()
            pool, kept = self._pool_for(outputs, last), sum(output.kept_trials for output in outputs)
            total = sum(output.scenario.settings.trials for output in outputs)
            before = 0 if bar is None else bar.n
            bar = stack.enter_context(progress_bar(total, kept, self.quiet)) if bar is None else bar
            dispatcher = Dispatcher(
                outputs, pool, lambda done: bar.update(before + min(kept + round(done), total) - bar.n)
            )
            try:
                dispatcher.run(computed=self._workers.close if last else lambda: None)
            except BaseException:
                self._workers.close()
                raise
            bar.update(before + total - bar.n)


def run_campaign(
    outputs: Sequence[Output], plugins: Plugins, placement: Placement, quiet: bool, warn: Callable[[str], None]
) -> None:
    """Every output is checked before anything is computed."""
    with Campaign(plugins, placement, quiet, warn) as campaign:
        campaign.check(outputs)
        campaign.compute(outputs, last=True)
