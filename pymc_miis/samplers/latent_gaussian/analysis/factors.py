"""Number the values that do not read the field, and their products."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph.nodes import Constant, Map, Node, Take

ONE = 0


class Factors:
    """Factor 0 is one. Each other is an *atom*, a row of a node, or the product of two earlier.

    Attributes
    ----------
    atoms
        (node, rows, their factors).
    products
        The factor of each pair of factors.
    """

    def __init__(self) -> None:
        self.count = 1
        self.atoms: list[tuple[Node, NDArray, NDArray]] = []
        self.products: dict[tuple[int, int], int] = {}
        self._classes: dict[Node, NDArray] = {}
        self._first: dict[Node, int] = {}

    def classes(self, node: Node) -> NDArray:
        """Number a node's rows from zero, so that those which are sure to be equal are alike."""
        if node not in self._classes:
            self._classes[node] = self._new_classes(node)
        return self._classes[node]

    def _new_classes(self, node: Node) -> NDArray:
        if isinstance(node, Constant):
            return _numbered(node.values)
        if isinstance(node, Take):
            parts = [self.classes(x) for x in node.inputs]
            starts = np.cumsum([0, *(len(x) for x in parts)])
            joined = np.concatenate([x + start for x, start in zip(parts, starts, strict=False)])
            return _numbered(joined[node.index])
        if not isinstance(node, Map):
            return np.arange(node.size)
        found = np.zeros(node.size, np.int64)
        for source in node.inputs:
            found = _numbered(found * node.size + self.classes(source))
        return found

    def of(self, node: Node) -> NDArray:
        """Return the atom of each row."""
        classes = self.classes(node)
        if node not in self._first:
            rows = np.empty(classes.max() + 1, np.int64)
            rows[classes] = np.arange(node.size)
            self._first[node] = self.count
            self.atoms.append((node, rows, self.count + np.arange(rows.size)))
            self.count += rows.size
        return self._first[node] + classes

    def times(self, left: NDArray, right: NDArray) -> NDArray:
        low, high = np.minimum(left, right), np.maximum(left, right)
        if (real := np.flatnonzero(low != ONE)).size:
            size = self.count
            pairs, which = np.unique(low[real] * size + high[real], return_inverse=True)
            high[real] = np.array([self._product(divmod(x, size)) for x in pairs.tolist()])[which]
        return high

    def _product(self, pair: tuple[int, int]) -> int:
        if pair not in self.products:
            self.products[pair] = self.count
            self.count += 1
        return self.products[pair]


def _numbered(values: NDArray) -> NDArray:
    if np.all(values == values[:1]):
        return np.zeros(values.size, np.int64)
    return np.unique(values, return_inverse=True)[1]
