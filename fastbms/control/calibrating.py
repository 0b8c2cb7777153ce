"""Sends each string to where the curve can be read, whenever the variance that this saves is worth the trip.

`trips` decides for one string at a time, from its own SOC and variance and the reference. `full_trips` adds the
charges to full. The strings then take `turns`, and the QP has the others take up the difference.
"""

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.vector import padded
from fastbms.control.base import MpcDesign
from fastbms.control.full_charge import charge_end, find_full, make_room
from fastbms.control.full_trips import SHORT_BY, full_trips, steer_to_full
from fastbms.control.steering import Steering, call_string_means
from fastbms.control.trip_tables import kinds_of_string
from fastbms.control.turns import take_turns
from fastbms.duty.forecast import Forecast
from fastbms.estimators.base import BatchEstimator
from fastbms.stopwatch import Stopwatch

_CROWD = 0.3  # the share of the pack that may leave one way, beyond those that leave the other


class Calibrating(Steering):
    def __init__(self, design: MpcDesign, trials: int, first_trial: int | None, clock: Stopwatch) -> None:
        super().__init__(design, trials, first_trial, clock)
        self._kinds, self._share = kinds_of_string(design), self.energy / self.energy.sum()
        self._crowd = max(_CROWD, 1.01 * float(self._share.max()))
        self._variance, self._readable, self._loss = np.zeros((3, *self.soc.shape))
        self._pull, self._spare = np.zeros((len(self.soc), padded(trials))), np.zeros(trials)
        homing, price = np.zeros((2, len(self.soc)))
        for kind in self._kinds:
            homing[kind.strings], price[kind.strings] = kind.homing, kind.price
        self._homing, self._end = homing[:, None], charge_end(self.pack, SHORT_BY)
        self._trips = full_trips(self.pack, self._end, price, homing, trials)
        self._full, self._lowered = np.zeros(self.soc.shape, bool), np.zeros((self.pack.size, trials))

    def _by_string(self, of_cell: Floats, of_string: Floats) -> Floats:
        if len(of_cell) == len(of_string):
            return of_cell
        call_string_means(self.pack.first_cell, of_cell, of_string, self._spare)
        return of_string

    def choose_moves(self, forecast: Forecast, belief: BatchEstimator) -> None:
        variance = readable = self._by_string(belief.variance, self._variance)
        loss = self._loss
        if belief.ageing:
            readable = self._by_string(belief.ageing.readable_variance, self._readable)
            loss = self._by_string(belief.ageing.lithium_loss, self._loss)
        for kind in self._kinds:
            kind.look_up(forecast, self.level, (self.soc, readable, loss), self._pull)
        find_full(self._end, self.ocv, belief.mean, self._full)
        going = steer_to_full(
            self._trips, forecast.step, self.level, self.soc, variance, readable, self._full, self._pull
        )
        take_turns(self._share, self._crowd, self._pull)
        np.add(self._pull[:, : self.level.size], self._homing * (self.soc - self.level), out=self.wanted)
        self.soc_for_limits = self._lowered if going else None
        if going:
            make_room(self._end, self.ocv, belief.mean, self._trips.going * self.wanted, self._lowered)
