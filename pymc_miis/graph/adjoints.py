"""Differentiate flat nodes in reverse mode (Griewank and Walther, 2008).

This spares a model the seconds that PyTensor takes to differentiate and rewrite it. A node's
*adjoint* is the derivative of the total by its elements. It is kept for only the rows that are
read, so that a branch which the data rule out costs nothing and cannot give NaN.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph import derivatives, matrices, nodes, scans
from pymc_miis.graph.algebra import apply, total
from pymc_miis.graph.nodes import (
    Constant,
    Dense,
    Lookup,
    Map,
    Node,
    Recurrence,
    Reduce,
    Take,
    Unknown,
)

_MOST_CANDIDATES = 4_000_000  # rows times choices of a lookup


class NoRule(Exception):
    """Something between the unknowns and the total has no rule here."""


class Adjoint(NamedTuple):
    """The `values` for some `rows` of a node. A row may come several times.

    Attributes
    ----------
    is_direct
        Whether the rows are addends of the total, so that minus infinity in one rules a point out.
    is_masked
        Whether a switch may have set values to zero. Such a zero must overrule a NaN.
    """

    rows: NDArray
    values: Node
    is_direct: bool = False
    is_masked: bool = False


Share = tuple[Node, Adjoint]  # what a node passes on to one of its inputs


def gradient(addends: Sequence[Node], unknowns: Sequence[Unknown]) -> list[Node]:
    """Return the derivatives of the sum of all rows of `addends`, as a vector for each unknown."""
    names = {unknown.name for unknown in unknowns}
    seeds = [
        (x, Adjoint(np.arange(x.size), nodes.constant(np.ones(x.size)), True)) for x in addends
    ]
    return _pull_back(seeds, unknowns, lambda node: not node.variables.isdisjoint(names))


def _within_step(seeds: Sequence[tuple[Node, Node]], leaves: Sequence[Node]) -> list[Node]:
    """Do the same in a scan's body, whose nodes do not say which unknowns they read."""
    moving = set(leaves)
    for part in nodes.walk(body for body, _ in seeds):
        if not moving.isdisjoint(part.inputs):
            moving.add(part)
    flat = [(x, Adjoint(rows := np.arange(x.size), nodes.take([y], rows))) for x, y in seeds]
    return _pull_back(flat, leaves, moving.__contains__)


def _pull_back(
    seeds: Sequence[Share], leaves: Sequence[Node], moves: Callable[[Node], bool]
) -> list[Node]:
    shares: dict[Node, list[Adjoint]] = defaultdict(list)
    for node, seed in seeds:
        shares[node].append(seed)
    rules = _Rules(moves)
    for node in reversed(nodes.walk(shares, done=lambda x: not moves(x))):
        if not node.inputs or node not in shares:
            continue
        for source, share in rules.backwards(node, _total(shares.pop(node))):
            if moves(source) and share.rows.size:
                shares[source].append(share)
    return [_whole(shares[leaf], leaf.size) for leaf in leaves]


def _total(shares: list[Adjoint]) -> Adjoint:
    """Add up what the readers of a node pass on. Each row then comes once."""
    by_rows: dict[bytes, list[Adjoint]] = defaultdict(list)
    for share in map(_without_repeats, shares):
        by_rows[share.rows.tobytes()].append(share)
    parts = [Adjoint(x[0].rows, total([y.values for y in x])) for x in by_rows.values()]
    if len(parts) > 1:
        rows = np.concatenate([part.rows for part in parts])
        joined = nodes.take([part.values for part in parts], np.arange(rows.size))
        parts = [_without_repeats(Adjoint(rows, joined))]
    is_direct, is_masked = all(x.is_direct for x in shares), any(x.is_masked for x in shares)
    return Adjoint(parts[0].rows, parts[0].values, is_direct, is_masked)


def _without_repeats(share: Adjoint) -> Adjoint:
    if np.all(np.diff(share.rows) > 0):
        return share
    order = np.argsort(share.rows, kind="stable")
    rows, lengths = np.unique(share.rows[order], return_counts=True)
    values = nodes.take([share.values], order)
    if isinstance(values, Constant):
        values = nodes.constant(np.add.reduceat(values.values, np.cumsum(lengths) - lengths))
    else:
        values = nodes.reduce_segments("add", values, lengths, rows.shape)
    return share._replace(rows=rows, values=values)


def _whole(shares: list[Adjoint], size: int) -> Node:
    if not shares:
        return nodes.constant(np.zeros(size))
    rows, values, *_ = _total(shares)
    index = np.full(size, rows.size)
    index[rows] = np.arange(rows.size)
    return nodes.take([values, nodes.constant([0.0])], index)


def _scaled(adjoint: Adjoint, factor: Node | float) -> Adjoint:
    values = adjoint.values
    factor = factor if isinstance(factor, Node) else nodes.constant(factor, values.shape)
    is_plain = isinstance(factor, Constant) and bool(np.isfinite(factor.values).all())
    product = _product(values, factor)
    if adjoint.is_masked and not is_plain:
        product = apply("switch", apply("eq", values, 0), 0, product)
    keeps_sign = isinstance(factor, Constant) and bool((factor.values > 0).all())
    return adjoint._replace(values=product, is_direct=adjoint.is_direct and keeps_sign)


