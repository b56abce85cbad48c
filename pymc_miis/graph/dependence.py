"""Which unknowns each element of a node can depend on, proved from the graph's structure."""

from collections.abc import Sequence
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.graph import nodes
from pymc_miis.graph.nodes import Dense, Lookup, Map, Node, Opaque, Reduce, Take, Unknown

NOBODY, SEVERAL = -1, -2
_LONGEST_REPEATED_ROW = 64


class Dependence:
    """Boolean matrices with a row per element of a node and a column per unknown.

    There is one more column per variable, its *hub*, which stands for all of its elements. A long
    row is reduced to hubs before it is copied many times, so that memory stays linear.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.n_unknowns = sum(unknown.size for unknown in unknowns)
        self.n_columns = self.n_unknowns + len(unknowns)
        hubs = np.arange(self.n_unknowns, self.n_columns)
        self.hub_of = np.append(np.repeat(hubs, [unknown.size for unknown in unknowns]), hubs)
        self._known: dict[Node, sparse.csr_array] = {}

    def of(self, node: Node) -> sparse.csr_array:
        for part in nodes.walk([node], done=self._known.__contains__):
            self._known[part] = self._derive(part)
        return self._known[node]

    def forget(self) -> None:
        self._known = {}

    def _derive(self, node: Node) -> sparse.csr_array:
        inputs = [self._known[source] for source in node.inputs]
        if not node.variables:
            return sparse.csr_array((node.size, self.n_columns), dtype=bool)
        if isinstance(node, Unknown):
            return _selector(np.arange(node.size + 1), node.start + np.arange(node.size), self)
        if isinstance(node, Map):
            return _union(inputs)
        if isinstance(node, Take):
            joined = inputs[0] if len(inputs) == 1 else sparse.vstack(inputs, format="csr")
            return self._repeat(joined, node.index)
        if isinstance(node, Reduce):
            return _merge(inputs[0], node.edges)
        if isinstance(node, Lookup):
            bases, which = np.unique(node.base, return_inverse=True)
            candidates = inputs[0][np.add.outer(bases, node.choices).reshape(-1)]
            reachable = _merge(candidates, np.arange(bases.size + 1) * node.choices.size)
            return self._repeat(reachable, which) + inputs[1]
        # An unknown Op couples all that it touches, except along axes that it only loops over.
        batch_ndim = node.batch_ndim if isinstance(node, Opaque | Dense) else 0
        spread = []
        for source, matrix in zip(node.inputs, inputs, strict=True):
            batch, core = source.shape[:batch_ndim], prod(source.shape[batch_ndim:])
            number = np.arange(prod(batch)).reshape(batch + (1,) * (len(node.shape) - batch_ndim))
            merged = _merge(matrix, np.arange(prod(batch) + 1) * core)
            spread.append(self._repeat(merged, np.broadcast_to(number, node.shape).reshape(-1)))
        return _union(spread)

    def _repeat(self, matrix: sparse.csr_array, rows: NDArray) -> sparse.csr_array:
        lengths = np.diff(matrix.indptr)
        copies = np.bincount(rows, minlength=lengths.size)
        long = (lengths > _LONGEST_REPEATED_ROW) & (copies > 8)
        if long.any():
            columns = np.where(
                np.repeat(long, lengths), self.hub_of[matrix.indices], matrix.indices
            )
            matrix = _selector(matrix.indptr.copy(), columns, self)
            matrix.sum_duplicates()
        return matrix[rows]

    def owners(self, matrix: sparse.csr_array, group_of: NDArray) -> NDArray:
        """Return the one group that each row depends on, or NOBODY, or SEVERAL.

        `group_of` gives each unknown's group, with NOBODY for those held fixed.
        """
        inside = np.flatnonzero(group_of >= 0)
        high = np.append(group_of, np.full(self.n_columns - self.n_unknowns, NOBODY))
        low = np.where(high >= 0, high, self.n_unknowns)
        np.maximum.at(high, self.hub_of[inside], group_of[inside])
        np.minimum.at(low, self.hub_of[inside], group_of[inside])
        owner = np.full(matrix.shape[0], NOBODY)
        filled = np.flatnonzero(np.diff(matrix.indptr))
        if filled.size:
            highest = np.maximum.reduceat(high[matrix.indices], matrix.indptr[filled])
            lowest = np.minimum.reduceat(low[matrix.indices], matrix.indptr[filled])
            owner[filled] = np.where((highest >= 0) & (highest != lowest), SEVERAL, highest)
        return owner


def _selector(edges: NDArray, columns: NDArray, dependence: Dependence) -> sparse.csr_array:
    shape = (edges.size - 1, dependence.n_columns)
    return sparse.csr_array((np.ones(columns.size, dtype=bool), columns, edges), shape=shape)


def _merge(matrix: sparse.csr_array, edges: NDArray) -> sparse.csr_array:
    """Join each run of rows into one."""
    parts = (matrix.data, matrix.indices, matrix.indptr[edges])
    merged = sparse.csr_array(parts, shape=(edges.size - 1, matrix.shape[1]), copy=True)
    merged.sum_duplicates()
    return merged


def _union(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    filled = [matrix for matrix in matrices if matrix.nnz] or matrices[:1]
    return sum(filled[1:], start=filled[0])
