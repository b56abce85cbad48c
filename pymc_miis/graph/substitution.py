"""Evaluate rows of a node as far as possible, with some unknowns set to given values.

Each row belongs to a *case*, and each case may set the unknowns differently. What then reads no
unknown is a number, so a state that the data rule out leaves no arithmetic, and no NaN gradient.
"""

from collections.abc import Callable, Set
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph import algebra, bounds, nodes, numeric
from pymc_miis.graph.nodes import Constant, Lookup, Map, Node, Reduce, Take, Unknown


class Unsubstitutable(Exception):
    """An opaque node or a scan reads the unknowns."""


class Partial(NamedTuple):
    """The `values` of the rows that are `known`, with zero elsewhere, and a node of the others."""

    known: NDArray
    values: NDArray
    rest: Node

    def node(self, rows: NDArray | None = None) -> Node:
        rows = np.arange(len(self.known)) if rows is None else rows
        index = np.where(self.known, self.rest.size + np.arange(len(self.known)), 0)
        index[~self.known] = np.arange(self.rest.size)
        return nodes.take([self.rest, nodes.constant(self.values)], index[rows])


def partial(node: Node) -> Partial:
    if isinstance(node, Constant):
        return Partial(np.ones(node.size, bool), node.values, nodes.constant(np.empty(0)))
    return Partial(np.zeros(node.size, bool), np.zeros(node.size), node)


def _merged(size: int, parts: list[tuple[NDArray, Partial]]) -> Partial:
    """Join the results for several sets of rows."""
    known, values, index = np.ones(size, bool), np.zeros(size), np.zeros(size, int)
    start, sources = 0, list[Node]()
    for rows, part in parts:
        known[rows], values[rows] = part.known, part.values
        index[rows[~part.known]] = start + np.arange(part.rest.size)
        start, sources = start + part.rest.size, sources + [part.rest] * bool(part.rest.size)
    return Partial(known, values, nodes.take(sources, index[~known]))


class Substitution:
    """`assign` maps places in the flat state, and a case for each, to a node of their values."""

    def __init__(self, names: Set[str], assign: Callable[[NDArray, NDArray], Node]) -> None:
        self._names, self._assign = names, assign
        self._done: dict[tuple[Node, bytes, bytes], Partial] = {}

    def __call__(self, node: Node, rows: NDArray, cases: NDArray) -> Partial:
        if node.variables.isdisjoint(self._names) or not rows.size:
            return self._gathered(node, rows)
        if (key := (node, rows.tobytes(), cases.tobytes())) not in self._done:
            self._done[key] = self._new(node, rows, cases)
        return self._done[key]

    def _gathered(self, node: Node, rows: NDArray) -> Partial:
        if not isinstance(node, Take) or not rows.size:
            return partial(nodes.take([node], rows))
        parts = node.split(rows)
        return _merged(rows.size, [(np.flatnonzero(x), self._gathered(y, z)) for y, x, z in parts])

    def _new(self, node: Node, rows: NDArray, cases: NDArray) -> Partial:
        match node:
            case Unknown():
                return partial(self._assign(node.start + rows, cases))
            case Take():
                parts = [(np.flatnonzero(x), self(y, z, cases[x])) for y, x, z in node.split(rows)]
                return _merged(rows.size, parts)
            case Map(function="switch"):
                return self._switch(node, rows, cases)
            case Map():
                return _mapped(node, [self(x, rows, cases) for x in node.inputs])
            case Reduce():
                inner, lengths = node.expand(rows)
                items = self(node.inputs[0], inner, np.repeat(cases, lengths))
                return folded(node.function, items, lengths)
            case Lookup():
                return self._lookup(node, rows, cases)
        raise Unsubstitutable

    def _switch(self, node: Map, rows: NDArray, cases: NDArray) -> Partial:
        condition, parts = self(node.inputs[0], rows, cases), []
        for branch, truth in zip(node.inputs[1:], (True, False), strict=True):
            chosen = np.flatnonzero(condition.known & ((condition.values != 0) == truth))
            parts.append((chosen, self(branch, rows[chosen], cases[chosen])))
        if (open_ := np.flatnonzero(~condition.known)).size:
            yes, no = (self(x, rows[open_], cases[open_]) for x in node.inputs[1:])
            parts.append((open_, _mapped(node, [partial(condition.rest), yes, no])))
        return _merged(rows.size, parts)

    def _lookup(self, node: Lookup, rows: NDArray, cases: NDArray) -> Partial:
        table, offset = node.inputs[0], self(node.inputs[1], rows, cases)
        inside = np.flatnonzero(offset.known & ~np.isnan(offset.values))
        outside = np.flatnonzero(offset.known & np.isnan(offset.values))
        places = node.base[rows[inside]] + offset.values[inside].astype(int)
        parts = [(inside, self(table, places, cases[inside]))]
        parts.append((outside, partial(nodes.constant(offset.values[outside]))))
        if (open_ := np.flatnonzero(~offset.known)).size:
            if not table.variables.isdisjoint(self._names):
                raise Unsubstitutable
            base, inputs = node.base[rows[open_]], (table, offset.rest)
            parts.append(
                (open_, partial(Lookup(base.shape, inputs, base=base, choices=node.choices)))
            )
        return _merged(rows.size, parts)


