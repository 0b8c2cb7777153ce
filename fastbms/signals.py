"""What crosses between the policy and the plant in one step."""

from typing import NamedTuple

from fastbms.arrays import Floats


class Request(NamedTuple):
    """What the policy asks for one step. A pack without strings, limits or a command has only `current`."""

    current: Floats  # [strings, trials]
    bleed: Floats | None = None  # [cells, trials]
    command: Floats | None = None  # [trials]: the pack's power or current, which `current` would give as estimated
    low: Floats | None = None  # [strings, trials]: the derated limits, within which to deliver the command
    high: Floats | None = None


class Readings(NamedTuple):
    """What the sensors give, as [cells, trials]; or as [1, rows] for a whole log of one cell."""

    current: Floats  # through the step, with positive charging
    voltage: Floats  # at the terminals, at the step's end. NaN marks a missing reading
    hours: Floats | None = None  # along the last axis: how long the step was, if not the scenario's
    temperature: Floats | None = None  # in C, at the step's end. NaN marks a missing reading


def step_seconds(readings: Readings, usual_hours: float) -> float:
    """Rounded, so that a whole number of seconds stays one."""
    return round(3600 * (usual_hours if readings.hours is None else float(readings.hours[0])), 9)
