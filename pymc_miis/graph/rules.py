"""How each PyTensor Op translates to flat nodes. A rule returns None to leave the Op opaque."""

from math import prod
from typing import Any, Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor.elemwise import Elemwise

from pymc_miis import _compat
from pymc_miis.graph import algebra, bounds, lookups, matrices, nodes
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Lookup, Node, Opaque, rearrange
from pymc_miis.native.functions import is_supported

_LONGEST_WRITTEN_RUN = 24  # of a running sum; a longer one costs less as a scan
_LARGEST_EXACT_INTEGER = 2.0**53 - 1

_RENAMED = {
    "truediv": "div", "neq": "ne", "invert": "not", "scalarmaximum": "maximum",
    "scalarminimum": "minimum", "roundhalftoeven": "rint", "roundhalfawayfromzero": "round",
}  # fmt: skip
_MOVES = {
    "DimShuffle", "Reshape", "Split", "ExtractDiag", "Repeat",
}  # fmt: skip
# These lay out the elements of so many inputs, and fill the rest with zeros.
_LAYOUTS = {"FillDiagonal": 2, "FillDiagonalOffset": 2, "BlockDiagonal": None}
_UNCHANGED = {
    "SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp", "ZeroGrad",
    "DisconnectedGrad", "GradClip", "GradScale", "UndefinedGrad", "SpecifyAssumptions",
}  # fmt: skip


class Known(Protocol):
    """What has been translated so far."""

    ops: dict[str, Op]
    is_analysed: bool

    def node(self, variable: Variable) -> Node: ...
    def is_known(self, variable: Variable) -> bool: ...
    def value(self, variable: Variable) -> Any: ...


def translate(node: Apply, lowering: Known) -> list[Node] | None:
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
    if type(core).__name__.removesuffix("1").endswith("Subtensor"):
        result = _indexing(node, lowering)
    elif type(core).__name__ in _LAYOUTS:
        result = _laid_out(node, _LAYOUTS[type(core).__name__] or len(node.inputs), lowering)
    elif all(map(_compat.is_numeric, node.inputs)):
        inputs = [lowering.node(source) for source in node.inputs]
        if (scalar := _compat.scalar_op(op)) is not None and len(node.outputs) == 1:
            reduces = hasattr(op, "axis")
            result = _reduction(node, inputs[0]) if reduces else _elementwise(scalar, node, inputs)
            if special := _compat.scipy_name(scalar):
                lowering.ops[special] = Elemwise(scalar)
        elif results := matrices.translate(core, inputs, lowering.is_analysed):
            return results if _is_exact(node, results[0], lowering) else None
        else:
            result = _other(op, node, inputs)
    else:
        result = None
    return [result] if result is not None and _is_exact(node, result, lowering) else None


def _is_exact(node: Apply, result: Node, lowering: Known) -> bool:
    """Say whether doubles give an Op's integers or truths: nothing wraps, and no digit is lost."""
    dtype = np.dtype(node.outputs[0].type.dtype)
    if dtype.kind in "fc":
        return dtype.kind == "f"
    if _compat.op_name(node.op) in ("Shape", "Shape_i"):
        return True
    # Small types wrap at ordinary sizes, so there it takes a proof.
    low, high, _ = (bounds.proved if dtype.itemsize < 4 else bounds.usual)(result)
    room = bounds.of_dtype(dtype.name)
    whole = [x for x in node.inputs if _compat.is_numeric(x) and _kind(x) in "iu"]
    sizes = [-low, high, *(bounds.usual(lowering.node(x)).size for x in whole)]
    return room.low <= low and high <= room.high and max(sizes) <= _LARGEST_EXACT_INTEGER


def _kind(variable: Variable) -> str:
    return np.dtype(variable.type.dtype).kind


def _function_name(scalar: ScalarOp) -> str:
    name = type(scalar).__name__.lower()
    return _RENAMED.get(name, name)


def _native_name(scalar: ScalarOp, n_arguments: int) -> str | None:
    names = (_function_name(scalar), _compat.scipy_name(scalar))
    return next((name for name in names if name and is_supported(name, n_arguments)), None)


