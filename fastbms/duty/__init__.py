"""What the pack is asked for. The parts give what really happens, and `forecast` what the policy is told.

A part that makes the duty differ from trial to trial sets the block's `start`, within the scenario's series, or changes
a step's values after `Actual`. Under peak shaving `command` is the room below the peak, so it falls as `load_kw` rises.
"""

from fastbms.duty import actual
from fastbms.parts import Part

DUTY: list[type[Part]] = [
    actual.Actual,
]
