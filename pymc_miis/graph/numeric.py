"""The scalar functions of the flat nodes, in NumPy."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_miis.graph import nodes
from pymc_miis.graph.nodes import Constant, Node
from pymc_miis.native.functions import SCIPY_PREFIX

_FUNCTIONS: dict[str, Callable[..., NDArray]] = {
    "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative, "sqr": np.square,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal, "and": np.logical_and,
    "or": np.logical_or, "not": np.logical_not, "switch": np.where, "pow": np.power,
    "sigmoid": special.expit, "softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "log1mexp": lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "round": lambda x: np.trunc(x) + np.sign(x) * (np.abs(x - np.trunc(x)) >= 0.5),
}  # fmt: skip


def call(name: str, *arguments: NDArray) -> NDArray:
    short = name.removeprefix(SCIPY_PREFIX)
    function = _FUNCTIONS.get(name) or getattr(np if name == short else special, short)
    with np.errstate(all="ignore"):
        return np.asarray(function(*arguments), dtype=float)


def evaluate(body: Node, leaves: Mapping[Node, NDArray]) -> NDArray:
    """Evaluate an elementwise node, with broadcasting."""
    values = dict(leaves)
    for node in nodes.walk([body], done=values.__contains__):
        arguments = (values[x] for x in node.inputs)
        values[node] = (
            node.values if isinstance(node, Constant) else call(node.function, *arguments)
        )
    return values[body]
