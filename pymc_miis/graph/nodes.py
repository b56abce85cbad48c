"""A flat form of a PyTensor graph in which every element's origin is explicit.

All shapes are fixed, all values are doubles, and every way of moving data (broadcasting, indexing,
reshaping, joining) is one `Take` with an array of positions. That makes two jobs simple: proving
which unknowns an element depends on, and compiling only the elements that a block needs.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from types import UnionType

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Variable

Shape = tuple[int, ...]


@dataclass(eq=False, repr=False)
class Node:
    """An array of doubles, numbered in C order."""

    shape: Shape
    inputs: tuple["Node", ...] = ()
    variables: frozenset[str] = field(init=False)
    function: str = field(default="", kw_only=True)  # of a Map or a Reduce
    bounds: dict[str, tuple[float, float, bool]] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.variables = frozenset().union(*(node.variables for node in self.inputs))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def positions(self) -> NDArray:
        return np.arange(self.size).reshape(self.shape)

    @property
    def repeats(self) -> bool:
        """Whether this only gathers, from one smaller input."""
        return False

    def reading(self, inputs: Sequence["Node"]) -> "Node":
        """Return the same operation on other inputs of the same sizes."""
        return self if tuple(inputs) == self.inputs else replace(self, inputs=tuple(inputs))


@dataclass(eq=False, repr=False, kw_only=True)
class Constant(Node):
    values: NDArray  # flat

    @cached_property
    def single_value(self) -> float | None:
        same = self.size > 0 and np.all(self.values == self.values[0])
        return float(self.values[0]) if same else None


@dataclass(eq=False, repr=False, kw_only=True)
class Unknown(Node):
    """A value variable: ``state[start:start + size]``."""

    name: str
    start: int
    dtype: str = "float64"
    usual_size: float = np.inf

    def __post_init__(self) -> None:
        self.variables = frozenset([self.name])


@dataclass(eq=False, repr=False, kw_only=True)
class Placeholder(Node):
    """An input of a scan's body, with the node that feeds it unless that is the scan itself."""

    source: Node | None
    usual_size: float = np.inf


@dataclass(eq=False, repr=False, kw_only=True)
class Map(Node):
    """A scalar function of inputs that all have this node's size."""


@dataclass(eq=False, repr=False, kw_only=True)
class Take(Node):
    """Element i is element ``index[i]`` of the inputs laid end to end."""

    index: NDArray

    @property
    def repeats(self) -> bool:
        return len(self.inputs) == 1 and self.inputs[0].size < self.size

    def split(self, rows: NDArray) -> list[tuple[Node, NDArray, NDArray]]:
        """Return each input that `rows` use, the mask of those rows, and their rows in it."""
        index = self.index[rows]
        pieces, start = [], 0
        for source in self.inputs:
            mask = (index >= start) & (index < start + source.size)
            if mask.any():
                pieces.append((source, mask, index[mask] - start))
            start += source.size
        return pieces


