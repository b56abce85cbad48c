"""Run and compile graphs, and find what they raised."""

import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.utils import raise_with_op
from pytensor.link.vm import VMLinker

from pymc_miis._compat.ops import is_black_box, operations
from pymc_miis._compat.rewrites import inline, simplified_inner_graph, without_compiler
from pymc_miis._compat.ufuncs import light_rewriter, numpy_function
from pymc_miis.activity import doing


def perform(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Run one Op on values, without compiling it."""
    with np.errstate(all="ignore"):
        return performer(node)(*values)


def performer(node: Apply) -> Callable[..., list[Any]]:
    """Return an Op's Python implementation."""
    if function := numpy_function(node):
        return function
    if isinstance(getattr(node.op, "core_op", node.op), OpFromGraph):
        twin = node.clone_with_new_inputs([x.type() for x in node.inputs])
        inputs, outputs = twin.inputs, inline(twin)
        if outputs is None:
            inputs, outputs = simplified_inner_graph(node.op)
        return compile_function(inputs, outputs, {"mode": interpreted_mode(outputs)})
    storage: dict[Variable, list[Any]] = {x: [None] for x in node.inputs + node.outputs}
    done = {x: [x not in node.outputs] for x in storage}
    with without_compiler():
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
    return Mode(linker=linker, optimizer=light_rewriter())


def compiled_mode() -> Mode:
    return get_mode("NUMBA")


@doing("compiling a part of the model with PyTensor")
def compile_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], options: dict[str, Any]
) -> Callable[..., list[Any]]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Numba will use object mode")
        return pytensor.function(
            list(inputs), list(outputs), **({"on_unused_input": "ignore"} | options)
        )


def initial_point(model: pm.Model) -> dict[str, Any]:
    """Return the model's initial point, without the seconds that compiling it can take."""
    with without_compiler(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        return model.initial_point(random_seed=0)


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
