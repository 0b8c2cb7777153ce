"""Functions without calls or branches, so that loops over them vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastbms.compiled.jit import inline
from fastbms.compiled.vector import Vector, fma, power_of_two, split_exponent, where


def _from_bits(typing: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.float64))

    return types.float64(types.int64), build


from_bits: Any = intrinsic(_from_bits)

ONE_BITS = 0x3FF0000000000000
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_LOG_SERIES = tuple(2 / power for power in range(19, 0, -2))
_SINE_SERIES = tuple((-1) ** (power // 2) / math.factorial(power) for power in range(19, 0, -2))
_TAIL_SERIES = (  # a least-squares fit of the tail over t exp(-z^2 / 2), by falling powers of t = 3 / (3 + z)
    *(-0.02102193612, 0.08370268712, -0.1017628326, 0.01090159768, 0.006808279367),
    *(0.04824190836, 0.08899847918, 0.1181690144, 0.1329820014, 0.1329807537),
)


@inline
def larger(value: Vector, floor: Vector) -> Vector:
    """The larger of two. A NaN `value` stays NaN."""
    return where(floor > value, floor, value)


@inline
def smaller(value: Vector, ceiling: Vector) -> Vector:
    """The smaller of two. A NaN `value` stays NaN."""
    return where(ceiling < value, ceiling, value)


@inline
def clip(value: Vector, floor: Vector, ceiling: Vector) -> Vector:
    return smaller(larger(value, floor), ceiling)


@inline
def index_below(position: float, last: int) -> int:
    """floor(position), held within 0..last. NaN gives 0, so a failed trial never reads out of bounds."""
    return int(np.int32(smaller(position if position > 0.0 else 0.0, float(last))))


@inline
def indices_below(position: Vector, last: int) -> Vector:
    """As `index_below`, for a vector."""
    return math.floor(smaller(where(position > 0.0, position, 0.0), last))


@inline
def exp(x: Vector) -> Vector:
    """exp(x) to 1e-14, for x clipped to +-700."""
    x = clip(x, -700.0, 700.0)
    shifted = fma(x, 1 / math.log(2), _ROUNDER)
    power = shifted - _ROUNDER
    rest = fma(power, -_LN2_LOW, fma(power, -_LN2_HIGH, x))
    c = _EXP_SERIES
    square = rest * rest
    even = fma(fma(fma(fma(fma(c[1], square, c[3]), square, c[5]), square, c[7]), square, c[9]), square, c[11])
    odd = fma(fma(fma(fma(fma(c[0], square, c[2]), square, c[4]), square, c[6]), square, c[8]), square, c[10])
    return fma(odd, rest, even) * power_of_two(shifted)


@inline
def log(x: Vector) -> Vector:
    """log(x) to 1e-15, for a positive, normal x."""
    mantissa, power = split_exponent(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(power, math.log(2), ratio * _series(_LOG_SERIES, ratio * ratio))


@inline
def sine(angle: float) -> float:
    """sin(angle) to 1e-15, for an angle within +-pi/2."""
    return angle * _series(_SINE_SERIES, angle * angle)


@inline
def normal_tail(z: Vector) -> Vector:
    """The chance that a standard normal exceeds z, to 1e-7 of itself."""
    t = 3.0 / (3.0 + abs(z))
    tail = t * _series(_TAIL_SERIES, t) * exp(-0.5 * z * z)
    return where(z < 0.0, 1.0 - tail, tail)


@inline
def _series(c: tuple[float, ...], x: Vector) -> Vector:
    total = fma(fma(fma(fma(c[0], x, c[1]), x, c[2]), x, c[3]), x, c[4])
    return fma(fma(fma(fma(fma(total, x, c[5]), x, c[6]), x, c[7]), x, c[8]), x, c[9])
