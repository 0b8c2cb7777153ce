"""Two laws of ageing, as SimSES 1.3.12 has them, and the one form in which the kernels take both.

Each loss is a stress times a power of its amount, which is time or charge. When the stress changes, the loss carries on
from the amount that would have given it (Naumann's virtual time). So loss^(1 / power) is what adds up.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from fastbms.arrays import Floats
from fastbms.battery.cold import GAS_CONSTANT
from fastbms.settings import ROOM_C, ZERO_C_IN_K, Fraction, Table

LawName = Literal["lfp-naumann", "nmc-schmalstieg"]
ROOM_K = ROOM_C + ZERO_C_IN_K
SOC = np.linspace(0, 1, 101)  # where stresses are tabulated

_SANYO_OCV = (3.332, 3.496, 3.5774, 3.6226, 3.6629, 3.7136, 3.7792, 3.8592, 3.9511, 4.052, 4.1593)
_SANYO_V, _SANYO_AH = np.interp(SOC, np.linspace(0, 1, 11), _SANYO_OCV), 2.05


class Coefficients(Table):
    """A user's changes to a law. The first four are factors on its terms."""

    calendar: float = Field(default=1.0, ge=0, le=1000)
    cyclic: float = Field(default=1.0, ge=0, le=1000)
    calendar_resistance: float = Field(default=1.0, ge=0, le=1000)
    cyclic_resistance: float = Field(default=1.0, ge=0, le=1000)
    time_exponent: float | None = Field(default=None, ge=0.3, le=1)
    cycle_exponent: float = Field(default=0.5, ge=0.3, le=1)
    activation_energy_kj_mol: float | None = Field(default=None, ge=0, le=200)
    earlier_calendar_share: Fraction = 2 / 3  # of `lithium_loss`


class Calendar(NamedTuple):
    """loss = stress(SOC) exp(-activation_k (1 / T - 1 / ROOM_K)) years^power."""

    stress: Floats
    activation_k: float
    power: float


class Cyclic(NamedTuple):
    """stress = max(constant + per_c C, 0) by_depth(DOC) + by_mean(SOC), and the amount is in full cycles."""

    constant: float
    per_c: float
    by_depth: Floats
    by_mean: Floats


class Law(NamedTuple):
    calendar: Calendar
    calendar_resistance: Calendar
    cyclic: Cyclic  # to the power of one half
    cyclic_resistance: Cyclic  # to the power of one
    counts_charge: bool  # whether cycles are of the nominal capacity, and not of the present one


def _naumann() -> Law:
    """Sony US26650, LFP: Naumann et al. 2018 and 2020."""
    seconds, middle = 365 * 86_400, SOC - 0.5
    return Law(
        Calendar(1.2571e-5 * (2.8575 * middle**3 + 0.60225) * seconds**0.5, 17126 / GAS_CONSTANT, 0.5),
        Calendar(3.4194e-10 * (1.5604 - 3.3903 * middle**2) * seconds, 71827 / GAS_CONSTANT, 1.0),
        Cyclic(0.0971, 0.0630, (4.0253 * (SOC - 0.6) ** 3 + 1.0923) / 100, 0 * SOC),
        Cyclic(0.0021, -0.0020, (6.8477 * middle**3 + 0.9182) / 100, 0 * SOC),
        counts_charge=False,
    )


def _schmalstieg() -> Law:
    """Sanyo UR18650E, NMC: Schmalstieg et al. 2014. Its voltages and amp-hours are that cell's, whatever the pack's."""
    volts, amp_hours = _SANYO_V, 2 * _SANYO_AH

    def calendar(alpha: Floats, activation_k: float) -> Calendar:
        return Calendar(alpha.clip(0) * np.exp(-activation_k / ROOM_K) * 365**0.75, activation_k, 0.75)

    return Law(
        calendar((7.543 * volts - 23.75) * 1e6, 6976),
        calendar((5.270 * volts - 16.32) * 1e5, 5986),
        Cyclic(amp_hours**0.5, 0, 7.6e-4 + 4.081e-3 * SOC, amp_hours**0.5 * 7.348e-3 * (volts - 3.667) ** 2),
        Cyclic(amp_hours, 0, 2.798e-4 * SOC - 1.521e-5, amp_hours * 2.153e-4 * (volts - 3.725) ** 2),
        counts_charge=True,
    )


_LAWS: dict[str | None, Callable[[], Law]] = {"lfp-naumann": _naumann, "nmc-schmalstieg": _schmalstieg}
_NO_AGEING = Coefficients.model_construct(calendar=0, cyclic=0, calendar_resistance=0, cyclic_resistance=0)
_PIVOT_CYCLES = 365  # another exponent keeps the loss after one year, and after this many cycles


def _scaled(cyclic: Cyclic, factor: float) -> Cyclic:
    return cyclic._replace(by_depth=factor * cyclic.by_depth, by_mean=factor * cyclic.by_mean)


def law_of(name: LawName | None, own: Coefficients) -> Law:
    law, own = _LAWS.get(name, _naumann)(), own if name else _NO_AGEING
    stress, activation_k, power = law.calendar
    if own.activation_energy_kj_mol is not None:
        activation_k = 1e3 * own.activation_energy_kj_mol / GAS_CONSTANT
    resistance = law.calendar_resistance
    return Law(
        Calendar(own.calendar * stress, activation_k, own.time_exponent or power),
        resistance._replace(stress=own.calendar_resistance * resistance.stress),
        _scaled(law.cyclic, own.cyclic * _PIVOT_CYCLES ** (0.5 - own.cycle_exponent)),
        _scaled(law.cyclic_resistance, own.cyclic_resistance),
        law.counts_charge,
    )