def _elementwise(scalar: ScalarOp, node: Apply, inputs: list[Node]) -> Node | None:
    name, kind = _function_name(scalar), _kind(node.outputs[0])
    if "c" in map(_kind, node.inputs) or (name in ("and", "or", "not", "xor") and kind != "b"):
        return None
    # What a sum of truths comes to depends on the Ops that PyTensor fuses it with.
    behind = [x for x in node.inputs if _kind(x) != "f"]
    sources = [y for x in inputs for y in (x.inputs if isinstance(x, nodes.Take) else [x])]
    unsure = any(isinstance(x, Opaque) for x in sources) and _compat.depends_on_mode(behind)
    if unsure or _compat.adds_truths(node):
        return None
    match name:
        case "identity":
            return inputs[0]
        case "second":
            return nodes.broadcast(inputs[1], np.broadcast_shapes(*(x.shape for x in inputs)))
        case "cast":
            return _cast(inputs[0], node.inputs[0].type.dtype, node.outputs[0].type.dtype)
        case "add" | "mul":
            return algebra.fold("and" if kind == "b" else name, inputs)
        case "and" | "or" | "maximum" | "minimum":
            return algebra.fold(name, inputs)
        case "gt" | "ge":
            return apply(name.replace("g", "l"), inputs[1], inputs[0])
        case "xor":
            return apply("ne", *inputs)
        case "clip":
            value, low, high = inputs
            if (
                bounds.proved(low).high <= bounds.proved(high).low
                and not low.variables | high.variables
            ):
                return apply("minimum", apply("maximum", value, low), high)
            # Where the bounds cross, the lower one is tried first.
            capped = apply("switch", apply("lt", high, value), high, value)
            return apply("switch", apply("lt", value, low), low, capped)
        case "pow" if kind != "f" and bounds.proved(inputs[1]).low < 0:
            return None
        case "intdiv" | "mod":
            return None if kind == "f" else _whole_division(name, *inputs)
    native = _native_name(scalar, len(inputs))
    return apply(native, *inputs) if native else None


def _cast(value: Node, source: str, target: str) -> Node | None:
    if target == "bool":
        return value if source == "bool" else apply("ne", value, 0)
    if np.dtype(target).kind != "f":
        return apply("trunc", value) if np.dtype(source).kind == "f" else value
    # A model in single precision casts everywhere, and does not mean to round.
    return (
        value
        if target in ("float64", pytensor.config.floatX) or np.can_cast(source, target)
        else None
    )


def _whole_division(name: str, dividend: Node, divisor: Node) -> Node | None:
    if bounds.proved(divisor).has_zero:
        return None
    whole = apply("floor", apply("div", dividend, divisor))
    return whole if name == "intdiv" else apply("sub", dividend, apply("mul", whole, divisor))


def _axes(op: Op, source: Node) -> list[int]:
    ndim = len(source.shape)
    return list(range(ndim)) if op.axis is None else [a % ndim for a in np.atleast_1d(op.axis)]


def _reduction(node: Apply, source: Node) -> Node | None:
    name, axes = _function_name(node.op.scalar_op), _axes(node.op, source)
    given, wanted = node.inputs[0].type.dtype, node.outputs[0].type.dtype
    if name in ("and", "or"):
        truths = _cast(source, given, "bool")
        return nodes.reduce(name, truths, axes) if truths and wanted == "bool" else None
    if name not in nodes.IDENTITY or _cast(source, given, wanted) is not source:
        return None
    return algebra.sum_axes(source, axes) if name == "add" else nodes.reduce(name, source, axes)


