"""Find the variables that number a mixture's components, and put those in another order.

Each reordering keeps volume in the unconstrained coordinates. So a wrong guess at which variables
belong together can cost only time.
"""

import enum
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.logprob.transforms import LogOddsTransform, SimplexTransform

from pymc_miis.graph.model import ModelGraph
from pymc_miis.structure.support import is_unordered, state_range

_MOST_COMPONENTS = 60
MOST_GUESSES = 256


class Kind(enum.Enum):
    """What a variable's unconstrained values are."""

    PLAIN = enum.auto()
    SIMPLEX = enum.auto()  # centred logarithms, less the last
    STICKS = enum.auto()  # the log odds of the shares that are broken off a stick
    LABELS = enum.auto()  # numbers of components


class Part(NamedTuple):
    """A variable's places in a point, and the axes that number its `count` components."""

    name: str
    places: NDArray
    axes: tuple[int, ...]
    kind: Kind
    count: int  # type: ignore[assignment]

    def values(self, points: NDArray) -> NDArray:
        """Return what is reordered. For weights, that is their logarithms."""
        own = points[:, self.places]
        if self.kind is Kind.SIMPLEX:
            return np.concatenate([own, -own.sum(-1, keepdims=True)], -1)
        if self.kind is Kind.STICKS:
            left = np.cumsum(-np.logaddexp(0, own), axis=1)
            return np.column_stack([own + left, left[:, -1]])
        return own

    def reordered(self, points: NDArray, orders: NDArray) -> NDArray:
        values = self.values(points)
        if self.kind is Kind.LABELS:
            flat = values.reshape(len(points), -1).astype(int)
            return np.take_along_axis(np.argsort(orders), flat, 1).reshape(values.shape)
        if self.kind is Kind.STICKS:
            values[:, : self.count] = np.take_along_axis(values, orders, 1)
            return values[:, :-1] - np.logaddexp.accumulate(values[:, :0:-1], axis=1)[:, ::-1]
        for axis in self.axes:
            others = tuple(x + 1 for x in range(self.places.ndim) if x != axis)
            values = np.take_along_axis(values, np.expand_dims(orders, others), axis + 1)
        return values[..., : self.places.shape[-1]]


Parts = tuple[Part, ...]


def reordered(points: NDArray, parts: Parts, orders: NDArray) -> NDArray:
    """`orders` has a row for each point, or one for all."""
    moved = points.copy()
    for part in parts:
        moved[:, part.places] = part.reordered(points, orders)
    return moved


def options(
    graph: ModelGraph, names: Sequence[str], elements: NDArray
) -> dict[int, list[list[Part]]]:
    """List, by a number of components, each variable's ways to have them.

    A point holds `elements`, which are sorted.
    """
    found = dict[int, list[list[Part]]]()
    for name in names:
        places = np.searchsorted(elements, graph.elements([name]))
        ways = list(_ways(graph, name, places.reshape(graph.unknowns[name].shape)))
        for count in {x.count for x in ways if 1 < x.count <= _MOST_COMPONENTS}:
            found.setdefault(count, []).append([x for x in ways if x.count == count])
    return found


def _ways(graph: ModelGraph, name: str, places: NDArray) -> Iterator[Part]:
    variable, shape = graph.model[name], graph.outputs[name].shape
    transform = graph.model.rvs_to_transforms[variable]
    if is_unordered(graph, name):
        if np.isfinite(highest := state_range(graph, name)[1].max(initial=0)):
            yield Part(name, places, (), Kind.LABELS, int(highest) + 1)
        return
    is_simplex = isinstance(transform, SimplexTransform)
    for count in set(shape) if is_simplex or places.shape == shape else ():
        axes = tuple(axis for axis, length in enumerate(shape) if length == count)
        for own in dict.fromkeys([axes, *((axis,) for axis in axes)]):
            yield Part(name, places, own, Kind.SIMPLEX if is_simplex else Kind.PLAIN, count)
    is_share = isinstance(variable.owner.op, pm.Beta) and isinstance(transform, LogOddsTransform)
    if is_share and places.ndim == 1 and places.size > 1:
        # What is left of the stick may be the last component, and the last share may be unused.
        for used, extra in ((places, 0), (places, 1), (places[:-1], 0)):
            yield Part(name, used, (0,), Kind.STICKS, len(places) + extra)


def symmetries(
    choices: dict[int, list[list[Part]]],
    tried: NDArray,
    likelihood: Callable[[NDArray], float],
    read: frozenset[str],
    loss: Callable[[Parts, NDArray], Any],
) -> Iterator[Parts]:
    """Yield disjoint sets of parts whose reordering keeps the likelihood at two points.

    Each has the fewest of the variables that the likelihood has `read`. The others follow if that
    lowers the `loss` of an order.
    """

    def keeps(parts: Parts, order: NDArray) -> bool:
        moved = reordered(tried[:2], parts, order[None])
        return all(
            abs(likelihood(x) - y) < 1e-9 * (1 + abs(y)) for x, y in zip(moved, own, strict=True)
        )

    own, taken = list(map(likelihood, tried[:2])), set[str]()
    for count, ways in sorted(choices.items(), reverse=True):
        turn, swap = np.roll(np.arange(count), 1), np.r_[1, 0, 2:count]
        guesses = itertools.islice(itertools.product(*([*x, None] for x in ways)), MOST_GUESSES)
        found = [
            parts
            for parts in (tuple(filter(None, x)) for x in guesses)
            if any(x.name in read for x in parts) and any(len(x.axes) == 1 for x in parts)
            if keeps(parts, turn) and keeps(parts, swap)
        ]
        ranks = [(sum(x.name in read for x in parts), loss(parts, turn)) for parts in found]
        for parts in (found[n] for n in sorted(range(len(found)), key=ranks.__getitem__)):
            if taken.isdisjoint(names := [x.name for x in parts]):
                taken.update(names)
                yield parts
