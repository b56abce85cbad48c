"""Lay stages out in memory, and write them as LLVM code for a given vector width.

Sizes and positions live in two arrays and not in the code, so that blocks of the same form share
one compiled function.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.fused.schedule import Buffer, Expression, Stage
from pymc_miis.graph import nodes
from pymc_miis.native import functions
from pymc_miis.native.vectors import Vector, Writer, from_lanes

LOG_DENSITY = "log density"  # a sum in which minus infinity overrules NaN and plus infinity
POINTERS = ("integers", "doubles", "state", "scalars", "vectors", "points", "out")
_ARGUMENTS = ", ".join(f"ptr noalias %{name}" for name in POINTERS) + ", i64 %stride"
HEADER_SIZE = 4  # per loop: the number of turns, and where its three tables start

Place = tuple[str, int]  # the pointer that holds a buffer, and the buffer's first row in it


@dataclass(frozen=True)
class Step:
    """One operation of a loop's body. `arguments` are earlier steps, and `column` a table's."""

    function: str
    arguments: tuple[int, ...] = ()
    pointer: str = ""
    column: int = -1
    value: float = 0.0


@dataclass(frozen=True)
class Loop:
    """The code of a stage, free of its data. Each write is (step, column of positions)."""

    steps: tuple[Step, ...]
    writes: tuple[tuple[int, int], ...]
    pointer: str
    fold: str | None
    n_integers: int
    n_doubles: int


def ordered(roots: list[Expression]) -> list[Expression]:
    """List the expressions behind `roots`, arguments first."""
    seen: dict[Expression, None] = {}

    def visit(expression: Expression) -> None:
        if expression not in seen:
            for argument in expression.arguments:
                visit(argument)
            seen[expression] = None

    for root in roots:
        visit(root)
    return list(seen)


def lay_out(
    stage: Stage, target: Place, places: dict[Buffer, Place]
) -> tuple[Loop, NDArray, NDArray, NDArray]:
    """Return a stage's loop, its integer and double tables, and its (end, position) runs."""
    integers: dict[bytes, NDArray] = {}
    doubles: dict[bytes, NDArray] = {}
    steps: dict[Step, int] = {}
    number: dict[Expression, int] = {}

    def column(columns: dict[bytes, NDArray], values: NDArray) -> int:
        columns.setdefault(key := values.tobytes(), values)
        return list(columns).index(key)

    for expression in ordered([root for root, _ in stage.writes]):
        arguments, table = tuple(number[x] for x in expression.arguments), expression.table
        if expression.buffer is not None:
            pointer, start = places[expression.buffer]
            step = Step(expression.function, arguments, pointer, column(integers, table + start))
        elif expression.function != "table":
            step = Step(expression.function, arguments)
        elif np.all(table == table[0]):
            step = Step("literal", value=float(table[0]))
        else:
            step = Step("table", column=column(doubles, table))
        number[expression] = steps.setdefault(step, len(steps))

    pointer, start = target
    writes = [
        (number[root], -1 if stage.fold else column(integers, positions + start))
        for root, positions in stage.writes
    ]
    positions = stage.writes[0][1] + start
    table = np.column_stack([positions, *integers.values(), *doubles.values()]).astype(np.float64)
    if stage.fold == LOG_DENSITY:
        table, counts = _merge_equal_rows(table)
        if counts is not None:
            table = np.column_stack([table, counts])
            steps[Step("table", column=len(doubles))] = len(steps)
            steps[Step("mul", (writes[0][0], len(steps) - 1))] = len(steps)
            writes = [(len(steps) - 1, -1)]
    runs = np.empty((0, 2))
    if stage.fold:
        table = table[np.argsort(table[:, 0], kind="stable")]
        ends = np.append(np.flatnonzero(np.diff(table[:, 0])) + 1, len(table))
        runs = np.column_stack([ends, table[ends - 1, 0]])
    split = 1 + len(integers)
    loop = Loop(tuple(steps), tuple(writes), pointer, stage.fold, split - 1, table.shape[1] - split)
    return loop, table[:, 1:split], table[:, split:], runs


