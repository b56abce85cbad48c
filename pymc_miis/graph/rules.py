"""How each PyTensor Op translates to flat nodes. A rule returns None to leave the Op opaque."""

from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_miis import _compat
from pymc_miis.graph import algebra, nodes
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Constant, Lookup, Node, Opaque, rearrange
from pymc_miis.native.functions import is_supported

if TYPE_CHECKING:
    from pymc_miis.graph.lowering import Lowering

# Beyond these sizes, writing an Op out element by element costs more than PyTensor's own routine.
_LARGEST_PRODUCT = 20_000_000
_LARGEST_RUNNING_SUM = 100_000
_LARGEST_MATRIX = 6

_RENAMED = {
    "truediv": "div", "neq": "ne", "invert": "not", "scalarmaximum": "maximum",
    "scalarminimum": "minimum", "roundhalftoeven": "rint", "roundhalfawayfromzero": "round",
}  # fmt: skip
_MOVES = {
    "DimShuffle", "Reshape", "Split", "ExtractDiag", "Repeat",
}  # fmt: skip
_UNCHANGED = {
    "SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp", "ZeroGrad",
    "DisconnectedGrad", "GradClip", "GradScale", "UndefinedGrad", "SpecifyAssumptions",
}  # fmt: skip


def translate(node: Apply, lowering: "Lowering") -> list[Node] | None:
    """Return the flat form of each of `node`'s outputs."""
    op, core = node.op, getattr(node.op, "core_op", node.op)
    if _compat.is_black_box(op):
        return None
    name = type(op).__name__
    rest_known = all(map(lowering.is_known, node.inputs[1:]))
    if name in _MOVES and rest_known:
        source = lowering.node(node.inputs[0])
        moved = _compat.perform(node, [source.positions, *map(lowering.value, node.inputs[1:])])
        return [nodes.take([source], index) for index in moved]
    if name.removesuffix("1").endswith("Subtensor"):
        result = _indexing(node, lowering)
    elif all(map(_compat.is_numeric, node.inputs)):
        inputs = [lowering.node(source) for source in node.inputs]
        if (scalar := _compat.scalar_op(op)) is not None and len(node.outputs) == 1:
            reduces = hasattr(op, "axis")
            result = _reduction(op, inputs[0]) if reduces else _elementwise(scalar, node, inputs)
        else:
            result = _linear_algebra(core, inputs) or _other(op, node, inputs)
    else:
        result = None
    return None if result is None else [result]


def _function_name(scalar: Any) -> str:
    name = type(scalar).__name__.lower()
    return _RENAMED.get(name, name)


def _elementwise(scalar: Any, node: Apply, inputs: list[Node]) -> Node | None:
    name, kind = _function_name(scalar), np.dtype(node.outputs[0].type.dtype).kind
    if kind == "c" or (name in ("and", "or", "not", "xor") and kind != "b"):
        return None
    match name:
        case "identity":
            return inputs[0]
        case "second":
            return nodes.broadcast(inputs[1], np.broadcast_shapes(*(x.shape for x in inputs)))
        case "cast":
            if kind == "f" or np.dtype(node.inputs[0].type.dtype).kind in ("b", kind):
                return inputs[0]
            return apply("ne", inputs[0], 0) if kind == "b" else apply("trunc", inputs[0])
        case "add" | "mul":
            return algebra.fold("or" if (name, kind) == ("add", "b") else name, inputs)
        case "gt" | "ge":
            return apply(name.replace("g", "l"), inputs[1], inputs[0])
        case "xor":
            return apply("ne", *inputs)
        case "clip":
            return apply("minimum", apply("maximum", inputs[0], inputs[1]), inputs[2])
        case "intdiv" | "mod":
            if kind == "f":
                return None
            whole = apply("floor", nodes.Map(*_broadcast_all(inputs), function="div"))
            if name == "intdiv":
                return whole
            return apply("sub", inputs[0], apply("mul", whole, inputs[1]))
    if is_supported(name, len(inputs)):
        return apply(name, *inputs)
    special = _compat.scipy_name(scalar)
    return apply(special, *inputs) if special and is_supported(special, len(inputs)) else None


