"""What the variables' transforms imply for their unconstrained values."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph

_EDGE = 30.0
_LINEAR = (None, "", "add", "sub", "neg", "mul", "div")


def transformed_elements(graph: ModelGraph) -> NDArray:
    """Flag, in the flat state, the variables that have a transform."""
    flags, model = np.zeros(graph.size, bool), graph.model
    flags[graph.elements([x for x in graph.unknowns if model.rvs_to_transforms[model[x]]])] = True
    return flags


def saturation_limits(graph: ModelGraph, elements: NDArray) -> NDArray:
    """Return the size beyond which each element rounds to the edge of its support, or infinity.

    An element that its transform leaves linear, as in a zero sum, has no such size.
    """
    if "edges" not in graph.functions:
        bent, hub_of = np.zeros(graph.size, bool), graph.dependence.hub_of[: graph.size]
        for name in graph.names_of(np.flatnonzero(transformed_elements(graph))):
            own = graph.elements([name])
            for node in nodes.walk([graph.outputs[name]]):
                if node.function not in _LINEAR or isinstance(node, nodes.Opaque):
                    read = graph.dependence.of(node).indices
                    bent[own] |= np.isin(own, read) | np.isin(hub_of[own], read)
        graph.functions["edges"] = np.where(bent, _EDGE, np.inf)
    return graph.functions["edges"][elements]


def relabellings(graph: ModelGraph, elements: NDArray) -> list[NDArray]:
    """List orders of a group's coordinates that swap two neighbours in all vectors of a size."""
    first, found = elements[0], []
    vectors = [graph.unknowns[name] for name in sorted(graph.names_of(first))]
    vectors = [x for x in vectors if x.size > 1 and np.isin(graph.elements([x.name]), first).all()]
    for length in sorted({x.shape[0] for x in vectors}):
        for place in range(length - 1):
            order = np.arange(graph.size)
            for x in (x for x in vectors if x.shape == graph.outputs[x.name].shape):
                rows = order[x.start : x.start + x.size].reshape(x.shape[0], -1)
                if len(rows) == length:
                    rows[[place, place + 1]] = rows[[place + 1, place]]
            if (order[first] != first).any():
                found.append(np.argmax(order[first][:, None] == first, axis=1))
    return found


def integer_elements(graph: ModelGraph) -> NDArray:
    """Flag the integers in the flat state."""
    flags = np.zeros(graph.size, bool)
    flags[graph.elements([name for name in graph.unknowns if graph.is_discrete(name)])] = True
    return flags


def angle_elements(graph: ModelGraph) -> NDArray:
    """Flag the angles in the flat state."""
    return np.isin(np.arange(graph.size), graph.angles)


def nearest_copies(points: NDArray, centre: NDArray, is_angle: NDArray) -> NDArray:
    """Turn each angle by whole turns to lie nearest to `centre`. Its copies are one point."""
    return points - is_angle * 2 * np.pi * np.rint((points - centre) / (2 * np.pi))
