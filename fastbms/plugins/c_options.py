"""Finds what an estimator in C is not told of. Its interface has no way to refuse an option."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from fastbms.battery.pack import Pack
from fastbms.errors import InputError
from fastbms.plugins.c_estimator import CEstimator, numbers_in
from fastbms.plugins.c_library import Firmware
from fastbms.plugins.c_outputs import output_warnings


def _started(firmware: Firmware, pack: Pack, options: Mapping[str, Any]) -> CEstimator:
    estimator = CEstimator(firmware, options, pack, 1)
    estimator.begin(0)
    return estimator


def _knows(firmware: Firmware, pack: Pack, options: Mapping[str, Any], option: str) -> bool:
    """Whether it holds that name, or another value changes its state. A compiler may fold a name into code."""
    if b"\0" + option.encode() + b"\0" in firmware.library:
        return True
    other = dict(options) | {option: options[option] / 2 or 1.0}
    return _started(firmware, pack, options).state_bytes != _started(firmware, pack, other).state_bytes


def option_warnings(
    firmwares: Sequence[Firmware], pack: Pack, options: Mapping[str, Any], others: Collection[str], key: str,
    bleeds: bool = True,
) -> list[str]:  # fmt: skip
    """`others` are the options that some other class takes, and `key` says where they stand."""
    found, started = [], [_started(firmware, pack, options) for firmware in firmwares]
    takers, names = [each.firmware for each in started if each.takes_options], " and ".join(map(str, firmwares))
    for option in (each for each in options if each not in others):
        if not takers:
            raise InputError(f"{key}.{option}: {names} has no bms_option to take it")
        if option not in numbers_in(options):
            raise InputError(f"{key}.{option}: {names} can take only a number (got {options[option]!r})")
        if not any(_knows(firmware, pack, options, option) for firmware in takers):
            found.append(f"{key}.{option} seems to have no effect on {names}; check its spelling against bms_option")
    if bleeds and pack.values("bleed_a").any():
        found += [
            f"the pack bleeds cells to balance them, but {each.firmware} has no bms_bleed, so it cannot count that "
            "charge. Add that function, or set bleed_a = 0"
            for each in started
            if not each.takes_bleed
        ]
    return found + [warning for each in started for warning in output_warnings(each)]
