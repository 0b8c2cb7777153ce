"""A SIMD value of eight float64 for kernels.

LLVM vectorises long, simple loops by itself, but its overlap checks and remainders cost more than a short loop does.
A `Vector` stays in registers, mixes with scalars under the usual operators, and rounds exactly as they do.
Loads, stores and gathers check their bounds only under NUMBA_BOUNDSCHECK=1: pad arrays with `padded`.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fastbms.arrays import Floats

WIDTH = 8
Vector = Any  # in annotations: a float or a vector of them

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


def padded(size: int, multiple: int = WIDTH) -> int:
    return -(-size // multiple) * multiple


def aligned(*shape: int, value: Floats | float | None = None) -> Floats:
    """Zeros, or `value`, from a cache line. A vector that straddles two lines takes about twice as long to move."""
    spare = np.empty(math.prod(shape) + WIDTH)
    spare.fill(0.0)  # np.zeros leaves pages unmapped, and a masked load from such a page takes 50 times as long
    address = ctypes.addressof(ctypes.c_char.from_buffer(spare.data))  # several times faster than spare.ctypes
    array: Floats = np.ndarray(shape, float, spare, -address % (8 * WIDTH))
    if value is not None:
        array[...] = value
    return array


class _VectorType(types.Type):
    pass


_VECTOR, _MASK = _VectorType("fastbms_vector"), _VectorType("fastbms_mask")


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == _VECTOR else ir.VectorType(ir.IntType(1), WIDTH))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _operands(context: Any, builder: Any, kinds: Any, values: Any, widen: bool = True) -> list[Any]:
    """Numbers become float64, and vectors if `widen`."""
    operands = []
    for kind, value in zip(kinds, values, strict=True):
        if not isinstance(kind, _VectorType):
            value = context.cast(builder, value, kind, types.float64)
            if widen:
                single = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), value, _INDEX(0))
                value = _shuffle(builder, single, [0] * WIDTH)
        operands.append(value)
    return operands


def _call(builder: Any, name: str, operands: list[Any]) -> Any:
    kind = operands[0].type
    suffix = f"v{WIDTH}f64" if kind == _DOUBLES else "f64"
    declared = ir.FunctionType(kind, [kind] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}.{suffix}"), operands)


def _define(function: Any, operand: Any, result: Any, arity: int, emit: Callable[..., Any]) -> None:
    def result_of(*kinds: Any) -> Any:
        fits = all(kind == operand or isinstance(kind, types.Number) for kind in kinds)
        return result if fits and operand in kinds else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, values))

    if arity == 1:
        type_callable(function)(lambda context: lambda a: result_of(a))
        lower_builtin(function, _VectorType)(lower)
    else:
        type_callable(function)(lambda context: lambda a, b: result_of(a, b))
        for pair in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(function, *pair)(lower)


def _comparison(symbol: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, symbol, a, b)


for _name, _emit in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _function in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _define(_function, _VECTOR, _VECTOR, 2, getattr(ir.IRBuilder, _emit))
for _name, _symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!=")):
    _define(getattr(operator, _name), _VECTOR, _MASK, 2, _comparison(_symbol))
_define(operator.and_, _MASK, _MASK, 2, ir.IRBuilder.and_)
_define(operator.or_, _MASK, _MASK, 2, ir.IRBuilder.or_)
_define(operator.neg, _VECTOR, _VECTOR, 1, ir.IRBuilder.fneg)
for _function, _name in ((abs, "fabs"), (math.sqrt, "sqrt"), (math.floor, "floor")):
    _define(_function, _VECTOR, _VECTOR, 1, lambda builder, a, name=_name: _call(builder, name, [a]))


def _keep_loop_rolled(builder: Any) -> None:
    """LLVM unrolls a loop of unknown length many times, which slows a short one, unless it holds a convergent call."""
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    builder.call(nothing, [], attrs=("readnone", "nounwind", "convergent"))


def _rolled(typing: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _keep_loop_rolled(builder)
        return context.get_dummy_value()

    return types.void(), build


def _check_run(context: Any, builder: Any, first: Any, count: int, size: Any) -> None:
    """Raise IndexError unless `count` elements from `first` lie within `size`."""
    for index in (first, builder.add(first, first.type(count - 1))):
        cgutils.do_boundscheck(context, builder, index, size)


def _address(context: Any, builder: Any, kinds: Any, values: Any, checked: bool = True) -> Any:
    _keep_loop_rolled(builder)
    array = context.make_array(kinds[0])(context, builder, values[0])
    if hasattr(kinds[1], "types"):
        parts = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1].types, strict=True)
    else:
        parts = zip([values[1]], [kinds[1]], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    if checked and context.enable_boundscheck:
        for axis, (at, size) in enumerate(zip(index, cgutils.unpack_tuple(builder, array.shape), strict=True)):
            _check_run(context, builder, at, WIDTH if axis == len(index) - 1 else 1, size)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kinds[0], array, index), _DOUBLES.as_pointer())


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=8)

    return (_VECTOR(array, index), build) if _is_contiguous(array) else None


class _PlainStore(ir.StoreInstr):
    """Volatile, or LLVM makes a masked store of `store(where(..., load()))`, which is very slow on AMD's AVX2."""

    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("store", "store volatile", 1)


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = _operands(context, builder, signature.args[2:], values[2:])
        builder.store(vector, _address(context, builder, signature.args, values), align=8).__class__ = _PlainStore
        return context.get_dummy_value()

    return (types.void(array, index, value), build) if _is_contiguous(array) else None


