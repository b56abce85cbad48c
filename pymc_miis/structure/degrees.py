"""The degree of a node as a polynomial in some variables."""

from collections.abc import Set

import numpy as np

from pymc_miis.graph.nodes import Constant, Map, Node, Take, Unknown

_NONLINEAR = 3


def checked_value(node: Node) -> Node | None:
    """Return what a switch yields unless it fails with an infinity or a NaN."""
    if node.function == "switch":
        for value, failure in (node.inputs[1:], node.inputs[:0:-1]):
            if isinstance(failure, Constant) and not np.isfinite(failure.values).any():
                return value
    return None


class Degrees:
    """Gives the degree of a node as a polynomial in `names`, or three for all else."""

    def __init__(self, names: Set[str]) -> None:
        self._names, self._degrees = names, dict[Node, int]()

    def __call__(self, node: Node) -> int:
        if node not in self._degrees:
            found = self._degree(node) if node.variables & self._names else 0
            self._degrees[node] = min(found, _NONLINEAR)
        return self._degrees[node]

    def _degree(self, node: Node) -> int:
        if (value := checked_value(node)) is not None:
            return self(value)
        if isinstance(node, Unknown):
            return 1
        degrees, function = [self(x) for x in node.inputs], node.function
        if isinstance(node, Take) or function in ("add", "sub", "neg"):
            return max(degrees)
        if isinstance(node, Map) and function in ("mul", "sqr"):
            return degrees[0] + degrees[-1]
        is_linear = (function, 0) in (("div", degrees[-1]), ("switch", degrees[0]))
        return max(degrees) if is_linear else _NONLINEAR
