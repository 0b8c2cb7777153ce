"""Scores trials by a user's own metric."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fastbms.arrays import Floats
from fastbms.errors import InputError
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block
from fastbms.plugins.adapters import declared, model_of
from fastbms.protocols import MetricFactory, Snapshot


def own_score(name: str, factory: MetricFactory) -> Score:
    unit, better = declared(factory, "unit") or "", declared(factory, "better") or "lower"
    if not (isinstance(unit, str) and unit.isprintable()) or better not in ("lower", "higher"):
        raise InputError(f'metric {name!r}: its unit must be text, and better must be "lower" or "higher"')
    return Score(name, unit, better="higher" if better == "higher" else "lower", tails=True)


class _OwnMetric(Metric):
    """It is shown the steps after the warm-up, and asked for its value once."""

    factory: ClassVar[MetricFactory]
    key: ClassVar[str]

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._own = type(self).factory(model_of(block.pack, block.duty.reference), block.trials)
        self._values = np.zeros(block.trials)
        if not all(callable(getattr(self._own, method, None)) for method in ("add", "value")):
            raise InputError(f"metric {self.key!r} needs the methods add(snapshot) and value()")

    def step(self, step: int) -> None:
        block, feedback = self.block, next(iter(self.block.beliefs.values()))
        if step < block.settings.warm_up_steps:
            return
        by_cell = (block.soc, feedback.mean, feedback.variance, block.flowing, block.ocv + block.overpotential)
        self._own.add(Snapshot(step, *(each.T.copy() for each in (*by_cell, block.temperature)), block.power.copy()))  # type: ignore[call-arg]
        if step == block.settings.steps - 1:
            self._values = self._checked(self._own.value(), np.isfinite(block.soc + feedback.mean).all(axis=0))

    def _checked(self, returned: Any, sound: Any) -> Floats:
        """A NaN would count the trial as failed, and so take it out of every other metric."""
        try:
            values = np.array(returned, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(())
        if values.shape != sound.shape:
            found = f"shape {values.shape}" if values.ndim else f"a {type(returned).__name__}"
            raise InputError(f"metric {self.key!r} returned {found}; return one number for each trial: {sound.shape}")
        if (bad := ~np.isfinite(values) & sound).any():
            trial = self.block.first_trial + bad.argmax()
            raise InputError(f"metric {self.key!r} is {values[bad][0]} in trial {trial}; it must be finite")
        return values

    def per_trial(self) -> dict[str, Floats]:
        return {self.key: self._values}


def own_metrics(factories: Mapping[str, MetricFactory]) -> list[type[Metric]]:
    return [
        type("OwnMetric", (_OwnMetric,), {"factory": staticmethod(factory), "key": key, "name": f"metric {key}"})
        for key, factory in factories.items()
    ]
