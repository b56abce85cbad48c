"""Tabulate the log density of discrete unknowns over their states, so as to sum them out.

That takes groups that no row ties together, or single labels that rows tie into chains.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from pymc_miis.graph import algebra, nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Node
from pymc_miis.graph.substitution import Partial, Substitution, folded, partial
from pymc_miis.graph.terms import Term

# Stands for the log of zero, so that no difference of two tables is undefined.
IMPOSSIBLE = -1e200

# Maps a slot, a state and a place in the flat state to that unknown's value.
Assign = Callable[[NDArray, NDArray, NDArray], Node]


@dataclass(eq=False)
class Tables:
    """Log densities whose sum over all joint states is the marginal density of the rest.

    Attributes
    ----------
    own
        Tables (group, state). For a chain there is one, in the order of `path`.
    pairs
        For a chain, the table (link, earlier state, later state).
    path
        For a chain, the labels' places in the flat state. Separate sequences lie end to end.
    """

    names: list[str]
    own: list[Node]
    pairs: Node | None = None
    path: NDArray | None = None


def joint_states(low: NDArray, high: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Number the joint states of groups. Return (group, coordinate, state), and which exist."""
    lengths, numbers = high - low + 1, np.arange(count)
    strides = np.cumprod(lengths, axis=1) / lengths
    states = low[..., None] + numbers // strides[..., None] % lengths[..., None]
    return states, numbers < lengths.prod(axis=1)[:, None]


