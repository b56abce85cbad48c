"""What the proposals that follow the gradient share."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import gradient_cost
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.gradient import Gradient
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine, run
from pymc_miis.native.structs import Floats, Struct
from pymc_miis.samplers.base.move import Carry, Proposer


class GradientCache(Struct):
    """The log density and its gradient, at one position."""

    position: Floats
    result: Floats
    values: Floats
    evaluate: Call
    # The same at the chain's state, kept until that changes.
    here: Floats
    at_draw: Floats
    cloud: Cloud
    _state_seen: Floats

    def __init__(self, cloud: Cloud, function: Gradient) -> None:
        self.cloud, self.function, size = cloud, function, cloud.elements.size
        self.position, (self.result, self.here) = np.zeros(size), np.zeros((2, 1 + size))
        self.values, self._state_seen = self.result[1:], np.full(len(cloud.state), np.nan)
        self.at_draw = self.here[1:]
        self.evaluation = Evaluation(
            function, cloud.state, self.position[:, None], self.result[:, None]
        )
        self.evaluate = self.evaluation.evaluate

    def at(self, position: NDArray) -> NDArray:
        self.position[...] = position
        self.evaluate()
        return self.result.copy()

    def forget(self) -> None:
        self._state_seen[...] = np.nan

    @routine
    def at_state(self) -> int:
        state, seen, changes = self.cloud.state, self._state_seen, 0
        for i in range(len(state)):
            changes += state[i] != seen[i]
        if changes:
            for i in range(len(self.position)):
                self.position[i] = state[self.cloud.elements[0, i]]
            if run(self.evaluate):
                return 1
            batched.copy(self.here, self.result)
            batched.copy(seen, state)
        return 0


class AlongPath(Carry):
    """The other unknowns stay, and the trajectory has evaluated its own particles."""

    def __init__(self, cloud: Cloud, slope: GradientCache) -> None:
        self.cloud, self._slope = cloud, slope

    def log_density(self, points: NDArray) -> NDArray:
        return np.array([[self._slope.at(point)[0] for point in points[0].T]])

    def verify(self) -> bool:
        state = self.cloud.state
        agrees = self._slope.function.verify(state, state[self.cloud.elements[0], None])
        self._slope.evaluation.unbind()
        self._slope.forget()
        return agrees


class Hamiltonian(Proposer):
    """A path that evaluates its own particles. The pick is the far one."""

    gradient: GradientCache

    def __init__(self, cloud: Cloud, function: Gradient) -> None:
        self.cloud, self.gradient, cloud.picks_far = cloud, GradientCache(cloud, function), True

    def gradient_cost(self) -> float:
        return gradient_cost(self.gradient.function.cost)
