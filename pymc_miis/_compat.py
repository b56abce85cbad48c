"""Every use of PyMC's and PyTensor's private or version-dependent API.

``tests/test_compat.py`` pins what is assumed here.
"""

import inspect
import multiprocessing
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import CircularTransform, Transform
from pymc.logprob.utils import CheckParameterValue, local_check_parameter_to_ninf_switch
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.link.utils import raise_with_op
from pytensor.link.vm import VMLinker
from pytensor.scalar.basic import ScalarOp, ScalarType
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import sparse


def is_circular(transform: Transform | None) -> bool:
    return isinstance(transform, CircularTransform)


def is_parameter_check(op: Op) -> bool:
    return isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf


def truncation_bounds(variable: Variable) -> list[Variable] | None:
    """Return the lower and upper bound of a `pm.Truncated` variable, and None for any other."""
    return (
        variable.owner.inputs[-2:] if isinstance(variable.owner.op, pm.Truncated.rv_type) else None
    )


def is_draw(variable: Variable) -> bool:
    """Say whether `variable` comes straight from a distribution."""
    node = variable.owner
    if node is None or isinstance(variable.type, RandomType):
        return False
    return isinstance(node.op, MeasurableOp) or any(
        isinstance(x.type, RandomType) for x in node.inputs
    )


def defining_graph(variable: Variable) -> Variable | None:
    """Return the expression behind a censored or custom variable, or the law that one truncates."""
    node = variable.owner
    if isinstance(node.op, pm.Truncated.rv_type):
        return node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output()
    if not isinstance(node.op, pm.Censored.rv_type | CustomSymbolicDistRV):
        return None
    inputs, outputs = inner_graph(node.op) or ([], [])
    return graph_replace(
        outputs[variable.index], dict(zip(inputs, node.inputs, strict=True)), strict=False
    )


def imputed_part(variable: Variable) -> list[Variable] | None:
    """Return the distribution and the mask of which `variable` is the missing part, if it is."""
    return variable.owner.inputs if isinstance(variable.owner.op, PartialObservedRV) else None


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


@contextmanager
def _without_compiler() -> Iterator[None]:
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


def _rewrite(outputs: Sequence[Variable], include: tuple[str, ...], **query: Any) -> list[Variable]:
    with _without_compiler():
        return list(rewrite_graph(list(outputs), include=include, clone=False, **query))