class Reading:
    """The rows of the terms that read some discrete variables."""

    def __init__(self, graph: ModelGraph, names: Sequence[str]) -> None:
        self._graph, self.names, self.elements = graph, list(names), graph.elements(names)
        self.terms: list[tuple[Term, NDArray, sparse.csr_array]] = []
        hub_of = graph.dependence.hub_of[self.elements]
        hubs, hub_number = np.unique(hub_of, return_inverse=True)
        members = sparse.csr_array(
            (np.ones(hub_of.size, bool), (hub_number, np.arange(hub_of.size)))
        )
        sizes, self.is_sparse = np.bincount(hub_number), True
        for term in (x for x in graph.terms if not x.node.variables.isdisjoint(names)):
            read = graph.dependence.of(term.node)
            self.is_sparse &= not read[:, hubs[sizes > 64]].nnz
            matrix = read[:, self.elements] + read[:, hubs] @ members if self.is_sparse else read
            if (rows := np.flatnonzero(np.diff(matrix.indptr))).size:
                self.terms.append((term, rows, matrix[rows]))
        # Addends of one density that read alike count once, however PyMC has split it.
        counts = {(term.name, x.indices.tobytes()): rows.size for term, rows, x in self.terms}
        self.n_rows = sum(counts.values())

    @property
    def has_children(self) -> bool:
        return any(term.name not in self.names for term, _, _ in self.terms)

    def other_rows(self, term: Term) -> NDArray:
        mine = [rows for x, rows, _ in self.terms if x is term]
        return np.setdiff1d(np.arange(term.node.size), np.concatenate([[], *mine]))

    def _table(self, slots: Iterator[NDArray], exists: NDArray, assign: Assign) -> Node:
        """Add up each term's rows by slot, for every state. A slot of -1 leaves a row out."""
        count, addends = (
            exists.shape[1],
            [partial(nodes.constant(np.where(exists, 0, -np.inf).ravel()))],
        )
        substitute = Substitution(
            set(self.names), lambda x, cases: assign(*np.divmod(cases, count), x)
        )
        for (term, rows, _), slot in zip(self.terms, slots, strict=True):
            cases = (slot[slot >= 0, None] * count + np.arange(count)).ravel()
            order = np.argsort(cases, kind="stable")
            with nodes.deep_recursion():
                items = substitute(
                    term.node, np.repeat(rows[slot >= 0], count)[order], cases[order]
                )
            addends.append(folded("add", items, np.bincount(cases, minlength=exists.size)))
        return nodes.take([_total(addends)], np.arange(exists.size).reshape(exists.shape))

    def _of_groups(self, groups: NDArray, exists: NDArray, assign: Assign) -> Node:
        group_of = np.full(self._graph.size, -1)
        group_of[groups] = np.arange(len(groups))[:, None]
        slots = (group_of[self.elements[x.indices[x.indptr[:-1]]]] for _, _, x in self.terms)
        return self._table(slots, exists, assign)

    def of_groups(self, groups: NDArray, low: NDArray, high: NDArray, count: int) -> Node:
        """Tabulate independent groups (group, coordinate) between some bounds."""
        states, exists = joint_states(low, high, count)
        coordinate = np.zeros(self._graph.size, int)
        coordinate[groups] = np.arange(groups.shape[1])
        return self._of_groups(
            groups,
            exists,
            lambda slot, state, x: nodes.constant(states[slot, coordinate[x], state]),
        )

    def of_windows(self, width: int) -> Node:
        """Tabulate independent integers over windows, around the values that the state holds."""
        unknowns = [self._graph.unknowns[name] for name in self.names]

        def assign(slot: NDArray, state: NDArray, _: NDArray) -> Node:
            return algebra.apply(
                "add", nodes.take(unknowns, slot), nodes.constant(state - width // 2)
            )

        exists = np.ones((self.elements.size, width), bool)
        return self._of_groups(self.elements[:, None], exists, assign)

    def path(self) -> NDArray | None:
        """Order the labels so that rows tie only neighbours, if that can be done."""
        matrix, size = (
            sparse.vstack([x for _, _, x in self.terms], format="csr"),
            self.elements.size,
        )
        if not self.is_sparse or np.diff(matrix.indptr).max() > 2:
            return None
        links = sparse.csr_array(matrix.T @ matrix)
        degrees = np.diff(links.indptr) - 1
        n_paths, path_of = connected_components(links, directed=False)
        if degrees.max() > 2 or np.maximum(degrees, 0).sum() != 2 * (size - n_paths):
            return None
        # One search from a root that leads to an end of each path walks them all in turn.
        ends = np.flatnonzero(degrees < 2)
        ends = ends[np.unique(path_of[ends], return_index=True)[1]]
        root = sparse.csr_array((np.ones(n_paths, bool), (0 * ends, ends)), shape=(1, size))
        tree = sparse.block_array(
            [[links, sparse.csr_array((size, 1))], [root, None]], format="csr"
        )
        return depth_first_order(tree, size, return_predecessors=False)[1:]

    def of_chain(self, order: NDArray, low: NDArray, high: NDArray) -> Tables:
        """`low` and `high` are by place in the flat state."""
        path, rank = self.elements[order], np.argsort(order)
        count, place = int((high - low)[path].max()) + 1, np.zeros(self._graph.size, int)
        place[path] = np.arange(path.size)
        firsts = [np.minimum.reduceat(rank[x.indices], x.indptr[:-1]) for _, _, x in self.terms]
        widths = [np.diff(x.indptr) for _, _, x in self.terms]

        def table(width: int, exists: NDArray) -> Node:
            def assign(slot: NDArray, state: NDArray, elements: NDArray) -> Node:
                own = np.where(place[elements] - slot == width - 1, state % count, state // count)
                return nodes.constant(np.minimum(low[elements] + own, high[elements]))

            slots = (np.where(y == width, x, -1) for x, y in zip(firsts, widths, strict=True))
            return self._table(slots, exists, assign)

        own = table(1, np.arange(count) <= (high - low)[path, None])
        pairs = table(2, np.ones((path.size - 1, count**2), bool))
        pairs = nodes.take([pairs], pairs.positions.reshape(-1, count, count))
        return Tables(self.names, [own], pairs, path)


@np.errstate(invalid="ignore")
def _total(addends: list[Partial]) -> Node:
    """Add up tables. An entry is impossible if any addend is minus infinity or NaN."""
    numbers = np.sum([np.where(x.known, x.values, 0.0) for x in addends], axis=0)
    open_ = np.flatnonzero((numbers > -np.inf) & ~np.all([x.known for x in addends], axis=0))
    known, values = np.ones(numbers.size, bool), np.fmax(numbers, IMPOSSIBLE)
    if not open_.size:
        return nodes.constant(values)
    parts = [
        x._replace(values=np.zeros(values.size)).node(open_)
        for x in addends
        if not x.known[open_].all()
    ]
    total = algebra.fold(
        "add", parts + [nodes.constant(numbers[open_])] * bool(numbers[open_].any())
    )
    total = algebra.apply("switch", algebra.apply("lt", IMPOSSIBLE, total), total, IMPOSSIBLE)
    known[open_] = False
    return Partial(known, values, total).node()
