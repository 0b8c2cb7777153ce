"""The plant, the sensors, the duty and the metrics are lists of parts, which share the arrays of a block of trials."""

import functools
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.circuit import Circuit
from fastbms.battery.cold import mild
from fastbms.battery.moving_curves import MovingCurves, curves_move
from fastbms.battery.pack import Pack
from fastbms.compiled.vector import aligned
from fastbms.noise import EVER, Draw, Noise, Source
from fastbms.settings import ROOM_C, Table
from fastbms.signals import Readings, Request


class Duty(NamedTuple):
    """What a pack is asked for, by step. All trials share these series, and each reads them from its own start."""

    reference: Floats  # the stored energy, for every step and `horizon` more
    load_kw: Floats | None = None
    command: Floats | None = None  # the pack's A or kW, or under peak shaving the kW left below the peak
    price: Floats | None = None  # per MWh
    midnights: Integers | None = None  # the steps at which the days of the prices begin
    clear: Integers | None = None  # [stretches, 2]: where a drawn file has no long gap

    @property
    def has_power(self) -> bool:
        """Whether its trials keep account of the power from the grid."""
        return self.command is not None or self.load_kw is not None


class Gains(NamedTuple):
    """Each trial's own factors on a made-up series, at evenly spaced knots."""

    knots: Floats  # [knots, trials]
    knots_per_step: float


NO_GAINS = Gains(np.zeros((0, 0)), 0.0)


class Belief(Protocol):
    mean: Floats
    variance: Floats


class Block:
    """The true side of trials that run side by side. Parts change its arrays in place.

    An array is [cells, trials] unless it says otherwise.
    """

    request: Request  # the policy's, for this step
    beliefs: Mapping[str, Belief]  # by estimator, with the feedback first

    def __init__(
        self, pack: Pack, duty: Duty, trials: int, noise: Noise, span: int = 1, ambient_c: Floats | None = None
    ) -> None:
        self.pack, self.settings, self.duty = pack, pack.settings, duty
        self.ambient_c = ambient_c  # by step, where it comes from a file
        self.first_trial, self.trials, self.noise = noise.first_trial, trials, noise
        self.span = span  # the steps for which a metric keeps a series
        by_cell, by_string = (pack.size, trials), (pack.series.size, trials)

        # Written by the duty; [trials] each.
        self.start: Integers = np.zeros(trials, np.int64)  # the place of step 0 in the duty's series
        self.target, self.load_kw, self.command = np.zeros((3, trials))  # what is really asked in this step
        self.price, self.gains = np.zeros(trials), NO_GAINS
        self.bounds: dict[str, Floats] = {}  # what perfect foresight would reach, once the last step is in

        # Written by the plant.
        self.soc, self.ocv, self.slope, self.overpotential = aligned(4, *by_cell)  # the last as the step ends
        self.capacity_factor, self.resistance_factor = aligned(2, *by_cell, value=1.0)  # over the nominal values
        self.gain = aligned(*by_cell, value=pack.cells.gain[:, None])  # SOC per ampere and step
        self.temperature = aligned(*by_cell, value=ROOM_C)
        self.capacity_lost = aligned(*by_cell)  # since the trial began, as a share of the nominal capacity
        self.cold = mild(*by_cell)
        self.curves = MovingCurves(pack, self.cold, trials) if curves_move(pack) else None
        self.aimed = np.zeros(by_string)  # the true current that the request alone would give
        self.flowing = aligned(*by_cell)  # the true current
        self.mean_overpotential: Floats | None = None  # over this step, if a converter has had to work it out
        self.power, self.unserved = np.zeros((2, trials))  # [trials]: from the grid; the energy not delivered

        # Written by the sensors. A converter regulates on its current sensor, so it needs the bias beforehand.
        self.bias: Floats | None = None  # [strings, trials]
        self.readings = Readings(aligned(*by_cell), aligned(*by_cell), temperature=aligned(*by_cell, value=ROOM_C))

    @functools.cached_property
    def circuit(self) -> Circuit:
        return Circuit(self.pack, self.trials, self.gain, self.resistance_factor)


class Part:
    """One effect or one metric. It starts in its constructor, and may then act in `carry` and in `step`."""

    name: ClassVar[str]  # in `fastbms bench`
    switched_on_by: ClassVar[tuple[str, ...]] = ()  # keys of a cell group that the policy knows of too
    stream: ClassVar[int | None] = None  # of the noise, if it has one of its own
    drawn_by: ClassVar[dict[str, tuple[Draw, ...]]] = {}  # its normals, by the group's key that sets their size
    per_string: ClassVar[bool] = False  # whether it takes only those of each string's first cell

    class Keys(Table):
        """The keys that it adds to a cell group. They switch it on too."""

    def __init__(self, block: Block) -> None:
        self.block = block

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        """Whether some group sets one of its keys, if it has any. A part that is not wanted is never built."""
        keys = (*cls.switched_on_by, *cls.Keys.model_fields)
        return not keys or any(getattr(group, key) for group in pack.settings.cells for key in keys)

    @classmethod
    def as_assumed(cls, pack: Pack) -> Pack:
        """The policy's pack, where an arm assumes this part's keys. No arm is told of them otherwise."""
        return pack

    @classmethod
    def sources(cls, pack: Pack) -> list[Source]:
        """Of randomness, where it is wanted. Unless it says more, its first key stands for all of its stream."""
        drawn_by, found, first = cls.drawn_by, [], 0
        if not drawn_by and cls.stream is not None:
            key = (*cls.switched_on_by, *cls.Keys.model_fields)[0]
            drawn_by = {key: (Draw(cls.stream, 0, range(EVER)), Draw(cls.stream, 1, range(EVER)))}
        for index, group in enumerate(pack.settings.cells):
            cells = range(first, first := first + group.size, group.series if cls.per_string else 1)
            found += [
                Source(f"cells.{index}.{key}", draws, cells) for key, draws in drawn_by.items() if getattr(group, key)
            ]
        return found

    def draws(self) -> dict[str, Floats]:
        """What it has drawn once for each trial, by name and with the trials last. Asked before the first step."""
        return {}

    def carry(self, step: int) -> None:
        """For the plant: settle this step's currents, before the metrics see them and anything moves."""

    def step(self, step: int) -> None:
        """`step` counts from 0."""


SomePart = TypeVar("SomePart", bound=Part)


def inherited_sources(pack: Pack, table: str, key: str, draw: Draw) -> list[Source]:
    """Of a key that a cell group takes from the scenario's `table`, unless it has its own."""
    found, first = [], 0
    for index, group in enumerate(pack.settings.cells):
        own, cells = getattr(getattr(group, table), key), range(first, first := first + group.size)
        if getattr(getattr(pack.settings, table), key) if own is None else own:
            found.append(Source(f"{'' if own is None else f'cells.{index}.'}{table}.{key}", (draw,), cells))
    return found
