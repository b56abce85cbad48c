"""Turn the requested rows of flat nodes into loops ("stages") over tables of positions.

A stage evaluates one expression for each row of its tables. Gathers disappear into the tables,
elementwise functions and short sums are fused, and whatever many rows share, or no particle
affects, is computed once.
"""

import functools
from collections import Counter
from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph import nodes
from pymc_miis.graph.nodes import (
    Constant,
    Dense,
    Map,
    Node,
    Opaque,
    Recurrence,
    Reduce,
    Take,
    Unknown,
)

_LONGEST_FUSED_SUM = 8
_MOST_COPIES = 12  # of a node's code, before the node is stored once instead
_FEW_ROWS = 64
_STORING_COST = 4  # in additions


@dataclass(eq=False)
class Buffer:
    """Rows of doubles: one per particle if `per_particle`, and otherwise one.

    It is filled by its `stages`, or from outside if `opaque`, or by LAPACK from its `operands`.
    """

    size: int
    per_particle: bool
    stages: list["Stage"] = field(default_factory=list)
    opaque: Opaque | None = None
    dense: Dense | None = None
    operands: list["Buffer | NDArray"] = field(default_factory=list)

    @property
    def operand_buffers(self) -> list["Buffer"]:
        return [x for x in self.operands if isinstance(x, Buffer)]


@dataclass(eq=False)
class Expression:
    """A function of `arguments`, or one of three leaves.

    "table" has a constant per row. "load" reads `buffer` at the positions in `table`. "lookup"
    does so after adding its one argument to the position.
    """

    function: str
    arguments: tuple["Expression", ...] = ()
    table: NDArray = field(default_factory=lambda: np.empty(0))
    buffer: Buffer | None = None
    per_particle: bool = field(init=False)

    def __post_init__(self) -> None:
        self.per_particle = any(argument.per_particle for argument in self.arguments) or (
            self.buffer is not None and self.buffer.per_particle
        )


@dataclass(eq=False)
class Stage:
    """For each row in turn, write each expression's value to the position that goes with it.

    With `fold`, there is one expression, and its values for equal positions are combined.
    """

    writes: list[tuple[Expression, NDArray]]
    fold: str | None = None


Memo = dict[tuple[Node, bytes], Expression]


