"""Split a block into conditionally independent groups, or into colours of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.terms import Term

_LONGEST_SPARSE_ROW = 64


@dataclass
class Grouping:
    """The group and the colour of each of `elements`. Groups of one colour are independent."""

    elements: NDArray
    group: NDArray
    colour: NDArray

    @property
    def sizes(self) -> NDArray:
        return np.bincount(self.group)

    def batches(self) -> list[tuple[int, NDArray]]:
        """List (colour, elements by group and coordinate) for the groups of each size."""
        size = self.sizes[self.group]
        order = np.lexsort((self.group, size, self.colour))
        keys = np.column_stack([self.colour, size])[order]
        runs = np.split(order, np.flatnonzero(np.diff(keys, axis=0).any(axis=1)) + 1)
        return [
            (int(self.colour[run[0]]), self.elements[run].reshape(-1, size[run[0]])) for run in runs
        ]


class Coupling:
    """The rows that tie together elements of the variables `names`.

    These are the model's terms, any `extra` ones, and the variables' constrained values, each of
    which must follow one group's pick.
    """

    def __init__(self, graph: ModelGraph, names: Sequence[str], extra: Sequence[Term] = ()) -> None:
        self.elements = graph.elements(names)
        constrained = [Term(name, graph.outputs[name]) for name in names]
        self._terms = [*graph.terms, *extra, *constrained]
        hub_of = graph.dependence.hub_of[self.elements]
        hubs, self._hub_number = np.unique(hub_of, return_inverse=True)
        columns = np.append(self.elements, hubs)
        further = graph.stack([*extra, *constrained]).tocsc()
        parts = [graph.incidence_by_column[:, columns], further[:, columns]]
        matrix = sparse.vstack(parts, format="csr")
        n = self.elements.size
        self._lengths = matrix @ np.append(np.ones(n, int), np.bincount(self._hub_number))
        self._matrix = matrix[np.flatnonzero(self._lengths > 1)]

    def culprits(self) -> list[str]:
        """Name the terms that have a row which reads several of the elements."""
        edges = np.cumsum([term.node.size for term in self._terms])
        which = np.unique(np.searchsorted(edges, np.flatnonzero(self._lengths > 1), side="right"))
        return list(dict.fromkeys(self._terms[index].name for index in which))

    def together(self) -> Grouping:
        zeros = np.zeros(self.elements.size, dtype=int)
        return Grouping(self.elements, zeros, zeros)

    def groups(self) -> Grouping:
        """Return the connected components: what cannot be proved independent stays together."""
        matrix, n = self._matrix, self.elements.size
        first = np.repeat(matrix.indices[matrix.indptr[:-1]], np.diff(matrix.indptr))
        members = np.flatnonzero(np.isin(n + self._hub_number, matrix.indices))
        left = np.append(first, members)
        right = np.append(matrix.indices, n + self._hub_number[members])
        shape = (matrix.shape[1],) * 2
        links = sparse.coo_array((np.ones(left.size, bool), (left, right)), shape=shape)
        labels = connected_components(links, directed=False)[1][:n]
        return Grouping(self.elements, np.unique(labels, return_inverse=True)[1], np.zeros(n, int))

    def colours(self) -> Grouping | None:
        """Colour single elements so that no row reads two of one colour, if rows are short."""
        if self._lengths.max() > _LONGEST_SPARSE_ROW:
            return None
        n = self.elements.size
        members = sparse.csr_array((np.ones(n, bool), (self._hub_number, np.arange(n))))
        matrix = self._matrix[:, :n] + self._matrix[:, n:] @ members
        conflicts = (matrix.T @ matrix).tocsr()
        colour = np.full(n, -1)
        for element in range(n):
            near = conflicts.indices[conflicts.indptr[element] : conflicts.indptr[element + 1]]
            taken = set(colour[near].tolist())
            colour[element] = next(c for c in range(n) if c not in taken)
        return Grouping(self.elements, np.arange(n), colour)

    def slices(self, size: int) -> Grouping:
        """Cut each group into pieces of `size`, and give each piece of a group its own colour."""
        whole = self.groups()
        order = np.argsort(whole.group, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(order.size) - np.repeat(
            np.cumsum(whole.sizes) - whole.sizes, whole.sizes
        )
        colour = rank // size
        group = np.unique(colour * whole.sizes.size + whole.group, return_inverse=True)[1]
        return Grouping(self.elements, group, colour)


def neighbours(graph: ModelGraph, elements: NDArray) -> NDArray:
    """Return the other unknowns that share a row of some term with `elements`."""
    hub_of = graph.dependence.hub_of
    rows = graph.incidence_by_column[:, np.append(elements, np.unique(hub_of[elements]))].indices
    touched = np.unique(graph.incidence[np.unique(rows)].indices)
    reached = np.isin(hub_of[: graph.size], touched)
    reached[touched[touched < graph.size]] = True
    reached[elements] = False
    return np.flatnonzero(reached)
