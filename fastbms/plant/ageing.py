"""Cells that lose lithium and gain resistance during the trial, by the laws of `ageing_laws.py`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from fastbms.arrays import Floats, Integers
from fastbms.battery.moving_curves import ages
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.lanes import read, write
from fastbms.compiled.maths import clip, exp, indices_below, larger, log
from fastbms.compiled.vector import (
    WIDTH,
    Vector,
    aligned,
    anywhere,
    fma,
    gather_four,
    load,
    padded,
    splat,
    store,
    where,
)
from fastbms.noise import Draw
from fastbms.parts import Block, Duty, Part
from fastbms.plant.ageing_laws import ROOM_K, SOC, Coefficients, LawName, law_of
from fastbms.plant.spread import log_normal
from fastbms.settings import ZERO_C_IN_K, Table

MOST_LOSS = 0.9  # of the lithium; a cell that gets there stays there
_SETTLING_HOURS = 0.5  # between updates of the cell, if steps are shorter. Half cycles are followed in every step
_RESTING_C = 1e-4  # a smaller current neither makes nor ends a half cycle
_GAUSS_NODE = 0.5 - 0.5 / math.sqrt(3)
_LAST = SOC.size - 1

_CAPACITY, _RESISTANCE = range(2)
# Rows of a cell's state. The first four are the sums that add up, by time and by cycles, for capacity and resistance.
_BY_TIME, _BY_CYCLES, _DEPTH, _RATE_SUM, _LAST_SOC, _GROWTH, _ROWS = 0, 2, 4, 5, 6, 7, 8


class _Laws(NamedTuple):
    """By group, and then for the capacity and the resistance."""

    group_of_cell: Integers
    by_soc: Floats  # [groups, SOC, 2]: the calendar stress^(1 / power), per hour
    activation_k: Floats  # [groups, 2], over the power
    time_power: Floats
    by_rate: Floats  # [groups, 2, 2]: the constant, and the factor on the C-rate
    by_depth: Floats  # [groups, SOC, 2]
    by_mean: Floats
    cycle_power: Floats  # [groups, 2]
    counts_charge: Floats  # [groups]


class _Cells(NamedTuple):
    """[cells, trials] each, but for the first two."""

    state: Floats  # [cells, _ROWS, lanes]
    earlier_loss: Floats  # [cells]
    pace: Floats  # of each cell's ageing, over its group's
    soc: Floats
    temperature: Floats
    lithium_lost: Floats
    capacity_lost: Floats
    capacity_factor: Floats
    gain: Floats
    resistance_factor: Floats


@inline
def _looked_up(table: Floats, soc: Vector) -> tuple[Vector, Vector]:
    """For the capacity and for the resistance."""
    position = clip(soc, 0.0, 1.0) * _LAST
    below = indices_below(position, _LAST - 1)
    low, other_low, high, other_high = gather_four(table, 2.0 * below, 0)
    return fma(position - below, high - low, low), fma(position - below, other_high - other_low, other_low)


@inline
def _raised(value: Vector, power: float) -> Vector:
    if power == 1.0 or power == 2.0:
        return value if power == 1.0 else value * value
    if power == 0.5:
        return math.sqrt(value)
    return where(value > 1e-300, exp(power * log(larger(value, 1e-300))), value)


@inline
def _cycle_sum(
    laws: _Laws, group: int, side: int, amount: Vector, rate: Vector, by_depth: Vector, by_mean: Vector
) -> Vector:
    stress = larger(fma(rate, laws.by_rate[group, side, 1], laws.by_rate[group, side, 0]), 0.0) * by_depth + by_mean
    return 0.5 * amount * _raised(larger(stress, 0.0), 1.0 / laws.cycle_power[group, side])


@inline
def _half_cycle(laws: _Laws, cells: _Cells, cell: int, lane: int, end_soc: Vector) -> tuple[Vector, Vector]:
    """What the half cycle so far adds to each sum. Its C-rate is the mean over its charge, so rests do not count."""
    group, state = laws.group_of_cell[cell], cells.state[cell]
    swing = load(state, (_DEPTH, lane))
    amount = depth = abs(swing)
    rate = load(state, (_RATE_SUM, lane)) / larger(depth, 1e-300)
    by_depth, by_mean = _looked_up(laws.by_depth[group], depth), (splat(0.0), splat(0.0))
    if laws.counts_charge[group]:
        by_mean = _looked_up(laws.by_mean[group], end_soc - 0.5 * swing)
        amount = depth * (1.0 - read(cells.lithium_lost[cell], lane))
    return (
        _cycle_sum(laws, group, _CAPACITY, amount, rate, by_depth[_CAPACITY], by_mean[_CAPACITY]),
        _cycle_sum(laws, group, _RESISTANCE, amount, rate, by_depth[_RESISTANCE], by_mean[_RESISTANCE]),
    )


@inline
def _count(laws: _Laws, cells: _Cells, cell: int, lane: int, soc: Vector, move: Vector, hours: float) -> None:
    """A half cycle ends where the current reverses. The SOC would not do, since process noise turns it too."""
    state, move = cells.state[cell], where(abs(move) > _RESTING_C * hours, move, 0.0)
    swing, rate_sum = load(state, (_DEPTH, lane)), load(state, (_RATE_SUM, lane))
    ended = move * swing < 0.0
    if anywhere(ended):
        sums = _half_cycle(laws, cells, cell, lane, soc - move)
        for side in range(2):
            added = where(ended, sums[side], 0.0)
            store(state, (_BY_CYCLES + side, lane), load(state, (_BY_CYCLES + side, lane)) + added)
    store(state, (_DEPTH, lane), where(ended, 0.0, swing) + move)
    store(state, (_RATE_SUM, lane), fma(move, move * (1.0 / hours), where(ended, 0.0, rate_sum)))


@inline
def _add_time(laws: _Laws, state: Floats, group: int, lane: int, side: int, amount: Vector, colder: Vector) -> Vector:
    """Returns the loss or the growth by time so far."""
    by_time = fma(amount, exp(-laws.activation_k[group, side] * colder), load(state, (_BY_TIME + side, lane)))
    store(state, (_BY_TIME + side, lane), by_time)
    return _raised(by_time, laws.time_power[group, side])


@inline
def _wear(laws: _Laws, cells: _Cells, cell: int, lane: int, soc: Vector, hours: float) -> tuple[Vector, Vector]:
    """The loss and the growth so far. The calendar stress is a mean along the SOC's path, by Gauss's rule."""
    group, state = laws.group_of_cell[cell], cells.state[cell]
    before, table = load(state, (_LAST_SOC, lane)), laws.by_soc[group]
    inset = _GAUSS_NODE * (soc - before)
    early, late, cycle = (
        _looked_up(table, before + inset),
        _looked_up(table, soc - inset),
        _half_cycle(laws, cells, cell, lane, soc),
    )
    colder = 1.0 / (read(cells.temperature[cell], lane) + ZERO_C_IN_K) - 1.0 / ROOM_K
    loss = _add_time(laws, state, group, lane, _CAPACITY, 0.5 * (early[_CAPACITY] + late[_CAPACITY]) * hours, colder)
    growth = _add_time(
        laws, state, group, lane, _RESISTANCE, 0.5 * (early[_RESISTANCE] + late[_RESISTANCE]) * hours, colder
    )
    loss += _raised(load(state, (_BY_CYCLES + _CAPACITY, lane)) + cycle[_CAPACITY], laws.cycle_power[group, _CAPACITY])
    growth += load(state, (_BY_CYCLES + _RESISTANCE, lane)) + cycle[_RESISTANCE]
    return loss, growth


@kernel
def _age(laws: _Laws, cells: _Cells, current: Floats, step_hours: float, settling_hours: float) -> None:
    """After the cells have moved. Given `settling_hours`, the time since they last aged, it ages them."""
    for cell in range(len(current)):
        state = cells.state[cell]
        for lane in range(0, current.shape[1], WIDTH):
            gain, soc = read(cells.gain[cell], lane), read(cells.soc[cell], lane)
            _count(laws, cells, cell, lane, soc, gain * read(current[cell], lane), step_hours)
            if not settling_hours:
                continue
            pace, earlier = read(cells.pace[cell], lane), cells.earlier_loss[cell]
            worn, grown = _wear(laws, cells, cell, lane, soc, settling_hours)
            lost = clip(fma(pace, worn - earlier, earlier), read(cells.lithium_lost[cell], lane), MOST_LOSS)
            growth = fma(pace, grown, 1.0)
            left = (1.0 - lost) / (1.0 - read(cells.lithium_lost[cell], lane))
            resistance = read(cells.resistance_factor[cell], lane) * growth / load(state, (_GROWTH, lane))
            write(cells.capacity_factor[cell], lane, read(cells.capacity_factor[cell], lane) * left)
            write(cells.gain[cell], lane, gain / left)
            write(cells.lithium_lost[cell], lane, lost)
            write(cells.capacity_lost[cell], lane, lost - earlier)
            write(cells.resistance_factor[cell], lane, resistance)
            store(state, (_GROWTH, lane), growth)
            store(state, (_LAST_SOC, lane), soc)


_call_age = fixed_types(_age)


@functools.lru_cache(maxsize=16)
def _laws_of(pack: Pack) -> tuple[_Laws, Floats]:
    """And [cells, 2]: the sums by time and by cycles that give the lithium lost before the trial."""
    groups: list[Any] = pack.settings.cells
    owns, sizes = [group.ageing_coefficients or Coefficients() for group in groups], [group.size for group in groups]
    laws = [law_of(group.ageing, own) for group, own in zip(groups, owns, strict=True)]
    by_time = [(law.calendar, law.calendar_resistance) for law in laws]
    by_cycles = [(law.cyclic, law.cyclic_resistance) for law in laws]

    def table(pairs: Sequence[Sequence[Any]], pick: Callable[[Any], Any]) -> Floats:
        return np.array([list(map(pick, pair)) for pair in pairs], float)

    def by_soc(pairs: Sequence[Sequence[Any]], pick: Callable[[Any], Any]) -> Floats:
        return table(pairs, pick).swapaxes(1, 2).copy()

    found = _Laws(
        group_of_cell=np.repeat(np.arange(len(groups), dtype=np.int64), sizes),
        by_soc=by_soc(by_time, lambda term: term.stress ** (1 / term.power) / 8760),
        activation_k=table(by_time, lambda term: term.activation_k / term.power),
        time_power=table(by_time, lambda term: term.power),
        by_rate=table(by_cycles, lambda term: (term.constant, term.per_c)),
        by_depth=by_soc(by_cycles, lambda term: term.by_depth),
        by_mean=by_soc(by_cycles, lambda term: term.by_mean),
        cycle_power=np.array([(own.cycle_exponent, 1.0) for own in owns]),
        counts_charge=np.array([law.counts_charge for law in laws], float),
    )
    shares = np.array([(own.earlier_calendar_share, 1 - own.earlier_calendar_share) for own in owns])
    powers = np.column_stack([found.time_power[:, _CAPACITY], found.cycle_power[:, _CAPACITY]])
    earlier = pack.values("lithium_loss")[:, None] * shares[found.group_of_cell]
    return found, earlier ** (1 / powers[found.group_of_cell])


class Ageing(Part):
    """A cell with `lithium_loss` carries on from that age. Its SOC stays as it is while its capacity falls."""

    name = "ageing"
    stream = 3
    drawn_by: ClassVar = {"ageing_spread": (Draw(stream),)}

    class Keys(Table):
        ageing: LawName | None = None
        ageing_spread: float = Field(default=0.0, ge=0, le=1)
        ageing_coefficients: Coefficients | None = None

    @classmethod
    def wanted(cls, pack: Pack, duty: Duty) -> bool:
        return ages(pack.settings)

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        assert block.curves
        pack, state = block.pack, aligned(block.pack.size, _ROWS, padded(block.trials))
        self._laws, earlier_sums = _laws_of(pack)
        state[:, [_BY_TIME, _BY_CYCLES]], state[:, _GROWTH] = earlier_sums[:, :, None], 1
        state[:, _LAST_SOC, : block.trials] = block.soc
        log_normal(
            pack.values("ageing_spread"),
            pace := aligned(*block.soc.shape, value=block.noise.normals(self.stream, 0)[0]),
        )
        self._cells = _Cells(
            state, pack.values("lithium_loss"), pace, block.soc, block.temperature, block.curves.lithium_lost,
            block.capacity_lost, block.capacity_factor, block.gain, block.resistance_factor,
        )  # fmt: skip
        self._hours, self._last = float(block.settings.step_hours), block.settings.steps - 1
        self._every = max(round(_SETTLING_HOURS / self._hours), 1)

    def draws(self) -> dict[str, Floats]:
        return {"ageing_pace": self._cells.pace}

    def step(self, step: int) -> None:
        waited = step % self._every + 1
        settling = waited * self._hours if waited == self._every or step == self._last else 0.0
        _call_age(self._laws, self._cells, self.block.pack.stored_current(self.block.flowing), self._hours, settling)
