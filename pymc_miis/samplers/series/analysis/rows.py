"""Split the densities that read a path into addends and conditions on the tape.

An addend is a whole law's log density wherever the graph shows where one ends. Its normalising
constant, if split off, would be weighed a step before the rest that cancels it.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pymc_miis.graph import rounding
from pymc_miis.graph.checks import loosen_checks
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Map, Node, Reduce, Take
from pymc_miis.samplers.series.analysis.tape import Tape, Unprovable

_ROOM_PER_ELEMENT, _MOST_ROOM = 4_000, 4_000_000  # values on the tape


class TermInTheWay(Unprovable):
    def __init__(self, name: str, reason: object) -> None:
        super().__init__(f"the term {name!r} is in the way: {reason}")


@dataclass
class Rows:
    """Rows that do not depend on the path are left out.

    Attributes
    ----------
    addends
        Values, each with whether it belongs to an observed variable.
    conditions
        Values, each with the truth that it must have for the density to be positive.
    owners
        The variable or Potential of each of these values.
    """

    tape: Tape
    addends: list[tuple[int, bool]] = field(default_factory=list)
    conditions: list[tuple[int, bool]] = field(default_factory=list)
    owners: dict[int, str] = field(default_factory=dict)


def read_rows(graph: ModelGraph, path: list[str]) -> Rows:
    room = min(_ROOM_PER_ELEMENT * graph.elements(path).size, _MOST_ROOM)
    rows, readers = Rows(Tape(graph, set(path), room)), set(graph.readers(path))
    observed = {variable.name for variable in graph.model.observed_RVs}
    found = [(term.name, term.node) for term in graph.angle_terms if term.name in path]
    for name, density in (x for x in graph.densities if x[0] in readers):
        for addend in loosen_checks(density, graph.lower):
            found += [(name, node) for node in _unsummed(graph.lower(addend))]
    splitter = _Splitter(rows)
    for name, node in found:
        try:
            values = rows.tape.of(rounding.quickened([node])[0])
        except Unprovable as reason:
            raise TermInTheWay(name, reason) from None
        for value in values:
            splitter.add(value, name, name in observed)
    for name in path:  # an element that no row reads is still a stage
        rows.tape.of(graph.unknowns[name])
    return rows


def _unsummed(node: Node) -> Iterator[Node]:
    """Undo the sums over axes at the top of a density."""
    if _hides_rows(node):
        for source in node.inputs:
            yield from _unsummed(source)
    else:
        yield node


def _hides_rows(node: Node) -> bool:
    if isinstance(node, Take):
        size = sum(source.size for source in node.inputs)
        if size != node.size or np.unique(node.index).size != size:
            return False
    elif node.function != "add" or not isinstance(node, Map | Reduce):
        return False
    return isinstance(node, Reduce) or any(map(_hides_rows, node.inputs))


class _Splitter:
    """A law shows by its checks, which turn it to minus infinity."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._tape = rows, rows.tape
        self._required = set[tuple[int, bool]]()
        self._holds_law = functools.cache(self._find_law)

    def _veto(self, value: int) -> tuple[int, bool, int] | None:
        """Read a check as (condition, its required truth, what is checked)."""
        if self._tape.functions[value] == "switch":
            condition, yes, no = self._tape.arguments[value]
            for truth, kept, other in ((True, yes, no), (False, no, yes)):
                if self._tape.numbers.get(other) == -math.inf:
                    return condition, truth, kept
        return None

    def _find_law(self, value: int) -> bool:
        if self._tape.functions[value] == "add":
            return any(self._holds_law(x) for x in self._tape.arguments[value])
        return self._veto(value) is not None

    def add(self, value: int, name: str, is_observed: bool) -> None:
        if self._tape.functions[value] == "add" and self._holds_law(value):
            for addend in self._tape.arguments[value]:
                self.add(addend, name, is_observed)
            return
        while veto := self._veto(value):
            self._require(*veto[:2], name)
            value = veto[2]
        if self._tape.moves[value]:
            self._rows.addends.append((value, is_observed))
            self._rows.owners[value] = name

    def _require(self, condition: int, truth: bool, name: str) -> None:
        """PyMC checks all of a variable's parameters at once, which would tie all times."""
        tape, waiting = self._tape, [(condition, truth)]
        while waiting:
            condition, truth = pair = waiting.pop()
            if pair in self._required or not tape.moves[condition]:
                continue
            self._required.add(pair)
            function = tape.functions[condition]
            if function in ("not", "and" if truth else "or"):
                waiting += [(x, truth != (function == "not")) for x in tape.arguments[condition]]
            else:
                self._rows.conditions.append(pair)
                self._rows.owners.setdefault(condition, name)
