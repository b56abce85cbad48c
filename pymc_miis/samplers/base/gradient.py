"""What the moves that take the gradient of the log density share."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import gradient_cost
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.gradient import Gradient
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine, run
from pymc_miis.native.structs import Floats, Places, Struct


class GradientCache(Struct):
    """The log density and its gradient in some elements, at `position` and at the chain's state.

    Attributes
    ----------
    result, values
        What `evaluate` found at `position`: the log density and then the gradient, and the latter.
    here, at_draw
        The same for the chain's state, which `at_state` keeps up to date.
    """

    elements: Places
    position: Floats
    evaluate: Call
    result: Floats
    values: Floats
    here: Floats
    at_draw: Floats
    _state: Floats
    _state_seen: Floats

    def __init__(self, function: Gradient, state: NDArray) -> None:
        self.function, self.elements = function, function.elements
        size = len(self.elements)
        self.position = np.zeros(size)
        self.result, self.here = np.zeros((2, 1 + size))
        self.values, self.at_draw = self.result[1:], self.here[1:]
        self._state = state
        self._state_seen = np.full(len(state), np.nan)
        self._evaluation = Evaluation(function, state, self.position[:, None], self.result[:, None])
        self.evaluate = self._evaluation.evaluate

    def at(self, position: NDArray) -> NDArray:
        self.position[...] = position
        self.evaluate()
        return self.result.copy()

    def cost(self) -> float:
        return gradient_cost(self.function.cost)

    def verify(self) -> bool:
        """Check a fused gradient at the state. If it is wrong, PyTensor takes over."""
        agrees = self.function.verify(self._state, self._state[self.elements, None])
        self._evaluation.unbind()
        self._state_seen[...] = np.nan
        return agrees

    @routine
    def at_state(self) -> int:
        state, seen = self._state, self._state_seen
        n_changes = 0
        for i in range(len(state)):
            n_changes += state[i] != seen[i]
        if not n_changes:
            return 0
        for i in range(len(self.position)):
            self.position[i] = state[self.elements[i]]
        if run(self.evaluate):
            return 1
        remember(self, self.result)
        return 0


@inner
def remember(cache: GradientCache, result: Floats) -> None:
    """Take `result` as that of the chain's state."""
    batched.copy(cache.here, result)
    batched.copy(cache._state_seen, cache._state)


class Preconditioner(Struct):
    """A covariance of some elements that does not read them, so it keeps a control's mean zero."""

    elements: Places
    vector: Floats

    def calls(self) -> list[Call]:
        """Return what multiplies `vector` by the covariance, in place."""
        raise NotImplementedError