def _mapped(node: Map, inputs: list[Partial]) -> Partial:
    function, known = node.function, np.all([x.known for x in inputs], axis=0)
    values = numeric.call(function, *(x.values for x in inputs))
    # One operand may decide the result.
    if function == "switch":
        same = inputs[1].known & inputs[2].known & (inputs[1].values == inputs[2].values)
        known = known | same
    elif function in ("mul", "and", "or"):
        for given, other in zip(inputs, node.inputs[::-1], strict=True):
            if function != "mul" or bounds.ideal(other).is_finite:
                known = known | given.known & ((given.values != 0) == (function == "or"))
    elif function in ("add", "sub"):
        for given, sign in zip(inputs, (1, 1 if function == "add" else -1), strict=True):
            known = known | given.known & (sign * given.values == -np.inf)
    if not (open_ := np.flatnonzero(~known)).size:
        return partial(nodes.constant(values))
    rest = partial(algebra.apply(function, *(x.node(open_) for x in inputs)))
    done = partial(nodes.constant(values[known]))
    return _merged(known.size, [(np.flatnonzero(known), done), (open_, rest)])


def folded(function: str, items: Partial, lengths: NDArray) -> Partial:
    """Fold consecutive runs of items. In a sum, minus infinity overrules all else."""
    owners, identity = np.repeat(np.arange(lengths.size), lengths), nodes.IDENTITY[function]
    values = np.full(lengths.size, identity)
    fold = {"mul": np.multiply, "and": np.minimum, "or": np.maximum}.get(function)
    with np.errstate(all="ignore"):
        (fold or getattr(np, function)).at(values, owners[items.known], items.values[items.known])
    if function == "add":
        values[owners[items.known & (items.values == -np.inf)]] = -np.inf
    decides = {"add": values == -np.inf, "and": values == 0, "or": values != 0}.get(function, False)
    counts = np.bincount(owners[~items.known], minlength=lengths.size) * ~np.asarray(decides)
    known, open_ = counts == 0, np.flatnonzero(counts)
    if not open_.size:
        return partial(nodes.constant(values))
    if function != "add":  # whose runs must stay equally long
        whole = items.node(np.flatnonzero(~known[owners]))
        total = nodes.reduce_segments(function, whole, lengths[open_], open_.shape)
        return Partial(known, np.where(known, values, 0.0), total)
    wanted = items.node(np.flatnonzero(~items.known & ~known[owners]))
    total = nodes.reduce_segments("add", wanted, counts[open_], open_.shape)
    if values[open_].any():
        total = algebra.apply("add", total, nodes.constant(values[open_]))
    return Partial(known, np.where(known, values, 0.0), total)
