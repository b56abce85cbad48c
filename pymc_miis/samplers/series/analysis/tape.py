"""The graph one number at a time, so that each operation can be given to one step in time.

A value is an index into the tape. Until `regroup`, its arguments come before it. Equal operations
are one value, which joins the copies of a running sum that a Python loop leaves in its densities.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set

import numpy as np

from pymc_miis.graph import lookups, nodes, numeric
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Constant, Lookup, Map, Node, Recurrence, Reduce, Take, Unknown

_KEEP_WHOLE = frozenset({"add", "sub", "neg", "mul", "maximum", "minimum"})
_SIGNS = {"add": (1, 1), "sub": (1, -1)}
_CANCELLING_DEPTH = 5
Route = tuple[int, ...]  # from a sum down to one of its addends


class Unprovable(Exception):
    """The model has no form that a filter could run on. The message says why, as a clause."""


class Tape:
    """Of the densities that read the variables `path`, with room for so many values.

    Attributes
    ----------
    moves
        Whether each value depends on the path.
    is_whole
        Whether it is sure to be an integer.
    numbers, elements
        The constants' numbers, and the places of the path's elements in the flat state.
    origins
        A node and a row that hold a value, for those that depend on other unknowns alone.
    """

    def __init__(self, graph: ModelGraph, path: Set[str], room: int) -> None:
        self._graph, self._path, self._room = graph, path, room
        self.functions: list[str] = []
        self.arguments: list[tuple[int, ...]] = []
        self.moves: list[bool] = []
        self.is_whole: list[bool] = []
        self.numbers: dict[int, float] = {}
        self.elements: dict[int, int] = {}
        self.origins: dict[int, tuple[Node, int]] = {}
        self._known: dict[object, int] = {}
        self._values: dict[Node, list[int]] = {}

    def of(self, node: Node) -> list[int]:
        """Return the value of each of a node's elements."""
        for part in nodes.walk([node], done=self._is_leaf):
            self._remember(part, self._expand(part, [self._listed(x) for x in part.inputs]))
        return self._listed(node)

    def behind(self, values: Iterable[int]) -> set[int]:
        """Return the values that move and that `values` need."""
        found, stack = set[int](), list(values)
        while stack:
            if self.moves[value := stack.pop()] and value not in found:
                found.add(value)
                stack += self.arguments[value]
        return found

    def regroup(self, value: int, times: Mapping[int, int]) -> int | None:
        """Add three integers in the order of their `times`, and return the new inner sum.

        A running sum of differences then takes in one element at a time.
        """
        is_sum = self.is_whole[value] and self.functions[value] in _SIGNS
        for side in (1, 0) if is_sum else ():
            terms = self._terms(value, 1)
            terms[side : side + 1] = self._terms(*terms[side])
            if len({times.get(x, -1) for x, _ in terms} - {-1}) < 3:
                continue
            (first, one), (second, two), (third, three) = sorted(terms, key=lambda x: times[x[0]])
            if one > 0 and third != self.arguments[value][1 - side]:
                inner = self._append("add" if two > 0 else "sub", (first, second), True, True)
                self.functions[value] = "add" if three > 0 else "sub"
                self.arguments[value] = inner, third
                return inner
        return None

    def _terms(self, value: int, sign: int) -> list[tuple[int, int]]:
        signs = _SIGNS.get(self.functions[value], ())
        pairs = zip(self.arguments[value], signs, strict=False)
        return [(x, sign * own) for x, own in pairs] or [(value, sign)]

    def _is_leaf(self, node: Node) -> bool:
        is_given = node.variables.isdisjoint(self._path) and not isinstance(node, Map | Take)
        return is_given or isinstance(node, Unknown) or node in self._values

    def _listed(self, node: Node) -> list[int]:
        if node not in self._values:
            self._remember(node, self._leaves(node))
        return self._values[node]

    def _remember(self, node: Node, values: list[int]) -> None:
        self._values[node] = values
        for row, value in enumerate(values):
            if not (self.moves[value] or value in self.numbers or value in self.origins):
                self.origins[value] = node, row

    def _leaves(self, node: Node) -> list[int]:
        if isinstance(node, Constant):
            return [self._constant(number) for number in node.values.tolist()]
        if not isinstance(node, Unknown):
            return [self._append("", (), False, False) for _ in range(node.size)]
        moves, is_whole = node.name in self._path, self._graph.is_discrete(node.name)
        values = [self._append("", (), moves, is_whole) for _ in range(node.size)]
        if moves:
            self.elements.update({x: node.start + row for row, x in enumerate(values)})
        return values

    def _expand(self, node: Node, inputs: Sequence[list[int]]) -> list[int]:
        if isinstance(node, Constant):
            return self._leaves(node)
        if isinstance(node, Map):
            return [self._apply(node.function, x) for x in zip(*inputs, strict=True)]
        if isinstance(node, Take):
            joined = inputs[0] if len(inputs) == 1 else [x for part in inputs for x in part]
            return [joined[place] for place in node.index.tolist()]
        if isinstance(node, Reduce):
            runs = zip(node.edges[:-1].tolist(), node.edges[1:].tolist(), strict=True)
            return [self._fold(node.function, inputs[0][start:end]) for start, end in runs]
        if isinstance(node, Recurrence):
            return self._unroll(node)
        if isinstance(node, Lookup):
            if node.choices.size > lookups.MOST_CHOICES:
                raise Unprovable(f"it indexes over {lookups.MOST_CHOICES} entries by an unknown")
            return self.of(lookups.read(node))
        owner = node.variable.owner if isinstance(node, nodes.Opaque) else None
        what = f"the Op {type(owner.op).__name__}" if owner else "a large matrix operation"
        raise Unprovable(f"it passes the series through {what}, which hides its order in time")

    def _fold(self, function: str, values: list[int]) -> int:
        total = values[0] if values else self._constant(nodes.IDENTITY[function])
        for value in values[1:]:
            total = self._apply(function, (total, value))
        return total

    def _unroll(self, scan: Recurrence) -> list[int]:
        out = [0] * scan.size
        for _, start, first in scan.results:
            if first is not None:
                out[start - first.size : start] = self._listed(first)
        sources = {leaf: self.of(x) if x else out for leaf, (x, _, _) in scan.feeds.items()}
        body = nodes.walk([result for result, _, _ in scan.results], done=sources.__contains__)
        inner: dict[Node, list[int]] = {x: self._leaves(x) for x in body if isinstance(x, Constant)}
        body = [part for part in body if part not in inner]
        for step in range(scan.n_steps):
            for leaf, (_, start, stride) in scan.feeds.items():
                at = start + step * stride
                inner[leaf] = sources[leaf][at : at + leaf.size]
            for part in body:
                inner[part] = self._expand(part, [inner[x] for x in part.inputs])
            for result, start, _ in scan.results:
                at = start + step * result.size
                out[at : at + result.size] = inner[result]
        return out

    def _constant(self, number: float) -> int:
        if (key := number.hex()) not in self._known:
            self._known[key] = self._append("", (), False, number.is_integer())
            self.numbers[self._known[key]] = number
        return self._known[key]

    def _apply(self, function: str, arguments: tuple[int, ...]) -> int:
        if (value := self._known.get(key := (function, arguments))) is None:
            value = self._known[key] = self._simplified(function, arguments)
        return value

    def _simplified(self, function: str, arguments: tuple[int, ...]) -> int:
        numbers = self.numbers
        if function == "switch" and arguments[0] in numbers:
            return arguments[1 if numbers[arguments[0]] else 2]
        if all(x in numbers for x in arguments):
            given = (np.asarray(numbers[x]) for x in arguments)
            return self._constant(float(numeric.call(function, *given)))
        moves = any(self.moves[x] for x in arguments)
        is_whole = function in _KEEP_WHOLE and all(self.is_whole[x] for x in arguments)
        shorter = self._cancelled(function, *arguments) if is_whole and function in _SIGNS else None
        return self._append(function, arguments, moves, is_whole) if shorter is None else shorter

    def _cancelled(self, function: str, left: int, right: int) -> int | None:
        """Take out an integer that a sum adds and subtracts, as in ``cumsum(x) - x``."""
        if not (self.moves[left] and self.moves[right]):
            return None
        routes = {(value, sign): route for value, sign, route in self._addends(left, 1, ())}
        for value, sign, route in self._addends(right, -_SIGNS[function][1], ()):
            if (value, sign) in routes:
                rest = self._without(left, routes[value, sign]), self._without(right, route)
                total = self._sum(function, *rest)
                return self._constant(0.0) if total is None else total
        return None

    def _addends(self, value: int, sign: int, route: Route) -> Iterator[tuple[int, int, Route]]:
        if self.moves[value]:
            yield value, sign, route
        if len(route) < _CANCELLING_DEPTH:
            for side, own in enumerate(_SIGNS.get(self.functions[value], ())):
                yield from self._addends(self.arguments[value][side], sign * own, (*route, side))

    def _without(self, value: int, route: Route) -> int | None:
        if not route:
            return None
        sides: list[int | None] = list(self.arguments[value])
        sides[route[0]] = self._without(self.arguments[value][route[0]], route[1:])
        return self._sum(self.functions[value], *sides)

    def _sum(self, function: str, left: int | None, right: int | None) -> int | None:
        """None stands for zero."""
        if right is None or (left is None and function == "add"):
            return left if right is None else right
        return self._apply(function, (self._constant(0.0) if left is None else left, right))

    def _append(self, function: str, arguments: tuple[int, ...], moves: bool, whole: bool) -> int:
        if len(self.functions) >= self._room:
            raise Unprovable("it does too much arithmetic on the series")
        self.functions.append(function)
        self.arguments.append(arguments)
        self.moves.append(moves)
        self.is_whole.append(whole)
        return len(self.functions) - 1
