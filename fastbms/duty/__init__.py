"""What the pack is asked for. The parts give what really happens; `forecast` and `outlook` what the policy is told.

A part that makes the duty differ from trial to trial sets the block's `start` or `gains` before `Actual`, or changes a
step's values after it. Under peak shaving `command` is the room below the peak, so it falls as `load_kw` rises.
"""

from fastbms.duty import actual, draws, foresight, mains
from fastbms.parts import Part

DUTY: list[type[Part]] = [
    draws.Start,
    draws.Swell,
    actual.Actual,
    mains.Mains,
    foresight.BestPeak,
    foresight.BestRevenue,
]