def _merge_equal_rows(table: NDArray) -> tuple[NDArray, NDArray | None]:
    """Count repeated observations instead of evaluating each, if that saves a tenth."""
    rows = np.ascontiguousarray(table).view(np.dtype((np.void, 8 * table.shape[1]))).reshape(-1)
    _, first, counts = np.unique(rows, return_index=True, return_counts=True)
    if first.size > 0.9 * len(table):
        return table, None
    order = np.argsort(first)
    return table[first[order]], counts[order]


class _LoopWriter(Writer):
    def __init__(self, loop: Loop, number: int, width: int) -> None:
        super().__init__()
        self._loop, self._width = loop, width
        count, self._integers, self._doubles, runs = (
            self._integer(str(HEADER_SIZE * number + entry)) for entry in range(HEADER_SIZE)
        )
        self.lines += [f"%{x} = alloca <{width} x double>, align 64" for x in ("total", "lowest")]
        self.lines.append("br label %turn")
        if loop.fold:
            self._write_fold(runs)
        else:
            self.lines += ["turn:", "%turn.now = phi i64 [0, %entry], [%turn.next, %turn]"]
            values = self._body("%turn.now")
            for step, column in loop.writes:
                self._store(values[step], self._position(column))
        self.lines += [
            "%turn.next = add i64 %turn.now, 1",
            f"%more = icmp slt i64 %turn.next, {count}",
            "br i1 %more, label %turn, label %exit",
            "exit:",
            "ret void",
        ]

    def _write_fold(self, runs: str) -> None:
        fold, pointer = self._loop.fold or "", self._loop.pointer
        self.lines += [
            "turn:",
            "%turn.now = phi i64 [0, %entry], [%turn.next, %finish]",
            "%row.first = phi i64 [0, %entry], [%row.next, %finish]",
        ]
        run = self._scaled("%turn.now", "2", runs)
        end, position = self._integer(run), self._integer(self.assign(f"add i64 {run}, 1"))
        if fold == LOG_DENSITY:
            first = self._load(pointer, position)
        else:
            first = self.literal(nodes.IDENTITY[fold], self._width_of(pointer))
        self.lines += [
            f"store {first}, ptr %total, align 64",
            f"store {first.compare('olt', 0.0).choose(first, 0.0)}, ptr %lowest, align 64",
            "br label %row",
            "row:",
            "%row.now = phi i64 [%row.first, %turn], [%row.next, %row]",
        ]

        def held(name: str) -> Vector:
            return first.result(f"load {first.type}, ptr %{name}, align 64")

        value = self._body("%row.now")[self._loop.writes[0][0]].widen(first.width)
        total = functions.call("add" if fold == LOG_DENSITY else fold, [held("total"), value])
        lowest = held("lowest")
        lowest = value.compare("olt", lowest).choose(value, lowest)
        self.lines += [
            f"store {total}, ptr %total, align 64",
            f"store {lowest}, ptr %lowest, align 64",
            "%row.next = add i64 %row.now, 1",
            f"%within = icmp slt i64 %row.next, {end}",
            "br i1 %within, label %row, label %finish",
            "finish:",
        ]
        result = held("total")
        if fold == LOG_DENSITY:
            result = held("lowest").compare("oeq", -math.inf).choose(-math.inf, result)
        self._store(result, position)

    def _body(self, row: str) -> list[Vector]:
        self._row_start = self._scaled(row, str(self._loop.n_integers), self._integers)
        doubles = self._scaled(row, str(self._loop.n_doubles), self._doubles)
        values: list[Vector] = []
        for step in self._loop.steps:
            arguments = [values[index] for index in step.arguments]
            if step.function == "literal":
                value = self.literal(step.value, 1)
            elif step.function == "table":
                value = self._load("doubles", self.assign(f"add i64 {doubles}, {step.column}"))
            elif step.function == "load":
                value = self._load(step.pointer, self._position(step.column))
            elif step.function == "lookup":
                value = self._lookup(step.pointer, self._position(step.column), arguments[0])
            else:
                width = max(argument.width for argument in arguments)
                value = functions.call(step.function, [x.widen(width) for x in arguments])
            values.append(value)
        return values

    def _lookup(self, pointer: str, base: str, offset: Vector) -> Vector:
        valid = offset.compare("ord", offset)
        whole = valid.choose(offset, 0.0).convert("fptosi", "i32")
        rows = [
            self.assign(f"add i64 {base}, {self.assign(f'sext i32 {whole.lane(lane)} to i64')}")
            for lane in range(offset.width)
        ]
        if offset.width == 1:
            value = self._load(pointer, rows[0])
        else:
            wide = self._width_of(pointer) > 1
            addresses = [self._address(pointer, row, wide * lane) for lane, row in enumerate(rows)]
            value = from_lanes(self, [self.assign(f"load double, ptr {at}") for at in addresses])
        return valid.widen(value.width).choose(value, math.nan)

    def _scaled(self, index: str, factor: str, start: str) -> str:
        return self.assign(f"add i64 {self.assign(f'mul i64 {index}, {factor}')}, {start}")

    def _integer(self, index: str) -> str:
        address = self.assign(f"getelementptr i32, ptr %integers, i64 {index}")
        return self.assign(f"zext i32 {self.assign(f'load i32, ptr {address}')} to i64")

    def _position(self, column: int) -> str:
        return self._integer(self.assign(f"add i64 {self._row_start}, {column}"))

    def _width_of(self, pointer: str) -> int:
        return self._width if pointer in ("vectors", "points", "out") else 1

    def _address(self, pointer: str, row: str, lane: int = 0) -> str:
        stride = "%stride" if pointer in ("points", "out") else str(self._width_of(pointer))
        index = self._scaled(row, stride, str(lane))
        return self.assign(f"getelementptr double, ptr %{pointer}, i64 {index}")

    def _load(self, pointer: str, row: str) -> Vector:
        width = self._width_of(pointer)
        name = self.assign(f"load <{width} x double>, ptr {self._address(pointer, row)}, align 8")
        return Vector(self, name, width)

    def _store(self, value: Vector, row: str) -> None:
        pointer = self._loop.pointer
        value = value.widen(self._width_of(pointer))
        self.lines.append(f"store {value}, ptr {self._address(pointer, row)}, align 8")


