"""What a user's own code is given, and what it must do. Arrays are [trials, cells], except a plant's."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fastbms.arrays import Floats, Integers


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """The pack and its task as the arm assumes them.

    Arrays hold one value per cell, except `reference`, and are read-only.
    """

    soc_per_amp: Floats  # b: the change in SOC from one ampere over one step
    energy: Floats  # q
    current_min_a: Floats
    current_max_a: Floats
    soc_min: Floats
    soc_max: Floats
    initial_soc: Floats
    initial_variance: Floats
    process_variance: Floats
    voltage_variance: Floats
    reference: Floats  # the stored-energy target at each step from 0, and `horizon` steps past the last
    horizon: int
    step_hours: float
    tracking_weight: float  # c
    current_weight: float  # R
    balance_weight: float  # c0
    string_of_cell: Integers = field(default_factory=lambda: np.zeros(0, np.int64))  # cells of a string share a current
    _curves: tuple[Callable[[ArrayLike, int], Floats], ...] = field(repr=False)
    _policy: Any = field(default=None, repr=False)  # for `Mpc`

    def ocv(self, soc: ArrayLike, derivative: int = 0) -> Floats:
        """Each cell's open-circuit voltage, or a derivative of it, at `soc` [..., cells]."""
        by_cell = np.moveaxis(np.asarray(soc, dtype=float), -1, 0)
        return np.stack([curve(values, derivative) for curve, values in zip(self._curves, by_cell, strict=True)], -1)


class Controller(Protocol):
    def control(self, step: int, mean: Floats, variance: Floats) -> ArrayLike:
        """The currents in amperes, given the belief about the SOC at `step`, counted from 0.

        With a parameter `targets`, it also gets the stored energy wanted after each move, as [trials, horizon].
        """


class Estimator(Protocol):
    def update(self, current: Floats, voltage: Floats) -> tuple[ArrayLike, ArrayLike]:
        """The mean and variance of the SOC, given the currents of a step and the readings after it.

        With the class attribute `readings = "terminal"` they are what the sensors read. Otherwise the nominal
        overpotential has been taken off. NaN marks a missing one. It may also take `temperature_c` and `step_s`.
        """


class Snapshot(NamedTuple):
    """The pack as a step begins, with the current that will flow in it. All but the estimate is true."""

    step: int
    soc: Floats
    mean: Floats  # the feedback's estimate
    variance: Floats
    current_a: Floats
    voltage_v: Floats  # at the terminals, as the last step ended
    temperature_c: Floats
    power_kw: Floats  # [trials]: from the grid; 0 without a load or a command


class Metric(Protocol):
    def add(self, now: Snapshot) -> None:
        """Called for each step after the warm-up."""

    def value(self) -> ArrayLike:
        """One number for each trial, after the last step."""


class Plant(Protocol):
    def step(self, current: Floats) -> tuple[ArrayLike, ArrayLike]:
        """Each cell's true SOC and terminal voltage, after these currents have flowed for one step. All are [cells]."""


# Called as factory(model, trial, soc) for each trial, with its number and each cell's true SOC at the start.
PlantFactory = Callable[[Model, int, Floats], Plant]
OWN_PLANT = "(plant)"  # its name among a run's own code

# Called as factory(model, trials) for each batch; a class with that constructor will do.
# Controllers and estimators also get their options.
ControllerFactory = Callable[..., Controller]
EstimatorFactory = Callable[..., Estimator]
MetricFactory = Callable[[Model, int], Metric]
OWN_METRIC = "(metric) "  # before its name, among a run's own code
File = str | os.PathLike[str]  # in place of a factory: FILE.py:Class, FILE.c or a library


@dataclass(frozen=True)
class Plugins:
    controllers: Mapping[str, ControllerFactory] = field(default_factory=dict)
    estimators: Mapping[str, EstimatorFactory] = field(default_factory=dict)
    plant: PlantFactory | None = None
    metrics: Mapping[str, MetricFactory] = field(default_factory=dict)

    @property
    def keywords(self) -> dict[str, Any]:
        """As `fastbms.run` takes them, without the empty ones."""
        return {name: value for name, value in vars(self).items() if value}