def _places(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The address of each lane's element, counted from the array's first."""
    start = context.make_array(kinds[0])(context, builder, values[0]).data
    whole = builder.fptosi(values[1], ir.VectorType(_INDEX, WIDTH))
    return [
        builder.gep(start, [builder.zext(builder.extract_element(whole, _INDEX(lane)), ir.IntType(64))])
        for lane in range(WIDTH)
    ]


def _check_places(context: Any, builder: Any, kinds: Any, values: Any, count: int) -> None:
    """That `count` elements from each lane's index, and past any skipped ones, lie within the array."""
    if context.enable_boundscheck:
        size = context.make_array(kinds[0])(context, builder, values[0]).nitems
        for lane in range(WIDTH):
            index = builder.extract_element(values[1], _INDEX(lane))
            defined = builder.fcmp_ordered("<", _call(builder, "fabs", [index]), index.type(2.0**31))  # NaN is not
            first = builder.select(defined, builder.fptosi(index, size.type), size)
            _check_run(context, builder, builder.add(first, values[2]) if values[2:] else first, count, size)


def _gather(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _check_places(context, builder, signature.args, values, 1)
        result = ir.Constant(ir.VectorType(context.get_value_type(array.dtype), WIDTH), ir.Undefined)
        for lane, place in enumerate(_places(context, builder, signature.args, values)):
            result = builder.insert_element(result, builder.load(place), _INDEX(lane))
        return result if array.dtype == types.float64 else builder.sitofp(result, _DOUBLES)

    return (
        (_VECTOR(array, _VECTOR), build)
        if array.layout == "C" and array.dtype in (types.float64, types.int16)
        else None
    )


def _gather_four(typing: Any, array: Any, index: Any, skipped: Any) -> Any:
    """One short load for each lane and a transposition, which is much faster than four gathers."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def mix(one: Any, other: Any, order: Any) -> Any:
            return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(_INDEX, WIDTH), list(order)))

        _check_places(context, builder, signature.args, values, 4)
        four = ir.VectorType(context.get_value_type(array.dtype), 4).as_pointer()
        rows = [
            builder.load(builder.bitcast(builder.gep(each, [values[2]]), four), align=8)
            for each in _places(context, builder, signature.args, values)
        ]
        pairs = [mix(rows[lane], rows[lane + 1], range(8)) for lane in range(0, WIDTH, 2)]
        halves = [
            [mix(pairs[at], pairs[at + 1], [k + 4 * i + j for j in (0, 1) for i in range(4)]) for at in (0, 2)]
            for k in (0, 2)
        ]
        columns = [
            mix(half[0], half[1], [j + i for i in (0, 1, 2, 3, 8, 9, 10, 11)]) for half in halves for j in (0, 4)
        ]
        if array.dtype == types.float32:
            columns = [builder.fpext(column, _DOUBLES) for column in columns]
        return context.make_tuple(builder, signature.return_type, columns)

    return (types.UniTuple(_VECTOR, 4)(array, _VECTOR, types.intp), build) if array.layout == "C" else None


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(_address(context, builder, signature.args, values, checked=False), cgutils.voidptr_t)
        declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        fetch = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(fetch, [place, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.void(array, index), build


def _in_lane(typing: Any, vector: Any, lane: Any) -> Any:
    return types.float64(_VECTOR, types.intp), lambda context, builder, signature, values: builder.extract_element(
        *values
    )


def _splat(typing: Any, value: Any) -> Any:
    return _VECTOR(value), lambda context, builder, signature, values: _operands(context, builder, [value], values)[0]


def _positions(typing: Any) -> Any:
    return _VECTOR(), lambda *_: ir.Constant(_DOUBLES, [float(lane) for lane in range(WIDTH)])


def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    wide = _VECTOR in (a, b, c)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "fmuladd", _operands(context, builder, signature.args, values, wide))

    return (_VECTOR if wide else types.float64)(a, b, c), build


def _where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    wide = _MASK == condition or _VECTOR in (a, b)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_operands(context, builder, signature.args[1:], values[1:], wide))

    return (_VECTOR if wide else types.float64)(condition, a, b), build


def _power_of_two(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = ir.VectorType(ir.IntType(64), WIDTH) if value == _VECTOR else ir.IntType(64)
        exponent = builder.shl(builder.bitcast(values[0], whole), ir.Constant(whole, 52))
        return builder.bitcast(builder.add(exponent, ir.Constant(whole, 1023 << 52)), values[0].type)

    return value(value), build


def _split_exponent(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, whole = values[0].type, ir.VectorType(ir.IntType(64), WIDTH) if value == _VECTOR else ir.IntType(64)
        root_half = whole(0x3FE6A09E667F3BCD)
        bits = builder.sub(builder.bitcast(values[0], whole), root_half)
        mantissa = builder.add(builder.and_(bits, whole((1 << 52) - 1)), root_half)
        power = builder.and_(builder.lshr(builder.add(bits, whole(1023 << 52)), whole(52)), whole(0x7FF))
        power = builder.fsub(builder.bitcast(builder.or_(power, whole(1075 << 52)), real), real(2.0**52 + 1023))
        return context.make_tuple(builder, signature.return_type, [builder.bitcast(mantissa, real), power])

    return types.UniTuple(value, 2)(value), build


def _anywhere(typing: Any, mask: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_MASK), build


def _across(combine: Callable[..., Any]) -> Any:
    def typed(typing: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result = values[0]
            for distance in (4, 2, 1):
                result = combine(builder, result, _shuffle(builder, result, [lane ^ distance for lane in range(WIDTH)]))
            return builder.extract_element(result, _INDEX(0))

        return types.float64(_VECTOR), build

    return intrinsic(typed)


load: Any = intrinsic(_load)  # load(array, index): WIDTH values along the last axis
rolled: Any = intrinsic(_rolled)  # rolled(): keeps a short loop from being unrolled, as `load` and `store` do
store: Any = intrinsic(_store)  # store(array, index, value)
gather: Any = intrinsic(_gather)  # gather(array, index): array.flat[int(index)] in each lane
gather_four: Any = intrinsic(_gather_four)  # gather_four(array, index, skipped): four from there on
prefetch: Any = intrinsic(_prefetch)  # prefetch(array, index): a hint, which is safe past the array's end
in_lane: Any = intrinsic(_in_lane)  # in_lane(vector, lane): a number
splat: Any = intrinsic(_splat)  # a number in every lane
positions: Any = intrinsic(_positions)  # 0, 1, ... WIDTH - 1
fma: Any = intrinsic(_fma)  # a * b + c, fused where the processor can; also for scalars
where: Any = intrinsic(_where)  # where(condition, a, b), without a branch; also for scalars
power_of_two: Any = intrinsic(_power_of_two)  # 2 ** (the integer in a value's low bits); also for scalars
split_exponent: Any = intrinsic(_split_exponent)  # m in [0.707, 1.414) and p, for m 2^p; also for scalars
anywhere: Any = intrinsic(_anywhere)  # anywhere(condition): whether it holds in some lane
total: Any = _across(ir.IRBuilder.fadd)
greatest: Any = _across(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
