"""A SIMD value of eight float64 for kernels.

LLVM vectorises long, simple loops by itself, but its overlap checks and remainders cost more than a short loop does.
A `Vector` stays in registers, mixes with scalars under the usual operators, and rounds exactly as they do.
`load` and `store` check no bounds: pad arrays with `padded`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Vector = Any  # in annotations: a float or a vector of them

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


def padded(size: int, multiple: int = WIDTH) -> int:
    return -(-size // multiple) * multiple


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
_define(abs, _VECTOR, _VECTOR, 1, lambda builder, a: _call(builder, "fabs", [a]))


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    if hasattr(kinds[1], "types"):
        parts = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1].types, strict=True)
    else:
        parts = zip([values[1]], [kinds[1]], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kinds[0], array, index), _DOUBLES.as_pointer())


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=8)

    return (_VECTOR(array, index), build) if _is_contiguous(array) else None


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = _operands(context, builder, signature.args[2:], values[2:])
        builder.store(vector, _address(context, builder, signature.args, values), align=8)
        return context.get_dummy_value()

    return (types.void(array, index, value), build) if _is_contiguous(array) else None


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
store: Any = intrinsic(_store)  # store(array, index, value)
splat: Any = intrinsic(_splat)  # a number in every lane
positions: Any = intrinsic(_positions)  # 0, 1, ... WIDTH - 1
fma: Any = intrinsic(_fma)  # a * b + c, fused where the processor can; also for scalars
where: Any = intrinsic(_where)  # where(condition, a, b), without a branch; also for scalars
power_of_two: Any = intrinsic(_power_of_two)  # 2 ** (the integer in a value's low bits); also for scalars
total: Any = _across(ir.IRBuilder.fadd)
greatest: Any = _across(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
