"""Small linear algebra on many groups at once. The groups are the last axis, so loops vectorise.

A *root* is a lower triangle whose product with its transpose is a precision matrix.
"""

from pymc_miis.native.calls import inner
from pymc_miis.native.structs import Floats, Floats2, Floats3


@inner
def clear(out: Floats) -> None:
    for n in range(len(out)):
        out[n] = 0.0


@inner
def copy(out: Floats, source: Floats) -> None:
    for n in range(len(out)):
        out[n] = source[n]


@inner
def add_product(out: Floats, left: Floats, right: Floats) -> None:
    for n in range(len(out)):
        out[n] += left[n] * right[n]


@inner
def subtract_product(out: Floats, left: Floats, right: Floats) -> None:
    for n in range(len(out)):
        out[n] -= left[n] * right[n]


@inner
def add_multiple(out: Floats, factor: float, source: Floats) -> None:
    for n in range(len(out)):
        out[n] += factor * source[n]


@inner
def divide(out: Floats, divisor: Floats) -> None:
    for n in range(len(out)):
        out[n] /= divisor[n]


@inner
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for n in range(len(left)):
        total += left[n] * right[n]
    return total


@inner
def whiten(offsets: Floats2, root: Floats3) -> None:
    """Multiply by the root's transpose, in place."""
    for i in range(len(offsets)):
        row, diagonal = offsets[i], root[i, i]
        for n in range(len(row)):
            row[n] *= diagonal[n]
        for j in range(i + 1, len(offsets)):
            add_product(row, root[j, i], offsets[j])


@inner
def unwhiten(values: Floats2, root: Floats3) -> None:
    """Undo `whiten`, in place."""
    for i in range(len(values) - 1, -1, -1):
        for j in range(i + 1, len(values)):
            subtract_product(values[i], root[j, i], values[j])
        divide(values[i], root[i, i])


@inner
def squared_lengths(out: Floats, values: Floats2) -> None:
    clear(out)
    for i in range(len(values)):
        add_product(out, values[i], values[i])