def _broadcast_all(inputs: list[Node]) -> tuple[nodes.Shape, tuple[Node, ...]]:
    shape = np.broadcast_shapes(*(node.shape for node in inputs))
    return shape, tuple(nodes.broadcast(node, shape) for node in inputs)


def _axes(op: Any, source: Node) -> list[int]:
    ndim = len(source.shape)
    return list(range(ndim)) if op.axis is None else [a % ndim for a in np.atleast_1d(op.axis)]


def _reduction(op: Any, source: Node) -> Node | None:
    name = _function_name(op.scalar_op)
    if name == "add":
        return algebra.sum_axes(source, _axes(op, source))
    return nodes.reduce(name, source, _axes(op, source)) if name in nodes.IDENTITY else None


def _indexing(node: Apply, lowering: "Lowering") -> Node | None:
    op: Any = node.op
    if hasattr(op, "core_op") or not _compat.is_tensor(node.inputs[0]):
        return None
    writes = hasattr(op, "set_instead_of_inc")
    source = lowering.node(node.inputs[0])
    entries = [
        lowering.value(entry) if lowering.is_known(entry) else entry
        for entry in node.inputs[1 + writes :]
    ]
    index = _compat.numpy_index(op, entries)
    if any(isinstance(entry, Variable) for entry in entries):
        return None if writes else _lookup(source, index, lowering)
    targets = np.asarray(source.positions[index])
    if not writes:
        return nodes.take([source], targets)
    update = nodes.broadcast(lowering.node(node.inputs[1]), targets.shape)
    if op.set_instead_of_inc:
        origin = np.arange(source.size)
        origin[targets.reshape(-1)] = source.size + np.arange(update.size)
        return nodes.take([source, update], origin.reshape(source.shape))
    if getattr(op, "ignore_duplicates", False):
        return None
    owner = np.concatenate([np.arange(source.size), targets.reshape(-1)])
    ordered = nodes.take([source, update], np.argsort(owner, kind="stable"))
    return nodes.reduce_segments("add", ordered, np.bincount(owner), source.shape)


def _lookup(table: Node, index: tuple[Any, ...], lowering: "Lowering") -> Node | None:
    """Translate indexing by integer unknowns. An index out of range gives NaN."""
    for entry in index:
        if isinstance(entry, slice):
            if any(isinstance(end, Variable) for end in (entry.start, entry.stop, entry.step)):
                return None
        elif entry is None or np.dtype(getattr(entry, "dtype", int)).kind == "b":
            return None
    moving = {axis: lowering.node(x) for axis, x in enumerate(index) if isinstance(x, Variable)}
    first = tuple(
        np.zeros(moving[axis].shape, dtype=int) if axis in moving else entry
        for axis, entry in enumerate(index)
    )
    base = np.asarray(table.positions[first])
    offsets, choices = [], np.zeros(1, dtype=int)
    for axis, label in moving.items():
        length, stride = table.shape[axis], prod(table.shape[axis + 1 :])
        choices = np.add.outer(choices, stride * np.arange(length)).reshape(-1)
        wrapped = apply("switch", apply("lt", label, 0), apply("add", label, length), label)
        inside = apply("and", apply("le", 0, wrapped), apply("lt", wrapped, length))
        offset = apply("switch", inside, apply("mul", wrapped, stride), np.nan)
        # Index a stand-in that holds its own coordinate, to see where NumPy puts each label.
        coordinate = np.arange(label.size).reshape(-1, *[1] * (len(table.shape) - axis - 1))
        shape = (*table.shape[:axis], label.size, *table.shape[axis + 1 :])
        numbered = (*first[:axis], label.positions, *first[axis + 1 :])
        offsets.append(nodes.take([offset], np.broadcast_to(coordinate, shape)[numbered]))
    inputs = (table, algebra.fold("add", offsets))
    return Lookup(base.shape, inputs, base=base.reshape(-1), choices=choices).bounded_like([table])


