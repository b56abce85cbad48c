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

from pymc_miis.comparison.evidence.integrand import Integrand
from pymc_miis.density.evaluator import Values
from pymc_miis.structure import components
from pymc_miis.structure.components import Part, Parts, reordered

_MOST_ORDERS = 720  # that are summed, where the prior tells them apart
_N_TRIED = 8  # draws
_NEGLIGIBLE = 15.0  # the log of a ratio of densities


def folded(integrand: Integrand, points: NDArray) -> tuple["Integrand | _Folded", NDArray]:
    """Fold each set of components that the likelihood cannot tell apart, and sort the draws."""
    density: Integrand | _Folded = integrand
    spacing = -(-len(points) // _N_TRIED)
    for parts in _symmetries(integrand, points[::spacing]):
        count = parts[0].count
        key = _best_key(points, parts, count)
        ordered = reordered(points, parts, np.argsort(key(points), axis=1))
        if (orders := _orders(density, parts, count, ordered[::spacing])) is not None:
            density, points = _Folded(density, parts, key, *orders), ordered
    return density, points


def _orders(
    density: "Integrand | _Folded", parts: Parts, count: int, tried: NDArray
) -> tuple[NDArray, float] | None:
    """Return the orders to sum over, and the log of the number of copies that each stands for."""

    def log_ratios(orders: list[tuple[int, ...]]) -> NDArray:
        moved = np.vstack([reordered(tried, parts, np.array([x])) for x in orders])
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
    parts: Parts
    key: "_Key"
    orders: NDArray
    log_copies: float

    @property
    def cost(self) -> float:
        return self.inner.cost * len(self.orders)

    def __call__(self, points: NDArray) -> NDArray:
        values = np.full(len(points), -np.inf)
        if (inside := (np.diff(self.key(points), axis=1) > 0).all(axis=1)).any():
            copies = (reordered(points[inside], self.parts, x[None]) for x in self.orders)
            values[inside] = np.logaddexp.reduce(list(map(self.inner, copies)))
        return values + self.log_copies


class _Key(NamedTuple):
    """One of a part's vectors over the components."""

    part: Part
    row: int

    def __call__(self, points: NDArray) -> NDArray:
        values = np.moveaxis(self.part.values(points), self.part.axes[0] + 1, -1)
        return values.reshape(len(points), -1, values.shape[-1])[:, self.row, : self.part.count]


def _best_key(points: NDArray, parts: Parts, count: int) -> _Key:
    """Sort by what keeps the components furthest apart, so that the wall cuts least."""

    def separation(key: _Key) -> float:
        gaps = np.diff(np.sort(key(points), axis=1), axis=1)
        return float(np.nan_to_num(gaps.mean(axis=0) / gaps.std(axis=0)).min())

    plain = [x for x in parts if len(x.axes) == 1]
    keys = [_Key(x, row) for x in plain for row in range(x.values(points[:1]).size // count)]
    return max(keys[: components.MOST_GUESSES], key=separation)


def _symmetries(integrand: Integrand, tried: NDArray) -> Iterator[Parts]:
    graph = integrand.graph
    if any(map(graph.is_discrete, integrand.names)):
        return
    if not (choices := components.options(graph, integrand.names, integrand.elements)):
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

    def loss(parts: Parts, order: NDArray) -> float:
        return -integrand(reordered(tried, parts, order[None])).mean()

    yield from components.symmetries(choices, tried, likelihood, read, loss)