def _indexing(node: Apply, lowering: Known) -> Node | None:
    op = node.op
    if not _compat.is_tensor(node.inputs[0]):
        return None
    if hasattr(op, "core_op"):
        n_sources = 1 + hasattr(op.core_op, "set_instead_of_inc")
        only_moves = getattr(op.core_op, "set_instead_of_inc", True)
        return _laid_out(node, n_sources, lowering) if only_moves else None
    writes = hasattr(op, "set_instead_of_inc")
    source = lowering.node(node.inputs[0])
    entries = [
        lowering.value(entry) if lowering.is_known(entry) else entry
        for entry in node.inputs[1 + writes :]
    ]
    index = _compat.numpy_index(op, entries)
    if any(isinstance(entry, Variable) for entry in entries):
        lookup = _lookup(source, index, lowering)
        if not writes:
            return lookup
        if lookup is None:
            return _masked(node, index, lowering)
        return lookups.write(lookup, lowering.node(node.inputs[1]), not op.set_instead_of_inc)
    targets = np.asarray(source.positions[index])
    if not writes:
        return nodes.take([source], targets)
    update = nodes.broadcast(lowering.node(node.inputs[1]), targets.shape)
    if op.set_instead_of_inc:
        return nodes.put(source, targets, update)
    if getattr(op, "ignore_duplicates", False):
        return None
    owner = np.concatenate([np.arange(source.size), targets.reshape(-1)])
    ordered = nodes.take([source, update], np.argsort(owner, kind="stable"))
    return nodes.reduce_segments("add", ordered, np.bincount(owner), source.shape)


def _masked(node: Apply, index: tuple[Any, ...], lowering: Known) -> Node | None:
    """Translate a write of the same value to all the rows that a mask of unknown truths picks."""
    if len(index) != 1 or getattr(index[0], "dtype", None) != "bool":
        return None
    source, update, mask = map(lowering.node, (*node.inputs[:2], index[0]))
    row = source.shape[len(mask.shape) :]
    if len(update.shape) > len(row) and update.shape[0] != 1:
        return None
    picked = rearrange(lambda x: x.reshape(x.shape + (1,) * len(row)), mask)
    new = update if node.op.set_instead_of_inc else apply("add", source, update)
    return apply("switch", picked, new, source)


def _laid_out(node: Apply, n_sources: int, lowering: Known) -> Node | None:
    """Let an Op that only moves the elements of its first inputs move their numbers."""
    is_double = node.outputs[0].type.dtype == "float64"
    if not (is_double and all(map(lowering.is_known, node.inputs[n_sources:]))):
        return None
    sources, rest = node.inputs[:n_sources], node.inputs[n_sources:]
    doubles = [pt.tensor(dtype="float64", shape=x.type.shape) for x in sources]
    twin, entries = node.op.make_node(*doubles, *rest), list(map(lowering.value, rest))

    def move(_: NDArray, *numbers: NDArray) -> NDArray:
        return _compat.perform(twin, [*(np.asarray(x, float) for x in numbers), *entries])[0]

    return rearrange(move, nodes.constant(0.0), *map(lowering.node, sources))


def _lookup(table: Node, index: tuple[Any, ...], lowering: Known) -> Lookup | None:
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
    return Lookup(base.shape, inputs, base=base.reshape(-1), choices=choices)


def _other(op: Op, node: Apply, inputs: list[Node]) -> Node | None:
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
            failure = -np.inf if _compat.is_parameter_check(op) else np.nan
            return apply("switch", algebra.fold("and", inputs[1:]), first, failure)
        case "IfElse" if len(node.outputs) == 1 and inputs[1].shape == inputs[2].shape:
            # Only PyTensor can leave a branch unevaluated, which an opaque one may rely on.
            if not any(nodes.contains(branch, Opaque) for branch in inputs[1:]):
                return apply("switch", *inputs)
        case "Softmax" | "LogSoftmax":
            return algebra.softmax(first, _axes(op, first), name == "LogSoftmax")
        case "CumOp" if op.axis is not None or len(first.shape) == 1:
            return _running(op.mode, first, op.axis or 0)
    return None


def _running(function: str, source: Node, axis: int) -> Node:
    """Write out a short running sum, whose early elements then do not depend on the late ones."""
    length, lines = source.shape[axis], np.moveaxis(source.positions, axis, -1)
    if length > _LONGEST_WRITTEN_RUN and source.size:
        scan = nodes.running(function, nodes.take([source], lines), length)
        totals = nodes.take([scan], 1 + np.arange(source.size).reshape(lines.shape))
    else:
        repeated = nodes.take([source], lines[..., np.tril_indices(length)[1]])
        lengths = np.broadcast_to(np.arange(1, length + 1), lines.shape).reshape(-1)
        totals = nodes.reduce_segments(function, repeated, lengths, lines.shape)
    return rearrange(lambda numbered: np.moveaxis(numbered, -1, axis), totals)
