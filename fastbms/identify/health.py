"""The state of health at the end of a log, from what `adaptive` has learnt, and how far to trust it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.electrodes import has_plateau
from fastbms.scenario.scenario import Scenario

LEAST_HEALTH, _MOST_HEALTH = 0.65, 1.12  # that it can follow, as shares of the cell file's capacity
_CEILING = 1.4  # the filter's capacity stops just above this share
_RESTART_JUMP = 0.03  # in the capacity's sigma over one row
_UNSURE, _UNSEEN_LITHIUM = 0.05, 0.015  # sigmas


class Health(NamedTuple):
    """The capacity over that in the cell file. Both are NaN if the filter could not follow it."""

    state_of_health: float
    state_of_health_std: float


def _is_lost(health: Floats, sigma: Floats) -> bool:
    """A filter that has found the cell stops starting again."""
    restarts = np.flatnonzero(np.diff(sigma) > _RESTART_JUMP)
    return bool(health[-1] < LEAST_HEALTH - 0.02 or (restarts.size > 1 and restarts[-1] > sigma.size / 2))


def _doubts(scenario: Scenario, learnt: Mapping[str, Floats], found: Health, cycles: float) -> Iterator[str]:
    if learnt["hysteresis_v"][-1] < -2 * learnt["hysteresis_std_v"][-1] or found.state_of_health > _MOST_HEALTH:
        yield (
            "adaptive has learnt a negative hysteresis or far more than the cell's capacity. If the cell file "
            "is right, the log holds effects that the model lacks; compare the SOC with that of augmented"
        )
    if has_plateau(scenario.curves[0]) and learnt["lithium_loss_std"][-1] > _UNSEEN_LITHIUM:
        yield (
            "on a flat curve lost lithium shows only near full, and the log does not show it. So the capacity may "
            "be far lower than this. Add a full charge"
        )
    elif found.state_of_health_std > _UNSURE:
        yield "the log moves too little charge to show the capacity, so that is still mostly the first guess"
    elif cycles < 1:
        yield (
            "the log holds less than one full cycle, so what the model misses passes for capacity. On measured "
            "cells that has put the state of health ten points off, whatever its sigma"
        )


def health_at_end(scenario: Scenario, learnt: Mapping[str, Floats], moved_ah: float, notes: list[str]) -> Health:
    """`moved_ah` is all the charge that went in or out."""
    nominal = scenario.settings.cells[0].capacity_ah
    health, sigma = learnt["capacity_ah"] / nominal, learnt["capacity_std_ah"] / nominal
    larger = health.max() > _CEILING and health.min() > LEAST_HEALTH
    if _is_lost(health, sigma) or (larger and sigma[-1] > _UNSURE):
        side, bound, end, verb = (
            ("above", _CEILING, "most", "raise") if larger else ("below", LEAST_HEALTH, "least", "lower")
        )
        notes.append(
            f"warning: adaptive could not follow this cell, so do not trust its capacity or its SOC. The capacity may "
            f"be {side} {bound:.0%} of {nominal:.4g} Ah, which is the {end} that it can follow. "
            f"If so, {verb} capacity_ah in the cell file and run it again"
        )
        return Health(np.nan, np.nan)
    found = Health(float(health[-1]), float(sigma[-1]))
    notes += [f"warning: {doubt}" for doubt in _doubts(scenario, learnt, found, moved_ah / nominal / 2)]
    return found
