"""Particle Gibbs: the cloud holds the current path, and new ones from a conditional filter.

Each new path alone is a valid update, so all have one weight, and the pick among them is uniform.
Their mean takes in every particle of the filter, in proportion to its smoothing probability.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density import verification
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Target
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, routine, run
from pymc_miis.samplers.base.move import Carry, Proposer
from pymc_miis.samplers.series.backward import N_PASTS, Backward
from pymc_miis.samplers.series.filter import Filter, filter_cost
from pymc_miis.samplers.series.likelihood import Likelihood
from pymc_miis.samplers.series.modes import Valleys
from pymc_miis.samplers.series.proposal import SPACING

_CHEAP_IN_ALL, _ENOUGH = 50_000, 48  # particles times stages, and particles beyond that
_LEARNING_RATE = 0.05
_N_VERIFIED = 4
_COUNTLESS = 2**30  # the modes of a path, each of whose states may have several


class ConditionalSMC(Proposer):
    """The cloud has one group, whose coordinates are the stages."""

    filter: Filter
    count: int
    _backward: Backward
    _sample: Call
    unsaved = ("_sample",)

    def __init__(self, cloud: Cloud, likelihood: Likelihood, valleys: Valleys | None) -> None:
        self.cloud, self._likelihood, self.filter = cloud, likelihood, likelihood.filter
        self._backward = Backward(self.filter, cloud.points.shape[2] // 2 * 2)
        self._sample, self._valleys = self._backward.sample, valleys
        given = self.filter.values[len(likelihood.stages.numbers) :, None]
        self._given = Evaluation(likelihood.given, cloud.state, np.zeros((0, 1)), given)

    @property
    def n_modes(self) -> int:
        return _COUNTLESS if self._valleys and self._valleys.is_suspected else 1

    def start(self, state: NDArray, learns: bool) -> None:
        self.filter.start(state[self.cloud.elements[0]])
        self.filter.learns = learns
        self._set_count()

    def _set_count(self) -> None:
        """Backward sampling needs no more particles for a longer series."""
        cheap = _CHEAP_IN_ALL // len(self.filter.path) // 8 * 8
        self.count = min(self._likelihood.count, max(cheap, _ENOUGH))

    def calls(self) -> list[Call]:
        given = [self._given.evaluate] if self._likelihood.stages.given else []
        return [*given, self.filter.load, self._retain, self.filter.run, self._fill]

    def learning_calls(self) -> list[Call]:
        return [self._observe, self._valleys.observe] if self._valleys else [self._observe]

    def refit(self, is_last: bool) -> None:
        self._likelihood.tune()
        self._set_count()
        if self._valleys:
            self._valleys.review()

    def freeze(self) -> None:
        self.filter.learns = False

    def cost(self) -> float:
        n_lanes = N_PASTS * self.cloud.points.shape[2]
        return filter_cost(self._likelihood.stages, self.count + n_lanes)

    @routine
    def _retain(self) -> int:
        cloud, filter = self.cloud, self.filter
        for stage in range(len(filter.path)):
            filter.path[stage] = cloud.state[cloud.elements[0, stage]]
        filter.count, filter.is_conditional = self.count, 1
        return 0

    @routine
    def _fill(self) -> int:
        points, paths = self.cloud.points[0], self._backward.paths
        # Rounding may rule out a path at the very edge of its support. It then stays.
        is_possible = self.filter.log_estimate > -np.inf and self.filter.path_score > -np.inf
        if is_possible:
            run(self._sample)
        for stage in range(len(points)):
            own = self.cloud.state[self.cloud.elements[0, stage]]
            for n in range(points.shape[1]):
                points[stage, n] = paths[stage, n - 1] if n and is_possible else own
        return 0

    @routine
    def _observe(self) -> int:
        """Put the first probes where the paths lie."""
        filter, points, count = self.filter, self.cloud.points[0], self.cloud.points.shape[2]
        rate = max(1 / (self.iteration + 2), _LEARNING_RATE)
        for stage in range(len(points)):
            shift = square = 0.0
            for n in range(count):
                gap = points[stage, n] - filter.centres[stage]
                shift += gap / count
                square += gap * gap / count
            filter.centres[stage] += 2 * rate * shift
            spread = (1 - rate) * filter.spacings[stage] ** 2 + rate * SPACING**2 * square
            filter.spacings[stage] = np.sqrt(spread)
        self.iteration += 1
        return 0


class EqualPaths(Carry):
    """Leaves the cloud's log densities at zero. `target` is that of the path."""

    def __init__(self, cloud: Cloud, likelihood: Likelihood, target: Target) -> None:
        self.cloud, self._likelihood, self._target = cloud, likelihood, target

    def verify(self) -> bool:
        check_scores(self._likelihood, self._target, self.cloud.state)
        return True


def check_scores(likelihood: Likelihood, target: Target, state: NDArray) -> None:
    """Compare the scores of the current path, and of new ones, with PyMC's own log density."""
    graph, filter, found = target.graph, likelihood.filter, []
    likelihood.load(state)
    for retained in [state[target.elements[0]], *[None] * _N_VERIFIED]:
        if likelihood.run(retained) > -np.inf or retained is not None:
            found.append((filter.path.copy(), filter.path_score))
    points, scores = np.transpose([x for x, _ in found])[None], np.array([[x for _, x in found]])
    names = graph.readers(target.names)
    can_check = set(names) <= set(graph.checkable)
    if can_check and not verification.agrees(graph, names, target.elements, state, points, scores):
        # This is no refusal: the step goes on without the filter.
        raise RuntimeError(f"The filter's score of {target.names} differs from PyMC's own.")