def _product(left: Node, right: Node) -> Node:
    for known, other in ((left, right), (right, left)):
        if (value := nodes.single_value(known)) in (1, -1):
            return other if value == 1 else apply("neg", other)
    return apply("mul", left, right)


def _masked(adjoint: Adjoint, condition: Node, truth: bool = True) -> Adjoint:
    outcomes = (adjoint.values, 0) if truth else (0, adjoint.values)
    return adjoint._replace(values=apply("switch", condition, *outcomes), is_masked=True)


def _chosen(adjoint: Adjoint, places: NDArray, rows: NDArray) -> Adjoint:
    """Pass the values at some `places` of an adjoint on to the `rows` of an input."""
    return adjoint._replace(rows=rows, values=nodes.take([adjoint.values], places))


class _Rules:
    def __init__(self, moves: Callable[[Node], bool]) -> None:
        self.moves, self._rows = moves, dict[tuple[Node, bytes], Node]()

    def _at(self, node: Node, rows: NDArray) -> Node:
        if (key := (node, rows.tobytes())) not in self._rows:
            self._rows[key] = nodes.take([node], rows)
        return self._rows[key]

    def backwards(self, node: Node, adjoint: Adjoint) -> Iterator[Share]:
        match node:
            case Map() | Reduce() if node.function in derivatives.STEPS:
                return
            case Take():
                for source, mask, inner in node.split(adjoint.rows):
                    yield source, _chosen(adjoint, np.flatnonzero(mask), inner)
            case Map(function="switch" | "maximum" | "minimum"):
                yield from self._choice(node, adjoint)
            case Map():
                yield from self._function(node, adjoint)
            case Reduce():
                yield self._fold(node, adjoint)
            case Recurrence():
                values = _whole([adjoint], node.size)
                for source, rows, share in scans.adjoints(node, values, self.moves, _within_step):
                    yield source, Adjoint(rows, share, False, adjoint.is_masked)
            case Lookup() if adjoint.rows.size * node.choices.size <= _MOST_CANDIDATES:
                yield self._lookup(node, adjoint)
            case Dense():
                values = nodes.take([_whole([adjoint], node.size)], node.positions)
                for source, share in matrices.adjoints(node, values, self.moves):
                    rows = np.arange(source.size)
                    yield source, Adjoint(rows, self._at(share, rows), False, adjoint.is_masked)
            case _:
                raise NoRule

    def _function(self, node: Map, adjoint: Adjoint) -> Iterator[Share]:
        rules = derivatives.RULES.get(node.function, (None,) * len(node.inputs))
        given = [self._at(x, adjoint.rows) for x in (*node.inputs, node)]
        for source, rule in zip(node.inputs, rules, strict=True):
            if self.moves(source):
                if rule is None:
                    raise NoRule
                yield source, _scaled(adjoint, rule(*given))

    def _choice(self, node: Map, adjoint: Adjoint) -> Iterator[Share]:
        yes, no = node.inputs[-2:]
        if node.function == "switch":
            condition = self._at(node.inputs[0], adjoint.rows)
        else:
            condition = apply("eq", self._at(node, adjoint.rows), self._at(yes, adjoint.rows))
            adjoint = adjoint._replace(is_direct=False)
        for source, other, truth in ((yes, no, True), (no, yes, False)):
            # Where a check fails, the point is ruled out and its gradient does not matter.
            is_check = adjoint.is_direct and nodes.single_value(other) == -np.inf
            if self.moves(source):
                yield source, adjoint if is_check else _masked(adjoint, condition, truth)

    def _fold(self, node: Reduce, adjoint: Adjoint) -> Share:
        (source,), (inner, lengths) = node.inputs, node.expand(adjoint.rows)
        places = np.repeat(np.arange(lengths.size), lengths)
        share = _chosen(adjoint, places, inner)
        if node.function == "add":
            return source, share
        if node.function == "mul":
            return source, _scaled(share, _other_factors(self._at(source, inner), lengths))
        is_extreme = apply("eq", self._at(source, inner), self._at(node, adjoint.rows[places]))
        return source, _masked(share._replace(is_direct=False), is_extreme)

    def _lookup(self, node: Lookup, adjoint: Adjoint) -> Share:
        """Each row passes its value to every entry that it might read, and zero to all but one."""
        table, offset = node.inputs
        places = np.repeat(np.arange(adjoint.rows.size), node.choices.size)
        rows, choices = adjoint.rows[places], np.tile(node.choices, adjoint.rows.size)
        is_read = apply("eq", self._at(offset, rows), nodes.constant(choices))
        share = _chosen(adjoint, places, node.base[rows] + choices)
        return table, _masked(share._replace(is_direct=False), is_read)


def _other_factors(factors: Node, lengths: NDArray) -> Node:
    """Multiply the factors before each in its run by those after it. A zero rules out dividing."""
    is_filled = np.arange(-1, lengths.max() + 1) < lengths[:, None]
    is_filled[:, 0] = False
    # Each run has a one at either end.
    index = np.full(is_filled.shape, factors.size)
    index[is_filled] = np.arange(factors.size)
    rows, sides = np.arange(index.size), []
    for order in (rows, rows[::-1]):
        padded = nodes.take([factors, nodes.constant([1.0])], index.reshape(-1)[order])
        products = nodes.running("mul", padded, index.shape[1])
        sides.append(nodes.take([products], order[is_filled.reshape(-1)]))
    return apply("mul", *sides)
