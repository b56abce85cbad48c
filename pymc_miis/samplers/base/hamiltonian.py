"""What Hamiltonian moves share: they evaluate their own particles, and pick a far one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.gradient import gradient_for
from pymc_miis.graph.model import ModelGraph
from pymc_miis.kernel import Cloud
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.gradient import GradientCache, Preconditioner
from pymc_miis.samplers.base.move import Carry, Move, Proposer
from pymc_miis.samplers.base.plans import MovePlan


@dataclass(frozen=True, eq=False)
class HamiltonianPlan(MovePlan):
    has_gradient = True

    def gradient(self, builder: Builder) -> GradientCache:
        """Return the chain's one cache of the gradient in these elements."""
        graph = builder.marginal.graph
        function = gradient_for(graph, graph.names_of(self.elements))
        assert function is not None
        return builder.shared(function, lambda: GradientCache(function, builder.state))


class Hamiltonian(Proposer):
    gradient: GradientCache

    def __init__(self, cloud: Cloud, gradient: GradientCache) -> None:
        self.cloud, self.gradient = cloud, gradient
        cloud.picks_far = True

    def as_move(self, graph: ModelGraph, preconditioner: Preconditioner) -> Move:
        move = Move(self, _Evaluated(self.cloud, self.gradient), graph)
        move.gradient, move.preconditioner = self.gradient, preconditioner
        return move


class _Evaluated(Carry):
    """The other unknowns stay, and the proposal has filled the log densities already."""

    def __init__(self, cloud: Cloud, gradient: GradientCache) -> None:
        self.cloud, self._gradient = cloud, gradient

    def log_density(self, points: NDArray) -> NDArray:
        return np.array([[self._gradient.at(point)[0] for point in points[0].T]])

    def verify(self) -> bool:
        return self._gradient.verify()
