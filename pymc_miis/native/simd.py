"""Eight doubles as one value of compiled code: a row of an array whose last axis has that length.

numba does not vectorise a loop that short, and the rows of a sparse factor lie too far apart for a
longer one. `Eight` has the four arithmetic operators, with its like or a number on the right.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class Eight(types.Type):
    def __init__(self) -> None:
        super().__init__("Eight")


_EIGHT = Eight()


@register_model(Eight)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Eight) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _get(typing_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _EIGHT(array, row), generate


def _put(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _widened(context, builder, arguments[2], value)
        builder.store(vector, _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, row, value), generate


def _widened(context: Any, builder: Any, value: Any, kind: types.Type) -> Any:
    if kind == _EIGHT:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _larger(typing_context: Any, left: Any, right: Any) -> Any:
    """A NaN on the left gives way to the right."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _EIGHT(_EIGHT, _EIGHT), generate


def _unary(name: str) -> Callable[[Any], Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, symbol = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)

    return intrinsic(lambda typing_context, value: (_EIGHT(value), generate))  # type: ignore[return-value]


def _overload(function: Callable[[Any, Any], Any], instruction: str) -> None:
    # Not by an inlined `overload`: numba then prunes stores to a struct's arrays as dead code.
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        values = (_widened(context, builder, *pair) for pair in pairs)
        return getattr(builder, instruction)(*values, flags=["contract"])

    type_callable(function)(lambda context: lambda left, right: _EIGHT if left == _EIGHT else None)
    for right in (Eight, types.Number):
        lower_builtin(function, Eight, right)(generate)


for _pair in zip(
    (operator.add, operator.sub, operator.mul, operator.truediv),
    ("fadd", "fsub", "fmul", "fdiv"),
    strict=True,
):
    _overload(*_pair)


def _is_zero(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.fcmp_unordered("!=", arguments[0], _VECTOR([0.0] * WIDTH))
        bits = builder.bitcast(flags, ir.IntType(WIDTH))
        return builder.icmp_unsigned("==", bits, bits.type(0))

    return types.boolean(value), generate


is_zero: Callable[..., Any] = intrinsic(_is_zero)
get: Callable[..., Any] = intrinsic(_get)
put: Callable[..., Any] = intrinsic(_put)
sqrt, absolute = _unary("sqrt"), _unary("fabs")
larger: Callable[..., Any] = intrinsic(_larger)
