"""Integrate independent groups one by one, given the leaders.

Their misfits would add up in one Gaussian for all. Here each group's mass is a mean over its own
particles. At a draw, the group's own value is one of them, which makes the extended ratio that of
conditional importance sampling. So the bridge stays exact for any number of particles.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_miis.adaptation.costs import density_cost
from pymc_miis.comparison.evidence.frame import Leaders, SummingFrame, Swarm
from pymc_miis.comparison.evidence.integrand import Integrand
from pymc_miis.structure.blocks import MANY_GROUPS
from pymc_miis.structure.groups import Coupling

_LARGEST_GROUP, _MOST_LEADERS = 12, 60
_N_PARTICLES = 16
_DEGREES = 12.0  # of the proposals' tails
_NUMBER_COST = 25.0  # nanoseconds for each coordinate of a particle


def independent_groups(integrand: Integrand) -> list[NDArray]:
    """Return arrays (group, coordinate) of elements, given as few small variables as will do."""
    graph = integrand.graph
    names = [name for name in integrand.names if not graph.is_discrete(name)]
    names.sort(key=lambda name: graph.unknowns[name].size)
    while names and len(integrand.elements) - graph.elements(names).size <= _MOST_LEADERS:
        if graph.unknowns[names[0]].size >= MANY_GROUPS:
            grouping = Coupling(graph, names).groups()
            if grouping.sizes.max() <= _LARGEST_GROUP:
                return [elements for _, elements in grouping.batches()]
        names.pop(0)
    return []


class _Batch:
    """Groups of one size. Each has a Student t, whose centre is a regression on the leaders."""

    def __init__(
        self, integrand: Integrand, elements: NDArray, design: NDArray, points: NDArray
    ) -> None:
        self.columns = np.searchsorted(integrand.elements, elements)
        self.density = integrand.densities.target(elements).density
        values, size = points[:, self.columns.reshape(-1)], elements.shape[1]
        self._slopes = np.linalg.lstsq(design, values)[0]
        gaps = (values - design @ self._slopes).T.reshape(*elements.shape, -1)
        covariances = gaps @ gaps.swapaxes(1, 2) / max(len(design) - design.shape[1], 1)
        self._roots = np.linalg.cholesky(
            covariances * (1 + 1e-6 * np.eye(size)) + 1e-200 * np.eye(size)
        )
        self._inverses, half = np.linalg.inv(self._roots), _DEGREES / 2
        volumes = np.linalg.slogdet(self._roots)[1] + size / 2 * np.log(_DEGREES * np.pi)
        self._log_volume = (
            volumes + special.gammaln(half) - special.gammaln(half + size / 2)
        ).sum()

    def weighed(
        self,
        state: NDArray,
        design: NDArray,
        own: NDArray | None,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[NDArray, float]:
        """Return each group's best particle, and the log of all mass over the density there."""
        n_groups, size = self.columns.shape
        centres = (design @ self._slopes).reshape(n_groups, size, 1)
        white = rng.standard_normal((n_groups, size, count // 2))
        white *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (n_groups, 1, count // 2)))
        if own is not None:
            white[..., :1] = self._inverses @ (own[..., None] - centres)
        offsets = self._roots @ white
        particles = np.concatenate([centres + offsets, centres - offsets], axis=2)
        logs = self.density(state, particles)
        logs = np.where(logs < np.inf, logs, -np.inf)
        best, falls = logs.argmax(axis=1), np.log1p((white**2).sum(axis=1) / _DEGREES)
        logs += np.tile(falls, 2) * (_DEGREES + size) / 2 - logs.max(axis=1, keepdims=True)
        total = np.log(np.exp(logs).mean(axis=1)).sum() + self._log_volume
        return particles[np.arange(n_groups), :, best], total


class GroupFrame(SummingFrame):
    """`points` are draws to fit to."""

    def __init__(
        self,
        integrand: Integrand,
        groups: list[NDArray],
        rng: np.random.Generator,
        leaders: Leaders,
        points: NDArray,
    ) -> None:
        self._integrand, self._leaders, self._rng, self.effort = integrand, leaders, rng, 1
        self._centre = points[:, leaders.columns].mean(axis=0)
        self._batches = [_Batch(integrand, x, self._design(points), points) for x in groups]

    @property
    def cost(self) -> float:
        batches, count = self._batches, _N_PARTICLES * self.effort
        work = sum(density_cost(x.density.cost, count) for x in batches)
        return work + _NUMBER_COST * count * sum(x.columns.size for x in batches)

    def _design(self, points: NDArray) -> NDArray:
        return np.column_stack(
            [np.ones(len(points)), points[:, self._leaders.columns] - self._centre]
        )

    def _swarm(self, leaders: NDArray, reals: NDArray | None) -> Swarm:
        integrand, (points, logs) = self._integrand, self._leaders.placed(leaders)
        state, designs = integrand.state.copy(), self._design(points)
        for n in np.flatnonzero(np.isfinite(logs)):
            state[integrand.elements[self._leaders.columns]] = points[n, self._leaders.columns]
            for batch in self._batches:
                own = None if reals is None else reals[n, batch.columns]
                best, log_mass = batch.weighed(
                    state, designs[n], own, _N_PARTICLES * self.effort, self._rng
                )
                points[n, batch.columns], logs[n] = best, logs[n] + log_mass
        logs[np.isfinite(logs)] += integrand(points[np.isfinite(logs)])
        return Swarm(leaders, leaders[:, :0], np.where(logs < np.inf, logs, -np.inf))