class Scheduler:
    """Builds the stages that depend on the unknowns in `elements`, which have particles.

    The nodes in `stored` are computed once, whole, and never fused into their readers.
    """

    def __init__(
        self,
        elements: NDArray,
        n_unknowns: int,
        variables: frozenset[str],
        stored: Set[Node] = frozenset(),
    ) -> None:
        self.state = Buffer(n_unknowns, per_particle=False)
        self.points = Buffer(elements.size, per_particle=True)
        self._variables, self._whole = variables, stored
        self._point_of = np.full(n_unknowns, -1)
        self._point_of[elements] = np.arange(elements.size)
        self._stored: dict[Hashable, Buffer] = {}
        self._copies: Counter[Node] = Counter()

    def express(self, node: Node, rows: NDArray, memo: Memo) -> Expression:
        """Return the expression for ``node[rows]``. `memo` is shared within one stage."""
        key = (node, rows.tobytes())
        if key not in memo:
            memo[key] = self._choose(node, rows, memo)
        return memo[key]

    def _choose(self, node: Node, rows: NDArray, memo: Memo) -> Expression:
        if isinstance(node, Constant):
            return Expression("table", table=node.values[rows])
        if isinstance(node, Unknown):
            return self._unknown(node.start + rows)
        whole = isinstance(node, Opaque | Dense | Recurrence) or node in self._whole
        if not whole and isinstance(node, Take) and len(pieces := node.split(rows)) == 1:
            return self.express(pieces[0][0], pieces[0][2], memo)
        if not whole and self._copies[node] < _MOST_COPIES:
            self._copies[node] += 1
            distinct, which = np.unique(rows, return_inverse=True)
            if 2 * distinct.size > rows.size and _fuses(node, rows):
                return self._fuse(node, rows, memo)
            return Expression("load", table=which, buffer=self._store(node, distinct))
        return Expression("load", table=rows, buffer=self._store(node, np.arange(node.size)))

    def _unknown(self, elements: NDArray) -> Expression:
        point = self._point_of[elements]
        fixed = Expression("load", table=elements, buffer=self.state)
        moving = Expression("load", table=np.maximum(point, 0), buffer=self.points)
        if (point >= 0).all() or (point < 0).all():
            return moving if point[0] >= 0 else fixed
        return Expression("switch", (Expression("table", table=1.0 * (point >= 0)), moving, fixed))

    def _fuse(self, node: Node, rows: NDArray, memo: Memo) -> Expression:
        if isinstance(node, Map):
            return Expression(
                node.function, tuple([self.express(x, rows, memo) for x in node.inputs])
            )
        if isinstance(node, Reduce):
            return self._short_fold(node, rows, memo)
        if isinstance(node, Take):
            result = None
            for source, mask, inner in node.split(rows):
                padded = np.full(rows.size, inner[0])
                padded[mask] = inner
                piece = self.express(source, padded, memo)
                chosen = Expression("table", table=1.0 * mask)
                result = Expression("switch", (chosen, piece, result)) if result else piece
            assert result is not None
            return result
        assert isinstance(node, nodes.Lookup)
        table, offset = node.inputs
        buffer = self._store(table, np.arange(table.size))
        return Expression("lookup", (self.express(offset, rows, memo),), node.base[rows], buffer)

    def _short_fold(self, node: Reduce, rows: NDArray, memo: Memo) -> Expression:
        first, lengths = node.edges[rows], node.edges[rows + 1] - node.edges[rows]
        identity = Expression("table", table=np.full(rows.size, nodes.IDENTITY[node.function]))
        items = []
        for step in range(lengths.max()):
            present = step < lengths
            item = self.express(node.inputs[0], np.where(present, first + step, 0), memo)
            if not present.all():
                mask = Expression("table", table=1.0 * present)
                item = Expression("switch", (mask, item, identity))
            items.append(item)
        return _fold(node.function, items or [identity])

    def _store(self, node: Node, rows: NDArray) -> Buffer:
        """Return a buffer that holds ``node[rows]``."""
        key = (node, rows.tobytes())
        if key in self._stored:
            return self._stored[key]
        buffer = Buffer(rows.size, per_particle=bool(node.variables & self._variables))
        places = np.arange(rows.size)
        if isinstance(node, Opaque):
            buffer.opaque = node
        elif isinstance(node, Dense):
            buffer.dense, buffer.operands = node, list(map(self._operand, node.inputs))
            buffer.per_particle = any(x.per_particle for x in buffer.operand_buffers)
        elif isinstance(node, Recurrence):
            buffer.stages = self._recurrence(node, buffer)
        elif isinstance(node, Take):
            buffer.stages = [
                Stage([(self.express(source, inner, {}), places[mask])])
                for source, mask, inner in node.split(rows)
            ]
        elif isinstance(node, Reduce) and not _fuses(node, rows):
            inner, lengths = node.expand(rows)
            item = self.express(node.inputs[0], inner, {})
            buffer.stages = [Stage([(item, np.repeat(places, lengths))], node.function)]
            if (empty := places[lengths == 0]).size:
                identity = np.full(empty.size, nodes.IDENTITY[node.function])
                buffer.stages.append(Stage([(Expression("table", table=identity), empty)]))
        else:
            build = self.express if isinstance(node, Constant | Unknown) else self._fuse
            buffer.stages = [Stage([(build(node, rows, {}), places)])]
        if buffer.stages and not isinstance(node, Recurrence):
            buffer.per_particle = any(stage.writes[0][0].per_particle for stage in buffer.stages)
        self._stored[key] = buffer
        return buffer

    def _operand(self, node: Node) -> Buffer | NDArray:
        """Return a node's numbers in order, in the program's own memory."""
        if isinstance(node, Constant):
            return node.values
        rows = np.arange(node.size)
        value = self.express(node, rows, {})
        held = value.buffer if value.function == "load" else None
        is_own = held is not None and bool(held.stages or held.dense)
        if held is not None and is_own and np.array_equal(value.table, rows):
            return held
        key = (node, rows.tobytes(), "operand")
        return self._stored.setdefault(
            key, Buffer(node.size, value.per_particle, [Stage([(value, rows)])])
        )

    def _recurrence(self, node: Recurrence, buffer: Buffer) -> list[Stage]:
        """Write a scan as a stage whose row t reads what earlier rows wrote."""
        steps = np.arange(node.n_steps)
        memo: Memo = {}

        @functools.cache
        def element(part: Node, index: int) -> Expression:
            if part in node.feeds:
                source, start, stride = node.feeds[part]
                rows = start + index + stride * steps
                if source is None:
                    return Expression("load", table=rows, buffer=buffer)
                return self.express(source, rows, memo)
            if isinstance(part, Constant):
                return Expression("table", table=np.full(steps.size, part.values[index]))
            if isinstance(part, Map):
                return Expression(part.function, tuple(element(x, index) for x in part.inputs))
            if isinstance(part, Take):
                ((source, _, inner),) = part.split(np.array([index]))
                return element(source, int(inner[0]))
            assert isinstance(part, Reduce)
            items = [element(part.inputs[0], i) for i in range(*part.edges[index : index + 2])]
            identity = np.full(steps.size, nodes.IDENTITY[part.function])
            return _fold(part.function, items or [Expression("table", table=identity)])

        stages, writes = [], []
        for result, start, first in node.results:
            if first is not None:
                rows = np.arange(first.size)
                stages.append(Stage([(self.express(first, rows, {}), start - first.size + rows)]))
            writes += [
                (element(result, index), start + index + result.size * steps)
                for index in range(result.size)
            ]
        return [*stages, Stage(writes)]


