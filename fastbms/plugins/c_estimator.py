"""Calls an estimator in C for every string of every trial, from compiled code.

State in globals would mix the trials. So one string has a *witness*: a second state that gets the same readings, alone
in its own copy of the library. Sound code gives both the same answers, to the bit.
"""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.battery.strings import string_current
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import clip
from fastbms.compiled.vector import aligned, padded, rolled
from fastbms.errors import InputError
from fastbms.estimators.base import BatchEstimator
from fastbms.plugins import isolation
from fastbms.plugins.c_library import Firmware, Loaded
from fastbms.plugins.isolation import CALLS, FUNCTION, PLUGIN, STEP, TRIAL
from fastbms.settings import ROOM_C
from fastbms.signals import Readings, step_seconds

_GUARD = -6.02214076e-123  # after the state, the SOC and the sigma
_MOST_BYTES = 2**31
_SLACK = 4096  # values after the last string's, for code that overruns
_SOUND, _OVERRUN, _MIXED, _NOT_FINITE = range(4)
_VOLTAGE, _TEMPERATURE, _BLEED = range(3)


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """Of a C function that returns nothing. Its pointers are given as integers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(address, arguments), emit


class _Memory(NamedTuple):
    """A row holds one string's state, SOC and sigma, each followed by a guard. The last row is the witness's."""

    rows: Floats  # [strings x trials + 1, words]
    rows_at: int  # its address
    first: Integers  # [strings + 1]: of the cells
    words: Integers  # [strings]: of the state
    inputs: Floats  # [3, cells or more]: those of one call
    inputs_at: int
    functions: Integers  # [2, 4]: the addresses of isolation.FUNCTIONS, for the trials and for the witness
    place: Integers  # where it is, should it never return
    number: int  # that stands for this plug-in there


@inline
def _owner(memory: _Memory, row: int) -> tuple[int, int, int]:
    """A row's trial and string, and which copy of the library runs it."""
    last = len(memory.rows) - 1
    trials = last // memory.words.size
    return (trials - 1, 0, 1) if row == last else (row % trials, row // trials, 0)


@inline
def _enter(memory: _Memory, function: int, trial: Any) -> None:
    memory.place[PLUGIN], memory.place[FUNCTION], memory.place[TRIAL] = memory.number, function, trial
    memory.place[CALLS] += 1


@inline
def _overrun(own: Floats, words: int, cells: int) -> bool:
    return (
        (own[np.uint64(words)] != _GUARD)
        | (own[np.uint64(words + cells + 1)] != _GUARD)
        | (own[np.uint64(words + 2 * cells + 2)] != _GUARD)
    )


@kernel
def _start(memory: _Memory, soc: Floats, sigma: Floats, names_at: Integers, values: Floats, first_trial: int) -> int:
    for row in range(len(memory.rows)):
        lane, s, copy = _owner(memory, row)
        own, first, words = memory.rows[row], memory.first[s], memory.words[s]
        cells, state = memory.first[s + 1] - first, memory.rows_at + 8 * row * own.size
        own[words] = own[words + cells + 1] = own[words + 2 * cells + 2] = _GUARD
        for cell in range(cells):
            own[words + 1 + cell] = memory.inputs[0, cell] = soc[first + cell]
            own[words + cells + 2 + cell] = sigma[first + cell]
        _enter(memory, isolation.START, first_trial + lane)
        _call(memory.functions[copy, isolation.START], (state, np.int32(cells), memory.inputs_at))  # type: ignore[call-arg]
        for option in range(values.size if memory.functions[copy, isolation.OPTION] else 0):
            _enter(memory, isolation.OPTION, first_trial + lane)
            _call(memory.functions[copy, isolation.OPTION], (state, names_at[option], values[option]))
        if _overrun(own, words, cells):
            return _OVERRUN
    return _SOUND


@kernel
def _update(
    memory: _Memory, seconds: float, amperes: Floats, current: Floats, voltage: Floats, temperature: Floats,
    mean: Floats, sigma: Floats, first_trial: int,
) -> int:  # fmt: skip
    """`amperes` is [strings, trials], and the other arrays [cells, trials]. Unsigned indices need no test of sign."""
    (strings, trials), rows, inputs, width = amperes.shape, memory.rows, memory.inputs, 8 * memory.inputs.shape[1]
    for turn in range(strings + (trials * strings > 1)):
        copy = int(turn == strings)  # the witness comes last, and reads what the first string's last trial does
        s, first_lane = turn * (1 - copy), copy * (trials - 1)
        first, words, cells = np.uint64(memory.first[s]), memory.words[s], memory.first[s + 1] - memory.first[s]
        soc, deviation = np.uint64(words + 1), np.uint64(words + cells + 2)
        bleed, update = memory.functions[copy, isolation.BLEED], memory.functions[copy, isolation.UPDATE]
        for lane in range(np.uint64(first_lane), np.uint64(trials)):
            row = np.uint64(turn * trials - first_lane) + lane
            state, sensed = memory.rows_at + 8 * np.int64(row) * rows.shape[1], amperes[s, lane]
            if bleed:
                for cell in range(np.uint64(cells)):
                    bled = sensed - current[first + cell, lane]
                    inputs[_BLEED, cell] = bled if bled > 0.0 else 0.0
                    rolled()
                _enter(memory, isolation.BLEED, first_trial + np.int64(lane))
                _call(bleed, (state, seconds, memory.inputs_at + _BLEED * width))  # type: ignore[call-arg]
            for cell in range(np.uint64(cells)):
                inputs[_VOLTAGE, cell] = voltage[first + cell, lane]
                inputs[_TEMPERATURE, cell] = temperature[first + cell, lane]
                rolled()
            _enter(memory, isolation.UPDATE, first_trial + np.int64(lane))
            answers = state + 8 * (words + 1), state + 8 * (words + cells + 2)
            _call(update, (state, seconds, sensed, memory.inputs_at, memory.inputs_at + width, *answers))  # type: ignore[call-arg]
            if _overrun(rows[row], words, cells):
                return _OVERRUN
            for cell in range(np.uint64(cells * (1 - copy))):
                mean[first + cell, lane], sigma[first + cell, lane] = rows[row, soc + cell], rows[row, deviation + cell]
                rolled()
    witness, twin, words = rows[trials * strings], rows[trials - 1], memory.words[0]
    for word in range(words, words + 2 * memory.first[1] + 2 if trials * strings > 1 else 0):
        if witness[word] != twin[word] and (witness[word] == witness[word] or twin[word] == twin[word]):
            return _MIXED
    return _SOUND


@kernel
def _finish(mean: Floats, variance: Floats, believed: Floats, clipped: Integers) -> int:
    """Clips the SOC and squares the sigma, or leaves both if one is unsound. A trial that has failed may stay NaN."""
    unsound = outside = 0
    for cell in range(len(mean)):
        soc, sigma, amperes = mean[cell], variance[cell], believed[cell]
        for lane in range(soc.size):
            sound = (abs(soc[lane]) + sigma[lane] < np.inf) & (sigma[lane] >= 0.0)
            unsound += (not sound) & (amperes[lane] == amperes[lane])
            outside += (soc[lane] < 0.0) | (soc[lane] > 1.0)
    if unsound:
        return _NOT_FINITE
    for cell in range(len(mean)):
        soc, sigma = mean[cell], variance[cell]
        for lane in range(soc.size if outside else 0):
            clipped[lane] += (soc[lane] < 0.0) | (soc[lane] > 1.0)
            soc[lane] = clip(soc[lane], 0.0, 1.0)
        for lane in range(soc.size):
            sigma[lane] *= sigma[lane]
    return _SOUND


_call_update, _call_finish = fixed_types(_update), fixed_types(_finish)


def numbers_in(options: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in options.items() if isinstance(value, numbers.Real)}


class CEstimator(BatchEstimator):
    """It starts in `begin`."""

    terminal = takes_any_step = True

    def __init__(self, firmware: Firmware, options: Mapping[str, Any], pack: Pack, trials: int) -> None:
        super().__init__(pack, trials)
        self.firmware, self._options, self._step, self._first_trial = firmware, numbers_in(options), 0, 0
        self._amperes, self._room = np.zeros((pack.series.size, trials)), np.full((pack.size, trials), ROOM_C)
        self._clipped = self.counter("estimates_clipped")
        place, cells = isolation.place(), pack.series.astype(int).tolist()
        place[[PLUGIN, FUNCTION]] = firmware.number, isolation.LOADING
        try:
            self._copies = Loaded(firmware), Loaded(firmware)
            place[FUNCTION] = isolation.SIZE
            sizes = {count: max(each.size(count) for each in self._copies) for count in set(cells)}
        finally:
            place[PLUGIN] = 0
        words, rows = [-(-sizes[count] // 8) for count in cells], trials * len(cells) + 1
        width = padded(max(words) + 2 * max(cells) + 3)
        if 8 * rows * width > _MOST_BYTES:
            raise InputError(f"{firmware}: bms_size asks for {max(sizes.values()):,} bytes for each string; too many")
        table, inputs = (
            aligned(rows * width + _SLACK)[: rows * width].reshape(rows, width),
            aligned(3, max(cells) + _SLACK),
        )
        functions = np.array(
            [[each.address[name] for name in isolation.FUNCTIONS[:4]] for each in self._copies], np.int64
        )
        self.takes_options, self.takes_bleed = (
            bool(functions[0, each]) for each in (isolation.OPTION, isolation.BLEED)
        )
        functions[:, isolation.BLEED] *= pack.values("bleed_a").any()
        self._memory = _Memory(
            table, table.ctypes.data, pack.first_cell, np.array(words, np.int64), inputs, inputs.ctypes.data, functions,
            place, firmware.number,
        )  # fmt: skip

    def begin(self, first_trial: int) -> None:
        self._first_trial, names = (
            first_trial,
            [np.frombuffer(f"{name}\0".encode(), np.uint8) for name in self._options],
        )
        self._names = names  # C may keep the pointers
        options = np.array([name.ctypes.data for name in names], np.int64), np.array([*self._options.values()], float)
        trouble = _start(
            self._memory, self.pack.initial_soc, np.sqrt(self.pack.initial_variance), *options, first_trial
        )
        self._memory.place[PLUGIN] = 0
        if trouble:
            raise self._error(trouble)

    @property
    def state_bytes(self) -> bytes:
        """Of the first string."""
        return self._memory.rows[0, : self._memory.words[0]].tobytes()

    @property
    def outputs(self) -> list[Floats]:
        """A view of each row's soc and soc_std, as [2, cells]. The last is the witness's."""
        memory, trials = self._memory, self.mean.shape[1]
        strings = [*np.repeat(np.arange(memory.words.size), trials), 0]
        return [
            row[words + 1 : words + 2 * cells + 3].reshape(2, -1)[:, :cells]
            for row, words, cells in zip(
                memory.rows, memory.words[strings], np.diff(memory.first)[strings], strict=True
            )
        ]

    def observe(self, readings: Readings, current: Floats, ocv: Floats) -> None:
        string_current(self.pack.first_cell, readings.current, self._amperes)
        temperature = self._room if readings.temperature is None else readings.temperature
        place, seconds = self._memory.place, step_seconds(readings, self.pack.settings.step_hours)
        place[STEP] = self._step
        trouble = _call_update(
            self._memory, seconds, self._amperes, readings.current, readings.voltage, temperature, self.mean,
            self.variance, self._first_trial,
        )  # fmt: skip
        place[PLUGIN] = 0
        if not self._step and (most := np.abs(self.mean).max()) > 2 and most < np.inf:
            raise InputError(f"{self.firmware} gives an SOC of {most:g}; it must be a fraction from 0 to 1")
        if trouble := trouble or _call_finish(self.mean, self.variance, current, self._clipped):
            raise self._error(trouble, current)
        self._step += 1

    def _error(self, trouble: int, current: Floats | None = None) -> InputError:
        firmware, trial = self.firmware, self._memory.place[TRIAL]
        if trouble == _OVERRUN:
            return isolation.Overrun(
                f"{firmware} wrote past the end of its state, soc or soc_std in trial {trial}. Make bms_size cover "
                "all that it keeps, and write one value for each cell"
            )
        if trouble == _MIXED:
            names = ", ".join(firmware.writable[:12])
            return InputError(
                f"{firmware} keeps state in globals, which would mix the trials: at step {self._step} a string got "
                "another answer among the others than alone. Move each global or static variable that it changes into "
                "the struct that `state` points to, and count it in bms_size. "
                + (f"It has these: {names}" if names else "It must not read rand(), a clock or unset memory either")
            )
        assert current is not None
        unsound = ~(np.isfinite(self.mean + self.variance) & (self.variance >= 0)) & np.isfinite(current)
        cell, lane = np.argwhere(unsound)[0]
        return InputError(
            f"{firmware} gives soc = {self.mean[cell, lane]:g} and soc_std = {self.variance[cell, lane]:g} for cell "
            f"{cell} in trial {self._first_trial + lane} at step {self._step}; both must be finite, and soc_std not "
            "negative. Note that a missing reading is NaN"
        )
