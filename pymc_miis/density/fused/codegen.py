"""Write loops as LLVM code for a given number of particles per vector.

The function ``run`` takes the loops' headers as `integers`, and their records as `doubles`.
"""

import math

import numpy as np

from pymc_miis.density.fused.layout import Field, Level, Loop
from pymc_miis.density.fused.tables import LOG_DENSITY, Step
from pymc_miis.graph import nodes
from pymc_miis.native import functions
from pymc_miis.native.vectors import Cell, Vector, Writer, from_lanes

POINTERS = ("integers", "doubles", "state", "scalars", "vectors", "points", "out")
_ARGUMENTS = ", ".join(f"ptr noalias %{name}" for name in POINTERS) + ", i64 %stride"
_ELEMENTS = {
    "float64": "double", "float32": "float", "int32": "i32", "uint16": "i16", "int8": "i8",
    "bool": "i8",
}  # fmt: skip
_RECORDS = {Level.TURN: "%turn.record", Level.ROW: "%row.record"}
_CALLS_PER_PART = 128  # LLVM's time grows as the square of a function's length
_N_SIZES = 3  # ahead of the headers: the rows of `vectors`, of `points` and of `out`


class _LoopWriter(Writer):
    """Writes each step in the outermost block where it can run."""

    def __init__(self, loop: Loop, width: int) -> None:
        super().__init__()
        self._loop, self._width = loop, width
        self._cells: dict[int, Cell] = {}
        self._values: dict[int, Vector] = {}
        self.header_size = 0
        count, turns, rows = (self._next_in_header() for _ in range(3))
        self._bases = {
            index: self._address(step.pointer, f"%{step.pointer}", self._next_in_header())
            for index, step in enumerate(loop.steps)
            if step.pointer
        }
        self._write_level(Level.STAGE)
        if loop.fold or max(loop.levels) > Level.STAGE:
            turns, rows = (self._offset("%doubles", start) for start in (turns, rows))
            self.lines += [
                "br label %turn",
                "turn:",
                f"%turn.left = phi i64 [{count}, %entry], [%turn.rest, %finish]",
                f"%turn.record = phi ptr [{turns}, %entry], [%turn.next, %finish]",
            ]
            if loop.fold:
                self.lines.append(f"%row.first = phi ptr [{rows}, %entry], [%row.next, %finish]")
            self._write_level(Level.TURN)
            if loop.fold:
                self._write_fold(loop.fold)
            else:
                self.lines += ["br label %finish", "finish:"]
            self._repeat("turn", Level.TURN, "exit")
        self.lines.append("ret void")

    def _repeat(self, label: str, level: Level, following: str) -> None:
        size = self._loop.record_sizes[level]
        self.lines += [
            f"%{label}.next = getelementptr i8, ptr %{label}.record, i64 {size}",
            f"%{label}.rest = sub i64 %{label}.left, 1",
            f"%{label}.more = icmp ne i64 %{label}.rest, 0",
            f"br i1 %{label}.more, label %{label}, label %{following}",
            f"{following}:",
        ]

    def _write_level(self, level: Level) -> None:
        loop = self._loop
        # Only a cell carries twelve lanes from block to block as vectors.
        self._values = {i: x for i, x in self._values.items() if x.width.bit_count() == 1}
        for index, step in enumerate(loop.steps):
            if loop.levels[index] != level or (loop.fold and step.function == "store"):
                continue
            arguments = [self._value(argument) for argument in step.arguments]
            if step.function == "store":
                self._store(index, arguments[0])
                continue
            value = self._values[index] = self._compute(index, step, arguments)
            if level < Level.ROW and value.width.bit_count() > 1:
                self._cells[index] = Cell(value)

    def _value(self, index: int) -> Vector:
        if index not in self._values:
            self._values[index] = self._cells[index].get()
        return self._values[index]

    def _compute(self, index: int, step: Step, arguments: list[Vector]) -> Vector:
        if step.function == "literal":
            return self.literal(step.value, 1)
        if step.function == "table":
            value = self._read(self._loop.fields[step.column])
            conversion = {"float": "fpext", "i8": "sitofp"}.get(value.element)
            return value.convert(conversion, "double") if conversion else value
        if step.function == "lookup":
            return self._lookup(index, arguments[0])
        if step.pointer:
            return self._load(index)
        width = max(argument.width for argument in arguments)
        arguments = [argument.widen(width) for argument in arguments]
        if self._loop.levels[index] == Level.STAGE and width == 1:
            return functions.call_shared(step.function, arguments)
        return functions.call(step.function, arguments)

    def _write_fold(self, fold: str) -> None:
        loop, store = self._loop, len(self._loop.steps) - 1
        *_, length, counted = loop.fields
        width = loop.n_lanes * self._width_of(loop.steps[store].pointer)
        function = "add" if fold == LOG_DENSITY else fold
        chains = [Cell(self.literal(nodes.IDENTITY[function], width)) for _ in range(loop.n_chains)]
        lowest = Cell(self.literal(0.0, width)) if fold == LOG_DENSITY else None
        count = self._integer(length, 0)
        self.lines += [
            "br label %row",
            "row:",
            f"%row.left = phi i64 [{count}, %turn], [%row.rest, %row]",
            "%row.record = phi ptr [%row.first, %turn], [%row.next, %row]",
        ]
        self._write_level(Level.ROW)
        value = self._value(loop.steps[store].arguments[0]).widen(width)
        # The chains move up by one place, which hides the latency as unrolling would.
        oldest, *others = (chain.get() for chain in chains)
        for chain, held in zip(
            chains, [*others, functions.call(function, [oldest, value])], strict=True
        ):
            chain.set(held)
        if lowest:
            lowest.set(_lower(value, lowest_before := lowest.get()))
        self._repeat("row", Level.ROW, "finish")

        totals = [chain.get() for chain in chains]
        least = lowest.get() if lowest else None
        if counted.level > Level.STAGE:
            # Undoing the last vector in some lanes is cheaper than a mask in every one.
            counts = self._read(counted).convert("trunc", "i1")
            totals[-1] = counts.choose(totals[-1], oldest)
            least = least and counts.choose(least, lowest_before)
        total = totals.pop()
        for other in totals:
            total = functions.call(function, [total, other])
        while loop.joins_lanes and total.width > 1:
            total = functions.call(function, total.split(total.width // 2))
            least = least and _lower(*least.split(least.width // 2))
        if least:
            earlier = self._load(store).widen(total.width)
            is_ruled_out = _lower(earlier, least).compare("oeq", -math.inf)
            total = is_ruled_out.choose(-math.inf, earlier + total)
        self._store(store, total)

    def _lookup(self, index: int, offset: Vector) -> Vector:
        pointer = self._loop.steps[index].pointer
        valid = offset.compare("ord", offset)
        whole = valid.choose(offset, 0.0).convert("fptosi", "i32")
        bases = self._addresses(index)
        width = max(offset.width, len(bases))
        addresses = [
            self._address(
                pointer,
                bases[lane % len(bases)],
                self.assign(f"sext i32 {whole.lane(lane % offset.width)} to i64"),
            )
            for lane in range(width)
        ]
        if width == 1:
            value = self.load(addresses[0], self._width_of(pointer))
        else:
            if self._width_of(pointer) > 1:
                addresses = [self._offset(at, 8 * lane) for lane, at in enumerate(addresses)]
            value = self._gather(addresses)
        return valid.widen(value.width).choose(value, math.nan)

    def _load(self, index: int) -> Vector:
        addresses, step = self._addresses(index), self._loop.steps[index]
        if len(addresses) > 1 and self._loop.fields[step.column].spacing != 1:
            return self._gather(addresses)
        return self.load(addresses[0], len(addresses) * self._width_of(step.pointer))

    def _store(self, index: int, value: Vector) -> None:
        addresses, step = self._addresses(index), self._loop.steps[index]
        if len(addresses) > 1 and self._loop.fields[step.column].spacing != 1:
            for lane, address in enumerate(addresses):
                self.lines.append(f"store double {value.lane(lane % value.width)}, ptr {address}")
            return
        width = len(addresses) * self._width_of(step.pointer)
        # Lanes that all go to one place are copies of one row.
        value = value.split(width)[0] if value.width > width else value.widen(width)
        self.lines.append(f"store {value}, ptr {addresses[0]}, align 8")

    def _gather(self, addresses: list[str]) -> Vector:
        return from_lanes(self, [self.assign(f"load double, ptr {at}") for at in addresses])

    def _addresses(self, index: int) -> list[str]:
        """Return where a step goes for each row of a vector, or once if all go to one place."""
        step = self._loop.steps[index]
        field, addresses = self._loop.fields[step.column], [self._bases[index]]
        if field.level > Level.STAGE:
            rows = [self._integer(field, lane) for lane in range(field.size)]
            addresses = [self._address(step.pointer, addresses[0], row) for row in rows]
        if field.spacing:
            gaps = [8 * field.spacing * lane for lane in range(1, self._loop.n_lanes)]
            addresses += [self._offset(addresses[0], gap) for gap in gaps]
        return addresses

    def _read(self, field: Field) -> Vector:
        address = self._offset(_RECORDS[field.level], field.offset)
        return self.load(address, field.size, _ELEMENTS[field.dtype])

    def _integer(self, field: Field, lane: int) -> str:
        offset, element = (
            field.offset + lane * np.dtype(field.dtype).itemsize,
            _ELEMENTS[field.dtype],
        )
        address = self._offset(_RECORDS[field.level], offset)
        number = self.assign(f"load {element}, ptr {address}, align 1")
        return self.assign(f"zext {element} {number} to i64")

    def _next_in_header(self) -> str:
        self.header_size += 1
        return self.assign(f"load i64, ptr {self._offset('%integers', 8 * self.header_size - 8)}")

    def _width_of(self, pointer: str) -> int:
        return self._width if pointer in ("vectors", "points", "out") else 1

    def _address(self, pointer: str, base: str, row: str) -> str:
        if self._width_of(pointer) > 1:
            row = self.assign(
                f"mul i64 {row}, {self._width if pointer == 'vectors' else '%stride'}"
            )
        return self.assign(f"getelementptr double, ptr {base}, i64 {row}")

    def _offset(self, address: str, n_bytes: int | str) -> str:
        return self.assign(f"getelementptr i8, ptr {address}, i64 {n_bytes}")


def _lower(value: Vector, lowest: Vector) -> Vector:
    """Return the smaller of the two, and pass over a `value` that is NaN."""
    return value.compare("olt", lowest).choose(value, lowest)


# Loops for one point take its rows to be adjacent. If they are not, they run on a copy, which
# lies behind the rows of `vectors`.
_COPY = """
define internal void @copy(ptr %to, i64 %to.gap, ptr %from, i64 %from.gap, i64 %count) noinline {
entry:
br label %test
test:
%row = phi i64 [0, %entry], [%row.next, %body]
%more = icmp slt i64 %row, %count
br i1 %more, label %body, label %exit
body:
%from.row = mul i64 %row, %from.gap
%from.at = getelementptr double, ptr %from, i64 %from.row
%to.row = mul i64 %row, %to.gap
%to.at = getelementptr double, ptr %to, i64 %to.row
%value = load double, ptr %from.at
store double %value, ptr %to.at
%row.next = add i64 %row, 1
br label %test
exit:
ret void
}"""
_BEFORE_ONE_POINT = """
%sizes = load <3 x i64>, ptr %integers, align 8
%n.vectors = extractelement <3 x i64> %sizes, i32 0
%adjacent = icmp eq i64 %stride, 1
%copied = select i1 %adjacent, <3 x i64> zeroinitializer, <3 x i64> %sizes
%n.points = extractelement <3 x i64> %copied, i32 1
%n.out = extractelement <3 x i64> %copied, i32 2
%points.copy = getelementptr double, ptr %vectors, i64 %n.vectors
%out.copy = getelementptr double, ptr %points.copy, i64 %n.points
%points.one = select i1 %adjacent, ptr %points.now, ptr %points.copy
%out.one = select i1 %adjacent, ptr %out.now, ptr %out.copy
call void @copy(ptr %points.copy, i64 1, ptr %points.now, i64 %stride, i64 %n.points)
call void @copy(ptr %out.copy, i64 1, ptr %out.now, i64 %stride, i64 %n.out)"""
_AFTER_ONE_POINT = "call void @copy(ptr %out.now, i64 %stride, ptr %out.copy, i64 1, i64 %n.out)"
# The callee has its own pointers into the buffers.
_CALL_ARGUMENTS = _ARGUMENTS.replace(" noalias", "")
_CALL = """{
%function = load ptr, ptr %integers
%place = getelementptr i64, ptr %integers, i64 1
%argument = load i64, ptr %place
%status = call i64 %function(i64 %argument)
ret void
}"""


def _call(name: str, integers: str, suffix: str) -> str:
    return (
        f"call void @{name}(ptr {integers}, ptr %doubles, ptr %state, ptr %scalars, ptr %vectors, "
        f"ptr %points{suffix}, ptr %out{suffix}, i64 %stride)"
    )


def write_module(loops: tuple[Loop | str, ...], width: int) -> str:
    """Return LLVM code whose function ``run`` handles `stride` particles, `width` at a time."""
    text, declarations, written = [], set(), dict[Loop | str, tuple[int, int]]()
    for number, loop in enumerate(dict.fromkeys(loops)):
        if isinstance(loop, str):
            text.append(f"define internal void @loop{number}({_CALL_ARGUMENTS}) noinline {_CALL}")
            written[loop] = number, 2
            continue
        writer = _LoopWriter(loop, width)
        declarations |= writer.declarations
        text.append(writer.define(f"internal void @loop{number}({_ARGUMENTS}) noinline"))
        written[loop] = number, writer.header_size
    calls: dict[bool, list[str]] = {True: [], False: []}
    header = _N_SIZES
    for loop in loops:
        number, header_size = written[loop]
        is_shared = (loop if isinstance(loop, str) else loop.steps[-1].pointer) == "scalars"
        calls[is_shared].append(
            f"%header{header} = getelementptr i64, ptr %integers, i64 {header}\n"
            + _call(f"loop{number}", f"%header{header}", "")
        )
        header += header_size
    once: list[str] = []
    each: list[str] = []
    for is_shared, parts, suffix in (
        (True, once, ""),
        (False, each, ".one" if width == 1 else ".now"),
    ):
        for start in range(0, len(calls[is_shared]), _CALLS_PER_PART):
            name, body = f"part{len(text)}", calls[is_shared][start : start + _CALLS_PER_PART]
            head = f"define internal void @{name}({_CALL_ARGUMENTS}) noinline {{"
            text.append("\n".join([head, *body, "ret void", "}"]))
            parts.append(_call(name, "%integers", suffix))
    if width == 1:
        text.append(_COPY)
        each = [_BEFORE_ONE_POINT, *each, _AFTER_ONE_POINT]
    return "\n".join([
        *sorted(declarations), *text,
        f"define void @run({_CALL_ARGUMENTS}) nounwind {{",
        "entry:", *once, "br label %chunk", "chunk:",
        "%lane = phi i64 [0, %entry], [%lane.next, %chunk]",
        "%points.now = getelementptr double, ptr %points, i64 %lane",
        "%out.now = getelementptr double, ptr %out, i64 %lane",
        *each,
        f"%lane.next = add i64 %lane, {width}",
        "%more = icmp slt i64 %lane.next, %stride",
        "br i1 %more, label %chunk, label %exit", "exit:", "ret void", "}",
    ])  # fmt: skip
