"""Move parameters with the path summed out, by a filter for each particle.

A particle is the parameters, a filter, and one path that the filter draws. Its weight is the prior
times the filter's estimate Z, over the proposal. The retained particle's filter is conditional on
the current path. That is the extended target of particle marginal Metropolis-Hastings (Andrieu,
Doucet and Holenstein, 2010), so the update is exact for any number of the filter's particles.

The joint density at a path holds the prior and the path's score. So the correction is Z over that.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Target
from pymc_miis.density.evaluator import Evaluator
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine, series
from pymc_miis.native.random import uniform
from pymc_miis.native.structs import Floats2, Places
from pymc_miis.samplers.base.chance import Chance
from pymc_miis.samplers.base.move import Carry, Move, Stay
from pymc_miis.samplers.importance.independence import IndependenceProposal
from pymc_miis.samplers.series import filter as filters
from pymc_miis.samplers.series.filter import FEWEST_PARTICLES, Filter, filter_cost
from pymc_miis.samplers.series.likelihood import Likelihood
from pymc_miis.samplers.series.tempering import temper
from pymc_miis.structure.transforms import integer_elements

# What the move may take of a sweep on average: nanoseconds, or filters with the fewest particles.
_AFFORDABLE, _MOST_WORK = 3e7, 8.0
_CELL = 1 - 1e-6  # the reals that stand for an integer, short of those that might round away


class FilterEach(Stay):
    """The cloud's coordinates are `n_leaders` parameters, and then the stages.

    An integer parameter is proposed as a real that rounds to it.
    """

    filter: Filter
    count: int
    _n_leaders: int
    _whole: Places
    _given: Floats2
    _estimates: Floats2
    unsaved = ("_estimates",)

    def __init__(
        self, cloud: Cloud, joint: Target, likelihood: Likelihood, given: Evaluator
    ) -> None:
        super().__init__(cloud, joint)
        self.likelihood, self.filter, self.count = likelihood, likelihood.filter, likelihood.count
        self.keeps_modes = False  # a search for them would climb the estimate's noise
        self._n_leaders = size = cloud.elements.size - len(likelihood.stages.elements)
        self._whole = np.flatnonzero(integer_elements(joint.graph)[cloud.elements[0, :size]])
        self._given = np.zeros((len(likelihood.stages.given), cloud.points.shape[2]))
        self._estimates = np.zeros((cloud.points.shape[2], len(self.filter.path)))
        self._compute_given = Evaluation(given, cloud.state, cloud.points[0, :size], self._given)

    def calls(self) -> list[Call]:
        return [self._round, self._compute_given.evaluate, self._run_filters, *super().calls()]

    def refit(self) -> None:
        self.count = self.likelihood.count

    def cost(self) -> float:
        return super().cost() + self.cloud.points.shape[2] * self.likelihood.cost()

    def partial_densities(self, leaders: NDArray) -> NDArray:
        """Estimate each column's log density given the stages up to each, as (stage, point)."""
        cloud, carry, found = self.cloud, series(self.calls()), []
        size, n_points = leaders.shape
        n_fresh = cloud.points.shape[2] - 1
        for first in range(0, n_points, n_fresh):
            cloud.points[0, :size, 0] = cloud.state[cloud.elements[0, :size]]
            cloud.points[0, :size, 1:] = leaders[:, (first + np.arange(n_fresh)) % n_points]
            cloud.log_correction[...] = [-np.inf] + [0.0] * n_fresh
            carry()
            totals = cloud.log_density[0] + cloud.log_correction[0]
            found.append((self._estimates.T - self._estimates[:, -1] + totals)[:, 1:])
        return np.hstack(found)[:, :n_points]

    def jump(self, leaders: NDArray) -> None:
        if np.isfinite(self.partial_densities(leaders.T)[-1, 0]):
            self.cloud.state[self.cloud.elements[0]] = self.cloud.points[0, :, 1]

    @routine
    def rest(self) -> int:
        """Leave the cloud as an update that stays does, so that its controls are zero."""
        weights = self.cloud.weights[0]
        for n in range(len(weights)):
            weights[n] = n == 0
        self.cloud.pick[0] = 0
        return 0

    @routine
    def spread(self) -> int:
        for i in self._whole:
            offset = _CELL * (uniform(self.cloud.random) - 0.5)
            self.cloud.state[self.cloud.elements[0, i]] += offset
        return 0

    @routine
    def _round(self) -> int:
        points = self.cloud.points[0]
        for i in self._whole:
            for n in range(points.shape[1]):
                points[i, n] = np.rint(points[i, n])
            self.cloud.state[self.cloud.elements[0, i]] = points[i, 0]
        return 0

    @routine
    def _run_filters(self) -> int:
        cloud, filter, given = self.cloud, self.filter, self._given
        paths, corrections = cloud.points[0, self._n_leaders :], cloud.log_correction[0]
        values, elements = filter.values[len(filter.values) - len(given) :], cloud.elements[0]
        filter.count = self.count
        for n in range(len(corrections)):
            for stage in range(len(paths)):
                filter.path[stage] = cloud.state[elements[self._n_leaders + stage]]
            if corrections[n] > -np.inf:
                for i in range(len(given)):
                    values[i] = given[i, n]
                filters.load(filter)
                filter.is_conditional = n == 0
                filters.run(filter)
                batched.copy(self._estimates[n], filter.running_estimates)
                corrections[n] += filter.log_estimate - filter.path_score
                if n == 0 and not abs(corrections[0]) < np.inf:
                    # Rounding has ruled out the current path. It stays.
                    for other in range(len(corrections)):
                        corrections[other] = -np.inf if other else 0.0
            for stage in range(len(paths)):
                paths[stage, n] = filter.path[stage]
        return 0


class NoisyProposal(IndependenceProposal):
    """Newton's method cannot climb a noisy density, so the first fit is a tempered population's."""

    def initialise(self, carry: Carry) -> bool:
        if self._is_initialised:
            return False
        assert isinstance(carry, FilterEach)
        self._is_initialised = True
        graph, elements = self._view.target.graph, self._view.target.elements[0]
        # The state's own values may have been fitted to an initial path that is merely possible.
        start = graph.start[elements]
        sds = np.sqrt(1 + integer_elements(graph)[elements] * np.abs(start))
        found = temper(carry.partial_densities, start, sds, self._view.rng)
        carry.jump(found.best[None])
        self.restart(found.centre[None], quadratic.root_of(found.axes[None]))
        return True

    def may_be_far(self) -> bool:
        return False


class ParameterUpdate(Move):
    """A long series needs so many particles that this move runs in only some sweeps."""

    def __init__(self, proposer: NoisyProposal, carry: FilterEach, joint: Target) -> None:
        super().__init__(proposer, carry, joint.graph)
        self._filters, self._chance = carry, Chance(self.cloud.random)

    def calls(self, learning: bool) -> list[Call]:
        update = series([self._filters.spread, *super().calls(learning)])
        return [self._filters.rest, self._chance.of(update)]

    def refit(self, is_last: bool = False) -> None:
        super().refit(is_last)
        least = filter_cost(self._filters.likelihood.stages, FEWEST_PARTICLES)
        self._chance.value = min(max(_AFFORDABLE, _MOST_WORK * least) / super().cost(), 1.0)

    def cost(self) -> float:
        return self._chance.value * super().cost()
