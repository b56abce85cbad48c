"""What a variable's distribution says of its support: the range of an integer, and atoms."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_miis import _compat
from pymc_miis.graph.atoms import has_atom
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Constant

MOST_CHAIN_STATES = 12  # the forward algorithm is written out for the square of this


def _limits(variable: Variable) -> tuple[Variable | float, Variable | float]:
    op = variable.owner.op
    if ends := _compat.truncation_bounds(variable):
        return pt.ceil(ends[0]), pt.floor(ends[1])
    if isinstance(op, pm.Bernoulli):
        return 0, 1
    if isinstance(op, pm.Categorical):
        return 0, op.dist_params(variable.owner)[0].shape[-1] - 1
    if isinstance(op, pm.DiscreteUniform):
        return tuple(op.dist_params(variable.owner))
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        return 0, op.dist_params(variable.owner)[0]
    if isinstance(op, pm.HyperGeometric):
        return 0, op.dist_params(variable.owner)[2]
    if type(op).__name__ == "DiscreteMarkovChainRV":  # of pymc-extras, with the matrix first
        return 0, variable.owner.inputs[0].shape[-1] - 1
    return -np.inf, np.inf


def state_range(graph: ModelGraph, name: str) -> tuple[NDArray, NDArray]:
    """Return flat arrays of the lowest and highest values, infinite where they are not fixed."""
    variable, shape = graph.model[name], graph.unknowns[name].shape
    if np.dtype(variable.dtype).kind == "b":
        return np.zeros(shape).reshape(-1), np.ones(shape).reshape(-1)
    limits = graph.model.replace_rvs_by_values([pt.as_tensor(x) for x in _limits(variable)])
    ends = []
    for frozen, open_end in zip(graph.freeze(limits, False), (-np.inf, np.inf), strict=True):
        node = graph.lower(frozen)
        end = node.values.reshape(node.shape) if isinstance(node, Constant) else open_end
        ends.append(np.broadcast_to(end, shape).reshape(-1))
    return ends[0], ends[1]


def state_ranges(graph: ModelGraph, names: Sequence[str]) -> tuple[NDArray, NDArray]:
    """Return the same for several variables, by place in the flat state."""
    low, high = np.zeros((2, graph.size))
    for name in names:
        elements = graph.elements([name])
        low[elements], high[elements] = state_range(graph, name)
    return low, high


def is_unordered(graph: ModelGraph, name: str) -> bool:
    return isinstance(graph.model[name].owner.op, pm.Categorical)


def has_many_states(graph: ModelGraph, name: str) -> bool:
    """Say whether an integer is a count or a position, with too many states for a listed chain."""
    low, high = state_range(graph, name)
    return bool(np.any(high - low >= MOST_CHAIN_STATES)) and not is_unordered(graph, name)


def has_fixed_total(graph: ModelGraph, name: str) -> bool:
    """Say whether a discrete variable is a vector whose distribution may pin its sum."""
    op = graph.model[name].owner.op
    return isinstance(op, pm.Multinomial | pm.DirichletMultinomial)


def refuse_atoms(graph: ModelGraph, names: Sequence[str]) -> None:
    """Raise an error for a continuous variable that takes some one value with positive chance."""
    for name in names:
        if not graph.is_discrete(name) and has_atom(graph, name):
            remedy = (
                "Drop the rows with missing values, which marginalises them, or write each"
                if name.endswith("_unobserved")
                else "Marginalise it, or write it"
            )
            raise ValueError(
                f"{name!r} is continuous but has a point mass, like a hurdle or censored value. "
                "No proposal lands on that point, so the draws would be biased, with PyMC's own "
                f"samplers too. {remedy} as a function of variables without one, such as a "
                "Bernoulli indicator times a continuous value, or a clipped continuous value."
            )
