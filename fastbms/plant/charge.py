"""Each cell's SOC and open-circuit voltage."""

import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.curve_set import CurveSet, curve_at
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import clip
from fastbms.compiled.vector import WIDTH, fma
from fastbms.noise import EVER, START_STREAM, STEP_STREAM, Draw, Source
from fastbms.parts import Block, Part, inherited_sources


@kernel
def _move(
    curves: CurveSet, deviation: Floats, gain: Floats, fixed_curves: bool, soc: Floats, ocv: Floats, slope: Floats,
    current: Floats, normals: Floats,
) -> None:  # fmt: skip
    """x = clip(x + b I + w), and h and h' there."""
    for cell in range(soc.shape[0]):
        curve, process = curves.of_cell[cell], deviation[cell]
        for lane in range(0, soc.shape[1], WIDTH):
            moved = fma(read(gain[cell], lane), read(current[cell], lane), read(soc[cell], lane))
            moved = clip(fma(process, read(normals[0, cell], lane), moved), 0.0, 1.0)
            write(soc[cell], lane, moved)
            if fixed_curves:
                volts, rise, _ = curve_at(curves, curve, moved)
                write(ocv[cell], lane, volts)
                write(slope[cell], lane, rise)


_call_move = fixed_types(_move)


def first_soc(block: Block) -> Floats:
    pack, correlation = block.pack, block.settings.initial.correlation
    own, shared = block.noise.normals(START_STREAM, 0)
    start = math.sqrt(1 - correlation) * own + math.sqrt(correlation) * shared[0]
    return np.clip(pack.initial_soc[:, None] + np.sqrt(pack.initial_variance)[:, None] * start, 0, 1)


def start_sources(pack: Pack) -> list[Source]:
    correlation, own = (
        pack.settings.initial.correlation,
        inherited_sources(pack, "initial", "variance", Draw(START_STREAM)),
    )
    shared = [Source("initial.correlation", (Draw(START_STREAM, 1),), range(1))] if correlation and own else []
    return own * (correlation < 1) + shared


class Charge(Part):
    name = "plant"

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        return start_sources(pack) + inherited_sources(
            pack, "noise", "process_variance", Draw(STEP_STREAM, 0, range(EVER))
        )

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        pack = block.pack
        block.soc[:] = first_soc(block)
        constants = (pack.curves, np.sqrt(pack.cells.process_variance), block.gain, not block.curves)
        self._arguments = (*constants, block.soc, block.ocv, block.slope)
        self._move(block.flowing, np.zeros((1, *block.soc.shape)))

    def draws(self) -> dict[str, Floats]:
        block = self.block
        return {
            "initial_soc": block.soc,
            "capacity_ah": block.pack.values("capacity_ah")[:, None] * block.capacity_factor,
        }

    def _move(self, current: Floats, normals: Floats) -> None:
        _call_move(*self._arguments, current, normals)
        if (block := self.block).curves:
            block.curves.follow(block.soc, block.ocv, block.slope)

    def step(self, step: int) -> None:
        block = self.block
        self._move(block.pack.stored_current(block.flowing), block.noise.normals(STEP_STREAM, step))
