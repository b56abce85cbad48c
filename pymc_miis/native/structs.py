"""Objects whose fields Python and compiled code share.

A subclass of `Struct` declares its fields by annotations: `int`, `float`, an array alias from this
module, or another `Struct`. Compiled code sees the object as one pointer to a row of slots, so
passing it costs nothing, and a compiled function does not depend on any array's size.
"""

import inspect
from typing import Annotated, Any, ClassVar, Self, get_args

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

Floats = Annotated[NDArray, types.float64[::1]]
Floats2 = Annotated[NDArray, types.float64[:, ::1]]
Floats3 = Annotated[NDArray, types.float64[:, :, ::1]]
Floats4 = Annotated[NDArray, types.float64[:, :, :, ::1]]
Singles = Annotated[NDArray, types.float32[::1]]
Ints = Annotated[NDArray, types.int64[::1]]
Ints2 = Annotated[NDArray, types.int64[:, ::1]]
# Unsigned, so that compiled code need not allow for a negative index.
Places = Annotated[NDArray, types.uint32[::1]]
Places2 = Annotated[NDArray, types.uint32[:, ::1]]
Bytes2 = Annotated[NDArray, types.uint8[:, ::1]]
Flags = Annotated[NDArray, types.boolean[::1]]

_WORD = ir.IntType(64)


class StructType(types.Type):
    """numba's view of a `Struct`. The name spells out the layout, and so keys numba's cache."""

    def __init__(self, name: str, fields: dict[str, tuple[int, types.Type]]) -> None:
        self.fields = fields
        super().__init__(f"{name}({', '.join(f'{x}: {kind}' for x, (_, kind) in fields.items())})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name.partition("(")[0], ()


class _Number:
    """A field that lives in its slot, so that either side sees what the other wrote."""

    def __init__(self, slot: int, view: str) -> None:
        self._slot, self._view = slot, view

    def __get__(self, owner: "Struct", _: type) -> Any:
        return self if owner is None else getattr(owner, self._view)[self._slot]

    def __set__(self, owner: "Struct", value: float) -> None:
        getattr(owner, self._view)[self._slot] = value


class _Reference:
    """A field whose slots point at an array or a struct, which the owner keeps alive."""

    def __init__(self, name: str, slot: int, kind: Any) -> None:
        self._name, self._slot = name, slot
        self._layout = (np.dtype(kind.dtype.name), kind.ndim) if hasattr(kind, "ndim") else None

    def __set__(self, owner: "Struct", value: Any) -> None:
        if self._layout is None:
            words = [value.address]
        else:
            value = np.ascontiguousarray(value, self._layout[0])
            if value.ndim != self._layout[1]:
                raise TypeError(f"{self._name} must have {self._layout[1]} axes.")
            words = [value.__array_interface__["data"][0], *value.shape]
        owner.__dict__[self._name] = value
        for place, word in enumerate(words, self._slot):
            owner._integers[place] = word


class Stateful:
    """An object whose arrays, numbers and generators are part of a chain's state."""

    in_slots: ClassVar[tuple[str, ...]] = ()  # the numbers that compiled code shares
    unsaved: ClassVar[tuple[str, ...]] = ()  # attributes that hold addresses, or nothing that lasts


class Struct(Stateful):
    """Base class. An array that was never set is empty, and a number is zero."""

    numba_type: ClassVar[StructType] = StructType("Struct", {})
    _n_slots: ClassVar[int] = 1
    _integers: memoryview
    _doubles: memoryview

    def __init_subclass__(cls) -> None:
        # A subclass's slots follow its base's, so the base's routines can run on it.
        fields = dict(cls.numba_type.fields)
        for name, hint in inspect.get_annotations(cls).items():
            slot = cls._n_slots
            kind: types.Type | None
            if hint in (int, float):
                kind = types.int64 if hint is int else types.float64
                setattr(cls, name, _Number(slot, "_integers" if hint is int else "_doubles"))
                cls.in_slots += (name,)
            else:
                kind = getattr(hint, "numba_type", None) or (None, *get_args(hint))[-1]
                if not isinstance(kind, types.Type):
                    continue
                setattr(cls, name, _Reference(name, slot, kind))
            fields[name] = slot, kind
            cls._n_slots += 1 + getattr(kind, "ndim", 0)
        cls.numba_type = StructType(cls.__name__, fields)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        made = super().__new__(cls)
        slots = np.zeros(cls._n_slots, np.int64)
        made._integers, made._doubles = slots.data, slots.view(np.float64).data
        slots[0] = slots.__array_interface__["data"][0]
        return made

    @property
    def address(self) -> int:
        return self._integers[0]

    def __reduce__(self) -> Any:
        raise TypeError(f"A {type(self).__name__} holds addresses, and cannot be copied.")


@register_model(StructType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> types.Type | None:  # type: ignore[override]
        return kind.fields[name][1] if name in kind.fields else None


def _slot(builder: ir.IRBuilder, struct: ir.Value, slot: int, kind: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(struct, [_WORD(slot)]), kind.as_pointer())


@lower_getattr_generic(StructType)
def _get(context: Any, builder: ir.IRBuilder, owner: StructType, struct: Any, name: str) -> Any:
    slot, kind = owner.fields[name]
    if not isinstance(kind, types.Array):
        return builder.load(_slot(builder, struct, slot, context.get_value_type(kind)))
    array = context.make_array(kind)(context, builder)
    shape = [builder.load(_slot(builder, struct, slot + 1 + n, _WORD)) for n in range(kind.ndim)]
    strides = [_WORD(np.dtype(kind.dtype.name).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.load(_slot(builder, struct, slot, array.data.type))
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


@lower_setattr_generic(StructType)
def _set(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, name: str) -> None:
    slot, kind = signature.args[0].fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(value, _slot(builder, arguments[0], slot, value.type))
