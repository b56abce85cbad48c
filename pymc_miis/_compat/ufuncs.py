"""Run the commonest elementwise Ops as plain NumPy functions."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import (
    MergeOptimizer,
    SequentialGraphRewriter,
    in2out,
    node_rewriter,
)
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_miis._compat.ops import op_name

# PyTensor's Python code calls these one element at a time, or spends long on its checks.
_UFUNCS: dict[str, Callable[..., Any]] = {
    "Add": lambda *addends: functools.reduce(np.add, addends),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Switch": np.where,
    "Sub": np.subtract,
    "Neg": np.negative,
    "TrueDiv": np.divide,
    "Sqr": np.square,
    "Exp": np.exp,
    "Log": np.log,
    "Sigmoid": special.expit,
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}
_COMPARISONS = {
    "LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal, "EQ": np.equal,
    "AND": np.logical_and, "OR": np.logical_or,
}  # fmt: skip


def numpy_function(node: Apply) -> Callable[..., list[Any]] | None:
    if not isinstance(node.op, Elemwise):
        return None
    name, dtype = op_name(node.op), node.outputs[0].type.dtype
    if dtype == "float64" and (ufunc := _UFUNCS.get(name)):
        return lambda *values: [np.asarray(ufunc(*[np.asarray(x, float) for x in values]))]
    if dtype == "bool" and (test := _COMPARISONS.get(name)):
        return lambda *values: [np.asarray(functools.reduce(test, values))]
    return None


class _Plain(Op):
    def __init__(self, function: Callable[..., list[Any]]) -> None:
        self._function = function

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        (outputs[0][0],) = self._function(*inputs)


@node_rewriter([Elemwise])
def _to_numpy(_: Any, node: Apply) -> list[Variable] | None:
    function = numpy_function(node)
    return function and Apply(_Plain(function), node.inputs, [node.outputs[0].type()]).outputs


def light_rewriter() -> SequentialGraphRewriter:
    """Return what makes an interpreted graph fast at once, without changing its arithmetic."""
    return SequentialGraphRewriter(MergeOptimizer(), in2out(_to_numpy))
