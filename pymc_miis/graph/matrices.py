"""Translate linear algebra. What is small or sparse is written out, and the rest is `Dense`."""

from collections.abc import Callable, Iterator
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from pytensor.graph.op import Op

from pymc_miis.graph import algebra, nodes
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Constant, Dense, Node, rearrange

_LARGEST_MATRIX = 6  # that is factored element by element
# Multiplications. Written out, a product shows which unknowns each element reads.
_LARGEST_ANALYSED_PRODUCT, _LARGEST_QUICK_PRODUCT = 20_000_000, 2_000
_LONGEST_QUICK_SUM = 8
_SPARSE_SHARE = 1 / 8


def translate(op: Op, inputs: list[Node], is_analysed: bool) -> list[Node] | None:
    """Unless the result `is_analysed`, only its speed matters."""
    first, last = inputs[0], inputs[-1]
    name = type(op).__name__
    if name == "Convolve1d" and (is_full := nodes.single_value(last)) is not None:
        return [_convolution(first, inputs[1], bool(is_full), is_analysed)]
    if len(first.shape) < 2 or not all(x.size for x in inputs):
        return None
    match name:
        case "Dot" | "StructuredDot" if len(last.shape) >= 2:
            return [_product(first, last, is_analysed)]
        case "Cholesky":
            return [_cholesky(first) if op.lower else _transposed(_cholesky(_transposed(first)))]
        case "SolveTriangular" | "CholeskySolve" | "Solve":
            columns = rearrange(lambda b: b[..., None], last) if op.b_ndim == 1 else last
            if (solved := _solution(op, first, columns, is_analysed)) is None:
                return None
            return [rearrange(lambda x: x[..., 0], solved) if op.b_ndim == 1 else solved]
        case "MatrixInverse":
            return [_inverse(first)]
        case "Det" | "SLogDet":
            both = _dense("log_determinant", (1, 2), first)
            sign, size = (nodes.take([both], both.positions[..., 0, n]) for n in range(2))
            return [apply("mul", sign, apply("exp", size))] if name == "Det" else [sign, size]
    return None


def _transposed(matrix: Node) -> Node:
    return rearrange(lambda x: x.swapaxes(-1, -2), matrix)


def _dense(function: str, shape: tuple[int, ...], *operands: Node) -> Dense:
    batch = np.broadcast_shapes(*(x.shape[:-2] for x in operands))
    stacks = (
        nodes.broadcast(x, (batch if prod(x.shape[:-2]) > 1 else (1,) * len(batch)) + x.shape[-2:])
        for x in operands
    )
    return Dense(batch + shape, tuple(stacks), function=function)


def _product(left: Node, right: Node, is_analysed: bool) -> Node:
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    shape, length = (left.shape[-2], right.shape[-1]), left.shape[-1]
    each = prod(shape) * length
    shares = [np.count_nonzero(x.values) / x.size for x in (left, right) if isinstance(x, Constant)]
    # A product of two matrices of unknowns is linear in neither, so its elements tell little.
    is_telling = is_analysed and (bool(shares) or min(shape) == 1)
    is_short = length <= _LONGEST_QUICK_SUM and (is_analysed or min(shape) == 1)
    is_sparse = min(shares, default=1.0) < _SPARSE_SHARE
    is_written = is_telling or is_short or is_sparse or each <= _LARGEST_QUICK_PRODUCT
    if is_written and prod(batch) * each <= _LARGEST_ANALYSED_PRODUCT:
        return algebra.matmul(left, right)
    return _dense("product", shape, left, right)


def _convolution(first: Node, second: Node, is_full: bool, is_analysed: bool) -> Node:
    """Multiply the shorter vector by a Toeplitz matrix of the longer."""
    kernel, signal = sorted((first, second), key=lambda x: x.shape[-1])
    width = kernel.shape[-1]
    margins = [(0, 0)] * (len(signal.shape) - 1) + [(is_full * (width - 1),) * 2]

    def toeplitz(_: NDArray, numbers: NDArray) -> NDArray:
        return sliding_window_view(np.pad(numbers, margins), width, axis=-1)[..., ::-1]

    matrix = rearrange(toeplitz, nodes.constant(0.0), signal)
    column = _product(matrix, rearrange(lambda x: x[..., None], kernel), is_analysed)
    return rearrange(lambda x: x[..., 0], column)


