"""Choose a fit, and estimate the mass of each of its regions with the work that can be afforded."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import DRAW_COST
from pymc_miis.comparison.evidence.annealing import Annealer
from pymc_miis.comparison.evidence.bodies import Body, Regression
from pymc_miis.comparison.evidence.bridge import LEAST_OVERLAP, Bridge, bridge
from pymc_miis.comparison.evidence.clusters import separated_mixtures
from pymc_miis.comparison.evidence.frame import Frame, Leaders, SummingFrame, Swarm, region_of
from pymc_miis.comparison.evidence.groups import GroupFrame, independent_groups
from pymc_miis.comparison.evidence.integers import Integers
from pymc_miis.comparison.evidence.integrand import Integrand
from pymc_miis.comparison.evidence.nets import layout
from pymc_miis.comparison.evidence.series import SeriesFrame
from pymc_miis.comparison.evidence.symmetry import folded
from pymc_miis.comparison.fields import Field
from pymc_miis.samplers.latent_gaussian.analysis.fields import find_fields
from pymc_miis.samplers.series.analysis.paths import Path
from pymc_miis.structure.support import state_ranges
from pymc_miis.structure.transforms import integer_elements

# Errors at which fresh points are enough, annealing begins, and annealing is not repeated.
_FINE_ERROR, _FAIR_ERROR, _BEARABLE_ERROR = 0.0003, 0.06, 0.15
_MOST_LEADERS, _FEW_LEADERS = 40, 10
_MOST_FITTED = 2000  # draws
_MOST_WORK = 500_000_000  # multiplications of a field's factor, which still beat annealing
_FEWEST_PILOTS, _MOST_PILOTS, _FEWEST_PATHS = 64, 256, 256
# Shares of the pilots, of which a half is perfect.
_GOOD_OVERLAP, _POOR_OVERLAP, _NO_OVERLAP = 0.47, 0.15, 0.02
_POINTS_PER_DRAW = 8  # the budget is the work of so many, for each draw
_FILTERS_PER_DRAW = 3
_POINT_COST = 500.0  # nanoseconds of the fit's own arithmetic
# Budgets, for each end of a first bridge, for a round of annealing, and for all.
_FIRST_EFFORT, _USUAL_EFFORT, _MOST_EFFORT = 2, 10, 300
_AIMED_GAP = 1.5

AnyFrame = Frame | SummingFrame
Weigh = Callable[[Swarm], NDArray]


class Region(NamedTuple):
    """`draws` is (chain, draw, element), and `is_own` marks those that lie in the region."""

    frame: AnyFrame
    draws: NDArray
    is_own: NDArray

    def thinned(self, most: int) -> "Region":
        step = max(min(int(self.is_own.sum()) // most, self.is_own.shape[1] // 8), 1)
        return Region(self.frame, self.draws[:, ::step], self.is_own[:, ::step])

    def at_draws(self, weigh: Weigh) -> NDArray:
        found = np.full(self.is_own.shape, np.nan)
        found[self.is_own] = _joined(map(weigh, self.frame.of_draws(self.draws[self.is_own])))
        return found

    def at_fit(self, weigh: Weigh, count: int, rng: np.random.Generator) -> NDArray:
        pairs = layout(count // 2)
        return _joined(map(weigh, self.frame.fresh(pairs, rng))).reshape(pairs[0], -1)

    def bridged(
        self, backward: Weigh, forward: Weigh, count: int, rng: np.random.Generator
    ) -> Bridge:
        return bridge(self.at_draws(backward), self.at_fit(forward, count, rng))


def _joined(arrays: Iterable[NDArray]) -> NDArray:
    return np.concatenate([np.empty(0), *arrays])


def _as_they_are(swarm: Swarm) -> NDArray:
    return swarm.log_ratios


class Estimator:
    """The first half of each chain of `points` makes the fit, and the second crosses the bridge."""

    def __init__(
        self, integrand: Integrand, points: NDArray, path: Path | None, rng: np.random.Generator
    ) -> None:
        self._path = path
        self._integrand, self._rng, (n_chains, length, size) = integrand, rng, points.shape
        rows, graph = points.reshape(-1, size), integrand.graph
        is_finite = np.isfinite(rows).all(axis=1)
        rows = np.where(is_finite[:, None], rows, rows[is_finite.argmax()])
        self._folded, rows = (integrand, rows) if path else folded(integrand, rows)
        self._is_filtered = np.isin(integrand.elements, path.stages.elements if path else [])
        is_integer = integer_elements(graph)[integrand.elements] & ~self._is_filtered
        discrete = [name for name in integrand.names if graph.is_discrete(name)]
        low, high = (x[integrand.elements] for x in state_ranges(graph, discrete))
        self._integers = Integers(rows, np.flatnonzero(is_integer), low, high)
        reals = self._integers.spread(rows, rng).reshape(points.shape)
        early = np.s_[:, : length // 2 : -(-n_chains * length // (2 * _MOST_FITTED))]
        self._early, self._early_reals = rows.reshape(points.shape)[early], reals[early]
        self._late = reals[:, length // 2 :]
        self._is_finite = is_finite.reshape(n_chains, -1)[:, length // 2 :]
        self._budget = n_chains * length * (_POINTS_PER_DRAW * integrand.cost + DRAW_COST / 2)

    def _bodies(self) -> Iterator[tuple[NDArray, Callable[[NDArray], Body]]]:
        """Offer the columns of a body and a way to fit it, the cheapest first."""
        integrand, none = self._integrand, np.empty(0, int)
        graph, size = integrand.graph, len(integrand.elements)
        if size <= _MOST_LEADERS:
            yield none, partial(Regression, columns=none)
        names = [name for name in integrand.names if not graph.is_discrete(name)]
        for precision in find_fields(graph, names, may_split=False, most_work=_MOST_WORK):
            columns = np.searchsorted(integrand.elements, precision.elements)
            yield columns, partial(Field, integrand.target, integrand.state, precision)
        if size > _MOST_LEADERS:
            names.sort(key=lambda name: graph.unknowns[name].size)
            sizes = np.cumsum([graph.unknowns[name].size for name in names])
            large = [name for name, total in zip(names, sizes, strict=True) if total > _FEW_LEADERS]
            columns = np.sort(np.searchsorted(integrand.elements, graph.elements(large)))
            yield columns, partial(Regression, columns=columns)

    def _regions(self, body: NDArray, fit: Callable[[Leaders, NDArray], AnyFrame]) -> list[Region]:
        n_chains, length, size = self._early.shape
        early, columns = self._early.reshape(-1, size), np.setdiff1d(np.arange(size), body)
        led = self._early_reals.reshape(-1, size)[:, columns]
        chains = np.repeat(np.arange(n_chains), length)
        mixtures = separated_mixtures(led, chains) if columns.size else []
        of_early = region_of(mixtures, led)
        of_late = region_of(mixtures, self._late.reshape(-1, size)[:, columns]).reshape(
            n_chains, -1
        )
        return [
            Region(
                fit(Leaders(columns, size, self._integers, mixtures, n), early[of_early == n]),
                self._late,
                (of_late == n) & self._is_finite,
            )
            for n in range(max(len(mixtures), 1))
        ]

    def _framed(self, fit: Callable[[NDArray], Body], leaders: Leaders, points: NDArray) -> Frame:
        return Frame(self._folded, leaders, fit(points))

    def _pilot(self, regions: list[Region]) -> tuple[float, float]:
        """Rate a fit by its worst region: by the overlap if there is any, and else by the gap."""
        found = []
        count = int(np.clip(self._affordable(regions[0].frame) / 8, _FEWEST_PILOTS, _MOST_PILOTS))
        for region in (x.thinned(count) for x in regions):
            own = region.bridged(_as_they_are, _as_they_are, count, self._rng)
            share = own.overlap / min(region.is_own.sum() + 1, count)
            found.append((max(share, _NO_OVERLAP), -own.gap))
        return min(found)

    def _affordable(self, frame: AnyFrame) -> float:
        """Return how many points the budget buys."""
        return self._budget / (self._folded.cost + frame.cost + _POINT_COST)

    def chosen_regions(self) -> list[Region]:
        rated, integrand = [], self._integrand
        if self._path:
            filtered = partial(SeriesFrame, integrand, self._path, self._rng)
            regions = self._regions(np.flatnonzero(self._is_filtered), filtered)
            self._budget += _FILTERS_PER_DRAW * 2 * self._is_finite.size * regions[0].frame.cost
            return regions
        for columns, fit in self._bodies():
            regions = self._regions(columns, partial(self._framed, fit))
            rated.append((self._pilot(regions), regions))
            if rated[-1][0][0] > _GOOD_OVERLAP:
                break
        (overlap, _), regions = max(rated, key=lambda x: x[0])
        may_split = overlap < _POOR_OVERLAP and self._folded is integrand
        if may_split and (groups := independent_groups(integrand)):
            columns = np.searchsorted(integrand.elements, np.concatenate(groups, axis=None))
            return self._regions(columns, partial(GroupFrame, integrand, groups, self._rng))
        return regions

    def mass_of(self, region: Region, share: float) -> tuple[Bridge, int]:
        """Spend a `share` of the budget. Return the estimate, and its steps of annealing."""
        most = share * self._affordable(region.frame)
        count = max(int(min(region.is_own.sum(), _FIRST_EFFORT * most)), _FEWEST_PATHS)
        drawn = region.thinned(count).at_draws(_as_they_are)
        found = bridge(drawn, region.at_fit(_as_they_are, count, self._rng))
        wanted = min(most - count, count * (found.error / _FINE_ERROR) ** 2)
        if found.overlap > LEAST_OVERLAP / 10 and wanted > 1.5 * count:
            found = bridge(drawn, region.at_fit(_as_they_are, int(wanted), self._rng))
        if _is_within(found, _FAIR_ERROR) or not region.is_own.any():
            return found, 0
        return self._refined(region, found, most)

    def _refined(self, region: Region, best: Bridge, budget: float) -> tuple[Bridge, int]:
        """Anneal, or take more particles. The `budget` is in points as they were."""
        frame, gap, effort, n_best, spent = region.frame, best.gap, 1, 0, 0.0
        if isinstance(frame, Frame):
            annealer = Annealer(frame, self._integrand, self._rng)
            annealer.tune(next(frame.of_draws(region.draws[region.is_own][:64])))
        each = annealer.n_evaluations if isinstance(frame, Frame) else 1.0
        while not _is_within(best, _FAIR_ERROR if effort == 1 else _BEARABLE_ERROR):
            # The gap falls about as one over the effort.
            growth = np.clip(gap / _AIMED_GAP, 3, 100)
            affordable = (_MOST_EFFORT * budget - spent) / (2 * _FEWEST_PATHS * each)
            if (wanted := int(min(effort * growth, affordable))) < 2 * effort:
                break
            effort, count = wanted, _USUAL_EFFORT * budget / (2 * wanted * each)
            count = max(int(min(count, region.is_own.sum())), _FEWEST_PATHS)
            backward = forward = _as_they_are
            if isinstance(frame, Frame):
                backward = partial(annealer.log_weights, n_steps=effort, from_draws=True)
                forward = partial(annealer.log_weights, n_steps=effort, from_draws=False)
            else:
                frame.effort = effort
            found = region.thinned(count).bridged(backward, forward, count, self._rng)
            if found.error < best.error or best.overlap < LEAST_OVERLAP:
                best, n_best = found, effort * isinstance(frame, Frame)
            spent, gap = spent + 2 * count * effort * each, found.gap
        return best, n_best


def _is_within(found: Bridge, error: float) -> bool:
    return found.error < error and found.overlap > LEAST_OVERLAP
