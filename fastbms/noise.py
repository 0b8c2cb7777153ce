"""Standard normals that depend only on (seed, trial, step, cell).

Philox4x32-10 (Salmon et al. 2011) turns that address into 128 random bits, and Box-Muller turns those into two
normals. NumPy's generators would need one object per trial, and do not promise the same stream in later releases.
"""

import math

import numpy as np

from fastbms.arrays import Floats
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.maths import ONE_BITS, from_bits, log, sine
from fastbms.compiled.vector import aligned

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_STEP_STREAM, _START_STREAM, _DRIFT_STREAM = 0, 1, 2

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
def _draw(seed: int, first_trial: int, stream: int, step: int, normals: Floats) -> None:
    """Fill `normals` [2, cells, trials]."""
    key0, key1 = np.uint64(seed) & _LOW, np.uint64(seed) >> _HALF
    for cell in range(normals.shape[1]):
        one, other = normals[0, cell], normals[1, cell]
        for lane in range(one.size):
            address = (np.uint64(first_trial + lane) & _LOW, np.uint64(step), np.uint64(cell), np.uint64(stream))
            a, b, c, d = philox(address, key0, key1)
            one[lane] = _uniform(a, b) if b & np.uint64(1) else -_uniform(a, b)  # a spare bit picks the half plane
            other[lane] = math.pi * (_uniform(c, d) - 0.5)
        for lane in range(one.size):
            radius, angle = math.sqrt(-2.0 * log(abs(one[lane]))), other[lane]
            one[lane] = math.copysign(radius, one[lane]) * sine(0.5 * math.pi - abs(angle))
            other[lane] = radius * sine(angle)


_call_draw = fixed_types(_draw)


class Noise:
    """The noise of `trials` consecutive trials."""

    def __init__(self, seed: int, first_trial: int, trials: int, cells: int) -> None:
        self._seed, self._first_trial = seed, first_trial
        self._normals, self._drift = aligned(2, 2, cells, trials)

    def at_start(self) -> Floats:
        """[5, cells, trials], for the plant's start and its differences from the model."""
        normals = np.empty((3, *self._normals.shape))
        for index, pair in enumerate(normals):
            _call_draw(self._seed, self._first_trial, _START_STREAM, index, pair)
        return normals.reshape(6, *self._normals.shape[1:])[:5]

    def at_step(self, step: int) -> Floats:
        """[2, cells, trials]: process noise and voltage noise. The next call reuses the array."""
        _call_draw(self._seed, self._first_trial, _STEP_STREAM, step, self._normals)
        return self._normals

    def for_drift(self, index: int) -> Floats:
        """[2, cells, trials], for errors that wander: index 0 starts them, and index k moves them in step k."""
        _call_draw(self._seed, self._first_trial, _DRIFT_STREAM, index, self._drift)
        return self._drift
