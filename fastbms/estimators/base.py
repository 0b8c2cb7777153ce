"""What every estimator holds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.cold import Cold
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types
from fastbms.compiled.vector import aligned
from fastbms.settings import Settings, Table
from fastbms.signals import Readings

# What an estimator can account for, with the keys of a cell group that give its size.
EFFECTS = {
    "current_bias": ("current_bias_a", "current_bias_spread_a", "current_bias_hours", "self_discharge_per_month"),
    "voltage_error": ("voltage_error_v", "voltage_error_hours", "voltage_offset_spread_v"),
    "capacity": ("capacity_spread", "current_gain_spread"),
    "resistance": ("resistance_spread",),
    "correlation": (),
}


class Ageing(NamedTuple):
    """[cells, trials] each."""

    lithium_loss: Floats
    readable_variance: Floats  # the part of the SOC's variance that a feature of the anode could take away


@functools.cache
def _with_fixed_types(kernel: Callable[..., None], estimator: str) -> Callable[..., None]:
    """Two classes may share a kernel, and give it different types."""
    return fixed_types(kernel)


class BatchEstimator:
    """The belief about a batch of trials. `update` changes its arrays in place."""

    terminal = False  # whether it takes the readings as the sensors give them

    def __init__(self, pack: Pack, trials: int) -> None:
        self.pack = pack
        self.mean: Floats = aligned(pack.size, trials)
        self.variance: Floats = aligned(pack.size, trials)
        self.mean[:], self.variance[:] = pack.initial_soc[:, None], pack.initial_variance[:, None]
        self.covariance: Floats | None = None  # [cells, cells, trials], where it is not diagonal
        self.ageing: Ageing | None = None  # if it learns that
        self.learnt: Floats = np.zeros((0, 2, pack.size, trials))  # means and variances of the cell's own values
        self.events: dict[str, Integers] = {}  # numerical trouble by name, counted per trial

    def runs(self, kernel: Callable[..., None], *state: Any) -> None:
        """Name the kernel that updates it, as kernel(cells, curves, current, voltage, *state)."""
        self.kernel, self.state, self._call = kernel, state, _with_fixed_types(kernel, type(self).__qualname__)

    def follow(self, cold: Cold) -> bool:
        """Whether it will model the cold from these arrays. If not, it is given the readings of a warm cell."""
        return False

    def begin(self, first_trial: int) -> None:
        """Before its first reading. A user's code may have to say in which trial it failed."""

    def expect_any_step(self) -> None:
        """From now on, use a `kernel` that holds for steps of every length."""

    def observe(self, readings: Readings, current: Floats, ocv: Floats) -> None:
        """`current` is the stored one, and `ocv` the believed voltage less the nominal overpotential."""
        if self.terminal:
            self.update(readings.current, readings.voltage)
        else:
            self.update(current, ocv)

    def update(self, current: Floats, voltage: Floats) -> None:
        """Take in I[k] and y[k+1], both [cells, trials]. A NaN reading is a missing one."""
        readings = np.ascontiguousarray(current, float), np.ascontiguousarray(voltage, float)
        self._call(self.pack.cells, self.pack.curves, *readings, *self.state)

    def describe(self, learnt: Floats) -> dict[str, Floats]:
        """`learnt`, or a history of it along its last axis, by name and in the units of a cell's keys."""
        return {}

    def counter(self, name: str) -> Integers:
        return self.events.setdefault(name, np.zeros(self.mean.shape[1], np.int64))


class EstimatorKind(NamedTuple):
    """All that the rest of fastbms may ask of an estimator. Nothing goes by its name."""

    build: Callable[..., BatchEstimator]  # from the pack, the trials and its options
    accounts_for: frozenset[str] = frozenset()  # of EFFECTS
    values_per_cell: Callable[[Settings], int] = lambda settings: 0  # of memory, where that is large
    sees_truth: bool = False
    curve_error: Callable[[Pack], Floats] | None = None  # per cell, the sigma in volts of one that it adds itself
    options: type[Table] = Table  # the keys that it takes from an arm's options
