"""Lithium that was lost before the trial. It moves the curve and lowers the capacity."""

import dataclasses
import functools

from pydantic import Field

from fastbms.battery.electrodes import aged_curve
from fastbms.battery.pack import Pack
from fastbms.parts import Block, Part
from fastbms.settings import Table


@functools.lru_cache(maxsize=16)
def _aged(pack: Pack) -> Pack:
    losses = [group.lithium_loss for group in pack.settings.cells]  # type: ignore[attr-defined]
    aged = Pack.build(pack.settings, list(map(aged_curve, pack.curve_of_group, losses)))
    return dataclasses.replace(
        aged, cells=aged.cells._replace(gain=pack.cells.gain / (1 - pack.values("lithium_loss")))
    )


class LithiumLoss(Part):
    name = "plant"

    class Keys(Table):
        lithium_loss: float = Field(default=0.0, ge=0, le=0.5)

    @classmethod
    def as_assumed(cls, pack: Pack) -> Pack:
        return _aged(pack)

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        left = 1 - block.pack.values("lithium_loss")[:, None]
        block.capacity_factor *= left
        block.gain /= left
        block.pack = _aged(block.pack)