def _linear_algebra(op: Any, inputs: list[Node]) -> Node | None:
    first, last = inputs[0], inputs[-1]
    match type(op).__name__:
        case "Dot" | "StructuredDot" if min(len(first.shape), len(last.shape)) >= 2:
            batch = np.broadcast_shapes(first.shape[:-2], last.shape[:-2])
            if prod((*batch, *first.shape[-2:], last.shape[-1])) <= _LARGEST_PRODUCT:
                return algebra.matmul(first, last)
        case "Cholesky" if op.lower and first.shape[-1] <= _LARGEST_MATRIX:
            return algebra.cholesky(first)
        case "SolveTriangular" if not op.unit_diagonal and not getattr(op, "trans", 0):
            columns = rearrange(lambda b: b[..., None], last) if op.b_ndim == 1 else last
            if first.shape[-1] <= _LARGEST_MATRIX:
                solved = algebra.solve_triangular(first, columns, op.lower)
            elif isinstance(first, Constant) and first.shape[-1] * last.size <= _LARGEST_PRODUCT:
                triangle = np.tril if op.lower else np.triu
                inverse = triangle(np.linalg.inv(triangle(first.values.reshape(first.shape))))
                solved = algebra.matmul(nodes.constant(inverse), columns)
            else:
                return None
            return rearrange(lambda x: x[..., 0], solved) if op.b_ndim == 1 else solved
    return None


def _other(op: Any, node: Apply, inputs: list[Node]) -> Node | None:
    name, first = type(op).__name__, inputs[0]
    numbers = [nodes.single_value(source) for source in inputs]
    if name in _UNCHANGED:
        return first
    match name:
        case "Shape":
            return nodes.constant(first.shape)
        case "Shape_i":
            return nodes.constant(first.shape[op.i])
        case "MakeVector":
            return rearrange(lambda *entries: np.stack(entries), *inputs)
        case "Alloc" if None not in numbers[1:]:
            return nodes.broadcast(first, tuple(int(length or 0) for length in numbers[1:]))
        case "Join" if hasattr(op, "axis") or numbers[0] is not None:
            axis = op.axis if hasattr(op, "axis") else int(numbers[0] or 0)
            pieces = inputs if hasattr(op, "axis") else inputs[1:]
            return rearrange(lambda *parts: np.concatenate(parts, axis), *pieces)
        case "CheckParameterValue" | "CheckAndRaise" | "Assert":
            failure = -np.inf if getattr(op, "can_be_replaced_by_ninf", False) else np.nan
            return apply("switch", algebra.fold("and", inputs[1:]), first, failure)
        case "IfElse" if len(node.outputs) == 1 and inputs[1].shape == inputs[2].shape:
            # Only PyTensor can leave a branch unevaluated, which an opaque one may rely on.
            if not any(isinstance(part, Opaque) for part in nodes.walk(inputs[1:])):
                return apply("switch", *inputs)
        case "Softmax" | "LogSoftmax":
            logs = apply("sub", first, algebra.log_sum_exp(first, _axes(op, first)))
            return logs if name == "LogSoftmax" else apply("exp", logs)
        case "CumOp" if op.axis is not None or len(first.shape) == 1:
            return _running(op.mode, first, op.axis or 0)
    return None


def _running(function: str, source: Node, axis: int) -> Node | None:
    length = source.shape[axis]
    if source.size * length > _LARGEST_RUNNING_SUM:
        return None
    lines = np.moveaxis(source.positions, axis, -1)
    repeated = nodes.take([source], lines[..., np.tril_indices(length)[1]])
    lengths = np.broadcast_to(np.arange(1, length + 1), lines.shape).reshape(-1)
    totals = nodes.reduce_segments(function, repeated, lengths, lines.shape)
    return rearrange(lambda numbered: np.moveaxis(numbered, -1, axis), totals)