def write_module(loops: tuple[Loop, ...], width: int) -> str:
    """Return LLVM code whose function ``run`` handles `stride` particles, `width` at a time."""
    text, declarations, once, each = [], set(), [], []
    for number, loop in enumerate(loops):
        writer = _LoopWriter(loop, number, width)
        declarations |= writer.declarations
        text += [f"define internal void @loop{number}({_ARGUMENTS}) noinline nounwind {{", "entry:"]
        text += [*writer.lines, "}"]
        call = f"call void @loop{number}({_ARGUMENTS.replace(' noalias', '')})"
        if loop.pointer == "scalars":
            once.append(call)
        else:
            each.append(call.replace("%points", "%points.now").replace("%out", "%out.now"))
    return "\n".join([
        *sorted(declarations), *text,
        f"define void @run({_ARGUMENTS}) nounwind {{", "entry:", *once, "br label %chunk", "chunk:",
        "%lane = phi i64 [0, %entry], [%lane.next, %chunk]",
        "%points.now = getelementptr double, ptr %points, i64 %lane",
        "%out.now = getelementptr double, ptr %out, i64 %lane",
        *each,
        f"%lane.next = add i64 %lane, {width}",
        "%more = icmp slt i64 %lane.next, %stride",
        "br i1 %more, label %chunk, label %exit", "exit:", "ret void", "}",
    ])  # fmt: skip
