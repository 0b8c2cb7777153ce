"""The nominal pack: what controllers and estimators know."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.curve_set import CurveSet, curve_set
from fastbms.battery.curves import Curve
from fastbms.settings import CellGroup, Settings


class Cells(NamedTuple):
    """One value per cell."""

    gain: Floats  # b: SOC per ampere and step
    energy: Floats  # q
    process_variance: Floats  # W
    voltage_variance: Floats  # V
    variance_price: Floats  # Q_ii
    step_hours: Floats  # one value in all


def per_cell(settings: Settings, pick: Callable[[CellGroup], float]) -> Floats:
    return np.repeat([float(pick(group)) for group in settings.cells], [group.size for group in settings.cells])


def per_string(settings: Settings, pick: Callable[[CellGroup], float]) -> Floats:
    return np.repeat([float(pick(group)) for group in settings.cells], [group.count for group in settings.cells])


def inherited(settings: Settings, table: str, key: str) -> Floats:
    """Per cell, the group's own value of `table.key`, or else the scenario's."""

    def pick(group: CellGroup) -> float:
        own = getattr(getattr(group, table), key)
        return getattr(getattr(settings, table), key) if own is None else own

    return per_cell(settings, pick)


@dataclass(frozen=True, eq=False)
class Pack:
    """A scenario's cell groups as arrays with one value per cell."""

    settings: Settings
    cells: Cells
    curves: CurveSet
    curve_of_cell: tuple[Curve, ...]
    initial_soc: Floats
    initial_variance: Floats
    current_min: Floats
    current_max: Floats
    soc_min: Floats
    soc_max: Floats
    curve_of_group: tuple[Curve, ...]
    series: Floats  # [strings]: the cells in each
    first_cell: Integers  # [strings + 1]: cells are listed string by string
    discharge_share: Floats  # b I / this is the SOC that a discharge takes

    @classmethod
    def build(cls, settings: Settings, curves: Sequence[Curve]) -> "Pack":
        """`curves` holds one curve per cell group."""
        energy = per_cell(settings, lambda group: group.energy)
        series = per_string(settings, lambda group: group.series)
        return cls(
            settings=settings,
            cells=Cells(
                gain=per_cell(settings, lambda group: group.efficiency * settings.step_hours / group.capacity_ah),
                energy=energy,
                process_variance=inherited(settings, "noise", "process_variance"),
                voltage_variance=inherited(settings, "noise", "voltage_variance"),
                variance_price=settings.cost.tracking * energy**2 + settings.cost.balance * (energy.size - 1),
                step_hours=np.array([float(settings.step_hours)]),
            ),
            curves=curve_set(curves, [group.size for group in settings.cells]),
            curve_of_cell=tuple(
                curve for curve, group in zip(curves, settings.cells, strict=True) for _ in range(group.size)
            ),
            initial_soc=inherited(settings, "initial", "soc"),
            initial_variance=inherited(settings, "initial", "variance"),
            current_min=per_cell(settings, lambda group: group.current_min_a),
            current_max=per_cell(settings, lambda group: group.current_max_a),
            soc_min=per_cell(settings, lambda group: group.soc_min),
            soc_max=per_cell(settings, lambda group: group.soc_max),
            curve_of_group=tuple(curves),
            series=series,
            first_cell=np.append(0, np.cumsum(series)).astype(np.int64),
            discharge_share=per_cell(settings, lambda group: group.efficiency if settings.commanded else 1),
        )

    @property
    def size(self) -> int:
        return self.initial_soc.size

    @property
    def correlated(self) -> bool:
        return self.settings.initial.correlation > 0

    @functools.cached_property
    def sensor_variance(self) -> Floats:
        """Of the white noise that each reading really has."""
        return inherited(self.settings, "noise", "voltage_variance")

    @functools.cached_property
    def with_white_noise_only(self) -> "Pack":
        """For code that cannot model a lasting voltage error. It shares all arrays but the voltage's variance.

        An error that keeps the share a of itself over a step spoils a long mean as white noise of (1 + a) / (1 - a)
        times its variance would.
        """
        if not self.settings.noise.lasting_error_as_noise:
            return self
        lasting = self.values("voltage_error_v") ** 2 / np.tanh(
            self.settings.step_hours / self.values("voltage_error_hours") / 2
        )
        lasting *= per_cell(self.settings, lambda group: group.noise.voltage_variance is None)
        return replace(self, cells=self.cells._replace(voltage_variance=self.cells.voltage_variance + lasting))

    def values(self, key: str) -> Floats:
        """Each cell's value of a key of its group. All callers share the array."""
        if key not in self._values:
            self._values[key] = per_cell(self.settings, lambda group: getattr(group, key))
        return self._values[key]

    @functools.cached_property
    def _values(self) -> dict[str, Floats]:
        return {}

    @functools.cached_property
    def string_of_cell(self) -> Integers:
        return np.repeat(np.arange(self.series.size), np.diff(self.first_cell))

    @functools.cached_property
    def _loses_charge(self) -> bool:
        return bool((self.discharge_share < 1).any())

    def stored_current(self, current: Floats) -> Floats:
        """The current [cells, trials] that b turns into SOC. Under a command, `efficiency` acts only on charging."""
        return (
            np.where(current > 0, current, current / self.discharge_share[:, None]) if self._loses_charge else current
        )

    def initial_covariance(self) -> Floats:
        deviation = np.sqrt(self.initial_variance)
        covariance = self.settings.initial.correlation * np.outer(deviation, deviation)
        np.fill_diagonal(covariance, self.initial_variance)
        return covariance

    def state_weight(self) -> Floats:
        """Q = c q q' + c0 (n Id - 1 1')."""
        cost, energy = self.settings.cost, self.cells.energy
        return cost.tracking * np.outer(energy, energy) + cost.balance * (self.size * np.eye(self.size) - 1)
