"""The command under frequency reserve: the droop line's power, and trades that keep the pack within its band.

On each quarter hour the arm decides, from its estimate, on a trade for the quarter hour after the one that begins.
It counts the trade that is already under way.
"""

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.duty.outlook import Outlook
from fastbms.settings import TRADE_HOURS, TRADE_MARGIN_HOURS, Frequency


class Reserve:
    def __init__(self, pack: Pack, outlook: Outlook) -> None:
        reference, first = pack.settings.reference, pack.first_cell[:-1]
        assert isinstance(reference, Frequency)
        self._outlook, self._blocks_per_step = outlook, pack.settings.step_hours / TRADE_HOURS
        self._power = reference.trade_kw
        self._needed = reference.reserve_kwh + TRADE_MARGIN_HOURS * reference.reserve_kw
        self._energy, self._low, self._high = (
            each[:, None] for each in (pack.series * pack.cells.energy[first], pack.soc_min[first], pack.soc_max[first])
        )
        self._trade, self._next_trade, self._command = np.zeros((3, outlook.start.size))
        self._block = -1

    def _decide(self, emptiest: Floats, fullest: Floats) -> None:
        self._trade[:], under_way = self._next_trade, TRADE_HOURS * self._next_trade
        # Running sums add in one order for any number of trials.
        held = np.cumsum(self._energy * (emptiest - self._low), axis=0)[-1] + under_way
        room = np.cumsum(self._energy * (self._high - fullest), axis=0)[-1] - under_way
        self._next_trade[:] = self._power * np.sign(room - held) * (np.minimum(held, room) < self._needed)

    def command(self, soc: Floats) -> Floats:
        """`soc` [strings, 3, trials] holds each string's emptiest, fullest and mean estimate."""
        if (block := int(self._outlook.step * self._blocks_per_step + 1e-9)) != self._block:
            self._block = block
            self._decide(soc[:, 0], soc[:, 1])
        return np.add(self._outlook.command, self._trade, out=self._command)
