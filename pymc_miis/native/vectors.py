"""Write LLVM vector instructions with Python's operators."""

import struct
from dataclasses import dataclass


class Writer:
    """Collects the instructions of one LLVM function, and the declarations that they need."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()

    def assign(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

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

    def widen(self, width: int) -> "Vector":
        if width == self.width:
            return self
        shuffle = f"shufflevector {self}, {self.type} undef, <{width} x i32> zeroinitializer"
        return Vector(self.writer, self.writer.assign(shuffle), width, self.element)


def from_lanes(writer: Writer, names: list[str]) -> Vector:
    vector = Vector(writer, "undef", len(names))
    for index, name in enumerate(names):
        vector = vector.result(f"insertelement {vector}, double {name}, i32 {index}")
    return vector
