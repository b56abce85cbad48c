"""Rewrite a walk's terms in its levels, where the model writes it as a running sum of its steps.

Each row then reads one level and each step reads two, as in the centred form.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from pymc_miis.graph import algebra, nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Node, Running
from pymc_miis.graph.terms import Term
from pymc_miis.samplers.latent_gaussian.analysis.factors import Factors
from pymc_miis.samplers.latent_gaussian.analysis.forms import Forms
from pymc_miis.samplers.latent_gaussian.analysis.pieces import NoField
from pymc_miis.structure.blocks import MANY_GROUPS
from pymc_miis.structure.degrees import Degrees


def in_levels(graph: ModelGraph) -> tuple[ModelGraph, Callable[[NDArray], NDArray]]:
    """Return a graph with the same terms in the same order, and the map from states to its own."""
    order = nodes.walk(term.node for term in graph.terms)
    walks = [x for x in order if isinstance(x, Running) and x.function == "add"]
    read = frozenset().union(*(x.variables for x in walks))
    names = [name for name, x in graph.unknowns.items() if name in read and x.size >= MANY_GROUPS]
    names = [name for name in names if not graph.is_discrete(name)]
    unknowns, elements = [graph.unknowns[name] for name in names], graph.elements(names)
    # PyTensor would read the levels as steps.
    if not names or any(nodes.contains(x.node, nodes.Opaque, set(names)) for x in graph.terms):
        return graph, lambda states: states
    with nodes.deep_recursion():
        degree = Degrees(set(names))
        walks = [x for x in walks if degree(x) == 1]
        forms = Forms(unknowns, lambda: np.arange(elements.size))
        try:
            forms.settle(walks)
        except NoField:
            return graph, lambda states: states
        new: dict[Node, Node] = {x: _written(forms, x, unknowns) for x in (*unknowns, *walks)}
    for node in (x for x in order if x not in new):
        new[node] = node.reading([new[source] for source in node.inputs])
    solver = splu(forms.basis.tocsc())

    def converted(states: NDArray) -> NDArray:
        levels = states.copy()
        levels[:, elements] = solver.solve(states[:, elements].T).T
        return levels

    return graph.with_terms([Term(x.name, new[x.node]) for x in graph.terms]), converted


def _written(forms: Forms, node: Node, unknowns: list[nodes.Unknown]) -> Node:
    form = forms.of(node)
    factors, coordinates = forms.split(form.indices)
    places = nodes.take([*unknowns, nodes.constant([1.0])], coordinates)
    addends = algebra.fold(
        "mul", [nodes.constant(form.data), _factors(forms.factors, factors), places]
    )
    return nodes.reduce_segments("add", addends, np.diff(form.indptr), node.shape)


def _factors(factors: Factors, numbers: NDArray) -> Node:
    sources: list[Node] = [nodes.constant([1.0])]
    places, pairs = np.zeros(factors.count, int), {x: pair for pair, x in factors.products.items()}
    for node, rows, own in factors.atoms:
        places[own] = sum(x.size for x in sources) + rows
        sources.append(node)
    if products := sorted(pairs.keys() & set(numbers.tolist())):
        places[products] = sum(x.size for x in sources) + np.arange(len(products))
        sides = np.transpose([pairs[x] for x in products])
        sources.append(algebra.apply("mul", *(_factors(factors, x) for x in sides)))
    return nodes.take(sources, places[numbers])
