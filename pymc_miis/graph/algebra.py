"""Arithmetic on flat nodes, simplified as it is built where that keeps the value."""

import functools

import numpy as np

from pymc_miis.graph import bounds, nodes
from pymc_miis.graph.nodes import Constant, Map, Node, Take, constant, single_value

_FOLDS = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not, "neg": np.negative,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip
_XLOGY = ("and", "mul")
_WHOLE_POWERS = (2, 3, 4, -1, -2)
_MOST_WRITTEN_ADDENDS = 48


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
    node = Map(shape, tuple(inputs), function=function)
    return _without_idle_logs(node) or _decide(node) or _cheapen(node) or node


def fold(function: str, arguments: list[Node]) -> Node:
    return functools.reduce(lambda left, right: apply(function, left, right), arguments)


def total(addends: list[Node]) -> Node:
    """Add nodes of one shape. Many are summed by a loop, as LLVM is slow on a long expression."""
    if len(addends) <= _MOST_WRITTEN_ADDENDS:
        return fold("add", addends)
    return nodes.reduce("add", _stack(addends, -1), [-1])


def _without_idle_logs(node: Map) -> Node | None:
    """Leave out the rows of ``c * log(x)`` where c is zero, and where 0 log 0 is taken as zero.

    That is how PyMC writes a count's density, and rare events have a zero in most rows.
    """
    if node.function != "switch" or (node.inputs[0].function, node.inputs[2].function) != _XLOGY:
        return None
    condition, at_zero, product = node.inputs
    if not (isinstance(condition, Map) and isinstance(product, Map)):
        return None
    power, log = sorted(product.inputs, key=lambda x: not isinstance(x, Constant))
    applies, test = sorted(condition.inputs, key=lambda x: not isinstance(x, Constant))
    if not isinstance(power, Constant) or not isinstance(applies, Constant):
        return None
    is_test = (
        test.function == "eq" and log in test.inputs and -np.inf in map(single_value, test.inputs)
    )
    if not (is_test and isinstance(at_zero, Constant) and log.function == "log"):
        return None
    is_idle = (power.values == 0) & (applies.values != 0) & (at_zero.values == 0)
    low, high, sure = bounds.ideal(log.inputs[0])
    if 2 * is_idle.sum() <= node.size or not (sure and low >= 0 and high < np.inf):
        return None
    rows = np.flatnonzero(~is_idle)
    power, applies, at_zero, x = (
        nodes.take([y], rows) for y in (power, applies, at_zero, *log.inputs)
    )
    log = apply("log", x)
    is_zero = apply("and", apply("eq", log, -np.inf), applies)
    rest = apply("switch", is_zero, at_zero, apply("mul", power, log))
    index = np.where(is_idle, rows.size, np.cumsum(~is_idle) - 1)
    return nodes.take([rest, constant([0.0])], index.reshape(node.shape))


def _decide(node: Map) -> Node | None:
    """Settle comparisons and choices whose outcome is known."""
    function, first, last = node.function, node.inputs[0], node.inputs[-1]
    if function == "switch" and isinstance(first, Constant):
        mask = first.values.reshape(first.shape) != 0
        return nodes.rearrange(lambda yes, no: np.where(mask, yes, no), node.inputs[1], last)
    if function == "switch" and first.function == "and" and isinstance(first, Map):
        # Such as a Poisson's case of a zero rate, which concerns only the zero counts.
        for known, other in (first.inputs, first.inputs[::-1]):
            if isinstance(known, Constant):
                return apply("switch", known, apply("switch", other, *node.inputs[1:]), last)
    if function in ("and", "or"):
        for known, other in ((first, last), (last, first)):
            if (value := single_value(known)) is not None:
                return other if bool(value) == (function == "and") else known
    if function in ("lt", "le", "eq", "ne"):
        low, high, sure = bounds.proved(node)
        return constant(low, node.shape) if sure and low == high else None
    return None


