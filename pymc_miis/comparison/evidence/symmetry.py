"""Fold the copies of a posterior that relabelling its components makes into one.

A chain seldom visits all K! copies, and the evidence is the mass of all. So the integral is taken
where the components are sorted, of the density summed over all their orders. That is exact for any
permutation of coordinates, so a wrong guess at a symmetry could cost only time.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pymc.logprob.transforms import SimplexTransform

from pymc_miis.comparison.evidence.integrand import Integrand
from pymc_miis.density.evaluator import Values

_MOST_COMPONENTS = 30
_MOST_GUESSES = 256
_MOST_ORDERS = 720  # that are summed, where the prior tells them apart
_N_TRIED = 8  # draws
_NEGLIGIBLE = 15.0  # the log of a ratio of densities


class _Part(NamedTuple):
    """A variable's places in a point, and the axes that number the components.

    A simplex holds centred logarithms, less the last.
    """

    name: str
    places: NDArray
    axes: tuple[int, ...]
    is_simplex: bool

    def values(self, points: NDArray) -> NDArray:
        own = points[:, self.places]
        return np.concatenate([own, -own.sum(-1, keepdims=True)], -1) if self.is_simplex else own


def _reordered(points: NDArray, parts: tuple[_Part, ...], orders: NDArray) -> NDArray:
    """`orders` has a row for each point, or one for all."""
    moved = points.copy()
    for part in parts:
        values = part.values(points)
        for axis in part.axes:
            others = tuple(x + 1 for x in range(part.places.ndim) if x != axis)
            values = np.take_along_axis(values, np.expand_dims(orders, others), axis + 1)
        moved[:, part.places] = values[..., : part.places.shape[-1]]
    return moved


def folded(integrand: Integrand, points: NDArray) -> tuple["Integrand | _Folded", NDArray]:
    """Fold each set of components that the likelihood cannot tell apart, and sort the draws."""
    density: Integrand | _Folded = integrand
    spacing = -(-len(points) // _N_TRIED)
    for parts, count in _symmetries(integrand, points[::spacing]):
        key = _best_key(points, parts, count)
        ordered = _reordered(points, parts, np.argsort(key(points), axis=1))
        if (orders := _orders(density, parts, count, ordered[::spacing])) is not None:
            density, points = _Folded(density, parts, key, *orders), ordered
    return density, points


def _orders(
    density: "Integrand | _Folded", parts: tuple[_Part, ...], count: int, tried: NDArray
) -> tuple[NDArray, float] | None:
    """Return the orders to sum over, and the log of the number of copies that each stands for."""

    def log_ratios(orders: list[tuple[int, ...]]) -> NDArray:
        moved = np.vstack([_reordered(tried, parts, np.array([x])) for x in orders])
        values = density(moved).reshape(len(orders), -1)
        return values - values.max(axis=0)

    same = tuple(range(count))
    swap, turn = (1, 0, *same[2:]), (*same[1:], 0)  # these generate all orders
    if np.all(log_ratios([same, swap, turn]) > -1e-6):
        return np.array([same]), math.lgamma(count + 1)
    if math.factorial(count) <= _MOST_ORDERS:
        orders = list(itertools.permutations(same))
        return np.array(orders)[log_ratios(orders).max(axis=1) > -_NEGLIGIBLE], 0.0
    warnings.warn(
        f"The components of {parts[0].name!r} can swap, in too many ways to add up under priors "
        "that differ. The evidence counts only the orders that the draws visit, and may be too "
        "low. Give the components one and the same prior.",
        stacklevel=5,
    )
    return None


@dataclass(frozen=True)
class _Folded:
    inner: "Integrand | _Folded"
    parts: tuple[_Part, ...]
    key: "_Key"
    orders: NDArray
    log_copies: float

    @property
    def cost(self) -> float:
        return self.inner.cost * len(self.orders)

    def __call__(self, points: NDArray) -> NDArray:
        values = np.full(len(points), -np.inf)
        if (inside := (np.diff(self.key(points), axis=1) > 0).all(axis=1)).any():
            copies = (_reordered(points[inside], self.parts, x[None]) for x in self.orders)
            values[inside] = np.logaddexp.reduce(list(map(self.inner, copies)))
        return values + self.log_copies


class _Key(NamedTuple):
    """One of a part's vectors over the components."""

    part: _Part
    row: int

    def __call__(self, points: NDArray) -> NDArray:
        values = np.moveaxis(self.part.values(points), self.part.axes[0] + 1, -1)
        return values.reshape(len(points), -1, values.shape[-1])[:, self.row]


