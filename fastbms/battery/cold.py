"""What the cold does to a cell. The plant, the policy and the fit all use this one law.

    f = exp(E / R (1 / min(T, Tref) - 1 / Tref))

Both resistances grow by f (Arrhenius), and the lasting errors of the voltage by its root. Less of the charge can be
reached, so the curve is read at 1 - (1 + k (f - 1)) (1 - SOC), and never below empty.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import exp, smaller
from fastbms.compiled.vector import WIDTH, Vector, aligned, anywhere, fma, splat
from fastbms.settings import ZERO_C_IN_K

GAS_CONSTANT = 8.3144598


class ColdLaw(NamedTuple):
    """One value per cell."""

    activation_k: Floats  # E / R
    reference_k: Floats
    cold_capacity: Floats


class Cold(NamedTuple):
    """[cells, trials] each."""

    factor: Floats  # f
    root: Floats
    stretch: Floats  # k (f - 1)


def mild(cells: int, trials: int) -> Cold:
    cold = Cold(*aligned(3, cells, trials))
    cold.factor[:] = cold.root[:] = 1
    return cold


def feels_cold(pack: Pack) -> bool:
    return any(group.activation_energy_kj_mol for group in pack.settings.cells)


def loses_reach(pack: Pack) -> bool:
    """Whether the cold moves some cell's curve."""
    return any(group.activation_energy_kj_mol * group.cold_capacity for group in pack.settings.cells)


def cold_law(pack: Pack) -> ColdLaw:
    activation = 1e3 * pack.values("activation_energy_kj_mol") / GAS_CONSTANT
    return ColdLaw(activation, pack.values("reference_c") + ZERO_C_IN_K, pack.values("cold_capacity"))


def factor_variance(pack: Pack) -> Floats:
    """Of f over its value, from the offset of a temperature sensor. The slope is taken 25 K below the reference."""
    law = cold_law(pack)
    return (law.activation_k * pack.values("temperature_offset_spread_k") / (law.reference_k - 25) ** 2) ** 2


@inline
def place_of(soc: Vector, stretch: Vector) -> Vector:
    """Where the curve is read. With no stretch that is the SOC, to the bit."""
    return fma(stretch, soc - 1.0, soc)


@inline
def soc_at(place: Vector, stretch: Vector) -> Vector:
    return (place + stretch) / (1.0 + stretch)


@inline
def chill_lanes(law: ColdLaw, temperature_c: Floats, cell: int, lane: int, cold: Cold) -> Vector:
    """Returns f."""
    half, reference = 0.5 * law.activation_k[cell], law.reference_k[cell]
    kelvin = smaller(read(temperature_c[cell], lane) + ZERO_C_IN_K, reference)
    root = exp(half * (reference - kelvin) / (kelvin * reference)) if anywhere(kelvin != reference) else splat(1.0)
    write(cold.root[cell], lane, root)
    write(cold.factor[cell], lane, root * root)
    write(cold.stretch[cell], lane, law.cold_capacity[cell] * (root * root - 1.0))
    return root * root


@kernel
def chill(law: ColdLaw, temperature_c: Floats, cold: Cold) -> None:
    for cell in range(len(temperature_c)):
        for lane in range(0, temperature_c.shape[1], WIDTH):
            chill_lanes(law, temperature_c, cell, lane, cold)


call_chill = fixed_types(chill)


def cold_over(law: ColdLaw, temperature_c: Floats) -> Cold:
    """Of one cell over the rows of a log, as [1, rows]."""
    call_chill(law, np.array(temperature_c, float)[None], cold := mild(1, temperature_c.size))
    return cold
