"""What the proposals that follow the gradient share."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis import tuning
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.gradient import Gradient
from pymc_miis.kernel import Cloud
from pymc_miis.moves.move import Carry, Proposer
from pymc_miis.native import lanes
from pymc_miis.native.calls import Call, routine, run
from pymc_miis.native.structs import Floats, Struct


class Slope(Struct):
    """The log density, its branch signature and its gradient, at one position."""

    position: Floats
    result: Floats
    gradient: Floats
    evaluate: Call
    # The same at the chain's state, kept until that changes.
    here: Floats
    _cloud: Cloud
    _state_seen: Floats

    def __init__(self, cloud: Cloud, function: Gradient) -> None:
        self._cloud, self.function, size = cloud, function, cloud.elements.size
        self.position, (self.result, self.here) = np.zeros(size), np.zeros((2, 2 + size))
        self.gradient, self._state_seen = self.result[2:], np.full(len(cloud.state), np.nan)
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
        state, seen, changes = self._cloud.state, self._state_seen, 0
        for i in range(len(state)):
            changes += state[i] != seen[i]
        if changes:
            for i in range(len(self.position)):
                self.position[i] = state[self._cloud.elements[0, i]]
            if run(self.evaluate):
                return 1
            lanes.copy(self.here, self.result)
            lanes.copy(seen, state)
        return 0


class AlongPath(Carry):
    """The other unknowns stay, and the trajectory has evaluated its own particles."""

    def __init__(self, cloud: Cloud, slope: Slope) -> None:
        self.cloud, self._slope = cloud, slope

    def log_density(self, points: NDArray) -> NDArray:
        return np.array([[self._slope.at(point)[0] for point in points[0].T]])

    def verify(self) -> bool:
        state = self.cloud.state
        agrees = self._slope.function.verify(state, state[self.cloud.elements[0], None])
        self._slope.evaluation.unbind()
        self._slope.forget()
        return agrees


class Sloped(Proposer):
    """A path that evaluates its own particles. The pick is the far one."""

    slope: Slope
    n_edges: int  # how often a path has met a jump or an edge of the density

    def __init__(self, cloud: Cloud, function: Gradient) -> None:
        self.cloud, self.slope, cloud.picks_far = cloud, Slope(cloud, function), True

    def small_shift(self) -> NDArray:
        """Draw a change of the cloud's elements, of about a thousandth of a step."""
        raise NotImplementedError

    def has_valid_slope(self) -> bool:
        """Check, along a few lines, that the gradient is that of the density."""
        position = self.cloud.state[self.cloud.elements[0]]
        if not self.slope.function.is_smooth:
            return False
        here = self.slope.at(position)
        for _ in range(3):
            shift = self.small_shift()
            above, below = self.slope.at(position + shift), self.slope.at(position - shift)
            # Simpson's rule, whose own error is of the fifth order.
            rise = (above[2:] + 4 * here[2:] + below[2:]) @ shift / 3
            if not abs(above[0] - below[0] - rise) < 1e-8 + 1e-13 * abs(here[0]):
                return False
        return True

    def gradient_cost(self) -> float:
        return tuning.gradient_cost(self.slope.function.cost)


class Probe(Sloped):
    """Takes the gradient as a control where other moves do the moving.

    No path looks for edges then, so every few draws it looks as far beyond the state as the last
    look lies behind it. Such points are spread over twice as wide as the draws.
    """

    _last: Floats
    _n_draws: int

    def __init__(self, cloud: Cloud, function: Gradient, spread: NDArray) -> None:
        super().__init__(cloud, function)
        self._last, self._spread = cloud.state[cloud.elements[0]], spread

    def small_shift(self) -> NDArray:
        return 1e-4 * self._spread * self.cloud.random.generator.standard_normal(len(self._last))

    def calls(self) -> list[Call]:
        return [self.slope.at_state, self._look]

    @routine
    def _look(self) -> int:
        cloud, slope, last = self.cloud, self.slope, self._last
        self._n_draws += 1
        if self._n_draws % tuning.DRAWS_PER_PROBE:
            return 0
        for i in range(len(last)):
            value = cloud.state[cloud.elements[0, i]]
            slope.position[i], last[i] = 2 * value - last[i], value
        if run(slope.evaluate):
            return 1
        self.n_edges += slope.result[1] != slope.here[1] or not slope.result[0] > -np.inf
        return 0
