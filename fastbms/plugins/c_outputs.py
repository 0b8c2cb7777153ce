"""Finds the outputs that an estimator in C never writes. The first belief would be scored as its answer."""

import contextlib
from collections.abc import Iterator

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.ocv_lookup import ocv_tables
from fastbms.errors import InputError
from fastbms.plugins.c_estimator import CEstimator
from fastbms.signals import Readings

_MOST_STEPS = 2000  # some code reports only now and then
_SWING, _SWING_STEPS = 0.2, 20  # of SOC, and the fewest steps that it takes
_MARK = 1.2345e-9  # sets what an output holds apart from anything that the code may write
_WIDEST_SIGMA = 0.5  # that a number from 0 to 1 can have


def _made_up(estimator: CEstimator) -> Iterator[Readings]:
    """Of ideal cells that swing about their first guess."""
    pack = estimator.pack
    tables, soc, gain = ocv_tables(pack)[pack.string_of_cell], pack.initial_soc.copy(), pack.cells.gain
    size = np.minimum(np.maximum(pack.current_max, -pack.current_min), _SWING / _SWING_STEPS / gain)
    start, sign = soc.copy(), np.where(soc < 0.5, 1.0, -1.0)
    for _ in range(_MOST_STEPS):
        if np.abs(soc - start).max() >= _SWING:
            start, sign = soc.copy(), -sign
        current = (sign * size)[pack.first_cell[pack.string_of_cell]]
        soc = np.clip(soc + gain * current, 0, 1)
        voltage = tables[np.arange(pack.size), np.rint(soc * (tables.shape[1] - 1)).astype(int)]
        yield Readings(current[:, None], voltage[:, None])


def _which(estimator: CEstimator, name: str, left: Floats) -> str:
    pack, cell = estimator.pack, left.argmax()
    return name if left.all() else f"{name}[{cell - pack.first_cell[pack.string_of_cell[cell]]}]"


def output_warnings(estimator: CEstimator) -> Iterator[str]:
    """Of one that has begun a single trial, and is of no use afterwards."""
    firmware, (*outputs, witness) = estimator.firmware, estimator.outputs
    for each in (*outputs, witness):
        each += _MARK
    first = np.hstack(outputs)
    left = np.ones(first.shape, bool)
    with contextlib.suppress(InputError):  # the trials will say so, of real readings
        for readings in _made_up(estimator):
            estimator.observe(readings, readings.current, readings.voltage)
            left &= np.hstack(outputs) == first
            if not left.any():
                break
        if left[0].any():
            yield (
                f"{firmware} seems never to write {_which(estimator, 'soc', left[0])}, which then stays at the first "
                "guess. Write one value for each cell in bms_update"
            )
        if left[1].any():
            yield (
                f"{firmware} seems never to write {_which(estimator, 'soc_std', left[1])}, so its coverage is scored "
                "on the sigma of the first guess. Write one value for each cell in bms_update, if only a constant"
            )
        if (sigma := np.hstack(outputs)[1].max()) > max(_WIDEST_SIGMA, 2 * first[1].max()):
            yield (
                f"{firmware} gives a soc_std of {sigma:g}, which covers any error. It must be a fraction like the "
                "SOC, not a percentage"
            )