def _best_key(points: NDArray, parts: tuple[_Part, ...], count: int) -> _Key:
    """Sort by what keeps the components furthest apart, so that the wall cuts least."""

    def separation(key: _Key) -> float:
        gaps = np.diff(np.sort(key(points), axis=1), axis=1)
        return float(np.nan_to_num(gaps.mean(axis=0) / gaps.std(axis=0)).min())

    plain = [x for x in parts if len(x.axes) == 1]
    keys = [_Key(x, row) for x in plain for row in range(x.values(points[:1]).size // count)]
    return max(keys[:_MOST_GUESSES], key=separation)


def _symmetries(integrand: Integrand, tried: NDArray) -> Iterator[tuple[tuple[_Part, ...], int]]:
    """Yield disjoint sets of parts that can be reordered together, and their lengths."""
    graph, options, taken = integrand.graph, _options(integrand), set[str]()
    if not options or any(map(graph.is_discrete, integrand.names)):
        return
    terms = [x.node for x in graph.terms if x.name not in integrand.names]
    rows, read = Values(graph, terms), frozenset().union(*(x.variables for x in terms))

    def likelihood(point: NDArray) -> float:
        state = integrand.state.copy()
        state[integrand.elements] = point
        try:
            return float(rows(state).sum())
        except Exception:  # a black box need not work where no chain would go
            return np.nan

    def keeps(parts: tuple[_Part, ...], order: NDArray) -> bool:
        moved = _reordered(tried[:2], parts, order[None])
        return all(
            abs(likelihood(x) - y) < 1e-9 * (1 + abs(y)) for x, y in zip(moved, own, strict=True)
        )

    own = list(map(likelihood, tried[:2]))
    for count, choices in sorted(options.items(), reverse=True):
        turn, swap = np.roll(np.arange(count), 1), np.r_[1, 0, 2:count]
        guesses = itertools.islice(itertools.product(*([*x, None] for x in choices)), _MOST_GUESSES)
        found = [
            parts
            for parts in (tuple(filter(None, x)) for x in guesses)
            if any(x.name in read for x in parts) and any(len(x.axes) == 1 for x in parts)
            if keeps(parts, turn) and keeps(parts, swap)
        ]
        # The fewest that the likelihood reads. The others follow if the prior gains.
        ranks = [
            (
                sum(x.name in read for x in parts),
                -integrand(_reordered(tried, parts, turn[None])).mean(),
            )
            for parts in found
        ]
        for parts in (found[n] for n in sorted(range(len(found)), key=ranks.__getitem__)):
            if taken.isdisjoint(names := [x.name for x in parts]):
                taken.update(names)
                yield parts, count


def _options(integrand: Integrand) -> dict[int, list[list[_Part]]]:
    """List, by a number of components, each variable's ways to have them."""
    graph, options = integrand.graph, dict[int, list[list[_Part]]]()
    for name in integrand.names:
        shape, transform = (
            graph.outputs[name].shape,
            graph.model.rvs_to_transforms[graph.model[name]],
        )
        places = np.searchsorted(integrand.elements, graph.elements([name]))
        places, is_simplex = (
            places.reshape(graph.unknowns[name].shape),
            isinstance(transform, SimplexTransform),
        )
        if not (is_simplex or places.shape == shape):
            continue
        for count in (x for x in set(shape) if 1 < x <= _MOST_COMPONENTS):
            axes = tuple(axis for axis, length in enumerate(shape) if length == count)
            ways = dict.fromkeys([axes, *((axis,) for axis in axes)])
            options.setdefault(count, []).append([_Part(name, places, x, is_simplex) for x in ways])
    return options
