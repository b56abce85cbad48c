"""Arithmetic on flat nodes, simplified as it is built."""

import functools

import numpy as np

from pymc_miis.graph import nodes
from pymc_miis.graph.nodes import Constant, Lookup, Map, Node, Take, constant, single_value

_FOLDS = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not, "neg": np.negative,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip
_WHOLE_POWERS = (2, 3, 4, -1, -2)


def apply(function: str, *arguments: Node | float) -> Node:
    """Apply a scalar function, with broadcasting."""
    given = [node if isinstance(node, Node) else constant(node) for node in arguments]
    shape = np.broadcast_shapes(*(node.shape for node in given))
    inputs = [nodes.broadcast(node, shape) for node in given]
    if 0 in shape:
        return constant(0.0, shape)
    values = [node.values for node in inputs if isinstance(node, Constant)]
    if function in _FOLDS and len(values) == len(inputs):
        with np.errstate(all="ignore"):
            return constant(_FOLDS[function](*values).reshape(shape))
    simpler = _decide(function, inputs) or _cheapen(function, inputs)
    return simpler or _with_bounds(Map(shape, tuple(inputs), function=function))


def fold(function: str, arguments: list[Node]) -> Node:
    return functools.reduce(lambda left, right: apply(function, left, right), arguments)


def _decide(function: str, inputs: list[Node]) -> Node | None:
    """Settle comparisons and choices whose outcome is known."""
    first, last = inputs[0], inputs[-1]
    if function == "switch" and isinstance(first, Constant):
        mask = first.values.reshape(first.shape) != 0
        return nodes.rearrange(lambda yes, no: np.where(mask, yes, no), inputs[1], last)
    if function in ("and", "or"):
        for known, other in ((first, last), (last, first)):
            if (value := single_value(known)) is not None:
                return other if bool(value) == (function == "and") else known
    if function in ("lt", "le", "eq", "ne"):
        if _below(first, last, strictly=function != "le"):
            return constant(function != "eq", first.shape)
        if _below(last, first, strictly=function != "lt"):
            return constant(function == "ne", first.shape)
    return None


def _below(low: Node, high: Node, strictly: bool) -> bool:
    if isinstance(low, Constant) and np.all(low.values <= 0):
        return high.positive or (high.nonnegative and not strictly)
    if isinstance(high, Constant) and np.all(high.values >= 1):
        return low.at_most_one and not strictly
    return False


def _cheapen(function: str, inputs: list[Node]) -> Node | None:
    """Move costly functions ahead of a gather that repeats their argument."""
    first, last = inputs[0], inputs[-1]
    power = single_value(last) if function == "pow" else None
    if power in _WHOLE_POWERS:
        product = fold("mul", [first] * abs(int(power)))
        return apply("reciprocal", product) if power < 0 else product
    if power == 0.5:
        return apply("sqrt", first)
    if function == "div" and (_repeats(last) or isinstance(last, Constant)):
        inverse = apply("div", 1, last) if isinstance(last, Constant) else apply("reciprocal", last)
        return apply("mul", first, inverse)
    if len(inputs) == 1 and _repeats(first):
        table = apply(function, first.inputs[0])
        if isinstance(first, Take):
            return nodes.take([table], first.index.reshape(first.shape))
        assert isinstance(first, Lookup)
        parts = (table, first.inputs[1])
        lookup = Lookup(first.shape, parts, base=first.base, choices=first.choices)
        return lookup.bounded_like([table])
    return None


def _repeats(node: Node) -> bool:
    gathers = isinstance(node, Lookup) or (isinstance(node, Take) and len(node.inputs) == 1)
    return gathers and node.inputs[0].size < node.size


