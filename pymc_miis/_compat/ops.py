"""What PyTensor's Ops and variables are, and what is inside them."""

import inspect
import sys
from collections.abc import Sequence
from typing import Any

import cloudpickle
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import ScalarOp, ScalarType
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import sparse


def op_name(op: Op) -> str:
    """Name an Op's class, or that of the Op which it only applies to each element or batch."""
    inner = op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)
    return type(inner).__name__


def is_tensor(variable: Variable) -> bool:
    return type(variable.type).__name__ in ("TensorType", "DenseTensorType")


def is_numeric(variable: Variable) -> bool:
    constant_sparse = sparse.issparse(getattr(variable, "data", None))
    return is_tensor(variable) or isinstance(variable.type, ScalarType) or constant_sparse


def dense(value: Any) -> Any:
    return value.toarray() if sparse.issparse(value) else value


def as_tensor(variable: Variable) -> Variable:
    """Strip the dimension names from a `pymc.dims` variable."""
    return variable.values if hasattr(variable.type, "dims") else variable


def stand_in(original: Variable, tensor: Variable) -> Variable:
    """Give `tensor` the dimension names of `original`, if that has any."""
    if not hasattr(original.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=original.type.dims)


def stored_value(shared: Variable) -> Any:
    """Return the very object that a shared variable holds. ``set_value`` replaces it."""
    return shared.container.storage[0]


def scalar_op(op: Op) -> ScalarOp | None:
    return op if isinstance(op, ScalarOp) else getattr(op, "scalar_op", None)


def scipy_name(scalar: ScalarOp) -> str | None:
    name = (getattr(scalar, "nfunc_spec", None) or [""])[0]
    return name if name.startswith("scipy.special.") else None


def inner_graph(op: Op) -> tuple[list[Variable], list[Variable]] | None:
    """Return the inputs and outputs of the graph inside a scan or an `OpFromGraph`."""
    op = getattr(op, "core_op", op)
    if not isinstance(op, OpFromGraph | Scan):
        return None
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return list(graph.inputs), list(graph.outputs)


def is_pytensors_own(op: Op) -> bool:
    return type(op) not in (OpFromGraph, Scan) and type(op).__module__.startswith("pytensor")


def is_black_box(op: Op) -> bool:
    """Say whether `op` runs code of the user's own."""
    op = getattr(op, "core_op", None) or scalar_op(op) or op
    if isinstance(op, OpFromGraph | Scan):
        return has_black_box(op.inner_outputs)
    library = type(op).__module__.partition(".")[0] in ("pytensor", "pymc")
    return isinstance(op, FromFunctionOp) or not library or type(op).__module__ == "pymc.ode.ode"


def operations(outputs: Sequence[Variable]) -> list[Op]:
    return [x.owner.op for x in ancestors(outputs) if x.owner]


def adds_truths(node: Apply) -> bool:
    """Say whether `node` adds truths, where numba's True + True can be 2 and C's is True."""
    return op_name(node.op) in ("Add", "Sum", "CumOp") and node.outputs[0].type.dtype == "bool"


def depends_on_mode(outputs: Sequence[Variable]) -> bool:
    return any(x.owner and adds_truths(x.owner) for x in ancestors(outputs))


def has_black_box(outputs: Sequence[Variable]) -> bool:
    return any(map(is_black_box, operations(outputs)))


def black_box_outputs(outputs: Sequence[Variable]) -> list[Variable]:
    """Return an output of each call of the user's own code."""
    found = (x for x in ancestors(outputs) if x.owner is not None and is_black_box(x.owner.op))
    return list({x.owner: x for x in found}.values())


def is_looped_black_box(op: Op) -> bool:
    """Say whether `op` runs code of the user's own once for each entry of a batch."""
    return isinstance(op, Blockwise) and is_black_box(op)


def batch_ndim(node: Apply) -> int:
    """Count the leading axes over which an Op only loops."""
    if isinstance(node.op, Elemwise):
        return node.outputs[0].type.ndim
    return node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0


def numpy_index(op: Op, entries: Sequence[Any]) -> tuple[Any, ...]:
    """Rebuild the tuple that an indexing Op puts between its brackets."""
    return tuple(indices_from_subtensor(list(entries), getattr(op, "idx_list", None)))  # type: ignore[arg-type]


def infer_shapes(
    node: Apply, shapes: Sequence[tuple[int, ...] | None]
) -> list[list[Variable]] | None:
    method = getattr(node.op, "infer_shape", None)
    if method is None:
        return None
    known = [s and tuple(pt.constant(n, dtype="int64") for n in s) for s in shapes]
    leading = [None] * (len(inspect.signature(method).parameters) - 2)  # the older `fgraph`
    try:
        inferred = [[pt.as_tensor(n) for n in shape] for shape in method(*leading, node, known)]
    except Exception:  # Ops signal "cannot tell" in many ways
        return None
    circular = set(node.outputs) & set(ancestors([n for shape in inferred for n in shape]))
    return None if circular else inferred  # type: ignore[return-value]


def is_wrapped_function_without_home(value: object) -> bool:
    """Say whether `value` is a `wrap_py` Op that other processes may not find by its name."""
    if not isinstance(value, FromFunctionOp):
        return False
    try:
        _, (module, _) = value.__reduce__()
    except Exception:
        return True
    by_value = ("__main__", "__mp_main__", *cloudpickle.list_registry_pickle_by_value())
    return any(f"{module}.".startswith(f"{name}.") for name in by_value)


def sign_and_log_determinant(matrices: Variable) -> list[Variable]:
    """PyTensor's own `slogdet` overflows, unless a compiling mode rewrites it."""
    kind = sys.modules[pt.linalg.slogdet.__module__].SLogDet
    return Blockwise(kind())(matrices, return_list=True)
