"""Compute repeated observations once, and multiply them by their counts.

This is value numbering (Cocke and Schwartz, 1970) by element. Elements with one *mark* are the same
function of the same unknowns and data. Marks are hashes of 64 bits, so two of a million different
elements share one with a chance of 3e-8.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph import nodes
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Constant, Dense, Map, Node, Reduce, Take

_FEWEST_ROWS = 200  # fewer cost less than the leapfrog step around them
# The most that may be left of a term's rows, and of a function's, whose readers must then gather.
_TERM_SHARE, _FUNCTION_SHARE = 0.8, 0.4


def merged(terms: Sequence[Node]) -> list[Node]:
    """Return, for each vector of addends, one that has the same sum and no repeats."""
    marks = _marks([term for term in terms if term.size >= _FEWEST_ROWS])
    rows, counts = {term: np.arange(term.size) for term in terms}, dict[Node, NDArray]()
    for term in filter(marks.__contains__, terms):
        first, which = _distinct(marks[term])
        if first.size <= _TERM_SHARE * term.size:
            rows[term], counts[term] = first, np.bincount(which)
    new = _restricted(rows, marks) if marks else {term: term for term in terms}
    return [
        _weighted(nodes.take([new[x]], rows[x]), counts[x]) if x in counts else new[x]
        for x in terms
    ]


def _weighted(term: Node, counts: NDArray) -> Node:
    weights = nodes.constant(counts)
    if term.function == "switch" and not any(x.variables for x in term.inputs[1:]):
        # A check must keep its form, by which it is known.
        return apply("switch", term.inputs[0], *(apply("mul", x, weights) for x in term.inputs[1:]))
    return apply("mul", term, weights)


def _distinct(marks: NDArray) -> tuple[NDArray, NDArray]:
    """Return the places where a mark first occurs, in order, and which of them each place has."""
    _, first, which = np.unique(marks, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[which]


def _mixed(values: NDArray) -> NDArray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _in_order(marks: NDArray, places: NDArray) -> NDArray:
    """Return marks whose sum tells one sequence from another."""
    return _mixed(marks + _mixed(places.astype(np.uint64)))


def _is_plain_product(node: Node) -> bool:
    return (
        isinstance(node, Dense) and node.function == "product" and max(node.shape[:-2] + (1,)) < 2
    )


def _marks(outputs: Sequence[Node]) -> dict[Node, NDArray]:
    marks: dict[Node, NDArray] = {}
    for number, node in enumerate(nodes.walk(outputs)):
        own = _mixed(np.full(1, number, np.uint64))
        given = [marks[x] for x in node.inputs]
        if isinstance(node, Take):
            marks[node] = np.concatenate(given)[node.index]
            continue
        if isinstance(node, Constant):
            own = own + np.ascontiguousarray(node.values).view(np.uint64)
        elif isinstance(node, Map):
            for mark in given:
                own = _mixed(own + mark)
        elif isinstance(node, Reduce):
            places = np.arange(given[0].size) - np.repeat(node.edges[:-1], np.diff(node.edges))
            totals = np.append(np.uint64(0), np.cumsum(_in_order(given[0], places)))
            own = own + np.diff(totals[node.edges])
        elif _is_plain_product(node):
            length = node.inputs[0].shape[-1]
            lines = _in_order(given[0].reshape(-1, length), np.arange(length)).sum(axis=1)
            own = own + _in_order(lines[:, None], np.arange(node.shape[-1])).reshape(-1)
        else:
            own = own + np.arange(node.size, dtype=np.uint64)
        marks[node] = _mixed(own)
    return marks


def _restricted(wanted: dict[Node, NDArray], marks: dict[Node, NDArray]) -> dict[Node, Node]:
    """Rebuild nodes so that they compute only the rows that are read. Other rows hold anything."""
    order = nodes.walk(wanted)
    is_read = {node: np.zeros(node.size, bool) for node in order}
    for node, rows in wanted.items():
        is_read[node][rows] = True
    plans: dict[Node, tuple[NDArray, NDArray]] = {}
    for node in reversed(order):
        read = np.flatnonzero(is_read[node])
        rows, places = plans[node] = _plan(node, read, marks.get(node))
        for source, inner in _sources(node, rows):
            is_read[source][inner] = True
    new: dict[Node, Node] = {}
    for node in order:
        rows, places = plans[node]
        new[node] = node.reading([new[x] for x in node.inputs])
        if isinstance(node, Take) and new[node] is not node:
            new[node] = nodes.take(new[node].inputs, node.index.reshape(node.shape))
        elif rows.size < node.size and not isinstance(node, Take):
            new[node] = nodes.take([_only(new[node], rows)], places.reshape(node.shape))
    return new


def _plan(node: Node, read: NDArray, marks: NDArray | None) -> tuple[NDArray, NDArray]:
    """Return the rows to compute, and for each row the place of its value among them."""
    rows, which = read, np.arange(read.size)
    if _is_plain_product(node) and read.size:
        width = node.shape[-1]
        rows = (width * np.unique(read // width)[:, None] + np.arange(width)).reshape(-1)
        which = np.searchsorted(rows, read)
    elif not isinstance(node, Map | Reduce | Take) or (
        marks is None and not isinstance(node, Take)
    ):
        return np.arange(node.size), np.arange(node.size)
    elif not read.size:
        rows = np.zeros(1, int)
    elif isinstance(node, Map) and node.function not in nodes.CHEAP_FUNCTIONS and marks is not None:
        first, shared = _distinct(marks[read])
        if first.size <= _FUNCTION_SHARE * read.size:
            rows, which = read[first], shared
    places = np.zeros(node.size, int)
    places[read] = which
    return rows, places


def _sources(node: Node, rows: NDArray) -> list[tuple[Node, NDArray | slice]]:
    """List the rows of the inputs that some rows of a node read."""
    if isinstance(node, Take):
        return [(source, inner) for source, _, inner in node.split(rows)]
    if isinstance(node, Map):
        return [(source, rows) for source in node.inputs]
    if isinstance(node, Reduce):
        return [(node.inputs[0], node.expand(rows)[0])]
    if _is_plain_product(node):
        return [(node.inputs[0], _lines(node, rows)), (node.inputs[1], slice(None))]
    return [(source, slice(None)) for source in node.inputs]


def _lines(product: Node, rows: NDArray) -> NDArray:
    left, width = product.inputs[0], product.shape[-1]
    return left.positions[..., rows[::width] // width, :]


def _only(node: Node, rows: NDArray) -> Node:
    """Return a node that computes just these rows."""
    inputs = [
        nodes.take([x], x.positions if isinstance(y, slice) else y) for x, y in _sources(node, rows)
    ]
    if isinstance(node, Map):
        return Map(rows.shape, tuple(inputs), function=node.function)
    if isinstance(node, Reduce):
        lengths = node.expand(rows)[1]
        return nodes.reduce_segments(node.function, inputs[0], lengths, rows.shape, node.pruned)
    return Dense(inputs[0].shape[:-1] + node.shape[-1:], tuple(inputs), function=node.function)
