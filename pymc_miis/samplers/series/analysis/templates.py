"""The code of a stage, and how each of its values depends on the stage's element."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

ELEMENT, STATE, TABLE, NEVER = "element", "state", "table", "minus infinity"
Operation = tuple[str, tuple[int, ...]]


class Template(NamedTuple):
    """The code that stages share. Its values are places in `operations`.

    The first operation is the element, and the incoming state follows. A `TABLE` has its column as
    its argument.

    Attributes
    ----------
    addends, conditions
        As for `Rows`.
    outputs
        The outgoing state.
    anchor
        The place in `outputs` of a running sum of the elements, or -1.
    """

    operations: tuple[Operation, ...]
    addends: tuple[tuple[int, bool], ...]
    conditions: tuple[tuple[int, bool], ...]
    outputs: tuple[int, ...]
    anchor: int
    is_integer: bool


class Slope(enum.IntEnum):
    GIVEN = enum.auto()  # none, and the value is the same for all particles
    FREE = enum.auto()  # none
    UNIT = enum.auto()  # one or minus one
    FIXED = enum.auto()  # the same for all particles
    AFFINE = enum.auto()
    CURVED = enum.auto()


_OF_LEAVES = {ELEMENT: Slope.UNIT, STATE: Slope.FREE, TABLE: Slope.GIVEN, NEVER: Slope.GIVEN}


def slopes_of(operations: Sequence[Operation]) -> list[Slope]:
    slopes: list[Slope] = []
    for function, arguments in operations:
        slopes.append(_OF_LEAVES.get(function) or _slope(function, [slopes[x] for x in arguments]))
    return slopes


def _slope(function: str, given: list[Slope]) -> Slope:
    highest, other = max(given), given[-1] if function == "div" else min(given)
    if highest <= Slope.FREE or function == "neg":
        return highest
    if function in ("add", "sub"):
        return highest if other <= Slope.FREE else max(highest, Slope.AFFINE)
    if function in ("mul", "div") and other <= Slope.FREE:
        return max(highest, Slope.FIXED if other is Slope.GIVEN else Slope.AFFINE)
    return Slope.CURVED


def degrees(template: Template) -> list[int]:
    """Give each value 0 if it is free of the element, 1 if it is affine in it, and else 2."""
    return [(x > Slope.FREE) + (x is Slope.CURVED) for x in slopes_of(template.operations)]
