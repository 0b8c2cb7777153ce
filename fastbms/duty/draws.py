"""With `draw_hours`, where in its file each trial starts, or how a made-up series differs for it."""

import math

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.noise import Draw, Noise, Source
from fastbms.parts import Block, Duty, Gains, Part
from fastbms.settings import Frequency, Settings

_GAIN_SPREAD = 0.15  # of the logarithm
_KNOT_HOURS = {"synthetic-drive": 0.5}  # the others change by the day
_MOST_KNOTS = 4000


def _multiples(settings: Settings, clear: Integers) -> tuple[Integers, Integers, int]:
    """Per clear stretch, the first multiple at which a trial may start and how many there are; and their spacing."""
    assert settings.draw_hours
    spacing = round(settings.draw_hours / settings.step_hours)
    first, last = -(-clear[:, 0] // spacing), (clear[:, 1] - settings.steps) // spacing
    return first, np.maximum(last - first + 1, 0), spacing


def count_starts(settings: Settings, clear: Integers) -> tuple[int, int]:
    """The different starts, and the most trials that could run without sharing a step."""
    _, counts, spacing = _multiples(settings, clear)
    return int(counts.sum()), int((-(-counts // math.ceil(settings.steps / spacing))).sum())


def drawn_starts(settings: Settings, clear: Integers, noise: Noise) -> Integers:
    """Every start is as likely as any other. A larger normal gives a later one."""
    first, counts, spacing = _multiples(settings, clear)
    uniform = np.array([math.erfc(-each / math.sqrt(2)) / 2 for each in noise.normals(Start.stream, 0)[0, 0].tolist()])
    ends = np.cumsum(counts)
    number = np.minimum((uniform * ends[-1]).astype(np.int64), ends[-1] - 1)
    stretch = np.searchsorted(ends, number, "right")
    return spacing * (first[stretch] + number - (ends - counts)[stretch])


class Start(Part):
    name = "duty"
    stream: int = 20  # type: ignore[misc]

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return duty.clear is not None

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        return [Source("reference.draw_hours", (Draw(cls.stream),), range(1))]

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        assert block.duty.clear is not None
        block.start[:] = drawn_starts(block.settings, block.duty.clear, block.noise)

    def draws(self) -> dict[str, Floats]:
        return {"start_hours": self.block.start[None].astype(float) * self.block.settings.step_hours}


def _knots(settings: Settings) -> tuple[float, int]:
    """The hours between them, and their number."""
    hours = max(_KNOT_HOURS.get(getattr(settings.reference, "file", ""), 24.0), settings.hours / _MOST_KNOTS)
    return hours, math.ceil(settings.hours / hours) + 2


class Swell(Part):
    """Scales a made-up load, command or price by a lognormal factor, drawn for each midnight and joined by lines."""

    name = "duty"
    stream = 21

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        settings = pack.settings
        return bool(settings.draw_hours) and duty.clear is None and not isinstance(settings.reference, Frequency)

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        return [
            Source("reference.draw_hours", (Draw(cls.stream, 0, range(1, 1 + _knots(pack.settings)[1])),), range(1))
        ]

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        settings = block.settings
        hours, count = _knots(settings)
        knots = np.empty((count, block.trials))
        for index, knot in enumerate(knots):
            normals = block.noise.normals(self.stream, index + 1)[0, 0].tolist()
            knot[:] = [math.exp(_GAIN_SPREAD * (each - _GAIN_SPREAD / 2)) for each in normals]
        block.gains = Gains(knots, settings.step_hours / hours)

    def draws(self) -> dict[str, Floats]:
        return {"duty_factor": self.block.gains.knots}
