"""Write LLVM vector instructions with Python's operators."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass


class Writer:
    """Collects the instructions of one LLVM function, and the declarations that they need."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.allocations: list[str] = []

    def define(self, signature: str) -> str:
        """Return the function's text. Its first block is called ``entry``."""
        head = f"define {signature} nounwind {{"
        return "\n".join([head, "entry:", *self.allocations, *self.lines, "}"])

    def assign(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def load(self, address: str, width: int, element: str = "double") -> "Vector":
        name = self.assign(f"load <{width} x {element}>, ptr {address}, align 1")
        return Vector(self, name, width, element)

    def literal(self, value: float, width: int, element: str = "double") -> "Vector":
        if element == "double":
            text = f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"
        else:
            text = str(int(value))
        return Vector(self, "<" + ", ".join([f"{element} {text}"] * width) + ">", width, element)


@dataclass(frozen=True)
class Vector:
    """A value of `width` doubles, 64-bit integers (i64) or truths (i1)."""

    writer: Writer
    name: str
    width: int
    element: str = "double"

    @property
    def type(self) -> str:
        return f"<{self.width} x {self.element}>"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def result(self, instruction: str, element: str | None = None) -> "Vector":
        name = self.writer.assign(instruction)
        return Vector(self.writer, name, self.width, element or self.element)

    def like(self, other: "Vector | float", element: str | None = None) -> "Vector":
        if isinstance(other, Vector):
            return other
        return self.writer.literal(other, self.width, element or self.element)

    def binary(self, instruction: str, other: "Vector | float") -> "Vector":
        return self.result(f"{instruction} {self}, {self.like(other).name}")

    def __add__(self, other: "Vector | float") -> "Vector":
        return self.binary("fadd" if self.element == "double" else "add", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self.binary("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self.binary("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self.binary("fdiv", other)

    def __neg__(self) -> "Vector":
        return self.result(f"fneg {self}")

    def compare(self, relation: str, other: "Vector | float") -> "Vector":
        return self.result(f"fcmp {relation} {self}, {self.like(other).name}", "i1")

    def choose(self, yes: "Vector | float", no: "Vector | float") -> "Vector":
        first, second = self.like(yes, "double"), self.like(no, "double")
        return first.result(f"select {self}, {first}, {second}")

    def at_least(self, other: "Vector | float") -> "Vector":
        """Return the larger, or `other` if either is NaN."""
        return self.compare("ogt", other).choose(self, other)

    def at_most(self, other: "Vector | float") -> "Vector":
        """Return the smaller, or `other` if either is NaN."""
        return self.compare("olt", other).choose(self, other)

    def convert(self, instruction: str, element: str) -> "Vector":
        return self.result(f"{instruction} {self} to <{self.width} x {element}>", element)

    def intrinsic(self, name: str, *others: "Vector | float") -> "Vector":
        function = f"{self.type} @llvm.{name}.v{self.width}f64"
        arguments = [self, *map(self.like, others)]
        self.writer.declarations.add(
            f"declare {function}({', '.join([self.type] * len(arguments))})"
        )
        return self.result(f"call {function}({', '.join(map(str, arguments))})")

    def times_plus(self, factor: "Vector | float", addend: "Vector | float") -> "Vector":
        """Fuse the two where the processor can, and round twice where it cannot."""
        return self.intrinsic("fmuladd", factor, addend)

    def lane(self, index: int) -> str:
        return self.writer.assign(f"extractelement {self}, i32 {index}")

    def shuffle(self, lanes: Sequence[int], other: "Vector | None" = None) -> "Vector":
        """Pick lanes from this vector and `other`, laid end to end."""
        picked = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        name = self.writer.assign(f"shufflevector {self}, {other or self}, {picked}")
        return Vector(self.writer, name, len(lanes), self.element)

    def widen(self, width: int) -> "Vector":
        return self if width == self.width else self.shuffle([0] * width)

    def split(self, width: int) -> list["Vector"]:
        if width == self.width:
            return [self]
        return [self.shuffle(range(at, at + width)) for at in range(0, self.width, width)]


class Cell:
    """A variable that carries a vector from block to block.

    LLVM would carry twelve lanes one number at a time, so they go in pieces of four.
    """

    def __init__(self, first: Vector) -> None:
        self._writer, self._piece = first.writer, first.width & -first.width
        self._names = []
        for _ in range(first.width // self._piece):
            self._names.append(name := f"%cell{len(self._writer.allocations)}")
            self._writer.allocations.append(f"{name} = alloca <{self._piece} x double>")
        self.set(first)

    def set(self, value: Vector) -> None:
        for name, piece in zip(self._names, value.split(self._piece), strict=True):
            self._writer.lines.append(f"store {piece}, ptr {name}")

    def get(self) -> Vector:
        return concatenate([self._writer.load(name, self._piece) for name in self._names])


def concatenate(pieces: Sequence[Vector]) -> Vector:
    whole = pieces[0]
    for piece in pieces[1:]:
        padded = piece.shuffle([lane % piece.width for lane in range(whole.width)])
        whole = whole.shuffle(range(whole.width + piece.width), padded)
    return whole


def from_lanes(writer: Writer, names: list[str]) -> Vector:
    vector = Vector(writer, "undef", len(names))
    for index, name in enumerate(names):
        vector = vector.result(f"insertelement {vector}, double {name}, i32 {index}")
    return vector
