"""PyTensor's rewrites, without its compilers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import collect_default_updates
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import infer_shape_db
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_miis._compat.ops import adds_truths, inner_graph, is_pytensors_own, is_tensor, op_name


@contextmanager
def without_compiler() -> Iterator[None]:
    """Keep constant folding from building a C module for each Op."""
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        yield


# These only choose a back end's routine, and would hide an Op that has a rule. Naming a rewrite
# here before its module is imported would break that import.
_BACK_END_REWRITES = (
    "BlasOpt", "scan", "cxx_only", "local_sumsqr2dot", "local_pow_to_nested_squaring",
    "specialize_matmul_to_batched_dot", "local_batched_matmul_to_core_matmul_with_reshape",
    "paired_triangular_solves_to_cho_solve", "reuse_decomposition_multiple_solves",
    "batched_vector_b_solve_to_matrix_b_solve", "bool_idx_to_nonzero",
)  # fmt: skip
_STABILIZING = ("stabilize", "specialize", "slogdet_specialization")
_AFTER_SPECIALIZE = 2.5  # what follows is about memory and loops


def simplify(outputs: Sequence[Variable]) -> list[Variable]:
    """Apply, in place, all the rewrites of PyTensor's default mode that can change a value."""
    query: dict[str, object] = {"exclude": _BACK_END_REWRITES, "position_cutoff": _AFTER_SPECIALIZE}
    outputs = _rewrite(outputs, ("fast_run",), **query)
    # A new axis between log and det, say, hides the pair. Whether PyTensor leaves one there hangs
    # on the rest of the graph, so PyMC's sum of all terms may be stable where one term is not.
    logs = [x for x in ancestors(outputs) if x.owner and op_name(x.owner.op) in ("Log", "Log1p")]
    if moved := [(x, twin) for x in logs if (twin := _with_axes_added_last(x)) is not None]:
        graph = pytensor.graph.FunctionGraph(outputs=outputs, clone=False)
        for old, new in moved:
            if old in graph.variables:
                graph.replace(old, new)
        query["exclude"] = (*_BACK_END_REWRITES, "local_dimshuffle_lift")
        outputs = _rewrite(graph.outputs, _STABILIZING, **query)
    return outputs


def _with_axes_added_last(variable: Variable) -> Variable | None:
    """Turn f(shuffle(g(x))) into shuffle(f(g(x))), if g is an Op that a logarithm can absorb."""
    functions: list[Op] = []
    shuffles: list[Op] = []
    while variable.owner and op_name(variable.owner.op) in (
        "Log",
        "Log1p",
        "Abs",
        "Neg",
        "DimShuffle",
    ):
        op = variable.owner.op
        (functions if isinstance(op, Elemwise) else shuffles).append(op)
        variable = variable.owner.inputs[0]
    absorbed = variable.owner and op_name(variable.owner.op) in (
        "Det",
        "Sigmoid",
        "Softmax",
        "Erfc",
    )
    if not (shuffles and absorbed):
        return None
    for op in functions[::-1] + shuffles[::-1]:
        variable = op(variable)
    return variable


def simplify_for_gradient(outputs: Sequence[Variable]) -> list[Variable]:
    """Apply, in place, only the rewrites that PyMC applies before differentiating."""
    return _rewrite(outputs, ("canonicalize", "stabilize"))


def without_dims(outputs: Sequence[Variable]) -> list[Variable]:
    """Turn the Ops of `pymc.dims` into plain ones, in place."""
    if not any(hasattr(x.type, "dims") for x in ancestors(outputs)):
        return list(outputs)
    return simplify_for_gradient(_rewrite(outputs, ("lower_xtensor",)))


def without_idle_draws(output: Variable) -> Variable:
    """Infer the shapes that a graph reads from random draws, as a mixture's `pm.logp` may."""
    if not collect_default_updates([output]):
        return output
    shapes = [x for x in ancestors([output]) if x.owner and op_name(x.owner.op) == "Shape"]
    graph = pytensor.graph.FunctionGraph(
        outputs=shapes, features=[ShapeFeature()], copy_inputs=False
    )
    with without_compiler():
        infer_shape_db.default_query.rewrite(graph)
    return graph_replace([output], dict(zip(shapes, graph.outputs, strict=True)), strict=False)[0]


def _rewrite(outputs: Sequence[Variable], include: tuple[str, ...], **query: Any) -> list[Variable]:
    with without_compiler():
        return list(rewrite_graph(list(outputs), include=include, clone=False, **query))


def checks_to_switches(outputs: Sequence[Variable]) -> list[Variable]:
    """Turn parameter checks into minus infinity, so that batching keeps them per particle."""
    inputs = [x for x in ancestors(outputs) if x.owner is None and not hasattr(x, "data")]
    graph = pytensor.graph.FunctionGraph(inputs, list(outputs), copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return list(graph.outputs)


def simplified_inner_graph(op: Op) -> tuple[list[Variable], list[Variable]]:
    """PyTensor rewrites an inner graph only as it compiles it, so `simplify` has not."""
    inputs, outputs = inner_graph(op) or ([], [])
    if is_pytensors_own(getattr(op, "core_op", op)):
        return inputs, outputs  # stable as written, and a rewrite would only wrap it up again
    fresh = [x.type() for x in inputs]
    return fresh, simplify(clone_replace(outputs, dict(zip(inputs, fresh, strict=True))))


def with_truths_counted(outputs: list[Variable]) -> list[Variable]:
    """Make a running sum of a vector of truths count them, as PyMC 6's default mode does.

    Its type says otherwise, so the count would be lost in a batch of particles.
    """
    nodes = [x.owner for x in ancestors(outputs) if x.owner and op_name(x.owner.op) == "CumOp"]
    counts = {
        node.outputs[0]: node.op(node.inputs[0].astype("int64"))
        for node in nodes
        if adds_truths(node) and node.inputs[0].type.ndim == 1
    }
    is_numba = int(pytensor.__version__.partition(".")[0]) >= 3
    return clone_replace(outputs, counts, rebuild_strict=False) if counts and is_numba else outputs


def inline(node: Apply) -> list[Variable] | None:
    """Return the outputs of an Op that merely wraps a graph, in terms of the node's inputs."""
    op = getattr(node.op, "core_op", node.op)
    if not isinstance(op, OpFromGraph) or not all(map(is_tensor, node.inputs)):
        return None
    inputs, outputs = simplified_inner_graph(op)
    return list(vectorize_graph(outputs, dict(zip(inputs, node.inputs, strict=True))))
