"""The closed loop. It knows no part by name, and calls each once a step for a whole block of trials.

duty.forecast -> policy -> Request -> plant <- duty.actual
                   ^                    |
                   +--- Readings <- sensors          metrics watch both sides
"""

from collections.abc import Callable, Sequence

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.duty import DUTY
from fastbms.engine.policy import Policy, PreparedArm
from fastbms.engine.traces import Traces
from fastbms.estimators.truth import Truth
from fastbms.mixture import Mixture, noise_of
from fastbms.parts import Block, Part, SomePart
from fastbms.records import Arrays, span_steps
from fastbms.sensors import SENSORS
from fastbms.stopwatch import Stopwatch, Untimed

Action = Callable[[int], object]  # given the step


def _started(kinds: Sequence[type[SomePart]], prepared: PreparedArm, block: Block) -> list[SomePart]:
    return [kind(block) for kind in prepared.wanted(kinds)]


def _actions(parts: Sequence[Part], method: str) -> list[tuple[str, Action]]:
    """Only of the parts that have their own such method."""
    idle = getattr(Part, method)
    return [(part.name, getattr(part, method)) for part in parts if getattr(type(part), method) is not idle]


class Loop:
    """Trials start..stop-1 of one arm, of which the first `traced` are traced."""

    def __init__(
        self,
        prepared: PreparedArm,
        start: int,
        stop: int,
        traced: int,
        clock: Stopwatch,
        mixture: Mixture | None = None,
    ) -> None:
        pack, settings, trials = prepared.true_pack, prepared.scenario.settings, stop - start
        self.clock, self._timed = clock, not isinstance(clock, Untimed)
        noise = noise_of(settings.seed, start, stop, pack.size, mixture, clock if self._timed else None)
        span, scenario = span_steps(settings, prepared.name), prepared.scenario
        self.block = block = Block(pack, scenario.duty, trials, noise, span, scenario.ambient_c)
        duty, plant, sensors = (_started(kinds, prepared, block) for kinds in (DUTY, prepared.plant, SENSORS))
        self.policy = policy = Policy(prepared, prepared.forecast(block.start, block), start, clock)
        block.beliefs = self.policy.beliefs
        if self.policy.temperatures and block.readings.temperature is not None:
            self.policy.temperatures.read(block.readings.temperature)
        for belief in block.beliefs.values():
            if isinstance(belief, Truth):
                belief.watch(block.soc)
        self._metrics, self._traces = _started(prepared.metrics, prepared, block), Traces(block, traced)
        self._per_trial: dict[str, Floats] = {}
        self._kept = prepared.kept
        self._warm_up_steps = settings.warm_up_steps

        def decide(step: int) -> None:
            block.request = policy.request()

        self._actions: list[tuple[str, Action]] = [
            *_actions(duty, "step"),
            ("duty", self.policy.forecast.move_to),
            ("controller", decide),
            *_actions(plant, "carry"),
            *_actions(self._metrics, "step"),
            *[("storing", self._traces.before_move)] * bool(traced),
            *_actions([*plant, *sensors], "step"),
            *[("storing", self._traces.after_reading)] * bool(traced),
            ("readings", lambda step: policy.take_in(block.readings)),
        ]

    def step(self, step: int) -> None:
        if step and step == self._warm_up_steps:
            for metric in self._metrics:
                metric.forget_warm_up()
        if self._timed:
            for name, action in self._actions:
                action(step)
                self.clock.lap(name)
        else:
            for _, action in self._actions:
                action(step)

    def score(self) -> Flags:
        """Work out the metrics so far. Returns the trials that have failed."""
        self._per_trial = {name: values for metric in self._metrics for name, values in metric.per_trial().items()}
        for metric in self._metrics:
            self._per_trial |= metric.from_others(self._per_trial)
        return self.policy.failed | ~np.isfinite(np.array(list(self._per_trial.values()))).all(axis=0)

    def span(self, rows: int, failed: Flags) -> Arrays:
        """The totals and the traces of the last `rows` steps."""
        totals = [metric.totals_by_step(rows, ~failed) for metric in self._metrics]
        return {path: sums for each in totals for path, sums in each.items()} | self._traces.hand_over(rows)

    def outcome(self, failed: Flags) -> Arrays:
        """As of the last `score`."""
        counts = self.policy.counts() | {"failed_trials": np.asarray(failed.sum(), np.int64)}
        names = self._kept(self._per_trial)
        values = np.where(failed, np.nan, [self._per_trial[name] for name in names])
        return (
            dict(zip(names, values, strict=True))
            | {"flags/failed": failed}
            | {path: sums for metric in self._metrics for path, sums in metric.totals().items()}
            | {f"counts/{name}": value for name, value in counts.items()}
        )