def _inverse(matrix: Node) -> Node:
    return _dense("solve", matrix.shape[-2:], matrix, nodes.constant(np.eye(matrix.shape[-1])))


def _cholesky(matrix: Node) -> Node:
    if matrix.shape[-1] <= _LARGEST_MATRIX:
        return algebra.cholesky(matrix)
    return _dense("cholesky", matrix.shape[-2:], matrix)


def _solution(op: Op, matrix: Node, columns: Node, is_analysed: bool) -> Node | None:
    name = type(op).__name__
    if name == "SolveTriangular":
        if op.unit_diagonal or getattr(op, "trans", 0):
            return None
        return _substituted(matrix, columns, op.lower, is_analysed)
    if name == "Solve" and op.assume_a != "pos":
        is_general = op.assume_a == "gen"
        return _dense("solve", columns.shape[-2:], matrix, columns) if is_general else None
    lower = matrix if op.lower else _transposed(matrix)
    lower = lower if name == "CholeskySolve" else _cholesky(lower)
    halfway = _substituted(lower, columns, True, is_analysed)
    return _substituted(_transposed(lower), halfway, False, is_analysed)


def _substituted(triangle: Node, columns: Node, is_lower: bool, is_analysed: bool) -> Node:
    if triangle.shape[-1] <= _LARGEST_MATRIX:
        return algebra.solve_triangular(triangle, columns, is_lower)
    if isinstance(triangle, Constant):
        cut = np.tril if is_lower else np.triu
        matrix = cut(triangle.values.reshape(triangle.shape))
        if np.isfinite(matrix).all() and matrix.diagonal(0, -2, -1).all():
            return _product(nodes.constant(cut(np.linalg.inv(matrix))), columns, is_analysed)
    function = "solve_lower" if is_lower else "solve_upper"
    return _dense(function, columns.shape[-2:], triangle, columns)


def adjoints(
    node: Dense, adjoint: Node, moves: Callable[[Node], bool]
) -> Iterator[tuple[Node, Node]]:
    """Yield each input that `moves`, with its adjoint (Giles, 2008)."""
    first, last = node.inputs[0], node.inputs[-1]
    shares: list[Callable[[], Node]]
    if node.function == "product":
        shares = [
            lambda: _product(adjoint, _transposed(last), False),
            lambda: _product(_transposed(first), adjoint, False),
        ]
    elif node.function == "cholesky":
        shares = [lambda: _dense("cholesky_adjoint", node.shape[-2:], node, adjoint)]
    elif node.function == "log_determinant":
        weight = rearrange(lambda x: x[..., 1:], adjoint)
        shares = [lambda: apply("mul", weight, _transposed(_inverse(first)))]
    else:
        is_lower = node.function == "solve_lower"
        if node.function == "solve":
            of_columns: Node = _dense("solve", node.shape[-2:], _transposed(first), adjoint)
        else:
            of_columns = _substituted(_transposed(first), adjoint, not is_lower, False)

        def of_matrix() -> Node:
            outer = _product(apply("neg", of_columns), _transposed(node), False)
            return outer if node.function == "solve" else _triangle(outer, is_lower)

        shares = [of_matrix, lambda: of_columns]
    for source, share in zip(node.inputs, shares, strict=True):
        if moves(source):
            found = share()
            is_shared = found.size > source.size
            yield source, nodes.reduce("add", found, range(node.batch_ndim)) if is_shared else found


def _triangle(matrix: Node, is_lower: bool = True) -> Node:
    is_kept = np.tri(matrix.shape[-1], dtype=bool)
    is_kept = is_kept if is_lower else is_kept.T
    return rearrange(lambda x, zero: np.where(is_kept, x, zero), matrix, nodes.constant(0.0))
