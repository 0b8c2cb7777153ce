"""What perfect foresight would reach on each trial's own duty. The duty works it out."""

from typing import ClassVar

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Duty
from fastbms.settings import Arm, Settings

BOUND_OF = {"peak_reduction_kw": "best_peak_reduction_kw", "revenue": "best_revenue"}


class Bounds(Metric):
    scores: ClassVar = {
        "best_peak_reduction_kw": Score("best possible", "kW", better=None),
        "best_revenue": Score("best possible", "", better=None),
    }

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return not pack.settings.has_reference

    @classmethod
    def names(cls, settings: Settings, arm: Arm) -> list[str]:
        return {"peak-shaving": ["best_peak_reduction_kw"], "arbitrage": ["best_revenue"]}.get(
            settings.reference.kind, []
        )

    def per_trial(self) -> dict[str, Floats]:
        return self.block.bounds