def checks_to_switches(outputs: Sequence[Variable]) -> list[Variable]:
    """Turn parameter checks into minus infinity, so that batching keeps them per particle."""
    inputs = [x for x in ancestors(outputs) if x.owner is None and not hasattr(x, "data")]
    graph = pytensor.graph.FunctionGraph(inputs, list(outputs), copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return list(graph.outputs)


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


def _is_pytensors_own(op: Op) -> bool:
    return type(op) not in (OpFromGraph, Scan) and type(op).__module__.startswith("pytensor")


def _simplified_inner_graph(op: Op) -> tuple[list[Variable], list[Variable]]:
    """PyTensor rewrites an inner graph only as it compiles it, so `simplify` has not."""
    inputs, outputs = inner_graph(op) or ([], [])
    if _is_pytensors_own(getattr(op, "core_op", op)):
        return inputs, outputs  # stable as written, and a rewrite would only wrap it up again
    fresh = [x.type() for x in inputs]
    return fresh, simplify(clone_replace(outputs, dict(zip(inputs, fresh, strict=True))))


def inner_inputs_moved_by(
    node: Apply, inner: list[Variable], moving: set[Variable]
) -> list[Variable]:
    """Choose the inner inputs that are real, except a scan's sequences and constants that stay."""
    op, still = node.op, set()
    if isinstance(op, Scan):
        pairs = zip(
            op.inner_seqs(inner) + op.inner_non_seqs(inner),
            op.outer_seqs(node.inputs) + op.outer_non_seqs(node.inputs),
            strict=True,
        )
        still = {x for x, outer in pairs if outer not in moving}
    return [x for x in inner if x not in still and getattr(x.type, "dtype", "").startswith("float")]


def has_own_gradient(op: Op) -> bool:
    """Say whether a user has given an `OpFromGraph` a gradient, which need not be the true one."""
    op = getattr(op, "core_op", op)
    overrides = ("pullback_overrides", "lop_overrides", "grad_overrides")
    given = any(getattr(op, name, None) is not None for name in overrides)
    return given and not _is_pytensors_own(op)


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


def depends_on_mode(outputs: Sequence[Variable]) -> bool:
    return any(x.owner and adds_truths(x.owner) for x in ancestors(outputs))


def has_black_box(outputs: Sequence[Variable]) -> bool:
    return any(map(is_black_box, operations(outputs)))


def batch_ndim(node: Apply) -> int:
    """Count the leading axes over which an Op only loops."""
    if isinstance(node.op, Elemwise):
        return node.outputs[0].type.ndim
    return node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0


def inline(node: Apply, rewrite: bool = True) -> list[Variable] | None:
    """Return the outputs of an Op that merely wraps a graph, in terms of the node's inputs."""
    op = getattr(node.op, "core_op", node.op)
    if not isinstance(op, OpFromGraph) or not all(map(is_tensor, node.inputs)):
        return None
    inputs, outputs = _simplified_inner_graph(op) if rewrite else inner_graph(op) or ([], [])
    return list(vectorize_graph(outputs, dict(zip(inputs, node.inputs, strict=True))))


def perform(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Run one Op on values, without compiling it."""
    with np.errstate(all="ignore"):
        return performer(node)(*values)


def performer(node: Apply) -> Callable[..., list[Any]]:
    """Return an Op's Python implementation."""
    if isinstance(getattr(node.op, "core_op", node.op), OpFromGraph):
        twin = node.clone_with_new_inputs([x.type() for x in node.inputs])
        inputs, outputs = twin.inputs, inline(twin)
        if outputs is None:
            inputs, outputs = _simplified_inner_graph(node.op)
        return compile_function(inputs, outputs, {"mode": interpreted_mode(outputs)})
    storage: dict[Variable, list[Any]] = {x: [None] for x in node.inputs + node.outputs}
    done = {x: [x not in node.outputs] for x in storage}
    with _without_compiler():
        thunk = node.op.make_thunk(node, storage, done, [], impl="py")
    given, results = ([storage[x] for x in side] for side in (node.inputs, node.outputs))
    finished, lazy = done[node.outputs[0]], getattr(thunk, "lazy", False)

    def run(*values: Any) -> list[Any]:
        for cell, value in zip(given, values, strict=True):
            cell[0] = value
        for cell in results:
            cell[0] = None  # or the Op may write over its last result
        finished[0] = False
        while thunk() and lazy and not finished[0]:
            pass  # a lazy Op first asks for its inputs
        return [cell[0] for cell in results]

    return run


def evaluate(outputs: Sequence[Variable], values: dict[Variable, Any]) -> list[Any]:
    function = compile_function(list(values), outputs, {"mode": interpreted_mode(outputs)})
    return function(*values.values())


def interpreted_mode(outputs: Sequence[Variable]) -> Mode:
    """Return a mode that starts at once, for graphs whose time goes into the user's own code."""
    cores = [getattr(op, "core_op", op) for op in operations(outputs) if is_black_box(op)]
    needs_c = any(type(op).perform is Op.perform or hasattr(op, "c_code") for op in cores)
    linker = VMLinker(use_cloop=False, c_thunks=needs_c and bool(pytensor.config.cxx))
    return Mode(linker=linker, optimizer=None)


def compiled_mode() -> Mode:
    return get_mode("NUMBA")


def compile_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], options: dict[str, Any]
) -> Callable[..., list[Any]]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Numba will use object mode")
        return pytensor.function(
            list(inputs), list(outputs), **({"on_unused_input": "ignore"} | options)
        )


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


@dataclass
class ScanParts:
    """A scan's (inner, outer) variables. Each state has its inner variables by lag."""

    n_steps: Variable
    sequences: list[tuple[Variable, Variable]]
    invariants: list[tuple[Variable, Variable]]
    states: list[tuple[dict[int, Variable], Variable]]
    outputs: list[Variable]


def scan_parts(node: Apply) -> ScanParts | None:
    """Take apart a scan that runs forwards for a set number of steps."""
    op = node.op
    if not isinstance(op, Scan) or is_black_box(op):
        return None
    info, (inner, outputs), outer = op.info, _simplified_inner_graph(op), node.inputs
    if info.as_while or info.n_mit_mot or info.n_untraced_sit_sot:
        return None
    if not all(map(is_numeric, outer)):
        return None
    lagged = iter(op.inner_mitsot(inner) + op.inner_sitsot(inner))
    taps = info.mit_sot_in_slices + info.sit_sot_in_slices
    stores = op.outer_mitsot(outer) + op.outer_sitsot(outer)
    return ScanParts(
        outer[0],
        list(zip(op.inner_seqs(inner), op.outer_seqs(outer), strict=True)),
        list(zip(op.inner_non_seqs(inner), op.outer_non_seqs(outer), strict=True)),
        [({t: next(lagged) for t in lags}, x) for lags, x in zip(taps, stores, strict=True)],
        outputs,
    )


