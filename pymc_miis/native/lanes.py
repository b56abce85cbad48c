"""Loops over particles, whose bodies are written with `Vector`s.

Each is a C function ``(work, table, source, target, count)``. The table is a list of numbers. The
other arrays hold rows of `count` doubles, which is a multiple of `WIDTH`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray
from scipy import special

from pymc_miis.native import functions, jit
from pymc_miis.native.calls import call_pointer, inner
from pymc_miis.native.structs import Floats
from pymc_miis.native.vectors import Vector, Writer, from_lanes

WIDTH = 8
_LOG_GAMMA = f"{functions.SCIPY_PREFIX}gammaln"
_N_TABULATED = 2**16


class Rows:
    """Reads and writes the current lanes of an array's rows."""

    def __init__(self, writer: Writer, name: str) -> None:
        self._writer, self._name = writer, name

    def _address(self, row: int) -> str:
        start = self._writer.assign(f"mul i64 %count, {row}")
        place = self._writer.assign(f"add i64 {start}, %at")
        return self._writer.assign(f"getelementptr double, ptr %{self._name}, i64 {place}")

    def __getitem__(self, row: int) -> Vector:
        return self._writer.load(self._address(row), WIDTH)

    def __setitem__(self, row: int, value: Vector) -> None:
        self._writer.lines.append(f"store {value}, ptr {self._address(row)}, align 8")


class Lanes:
    """What the body of a loop sees."""

    def __init__(self) -> None:
        self.writer = writer = Writer()
        self.work, self.source, self.target = (
            Rows(writer, x) for x in ("work", "source", "target")
        )

    def table(self, column: int) -> Vector:
        address = self.writer.assign(f"getelementptr double, ptr %table, i64 {column}")
        return self.writer.load(address, 1).widen(WIDTH)

    def literal(self, number: float) -> Vector:
        return self.writer.literal(number, WIDTH)

    def call(self, function: str, *arguments: Vector) -> Vector:
        if function != _LOG_GAMMA:
            return functions.call_shared(function, list(arguments))
        self.writer.declarations |= _tabulated_log_gamma()
        return arguments[0].result(f"call {arguments[0].type} @tabulated({arguments[0]})")


@functools.cache
def _log_gammas() -> NDArray:
    return special.gammaln(np.arange(_N_TABULATED, dtype=float))


@functools.cache
def _tabulated_log_gamma() -> frozenset[str]:
    """Define a log gamma that looks its value up, if all the lanes are small integers."""
    writer = Writer()
    x = Vector(writer, "%x", WIDTH)
    is_listed = x.compare("oeq", x.intrinsic("rint")).binary("and", x.compare("olt", _N_TABULATED))
    bits = writer.assign(f"bitcast {is_listed} to i{WIDTH}")
    are_all = writer.assign(f"icmp eq i{WIDTH} {bits}, -1")
    writer.lines += [f"br i1 {are_all}, label %listed, label %computed", "listed:"]
    places = x.compare("ogt", 0.0).choose(x, 0.0).convert("fptosi", "i32")
    table, found = writer.assign(f"inttoptr i64 {_log_gammas().ctypes.data} to ptr"), []
    for lane in range(WIDTH):
        address = writer.assign(f"getelementptr double, ptr {table}, i32 {places.lane(lane)}")
        found.append(writer.assign(f"load double, ptr {address}"))
    writer.lines += [f"ret {from_lanes(writer, found)}", "computed:"]
    writer.lines += [f"ret {functions.call(_LOG_GAMMA, [x])}"]
    text = writer.define(f"internal {x.type} @tabulated({x}) noinline")
    return frozenset([*writer.declarations, text])


def compile_loops(bodies: Sequence[Callable[[Lanes], None]]) -> tuple[list[int], Any]:
    """Return the loops' addresses, and the engine that must live as long as they are used."""
    texts, declarations = [], set[str]()
    for number, body in enumerate(bodies):
        lanes = Lanes()
        lines = lanes.writer.lines
        lines += ["br label %loop", "loop:", "%at = phi i64 [0, %entry], [%next, %loop]"]
        body(lanes)
        lines += [f"%next = add i64 %at, {WIDTH}", "%more = icmp slt i64 %next, %count"]
        lines += ["br i1 %more, label %loop, label %exit", "exit:", "ret void"]
        arguments = "ptr %work, ptr %table, ptr %source, ptr %target, i64 %count"
        texts.append(lanes.writer.define(f"void @loop{number}({arguments})"))
        declarations |= lanes.writer.declarations
    names = [f"loop{number}" for number in range(len(bodies))]
    return jit.compile_module("\n".join([*sorted(declarations), *texts]), names)


@inner
def run_loop(
    address: int, work: Floats, table: Floats, source: Floats, target: Floats, count: int
) -> None:
    call_pointer(address, (work, table, source, target, count), None)


def _row(typing_context: Any, array: Any, number: Any, count: Any) -> Any:
    """Return a view of one row. A routine's own functions may not return an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        row, length = (
            context.cast(builder, arguments[n], signature.args[n], types.intp) for n in (1, 2)
        )
        data = builder.gep(view.data, [builder.mul(row, length)])
        populate_array(view, data, [length], [view.itemsize], view.itemsize, meminfo=None)
        return view._getvalue()

    return array(array, number, count), generate


row: Callable[..., Any] = intrinsic(_row)
