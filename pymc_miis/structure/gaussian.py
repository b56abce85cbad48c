"""Prove from the graph that a posterior is Gaussian."""

from collections.abc import Sequence

from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.structure.degrees import Degrees


def gaussian_outputs(graph: ModelGraph, sampled: Sequence[str]) -> list[str]:
    """Name the outputs that are affine in the unknowns, if the log density is quadratic in those.

    Such a posterior has no wall, mode or tail that a run could miss.
    """
    if len(sampled) < len(graph.unknowns) or any(map(graph.is_discrete, sampled)):
        return []
    degree = Degrees(set(sampled))

    def is_polynomial(node: nodes.Node, most: int) -> bool:
        # A degree takes no notice of the checks that may cut the polynomial off.
        switches = (x for x in nodes.walk([node]) if x.function == "switch")
        return degree(node) <= most and not any(x.inputs[0].variables for x in switches)

    with nodes.deep_recursion():
        if not all(is_polynomial(term.node, 2) for term in graph.terms):
            return []
        return [name for name, node in graph.outputs.items() if is_polynomial(node, 1)]
