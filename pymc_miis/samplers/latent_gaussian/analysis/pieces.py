"""Read a log density as a function of some variables, the *field*, with all others given.

A *predictor* is a node that is affine in the field. The density is a sum of *products*, of one or
two predictors, and of *sites*, which are any other function of a few predictors. Centred or not,
a model has the same sites: only its predictors differ. Parameter checks are left out, as the
pieces serve a fit and never a weight.
"""

from collections.abc import Set
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph import algebra, nodes
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Constant, Map, Node, Placeholder, Reduce, Running, Take
from pymc_miis.structure.degrees import Degrees, checked_value

MOST_PREDICTORS = 6  # of a site, whose fit takes the square of this in points
_LONGEST_FOLD, _MOST_PARTS = 32, 64


class NoField(Exception):
    """These variables do not form a field that can be fitted."""


@dataclass(eq=False)
class Product:
    """The rows of ``factor * left * right``. A factor does not read the field."""

    factor: Node
    left: Node
    right: Node


@dataclass(eq=False)
class Site:
    """The rows of ``factor * body``. The body is elementwise, and its leaves have sources."""

    factor: Node
    body: Node

    @property
    def leaves(self) -> list[Placeholder]:
        return [x for x in nodes.walk([self.body]) if isinstance(x, Placeholder)]


def source_of(leaf: Placeholder) -> Node:
    assert leaf.source is not None
    return leaf.source


class _Unlike(Exception):
    """The rows of a site have several forms, which `labels` tell apart."""

    def __init__(self, labels: NDArray) -> None:
        self.labels = labels