def _cheapen(node: Map) -> Node | None:
    """Write out small powers, and move a function ahead of a gather that repeats its argument."""
    first, last = node.inputs[0], node.inputs[-1]
    power = single_value(last) if node.function == "pow" else None
    if power in _WHOLE_POWERS:
        size = abs(int(power))
        factors = [apply("sqr", first)] * (size // 2) + [first] * (size % 2)
        return apply("reciprocal", fold("mul", factors)) if power < 0 else fold("mul", factors)
    if power == 0.5:
        return apply("sqrt", first)
    # An index out of range gives NaN, which a test would not pass on.
    tests = node.function in ("isnan", "isinf", "not") and not isinstance(first, Take)
    if len(node.inputs) == 1 and first.repeats and not tests:
        table = apply(node.function, first.inputs[0])
        if isinstance(first, Take):
            return nodes.take([table], first.index.reshape(first.shape))
        return first.reading([table, first.inputs[1]])
    return None


def divide_roughly(dividend: Node, divisor: Node) -> Node:
    """Multiply by the reciprocal of a constant or repeated divisor. The last place may differ."""
    divisor = nodes.broadcast(divisor, np.broadcast_shapes(dividend.shape, divisor.shape))
    if divisor.repeats:
        return apply("mul", dividend, apply("reciprocal", divisor))
    if isinstance(divisor, Constant) and np.all(np.abs(divisor.values) > np.finfo(float).tiny):
        return apply("mul", dividend, apply("div", 1, divisor))
    return apply("div", dividend, divisor)


def softmax(node: Node, axes: list[int], in_logs: bool) -> Node:
    shifted = apply("sub", node, nodes.reduce("maximum", node, axes, keepdims=True))
    total = nodes.reduce("add", powers := apply("exp", shifted), axes, keepdims=True)
    return apply("sub", shifted, apply("log", total)) if in_logs else apply("div", powers, total)


def matmul(left: Node, right: Node) -> Node:
    """Multiply stacks of matrices. Zeros in a constant factor create no dependence."""
    rows, columns = np.broadcast_arrays(
        left.positions[..., :, None, :], right.positions.swapaxes(-1, -2)[..., None, :, :]
    )
    needed = np.ones(rows.shape, dtype=bool)
    for factor, index, other in ((left, rows, right), (right, columns, left)):
        if isinstance(factor, Constant) and _vanishes_with_zero(other):
            needed &= (factor.values != 0)[index]
    products = apply("mul", nodes.take([left], rows[needed]), nodes.take([right], columns[needed]))
    lengths = needed.sum(-1).reshape(-1)
    return nodes.reduce_segments("add", products, lengths, rows.shape[:-1], not needed.all())


def _vanishes_with_zero(node: Node) -> bool:
    """Say whether zero times `node` is zero, short of overflow. Zero times log(-1) is not."""
    return bounds.ideal(node).is_finite


def sum_axes(node: Node, axes: list[int]) -> Node:
    """Sum over axes, leaving out the products with a constant zero of a mostly empty mask."""
    factors = node.inputs if isinstance(node, Map) and node.function == "mul" else ()
    for mask, other in zip(factors, factors[::-1], strict=True):
        if not isinstance(mask, Constant) or np.count_nonzero(mask.values) >= mask.size / 4:
            continue
        if _vanishes_with_zero(other):
            kept = [axis for axis in range(len(node.shape)) if axis not in axes]
            shape = tuple(node.shape[axis] for axis in kept)
            order = node.positions.transpose(kept + sorted(axes)).reshape(int(np.prod(shape)), -1)
            needed = mask.values[order] != 0
            products = nodes.take([node], order[needed])
            return nodes.reduce_segments("add", products, needed.sum(-1), shape, pruned=True)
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
        solved[row] = divide_roughly(rest, _entry(matrix, row, slice(row, row + 1)))
    return _stack([solved[row] for row in range(size)], -2)
