"""Cells that differ from their nominal capacity and resistance."""

from typing import ClassVar

from fastbms.arrays import Floats
from fastbms.compiled.jit import kernel
from fastbms.compiled.maths import exp
from fastbms.noise import START_STREAM, Draw
from fastbms.parts import Block, Part


@kernel
def log_normal(spread: Floats, normals: Floats) -> None:
    """Turn standard normals [cells, trials] into positive factors with mean 1."""
    for cell in range(normals.shape[0]):
        for lane in range(normals.shape[1]):
            normals[cell, lane] = exp(spread[cell] * (normals[cell, lane] - 0.5 * spread[cell]))


class Spread(Part):
    name = "plant"
    switched_on_by = ("capacity_spread", "resistance_spread")
    drawn_by: ClassVar = {key: (Draw(START_STREAM, half, range(1, 2)),) for half, key in enumerate(switched_on_by)}

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        capacity, resistance = block.noise.normals(START_STREAM, 1).copy()
        log_normal(block.pack.values("capacity_spread"), capacity)
        log_normal(block.pack.values("resistance_spread"), resistance)
        block.capacity_factor *= capacity
        block.gain /= capacity
        block.resistance_factor *= resistance
        self._resistance = resistance

    def draws(self) -> dict[str, Floats]:
        return {"resistance_factor": self._resistance}
