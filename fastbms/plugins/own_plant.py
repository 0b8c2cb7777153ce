"""A user's own cells, in place of the built-in ones. The converters and the sensors stay."""

import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curve_set import evaluate
from fastbms.battery.moving_curves import ages
from fastbms.battery.pack import Pack
from fastbms.errors import InputError, RunError
from fastbms.mixture import OWN_PLANT_STREAM
from fastbms.noise import Draw, Source
from fastbms.parts import Block, Part
from fastbms.plant import PLANT
from fastbms.plant.charge import first_soc, start_sources
from fastbms.plant.temperature import Temperature
from fastbms.plugins.adapters import model_of
from fastbms.protocols import OWN_PLANT, PlantFactory

_SOC_SLACK = 0.05  # past a rail, which a physical model may reach


def _checked(returned: Any, lowest: Floats, highest: Floats) -> tuple[Floats, Floats]:
    """The bounds are on the voltage."""
    cells = lowest.size
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise ValueError(f"step returned a {type(returned).__name__}; return (soc, voltage)")
    soc, voltage = (np.asarray(values, dtype=float) for values in returned)
    for name, values in (("SOC", soc), ("voltage", voltage)):
        if values.shape != (cells,):
            raise ValueError(f"its {name} has shape {values.shape}; it must have shape ({cells},)")
        if not np.isfinite(values).all():
            raise ValueError(f"its {name} is not finite for cell {np.isfinite(values).argmin()}")
    if (outside := np.abs(soc - 0.5) > 0.5 + _SOC_SLACK).any():
        raise ValueError(f"its SOC is {soc[outside][0]:.4g} for cell {outside.argmax()}; it must be from 0 to 1")
    if (outside := (voltage < lowest) | (voltage > highest)).any():
        cell = outside.argmax()
        raise ValueError(
            f"its voltage is {voltage[cell]:.4g} for cell {cell}; it must be one cell's, in V, "
            f"from {lowest[cell]:.3g} to {highest[cell]:.3g}"
        )
    return soc, voltage


class _OwnCells(Part):
    """The converters take the last voltage, and the scenario's circuit for what the next current will add to it."""

    name = "own plant"
    factory: ClassVar[PlantFactory]

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        return [*start_sources(pack), Source(OWN_PLANT, (Draw(OWN_PLANT_STREAM, 0, range(0)),), range(0))]

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        if ages(block.settings):
            raise InputError("your own plant takes the place of the built-in cells, so it cannot have their ageing key")
        block.soc[:] = first_soc(block)
        self._follow_curve()
        empty, full = np.transpose([curve(np.array([0.0, 1.0])) for curve in block.pack.curve_of_cell])
        self._volts = np.where(empty > 0.5, [empty / 4, 2 * full], [[-np.inf], [np.inf]])  # for absolute curves
        model, self._plants = model_of(block.pack, block.duty.reference), []
        for lane in range(block.trials):
            with self._naming(lane, "as it started"):
                self._plants.append(
                    type(self).factory(model, int(block.noise.numbers[lane]), block.soc[:, lane].copy())
                )

    @contextlib.contextmanager
    def _naming(self, lane: int, when: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise RunError(
                f"your plant failed in trial {self.block.first_trial + lane} {when}: "
                f"{type(error).__name__}: {error}. The finished trials are kept"
            ) from error

    def _follow_curve(self) -> None:
        block, spare = self.block, np.empty(self.block.trials)
        for cell in range(block.pack.size):
            evaluate(block.pack.curves, cell, block.soc[cell], block.ocv[cell], block.slope[cell], spare)

    def step(self, step: int) -> None:
        block, voltage = self.block, np.empty_like(self.block.soc)
        for lane, plant in enumerate(self._plants):
            with self._naming(lane, f"at step {step}"):
                block.soc[:, lane], voltage[:, lane] = _checked(plant.step(block.flowing[:, lane].copy()), *self._volts)
        self._follow_curve()
        block.circuit.advance(block.flowing, block.overpotential)
        np.subtract(voltage, block.overpotential, out=block.ocv)


def plant_parts(factory: PlantFactory | None) -> list[type[Part]]:
    """Of the built-in parts, an own plant keeps those that settle the currents, and the temperature."""
    if factory is None:
        return PLANT
    converters = [part for part in PLANT if part.carry is not Part.carry]
    return [*converters, Temperature, type("OwnCells", (_OwnCells,), {"factory": staticmethod(factory)})]