def worth_storing(outputs: Sequence[Node]) -> set[Node]:
    """Find the nodes that several others read, and that cost more to compute again than to load."""
    order = nodes.walk(outputs)
    readers = Counter([*outputs, *(source for node in order for source in set(node.inputs))])
    work: dict[Node, float] = {}  # for an element, beyond loading what is stored
    stored = set()
    # LAPACK needs its operands whole, and a scan would compute them one number at a time.
    whole = (node for node in order if isinstance(node, Dense | Recurrence))
    operands = {x for node in whole for x in node.inputs if x.inputs}
    for node in order:
        behind = [work[source] for source in node.inputs]
        if isinstance(node, Map):
            work[node] = sum(behind) + (
                1 if node.function in nodes.CHEAP_FUNCTIONS else _STORING_COST
            )
        elif isinstance(node, Reduce):
            length = node.inputs[0].size / node.size
            work[node] = (behind[0] + 1) * length if length <= _LONGEST_FUSED_SUM else 0
        else:
            work[node] = behind[0] if len(behind) == 1 and not node.repeats else 0
        if node in operands or (readers[node] > 1 and work[node] >= _STORING_COST):
            stored.add(node)
            work[node] = 0
    return stored


def _fuses(node: Node, rows: NDArray) -> bool:
    if isinstance(node, Reduce):
        return (node.edges[rows + 1] - node.edges[rows]).max() <= _LONGEST_FUSED_SUM
    if isinstance(node, Take):
        # A fused join evaluates every source in every row.
        return len(node.inputs) <= 3 and rows.size <= _FEW_ROWS
    return True


def _fold(function: str, items: list[Expression]) -> Expression:
    return functools.reduce(lambda left, right: Expression(function, (left, right)), items)


def without_shared_addends(expression: Expression) -> Expression | None:
    """Drop the addends that are the same for every particle: they cancel in the weights."""
    if not expression.per_particle:
        return None
    if expression.function not in ("add", "sub"):
        return expression
    left, right = map(without_shared_addends, expression.arguments)
    if left and right:
        return Expression(expression.function, (left, right))
    return Expression("neg", (right,)) if right and expression.function == "sub" else left or right
