"""What every metric shares."""

import math
from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats, Integers
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import read
from fastbms.compiled.vector import WIDTH, load, padded, splat, total, where
from fastbms.parts import Block, Part
from fastbms.records import FIXED_POINT, Arrays, band_scales
from fastbms.settings import Arm, Settings


class Score(NamedTuple):
    """One value per trial, as people are shown it. Files, JSON and CSV keep the plain values."""

    name: str
    unit: str = ""
    scale: float = 1.0
    better: Literal["lower", "higher"] | None = "lower"
    tails: bool = False  # whether summaries give its bad tail

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


class Metric(Part):
    """Its `step` sees the state and the currents of a step, before the plant moves."""

    name = "metrics"
    scores: ClassVar[dict[str, Score]] = {}  # by the names that `per_trial` gives

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self.steps = block.settings.steps - block.settings.warm_up_steps  # that are scored
        self._sums: list[Floats] = []

    @classmethod
    def names(cls, settings: Settings, arm: Arm) -> list[str]:
        """Of the scores that it gives this arm, where it is wanted."""
        return list(cls.scores)

    def new_sum(self) -> Floats:
        """Zeros [trials], which go back to zero after the warm-up."""
        self._sums.append(np.zeros(self.block.trials))
        return self._sums[-1]

    def forget_warm_up(self) -> None:
        for values in self._sums:
            values *= 0.0  # a failure during the warm-up still shows

    def per_trial(self) -> dict[str, Floats]:
        """Final once the last step is in. Before that they serve only to show a failure."""
        return {}

    def from_others(self, scores: Mapping[str, Floats]) -> dict[str, Floats]:
        """Further values per trial, which follow from those of the other metrics."""
        return {}

    def totals(self) -> Arrays:
        """Counts over all trials and steps, by their path in a result."""
        return {}

    def totals_by_step(self, rows: int, good: Flags) -> Arrays:
        """[2, rows] each, over the good trials. Step k is kept in row k % block.span."""
        return {}


@kernel
def _fixed_point_sums(series: Floats, scale: float, good: Floats, sums: Integers) -> None:
    """Sums of whole numbers over the good trials, per step. They come out the same however the trials are batched.

    `good` is 1 or 0, and padded with 0.
    """
    factor = FIXED_POINT / scale
    for step in range(series.shape[0]):
        whole = splat(0.0)
        for lane in range(0, series.shape[1], WIDTH):
            whole += where(load(good, lane) > 0.0, math.floor(read(series[step], lane) * factor + 0.5), 0.0)
        sums[step] = total(whole)


_call_fixed_point_sums = fixed_types(_fixed_point_sums)


def fixed_point_sums(good: Flags, *scaled: tuple[Floats, float]) -> Integers:
    """A row of sums for each series [rows, trials] and the bound on its values."""
    sums = np.zeros((len(scaled), len(scaled[0][0])), np.int64)
    counted = np.zeros(padded(good.size))
    counted[: good.size] = good
    for row, (series, scale) in zip(sums, scaled, strict=True):
        _call_fixed_point_sums(series, float(scale), counted, row)
    return sums


def band(block: Block, name: str, series: Floats, good: Flags) -> Arrays:
    """The sums of a series and of its square, from which a result gets its mean and standard deviation."""
    scale = band_scales(block.settings)[name]
    return {f"totals/{name}": fixed_point_sums(good, (series, scale), (np.square(series), scale**2))}
