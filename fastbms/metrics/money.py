"""What a trial earns, in the currency of its prices, and what is left of that after penalties and wear."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.metrics.base import Metric, Score
from fastbms.parts import Block, Duty
from fastbms.settings import Frequency, Prices

_YEAR_HOURS = 8760


@brief_kernel
def _add_bill(hours: float, per_kwh: float, per_mwh: Floats, power: Floats, bill: Floats) -> None:
    for lane in range(bill.size):
        bill[lane] += hours * power[lane] * (per_kwh + 1e-3 * per_mwh[lane])


_call_add_bill = fixed_types(_add_bill)


class Money(Metric):
    scores: ClassVar = {
        "revenue": Score("revenue", "", better="higher", tails=True),
        "net_value": Score("net value", "", better="higher", tails=True),
    }

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return pack.settings.has_prices

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._prices, self._bill = block.settings.prices or Prices(), self.new_sum()
        tariff = float(self._prices.energy_per_kwh or 0)
        self._arguments = (float(block.settings.step_hours), tariff, block.price, block.power, self._bill)
        self._lost_before = np.zeros(block.trials)

    def _lost_kwh(self) -> Floats:
        """A running sum adds in one order for any number of trials."""
        return np.cumsum(self.block.pack.cells.energy[:, None] * self.block.capacity_lost, axis=0)[-1]

    def forget_warm_up(self) -> None:
        super().forget_warm_up()
        self._lost_before = self._lost_kwh()

    def step(self, step: int) -> None:
        _call_add_bill(*self._arguments)

    def from_others(self, scores: Mapping[str, Floats]) -> dict[str, Floats]:
        prices, settings = self._prices, self.block.settings
        revenue, costs = 0.0 - self._bill, (prices.capacity_per_kwh or 0) * (self._lost_kwh() - self._lost_before)
        if "peak_reduction_kw" in scores:
            revenue += (prices.peak_per_kw or 0) * scores["peak_reduction_kw"] * self.steps / settings.billing_steps
        if isinstance(settings.reference, Frequency):
            years = self.steps * settings.step_hours / _YEAR_HOURS
            pay = (prices.reserve_per_kw_year or 0) * settings.reference.reserve_kw * years
            revenue += pay
            costs += pay * scores["reserve_shortfall"]
        if "unserved_kwh" in scores:
            costs += (prices.unserved_per_kwh or 0) * scores["unserved_kwh"]
        return {"revenue": revenue, "net_value": revenue - costs}
