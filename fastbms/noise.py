"""Standard normals that depend only on (seed, trial, stream, step, cell).

Philox4x32-10 (Salmon et al. 2011) turns that address into 128 random bits, and Box-Muller turns those into two
normals. NumPy's generators would need one object per trial, and do not promise the same stream in later releases.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import ONE_BITS, from_bits, log, sine
from fastbms.compiled.vector import aligned
from fastbms.stopwatch import Stopwatch

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)

# The released streams, whose halves several parts share. Any other part takes a stream of its own.
STEP_STREAM = 0  # by step: process noise and voltage noise
START_STREAM = 1  # 0: own and shared SOC; 1: capacity and resistance; 2: current bias
DRIFT_STREAM = 2  # 0: voltage error and offset; by step from 1: changes in the voltage error and the bias

EVER = 2**32  # past any index


class Draw(NamedTuple):
    """Some of a trial's normals: one half of a stream, at a range of indices."""

    stream: int
    half: int = 0
    indices: range = range(1)


class Source(NamedTuple):
    """One source of randomness, under the key that sets its size."""

    key: str
    draws: tuple[Draw, ...]
    cells: range  # whose normals it takes


Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@inline
def philox(counter: Words, key0: np.uint64, key1: np.uint64) -> Words:
    """Four random 32-bit words from a counter of four and a key of two."""
    a, b, c, d = counter
    for _ in range(10):
        first, second = (a & _LOW) * np.uint64(0xD2511F53), (c & _LOW) * np.uint64(0xCD9E8D57)
        a, b, c, d = (second >> _HALF) ^ b ^ key0, second & _LOW, (first >> _HALF) ^ d ^ key1, first & _LOW
        key0, key1 = (key0 + np.uint64(0x9E3779B9)) & _LOW, (key1 + np.uint64(0xBB67AE85)) & _LOW
    return a, b, c, d


@inline
def _uniform(high: np.uint64, low: np.uint64) -> float:
    """52 random bits as a number in (0, 1)."""
    return from_bits(np.int64((high << np.uint64(20)) | (low >> np.uint64(12))) | ONE_BITS) - (1.0 - 2.0**-53)


@kernel
def draw(seed: int, trials: Integers, stream: int, step: int, normals: Floats) -> None:
    """Fill `normals` [2, cells, trials] with those of the trials that have these numbers."""
    key0, key1 = np.uint64(seed) & _LOW, np.uint64(seed) >> _HALF
    for cell in range(normals.shape[1]):
        one, other = normals[0, cell], normals[1, cell]
        for lane in range(one.size):
            address = (np.uint64(trials[lane]) & _LOW, np.uint64(step), np.uint64(cell), np.uint64(stream))
            a, b, c, d = philox(address, key0, key1)
            one[lane] = _uniform(a, b) if b & np.uint64(1) else -_uniform(a, b)  # a spare bit picks the half plane
            other[lane] = math.pi * (_uniform(c, d) - 0.5)
        for lane in range(one.size):
            radius, angle = math.sqrt(-2.0 * log(abs(one[lane]))), other[lane]
            one[lane] = math.copysign(radius, one[lane]) * sine(0.5 * math.pi - abs(angle))
            other[lane] = radius * sine(angle)


call_draw = fixed_types(draw)


class Noise:
    """The noise of `trials` consecutive trials."""

    def __init__(self, seed: int, first_trial: int, trials: int, cells: int, clock: Stopwatch | None = None) -> None:
        self._seed, self._shape, self._clock = seed, (2, cells, trials), clock
        self.first_trial, self.numbers = first_trial, np.arange(first_trial, first_trial + trials, dtype=np.int64)
        self._normals: dict[int, Floats] = {}
        self._index: dict[int, int] = {}

    def _fill(self, stream: int, index: int, normals: Floats) -> None:
        call_draw(self._seed, self.numbers, stream, index, normals)

    def normals(self, stream: int, index: int) -> Floats:
        """[2, cells, trials]. The stream's next index reuses the array, and the same index costs nothing more."""
        if self._index.get(stream) != index:
            if stream not in self._normals:
                self._normals[stream] = aligned(*self._shape)
            self._fill(stream, index, self._normals[stream])
            self._index[stream] = index
            if self._clock:
                self._clock.lap("noise")
        return self._normals[stream]
