"""Split a log density into rows that add up to it, each depending on as little as possible."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph import bounds, nodes, rounding
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Map, Node, Reduce, Take


@dataclass(eq=False)
class Term:
    """A vector of addends of the log density of the model's variable or Potential `name`."""

    name: str
    node: Node

    @cached_property
    def pessimistic(self) -> Node:
        return rounding.pessimistic(self.node)

    @cached_property
    def quickened(self) -> Node:
        """The pessimistic rows, in the form that suits the fused loops."""
        return rounding.quickened([self.pessimistic])[0]

    @property
    def is_idle(self) -> bool:
        """Whether this is a finite constant. Impossible data is not, and must be reported."""
        return isinstance(self.node, nodes.Constant) and bool(np.isfinite(self.node.values).all())


def split_terms(name: str, density: Node) -> list[Term]:
    """Undo the sums and the shared parameter checks at the top of `density`.

    PyMC turns all of a variable's elements to minus infinity when one parameter is invalid. Here
    each condition becomes a row of its own, which leaves the total unchanged and keeps one
    invalid element from touching the weights of another group.
    """
    splitter = _Splitter(density)
    splitter.split(density, np.arange(density.size), None)
    return [Term(name, node) for node in splitter.found]


def whole_rows(name: str, density: Node) -> tuple[Term, list[Term]]:
    """Return a term with a row for each element of `density`, and the checks that they shared."""
    checks = []
    while (veto := _veto(density)) and veto[0].repeats:
        zero, never = (nodes.constant(x, density.shape) for x in (0.0, -np.inf))
        outcomes = (zero, never) if veto[1] else (never, zero)
        checks += split_terms(name, apply("switch", veto[0], *outcomes))
        density = veto[2]
    return Term(name, nodes.take([density], np.arange(density.size))), checks


def _veto(node: Node) -> tuple[Node, bool, Node] | None:
    """Read ``switch(condition, value, -inf)`` as (condition, its required truth, value)."""
    if node.function == "switch":
        condition, yes, no = node.inputs
        if nodes.single_value(no) == -np.inf:
            return condition, True, yes
        if nodes.single_value(yes) == -np.inf:
            return condition, False, no
    return None


class _Splitter:
    def __init__(self, density: Node) -> None:
        self.found: list[Node] = []
        order = nodes.walk([density])
        readers = Counter(source for node in order for source in node.inputs)
        # Splitting a node that is also read elsewhere would compute it twice.
        self._worthwhile: set[Node] = set()
        for node in order:
            if readers[node] <= 1 and self._hides_rows(node):
                self._worthwhile.add(node)

    def _hides_rows(self, node: Node) -> bool:
        below = any(source in self._worthwhile for source in node.inputs)
        if isinstance(node, Reduce):
            return node.function == "add"
        if isinstance(node, Take):
            return below or len(node.inputs) > 1
        if veto := _veto(node):
            return veto[2] in self._worthwhile or not isinstance(veto[0], Map) or node.size == 1
        return below and isinstance(node, Map) and node.function in _LINEAR

    def split(self, node: Node, rows: NDArray, factor: Node | None) -> None:
        """Collect ``factor * node[rows]``."""
        if rows.size == 0:
            return
        if node not in self._worthwhile or np.bincount(rows).max() > 1:
            self._keep(nodes.take([node], rows), factor)
        elif isinstance(node, Take):
            for source, mask, inner in node.split(rows):
                self.split(source, inner, factor and nodes.take([factor], np.flatnonzero(mask)))
        elif isinstance(node, Reduce):
            inner, lengths = node.expand(rows)
            spread = factor and nodes.take([factor], np.repeat(np.arange(rows.size), lengths))
            self.split(node.inputs[0], inner, spread)
        elif veto := _veto(node):
            if factor is None or bounds.ideal(factor).low > 0:
                self._require(veto[0], rows, veto[1])
                self.split(veto[2], rows, factor)
            else:
                self._keep(nodes.take([node], rows), factor)
        else:
            assert isinstance(node, Map)
            self._split_linear(node, rows, factor)

    def _split_linear(self, node: Map, rows: NDArray, factor: Node | None) -> None:
        first, last = node.inputs[0], node.inputs[-1]

        def times(other: Node) -> Node:
            return apply("mul", factor, other) if factor else other

        if node.function in ("add", "sub"):
            self.split(first, rows, factor)
        if node.function == "add":
            self.split(last, rows, factor)
        elif node.function in ("sub", "neg"):
            self.split(last, rows, times(nodes.constant(-1.0, rows.shape)))
        elif node.function == "mul":
            inner, other = (first, last) if first in self._worthwhile else (last, first)
            self.split(inner, rows, times(nodes.take([other], rows)))
        else:
            self.split(first, rows, times(apply("reciprocal", nodes.take([last], rows))))

    def _keep(self, node: Node, factor: Node | None) -> None:
        self.found.append(apply("mul", factor, node) if factor else node)

    def _require(self, condition: Node, rows: NDArray, truth: bool) -> None:
        """Collect rows that are minus infinity where `condition` is not `truth`."""
        rows = np.unique(rows)
        joins = condition.function == ("and" if truth else "or")
        if isinstance(condition, Take):
            for source, _, inner in condition.split(rows):
                self._require(source, inner, truth)
        elif isinstance(condition, Reduce) and joins:
            self._require(condition.inputs[0], condition.expand(rows)[0], truth)
        elif joins:
            for source in condition.inputs:
                self._require(source, rows, truth)
        else:
            outcomes = (0.0, -np.inf) if truth else (-np.inf, 0.0)
            self.found.append(apply("switch", nodes.take([condition], rows), *outcomes))


_LINEAR = ("add", "sub", "neg", "mul", "div")