class Pieces:
    """The products and sites of one term."""

    def __init__(self, term: Node, field: Set[str]) -> None:
        self._field, self.degree = field, Degrees(field)
        self._leaves: dict[tuple[Node, bytes], Placeholder] = {}
        self.products: list[Product] = []
        self._addends: dict[frozenset[Placeholder], list[Site]] = {}
        with nodes.deep_recursion():
            self._split(term, np.arange(term.size), nodes.constant(1.0, (term.size,)))
        self.sites = [self._joined(addends) for addends in self._addends.values()]
        self.order = max(map(len, self._addends), default=int(bool(self.products)))

    def predictors(self, site: Site) -> list[Placeholder]:
        return [x for x in site.leaves if source_of(x).variables & self._field]

    def _split(self, node: Node, rows: NDArray, factor: Node) -> None:
        """Collect ``factor * node[rows]``."""
        degree, function = self.degree(node), node.function
        if degree == 0 or rows.size == 0:
            return
        if degree == 1:
            one = nodes.constant(1.0, rows.shape)
            self.products.append(Product(factor, nodes.take([node], rows), one))
        elif (value := checked_value(node)) is not None:
            self._split(value, rows, factor)
        elif isinstance(node, Take):
            for source, mask, inner in node.split(rows):
                self._split(source, inner, nodes.take([factor], np.flatnonzero(mask)))
        elif isinstance(node, Reduce) and function == "add":
            inner, lengths = node.expand(rows)
            spread = nodes.take([factor], np.repeat(np.arange(rows.size), lengths))
            self._split(node.inputs[0], inner, spread)
        elif not (isinstance(node, Map) and self._split_map(node, rows, factor)):
            self._add_site(node, rows, factor)

    def _split_map(self, node: Map, rows: NDArray, factor: Node) -> bool:
        function, first, last = node.function, node.inputs[0], node.inputs[-1]
        if function in ("add", "sub", "neg"):
            if function != "neg":
                self._split(first, rows, factor)
            self._split(last, rows, factor if function == "add" else apply("neg", factor))
        elif function == "switch" and self.degree(first) == 0:
            chosen = apply("ne", nodes.take([first], rows), 0)
            self._split(node.inputs[1], rows, apply("mul", factor, chosen))
            self._split(last, rows, apply("mul", factor, apply("not", chosen)))
        elif scaled := self._scaled(node, rows):
            self._split(scaled[0], rows, apply("mul", factor, scaled[1]))
        elif function in ("mul", "sqr") and self.degree(node) == 2:
            self.products.append(Product(factor, *(nodes.take([x], rows) for x in (first, last))))
        elif function == "sqr" and (scaled := self._scaled(first, rows)):
            square = Map(first.shape, (scaled[0],), function="sqr")
            self._split(square, rows, algebra.fold("mul", [factor, scaled[1], scaled[1]]))
        else:
            return False
        return True

    def _scaled(self, node: Node, rows: NDArray) -> tuple[Node, Node] | None:
        """Read a node as another one times some rows that do not read the field."""
        if not isinstance(node, Map) or node.function not in ("mul", "div"):
            return None
        first, last = node.inputs
        if self.degree(last) == 0:
            scale = nodes.take([last], rows)
            return first, scale if node.function == "mul" else apply("reciprocal", scale)
        is_scaled = node.function == "mul" and self.degree(first) == 0
        return (last, nodes.take([first], rows)) if is_scaled else None

    def _add_site(self, node: Node, rows: NDArray, factor: Node) -> None:
        try:
            site = Site(factor, self._body(node, rows, {}))
        except _Unlike as unlike:
            if len(labels := np.unique(unlike.labels)) + len(self._addends) > _MOST_PARTS:
                raise NoField from None
            for part in (np.flatnonzero(unlike.labels == label) for label in labels):
                self._add_site(node, rows[part], nodes.take([factor], part))
            return
        if len(predictors := self.predictors(site)) > MOST_PREDICTORS:
            raise NoField
        if predictors:
            self._addends.setdefault(frozenset(predictors), []).append(site)

    def _body(self, node: Node, rows: NDArray, known: dict[tuple[Node, bytes], Node]) -> Node:
        if (key := (node, rows.tobytes())) not in known:
            known[key] = self._new_body(node, rows, known)
        return known[key]

    def _new_body(self, node: Node, rows: NDArray, known: dict[tuple[Node, bytes], Node]) -> Node:
        degree = self.degree(node)
        if isinstance(node, Constant):
            return nodes.take([node], rows)
        if (value := checked_value(node)) is not None:
            return self._body(value, rows, known)
        if isinstance(node, Take) and len(parts := node.split(rows)) == 1:
            return self._body(parts[0][0], parts[0][2], known)
        # Going behind constants lets x and -x be one predictor.
        is_dressed = isinstance(node, Map) and sum(bool(x.variables) for x in node.inputs) == 1
        if degree == 0 or (degree == 1 and not is_dressed):
            return self._leaf(node, rows)
        if isinstance(node, Take):
            raise _Unlike(np.argmax([mask for _, mask, _ in node.split(rows)], axis=0))
        if isinstance(node, Map):
            inputs = tuple(self._body(x, rows, known) for x in node.inputs)
            return Map(rows.shape, inputs, function=node.function)
        if not isinstance(node, Reduce) or isinstance(node, Running):
            raise NoField
        lengths = np.diff(node.edges)[rows]
        if lengths.max() > _LONGEST_FOLD:
            raise NoField
        if np.ptp(lengths):
            raise _Unlike(lengths)
        total: Node = nodes.constant(nodes.IDENTITY[node.function], rows.shape)
        for step in range(lengths[0]):
            item = self._body(node.inputs[0], node.edges[rows] + step, known)
            total = Map(rows.shape, (total, item), function=node.function)
        return total

    def _leaf(self, node: Node, rows: NDArray) -> Placeholder:
        leaf = Placeholder(rows.shape, source=nodes.take([node], rows))
        return self._leaves.setdefault((node, rows.tobytes()), leaf)

    def _joined(self, addends: list[Site]) -> Site:
        """Add up the sites of the same predictors, as only their sum need be concave.

        A factor stays outside, and so follows the hyperparameters, if that is all that they do.
        """
        first, shape = addends[0], addends[0].body.shape
        read = frozenset().union(*(source_of(x).variables for x in first.leaves))
        given = [x for x in first.leaves if x not in self.predictors(first)]
        if len(addends) == 1 and not (given and first.factor.variables & read):
            return first
        total: Node = nodes.constant(0.0, shape)
        for site in addends:
            factor = self._body(site.factor, np.arange(site.factor.size), {})
            item = Map(shape, (factor, site.body), function="mul")
            total = Map(shape, (total, item), function="add")
        return Site(nodes.constant(1.0, shape), total)
