"""Compiled and Python methods behind one kind of pointer.

A method of a `Struct` that is marked `routine` is compiled, once for all models, and cached on
disk. A method marked `callback` stays Python. Reading either from an object gives a `Call`, which
Python calls as usual and compiled code with `run`. So one compiled loop can run any mix of them.

A routine allocates nothing. It returns 0, or passes on the 1 that says a callback has raised.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_miis.native.cache import cached_cfunc, cached_njit, note_source
from pymc_miis.native.structs import Ints2, Struct

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}, "_nrt": False}
_COMPILING = threading.RLock()


def compiled(function: Function) -> Function:
    """Compile a function of arrays that Python calls."""
    options = _OPTIONS | {"_nrt": True, "nogil": True}
    return cached_njit(function, **options)


def inner(function: Function) -> Function:
    """Compile a function that only routines call."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS, **wrappers)(function)  # type: ignore[call-overload]


def _call_pointer(typing_context: Any, address: Any, given: Any, result: Any) -> Any:
    """Call a C function with a tuple of integers and arrays. It returns the type of `result`."""
    result = types.unliteral(result)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_value(arguments[1], index) for index in range(len(given))]
        for index, kind in enumerate(given):
            if isinstance(kind, types.Array):
                values[index] = context.make_array(kind)(context, builder, values[index]).data
        returned = ir.VoidType() if result == types.none else context.get_value_type(result)
        function = ir.FunctionType(returned, [value.type for value in values])
        value = builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)
        return context.get_dummy_value() if result == types.none else value

    return result(address, given, result), generate


call_pointer: Callable[..., Any] = intrinsic(_call_pointer)


def _python_api(name: str, result: types.Type, *arguments: types.Type) -> Any:
    return types.ExternalFunction(name, result(*arguments))


_release = _python_api("PyEval_SaveThread", types.intp)
_restore = _python_api("PyEval_RestoreThread", types.void, types.intp)
_lock = _python_api("PyGILState_Ensure", types.int32)
_unlock = _python_api("PyGILState_Release", types.void, types.int32)
_call_object = _python_api("PyObject_CallNoArgs", types.intp, types.intp)
_let_go = _python_api("Py_DecRef", types.void, types.intp)


def _enter(function: int, argument: int) -> int:
    thread = _release()
    status = call_pointer(function, (argument,), 0)
    _restore(thread)
    return status


def _call_back(target: int) -> int:
    lock = _lock()
    result = _call_object(target)
    _let_go(result)
    _unlock(lock)
    return 1 if result == 0 else 0


@functools.cache
def _machine_code(function: Callable[..., int], *arguments: types.Type) -> Any:
    with _COMPILING:
        return cached_cfunc(function, arguments, types.int64, **_OPTIONS)


@functools.cache
def _entry() -> Callable[[int, int], int]:
    # This kind of prototype raises the exception, Ctrl-C included, that a callback left set.
    prototype = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
    return prototype(_machine_code(_enter, types.int64, types.int64).address)


class Call(Struct):
    """A C function of one pointer, with that pointer."""

    function: int
    argument: int
    unsaved = ("function", "argument", "_keep")

    def __init__(self, function: int, argument: int, keep: object) -> None:
        self.function, self.argument, self._keep = function, argument, keep

    def __call__(self) -> None:
        """Run it without the interpreter's lock."""
        _entry()(self.function, self.argument)


def from_python(function: Callable[[], object]) -> Call:
    return Call(_machine_code(_call_back, types.int64).address, id(function), function)


@inner
def run(call: Call) -> int:
    return call_pointer(call.function, (call.argument,), 0)


class routine:
    """Marks a method, of no further argument, that is compiled on first use."""

    def __init__(self, function: Callable[[Any], int]) -> None:
        self.function = function
        note_source(function)

    def __set_name__(self, owner: type[Struct], name: str) -> None:
        self._owner = owner

    def __get__(self, struct: Struct, _: type) -> Call:
        if struct is None:
            return self
        address = _machine_code(self.function, self._owner.numba_type).address
        return Call(address, struct.address, struct)


class callback:
    """Marks a Python method, of no further argument, that compiled code can call."""

    def __init__(self, function: Callable[[Any], object]) -> None:
        # Far particles overflow, and then simply have no weight.
        self.function = np.errstate(all="ignore")(function)

    def __get__(self, owner: object, _: type) -> Call:
        if owner is None:
            return self  # type: ignore[return-value]
        return from_python(functools.partial(self.function, owner))


class _Series(Struct):
    table: Ints2

    def __init__(self, calls: list[Call]) -> None:
        self.table = np.reshape([(x.function, x.argument) for x in calls], (-1, 2))
        self._keep = calls

    @routine
    def run_all(self) -> int:
        table = self.table
        for row in range(len(table)):
            if call_pointer(table[row, 0], (table[row, 1],), 0):
                return 1
        return 0


def series(calls: Iterable[Call]) -> Call:
    """Return a call that makes `calls` in turn."""
    return _Series(list(calls)).run_all
