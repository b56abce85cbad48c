"""Differentiate a scan, by backpropagation through time (Werbos, 1990).

Once a scan has run, all its steps can be evaluated side by side. So only what carries an adjoint
from a step to an earlier one is a scan again, and that one only multiplies and adds.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph import algebra, nodes
from pymc_miis.graph.nodes import Constant, Map, Node, Placeholder, Recurrence, Reduce, Take

# From the adjoints of some nodes to those of some leaves behind them.
PullBack = Callable[[Sequence[tuple[Node, Node]], Sequence[Node]], list[Node]]


class _Unrolling:
    """Turns a part of a scan's body into its values at all steps, one step after another."""

    def __init__(self, n_steps: int) -> None:
        self._steps, self._done = np.arange(n_steps)[:, None], dict[Node, Node]()

    def rows(self, start: int, stride: int, size: int) -> NDArray:
        return (start + stride * self._steps + np.arange(size)).reshape(-1)

    def feed(self, leaf: Node, source: Node, start: int, stride: int) -> Node:
        self._done[leaf] = nodes.take([source], self.rows(start, stride, leaf.size))
        return leaf

    def __call__(self, output: Node) -> Node:
        for part in nodes.walk([output], done=self._done.__contains__):
            self._done[part] = self._unroll(part, [self._done[x] for x in part.inputs])
        return self._done[output]

    def _unroll(self, part: Node, inputs: list[Node]) -> Node:
        n_steps = len(self._steps)
        if isinstance(part, Constant):
            return nodes.constant(np.tile(part.values, n_steps))
        if isinstance(part, Map):
            return algebra.apply(part.function, *inputs)
        if isinstance(part, Reduce):
            lengths = np.tile(np.diff(part.edges), n_steps)
            return nodes.reduce_segments(part.function, inputs[0], lengths, lengths.shape)
        assert isinstance(part, Take)
        sizes = np.array([x.size for x in part.inputs])
        starts = np.cumsum(sizes) - sizes
        source = np.searchsorted(starts, part.index, side="right") - 1
        first = part.index + (n_steps - 1) * starts[source]
        return nodes.take(inputs, (first + self._steps * sizes[source]).reshape(-1))


def adjoints(
    scan: Recurrence, adjoint: Node, moves: Callable[[Node], bool], pull_back: PullBack
) -> Iterator[tuple[Node, NDArray, Node]]:
    """Yield inputs, each with some of its rows and their adjoints."""
    unroll = _Unrolling(scan.n_steps)
    for leaf, (source, start, stride) in scan.feeds.items():
        unroll.feed(leaf, source or scan, start, stride)
    seeds, lagged = [], dict[Node, tuple[Placeholder, int]]()
    for body, start, first in scan.results:
        addends = [unroll.feed(Placeholder(body.shape, source=None), adjoint, start, body.size)]
        for leaf, lag in _readers(scan, start, first):
            # What the step that reads this result passes back to it.
            lagged[leaf] = Placeholder(body.shape, source=None), lag
            addends.append(lagged[leaf][0])
        seeds.append((body, algebra.fold("add", addends)))
    leaves = [x for x, (source, *_) in scan.feeds.items() if source is None or moves(source)]
    shares = dict(zip(leaves, pull_back(seeds, leaves), strict=True))
    _carry([(shares[leaf], *pair) for leaf, pair in lagged.items()], unroll, scan.n_steps)

    for leaf in leaves:
        source, start, stride = scan.feeds[leaf]
        if source is not None:
            yield source, unroll.rows(start, stride, leaf.size), unroll(shares[leaf])
    for _, start, first in scan.results:
        if first is None or not moves(first):
            continue
        rows = np.arange(first.size)
        yield first, rows, nodes.take([adjoint], start - first.size + rows)
        for leaf, lag in _readers(scan, start, first):
            early = np.arange(min(lag, scan.n_steps) * leaf.size)
            yield (
                first,
                first.size - lag * leaf.size + early,
                nodes.take([unroll(shares[leaf])], early),
            )


def _readers(scan: Recurrence, start: int, first: Node | None) -> Iterator[tuple[Node, int]]:
    """Yield the leaves that read the result at `start`, each with its lag in steps."""
    for leaf, (source, at, stride) in scan.feeds.items():
        if source is None and first is not None and start - first.size <= at < start:
            yield leaf, (start - at) // stride


def _carry(links: list[tuple[Node, Placeholder, int]], unroll: _Unrolling, n_steps: int) -> None:
    """Feed each leaf with its node's value `lag` steps later, by a scan that runs backwards."""
    feeds: dict[Node, tuple[Node | None, int, int]] = {}
    starts, size = [], 0
    for _, leaf, lag in links:
        feeds[leaf] = None, size, leaf.size
        starts.append(size)
        size += (lag + n_steps) * leaf.size
    waiting: dict[Node, Node] = {leaf: leaf for leaf in feeds}
    ready: dict[Node, Node] = {}

    def operand(part: Node) -> Node:
        if part in waiting or isinstance(part, Constant):
            return waiting.get(part, part)
        if part not in ready:
            ready[part] = Placeholder(part.shape, source=unroll(part))
            feeds[ready[part]] = unroll(part), (n_steps - 1) * part.size, -part.size
        return ready[part]

    for part in nodes.walk(node for node, *_ in links):
        if any(x in waiting for x in part.inputs):
            waiting[part] = replace(part, inputs=tuple(map(operand, part.inputs)))
    results: list[tuple[Node, int, Node | None]] = [
        (operand(node), start + lag * leaf.size, nodes.constant(np.zeros(lag * leaf.size)))
        for (node, leaf, lag), start in zip(links, starts, strict=True)
    ]
    backwards = nodes.recurrence(size, n_steps, feeds, results)
    for (_, leaf, _), start in zip(links, starts, strict=True):
        unroll.feed(leaf, backwards, start + (n_steps - 1) * leaf.size, -leaf.size)