@dataclass(eq=False, repr=False, kw_only=True)
class Reduce(Node):
    """Element i folds ``input[edges[i]:edges[i + 1]]`` with a two-argument function.

    With `pruned`, products with a constant zero were left out, which PyTensor would compute.
    """

    edges: NDArray
    pruned: bool = False

    def expand(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        """Return the input's rows behind `rows`, and how many stand behind each."""
        lengths = self.edges[rows + 1] - self.edges[rows]
        shift = self.edges[rows] - (np.cumsum(lengths) - lengths)
        return np.repeat(shift, lengths) + np.arange(lengths.sum()), lengths


@dataclass(eq=False, repr=False, kw_only=True)
class Lookup(Node):
    """Indexing by an unknown: ``table[base[i] + offset[i]]``, or NaN for a NaN offset.

    The inputs are (table, offset). `choices` lists every value that an offset can take.
    """

    base: NDArray
    choices: NDArray

    @property
    def repeats(self) -> bool:
        return self.inputs[0].size < self.size


@dataclass(eq=False, repr=False, kw_only=True)
class Dense(Node):
    """A function of stacks of matrices, for BLAS or LAPACK. An input's stack may hold just one.

    The functions are "product", "cholesky", "cholesky_adjoint", "solve_lower", "solve_upper",
    "solve", and "log_determinant", which gives a row of the sign and the log of the size.
    """

    @property
    def batch_ndim(self) -> int:
        return len(self.shape) - 2


@dataclass(eq=False, repr=False, kw_only=True)
class Opaque(Node):
    """A result that only PyTensor can compute.

    The first `batch_ndim` axes are known not to mix. With `ragged`, the shape depends on the
    unknowns, so only other opaque nodes may read the node.
    """

    variable: Variable
    batch_ndim: int = 0
    ragged: bool = False


@dataclass(eq=False, repr=False, kw_only=True)
class Recurrence(Node):
    """All the outputs of a scan, end to end.

    `feeds` maps each placeholder in the body to (source, start, stride): at step t it reads from
    ``start + t * stride`` on, in the source or, for None, in this node itself. `results` holds
    (body node, start, initial rows): step t writes at ``start + t * size``.
    """

    n_steps: int
    feeds: dict[Node, tuple[Node | None, int, int]]
    results: list[tuple[Node, int, Node | None]]

    def reading(self, inputs: Sequence[Node]) -> Node:
        if tuple(inputs) == self.inputs:
            return self
        new: dict[Node | None, Node] = dict(zip(self.inputs, inputs, strict=True))
        feeds = {leaf: (new.get(source), at, by) for leaf, (source, at, by) in self.feeds.items()}
        results = [(body, start, new.get(first)) for body, start, first in self.results]
        return recurrence(self.size, self.n_steps, feeds, results)


@dataclass(eq=False, repr=False, kw_only=True)
class Running(Recurrence):
    """A spare element, and then the running folds of an input whose lines have `length` items."""

    length: int

    def reading(self, inputs: Sequence[Node]) -> Node:
        same = tuple(inputs) == self.inputs
        return self if same else running(self.function, inputs[0], self.length)


CHEAP_FUNCTIONS = {"add", "sub", "mul", "neg", "sqr", "switch", "lt", "le", "eq", "ne", "and", "or"}
IDENTITY = {"add": 0.0, "mul": 1.0, "maximum": -np.inf, "minimum": np.inf, "and": 1.0, "or": 0.0}


def constant(values: ArrayLike, shape: Shape | None = None) -> Constant:
    array = np.asarray(values, dtype=np.float64)
    shape = array.shape if shape is None else shape
    return Constant(shape, values=np.broadcast_to(array, shape).reshape(-1))


def single_value(node: Node) -> float | None:
    """Return the number that every element equals, if that is known."""
    return node.single_value if isinstance(node, Constant) else None


def take(sources: Sequence[Node], index: ArrayLike) -> Node:
    """Gather from `sources` laid end to end. The result has the shape of `index`."""
    shape, flat = np.shape(index), np.asarray(index, dtype=np.int64).reshape(-1)
    node = Take(shape, tuple(sources), index=flat)
    if flat.size == 0:
        return constant(0.0, shape)
    if len(sources) > 1:
        pieces = node.split(np.arange(flat.size))
        if len(pieces) == 1:
            return take([pieces[0][0]], pieces[0][2].reshape(shape))
    constants = [source.values for source in sources if isinstance(source, Constant)]
    if len(constants) == len(sources):
        return Constant(shape, values=np.concatenate(constants)[flat])
    if len(sources) == 1:
        (source,) = sources
        if isinstance(source, Take):
            return take(source.inputs, source.index[flat].reshape(shape))
        if shape == source.shape and np.array_equal(flat, np.arange(flat.size)):
            return source
    return node


def put(source: Node, index: NDArray, update: Node) -> Node:
    """Return `source` with the elements of `update` at the flat places `index`. The last wins."""
    origin = np.arange(source.size)
    origin[index.reshape(-1)] = source.size + np.arange(update.size)
    return take([source, update], origin.reshape(source.shape))


def rearrange(function: Callable[..., ArrayLike], *sources: Node) -> Node:
    """Apply a NumPy function that only moves elements around."""
    starts = np.cumsum([0, *(source.size for source in sources)])
    numbered = (source.positions + start for source, start in zip(sources, starts, strict=False))
    return take(sources, function(*numbered))


def broadcast(node: Node, shape: Shape) -> Node:
    if isinstance(node, Constant):
        return constant(node.values.reshape(node.shape), shape)
    return node if node.shape == shape else take([node], np.broadcast_to(node.positions, shape))


def reduce_segments(
    function: str, source: Node, lengths: NDArray, shape: Shape, pruned: bool = False
) -> Node:
    """Fold consecutive runs of `source`, of the given lengths."""
    if source.size == 0:
        return constant(IDENTITY[function], shape)
    if np.all(lengths == 1) and not pruned:
        return take([source], np.arange(source.size).reshape(shape))
    value = single_value(source)
    if value is not None and function in ("and", "or") and lengths.all():
        return constant(value != 0, shape)
    edges = np.append(0, np.cumsum(lengths))
    return Reduce(shape, (source,), function=function, edges=edges, pruned=pruned)


def reduce(function: str, source: Node, axes: Iterable[int], keepdims: bool = False) -> Node:
    """Fold `source` over `axes`."""
    folded = sorted(axis % len(source.shape) for axis in axes)
    kept = [axis for axis in range(len(source.shape)) if axis not in folded]
    shape = tuple(
        1 if axis in folded else length
        for axis, length in enumerate(source.shape)
        if keepdims or axis in kept
    )
    ordered = take([source], source.positions.transpose(kept + folded))
    lengths = np.full(prod(shape), prod(source.shape[axis] for axis in folded))
    return reduce_segments(function, ordered, lengths, shape)


def recurrence(
    size: int,
    n_steps: int,
    feeds: dict[Node, tuple[Node | None, int, int]],
    results: list[tuple[Node, int, Node | None]],
) -> Recurrence:
    sources = [source for source, _, _ in feeds.values()] + [first for _, _, first in results]
    inputs = tuple(source for source in sources if source is not None)
    return Recurrence((size,), inputs, n_steps=n_steps, feeds=feeds, results=results)


def running(function: str, source: Node, length: int) -> Running:
    """Fold each line of `source` as one scan, which starts afresh where a line does."""
    goes_on = constant(np.arange(source.size) % length > 0)
    item, flag, last = (Placeholder((1,), source=x) for x in (source, goes_on, None))
    body = Map((1,), (flag, Map((1,), (last, item), function=function), item), function="switch")
    return Running(
        (1 + source.size,),
        (source,),
        function=function,
        n_steps=source.size,
        feeds={item: (source, 0, 1), flag: (goes_on, 0, 1), last: (None, 0, 1)},
        results=[(body, 1, constant([0.0]))],
        length=length,
    )


def walk(outputs: Iterable[Node], done: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """List the nodes behind `outputs`, inputs first, without entering those that are `done`."""
    order, seen = [], set()
    stack = [(node, False) for node in outputs]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen and not done(node):
            seen.add(node)
            stack.append((node, True))
            stack.extend((source, False) for source in node.inputs)
    return order


def contains(node: Node, kinds: type | UnionType, names: Set[str] | None = None) -> bool:
    """Say whether a node of these kinds lies behind `node`, and reads one of `names` if given."""
    return any(
        isinstance(x, kinds) and (names is None or x.variables & names) for x in walk([node])
    )


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Allow for the long chains of nodes that a Python loop in a model leaves."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 200_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