def stored_value(shared: Variable) -> Any:
    """Return the very object that a shared variable holds. ``set_value`` replaces it."""
    return shared.container.storage[0]


@dataclass(frozen=True)
class SamplingCall:
    """The settings of a call of `pm.sample`."""

    draws: int
    tune: int
    chains: int
    cores: int
    threads_per_chain: int | None
    start_method: str | None
    custom_trace: bool
    has_callback: bool
    model: Any = field(default=None, compare=False)

    @property
    def parallel(self) -> bool:
        return self.cores > 1 and self.chains > 1


def is_chain_process() -> bool:
    return multiprocessing.current_process().name.startswith("worker_chain")


def initial_point(model: pm.Model) -> dict[str, Any]:
    """Return the model's initial point, without the seconds that compiling it can take."""
    with _without_compiler(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        return model.initial_point(random_seed=0)


def sampling_call() -> SamplingCall | None:
    """Find the `pm.sample` that is calling us: PyMC tells a step none of this in time."""
    frame = inspect.currentframe()
    while frame is not None:
        module, name = frame.f_globals.get("__name__"), frame.f_code.co_name
        if (module, name) == ("pymc.sampling.mcmc", "sample"):
            found = frame.f_locals
            counts = [found.get(key) for key in ("draws", "chains", "cores")]
            if not all(isinstance(count, int | np.integer) for count in counts):
                return None
            context = found.get("mp_ctx")
            return SamplingCall(
                found["draws"],
                found.get("tune") or 0,
                found["chains"],
                found["cores"],
                found.get("num_blas_cores_per_worker"),
                context.get_start_method() if hasattr(context, "get_start_method") else context,  # type: ignore[union-attr]
                found.get("trace") is not None,
                found.get("callback") is not None,
                found.get("model"),
            )
        frame = frame.f_back
    return None


class LiveTypes(dict[str, Any]):
    """The stats' types, brought up to date whenever PyMC reads them.

    A `CompoundStep` asks its steps for them once, when it is built, and keeps the very object.
    Reading it in `pm.sample` is then the only notice that a run is about to start.
    """

    def __init__(self, current: Callable[[], dict[str, Any]]) -> None:
        super().__init__(current())
        self._current = current

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(super().items()),)

    def items(self) -> Any:
        if sampling_call() is not None and (types := self._current()) != self:
            self.clear()
            self.update(types)
        return super().items()


@dataclass_state
class StepState(StepMethodState):
    """PyMC's record of a step's variables and generator, with the chain's own record."""

    tune: bool
    chain: dict[str, Any] | None


_reported: set[str] = set()


def _first_of(token: str, message: str) -> SamplerWarning | None:
    is_new = token not in _reported
    _reported.add(token)
    return SamplerWarning(WarningType.CONVERGENCE, message, "warn") if is_new else None


class _WarningOnce(SamplerWarning):
    def __reduce__(self) -> tuple[Any, ...]:
        return _first_of, (self.extra, self.message)


def warning_once(token: str, message: str) -> SamplerWarning:
    """Return a stat that PyMC logs, and only once for all the chain processes that share `token`.

    PyMC has no hook at the end of a run, and only its main process hears from every chain. So the
    repeats are dropped there, as they are unpickled.
    """
    kind = _WarningOnce if is_chain_process() else SamplerWarning
    return kind(WarningType.CONVERGENCE, message, "warn", extra=token)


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


def original_error(error: BaseException) -> BaseException:
    """Return what an Op raised, given what the compiled function around it raised.

    PyTensor calls the exception's class with a longer message, which loses the attributes and may
    itself fail, and it attaches the graph to the original.
    """
    while True:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        handlers = [frame for frame in frames if frame.f_code is raise_with_op.__code__]
        earlier = handlers[-1].f_locals["exc_info"][1] if handlers else error
        if earlier is error:
            break
        error = earlier
    for name in ("__thunk_trace__", "__op_instance__", "__applynode_index__"):
        vars(error).pop(name, None)
    if notes := vars(error).get("__notes__"):
        notes[:] = [note for note in notes if "config.exception_verbosity" not in note]
    return error