def _with_bounds(node: Map) -> Map:
    """Note the result's bounds, as they are in exact arithmetic."""
    inputs = node.inputs
    match node.function:
        case "exp" | "softplus":
            node.positive = True
        case "sigmoid":
            node.positive = node.at_most_one = True
        case "abs" | "sqr" | "sqrt":
            node.positive, node.nonnegative = inputs[0].positive, True
        case "mul" | "div" | "reciprocal":
            node.bounded_like(inputs)
            node.at_most_one &= node.function == "mul" and node.nonnegative
        case "add":
            node.nonnegative = all(source.nonnegative for source in inputs)
            node.positive = node.nonnegative and any(source.positive for source in inputs)
        case "pow":
            node.positive = inputs[0].positive
        case "switch":
            node.bounded_like(inputs[1:])
    node.nonnegative |= node.positive
    return node


def log_sum_exp(node: Node, axes: list[int]) -> Node:
    """Return log(sum(exp(node))), keeping the axes."""
    peak = nodes.reduce("maximum", node, axes, keepdims=True)
    peak = apply("switch", apply("isinf", peak), 0, peak)
    total = nodes.reduce("add", apply("exp", apply("sub", node, peak)), axes, keepdims=True)
    return apply("add", apply("log", total), peak)


def matmul(left: Node, right: Node) -> Node:
    """Multiply stacks of matrices. Zeros in a constant factor create no dependence."""
    rows, columns = np.broadcast_arrays(
        left.positions[..., :, None, :], right.positions.swapaxes(-1, -2)[..., None, :, :]
    )
    needed = np.ones(rows.shape, dtype=bool)
    for factor, index in ((left, rows), (right, columns)):
        if isinstance(factor, Constant):
            needed &= (factor.values != 0)[index]
    products = apply("mul", nodes.take([left], rows[needed]), nodes.take([right], columns[needed]))
    return nodes.reduce_segments("add", products, needed.sum(-1).reshape(-1), rows.shape[:-1])


def sum_axes(node: Node, axes: list[int]) -> Node:
    """Sum over axes, leaving out the products with a constant zero of a mostly empty mask."""
    factors = node.inputs if isinstance(node, Map) and node.function == "mul" else ()
    for mask in factors:
        if isinstance(mask, Constant) and np.count_nonzero(mask.values) < mask.size / 4:
            kept = [axis for axis in range(len(node.shape)) if axis not in axes]
            shape = tuple(node.shape[axis] for axis in kept)
            order = node.positions.transpose(kept + sorted(axes)).reshape(int(np.prod(shape)), -1)
            needed = mask.values[order] != 0
            products = nodes.take([node], order[needed])
            return nodes.reduce_segments("add", products, needed.sum(-1), shape)
    return nodes.reduce("add", node, axes)


def _entry(matrix: Node, row: int, column: int | slice) -> Node:
    return nodes.rearrange(lambda numbered: numbered[..., row, column], matrix)


def _stack(entries: list[Node], axis: int) -> Node:
    return nodes.rearrange(lambda *parts: np.stack(np.broadcast_arrays(*parts), axis), *entries)


def cholesky(matrix: Node) -> Node:
    """Write out the lower Cholesky factor of small matrices. A failure gives NaN."""
    size = matrix.shape[-1]
    root: list[list[Node]] = [[constant(0.0, matrix.shape[:-2])] * size for _ in range(size)]
    for row in range(size):
        for column in range(row + 1):
            rest = _entry(matrix, row, column)
            for inner in range(column):
                rest = apply("sub", rest, apply("mul", root[row][inner], root[column][inner]))
            if row == column:
                root[row][row] = apply("sqrt", rest)
            else:
                root[row][column] = apply("div", rest, root[column][column])
    return _stack([_stack(row, -1) for row in root], -2)


def solve_triangular(matrix: Node, columns: Node, lower: bool) -> Node:
    """Write out forward or back substitution with small matrices."""
    size = matrix.shape[-1]
    solved: dict[int, Node] = {}
    for row in range(size) if lower else reversed(range(size)):
        rest = _entry(columns, row, slice(None))
        for column, known in solved.items():
            weight = _entry(matrix, row, slice(column, column + 1))
            rest = apply("sub", rest, apply("mul", weight, known))
        solved[row] = apply("div", rest, _entry(matrix, row, slice(row, row + 1)))
    return _stack([solved[row] for row in range(size)], -2)
