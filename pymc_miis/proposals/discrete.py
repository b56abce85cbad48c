"""Proposals for integers: every state of a small range, or a rounded continuous proposal."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.kernel import Cloud, Outcome
from pymc_miis.proposals.base import Conditional, Proposal
from pymc_miis.proposals.fitted import Fitted
from pymc_miis.proposals.locate import locate_counts
from pymc_miis.proposals.walk import Walk


class Enumeration(Proposal):
    """The particles are all of a group's joint states, so the pick is an exact Gibbs draw.

    `low` and `high` give the range of every unknown, by its place in the flat state.
    """

    grouped = True

    def __init__(self, low: NDArray, high: NDArray) -> None:
        self._range = low, high
        self.largest = max(np.abs(low).max(), np.abs(high).max())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Enumeration":
        return copy.copy(self)  # the ranges are as long as the whole state

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        self._low, high = (end[conditional.target.elements] for end in self._range)
        lengths = high - self._low + 1
        self._strides = np.cumprod(lengths, axis=1) / lengths
        numbers = np.arange(conditional.n_particles)
        digits = numbers // self._strides[..., None] % lengths[..., None]
        self.states = self._low[..., None] + digits
        self._correction = np.where(numbers < lengths.prod(axis=1)[:, None], 0.0, -np.inf)

    def slot_of(self, value: NDArray) -> NDArray:
        digits = value - self._low
        number = digits[:, 0] if digits.shape[1] == 1 else (digits * self._strides).sum(axis=1)
        return number.astype(np.int64)

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Cloud:
        return Cloud(self.states.copy(), self._correction, self.slot_of(retained))


class Rounded(Proposal):
    """Lets a continuous proposal serve integers.

    Adding a uniform on (-1/2, 1/2) to an integer gives a real number whose density is the
    integer's probability. `inner` updates that number, and the particles are rounded back.
    """

    grouped = True

    def __init__(self, inner: Fitted | Walk) -> None:
        self._inner = inner

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        graph, elements = conditional.target.graph, conditional.target.elements
        whole = [name for name in conditional.target.names if graph.is_discrete(name)]
        self._whole = np.isin(elements, graph.elements(whole))
        if tuning and initial.shape[1] == 1 and isinstance(self._inner, Fitted):
            guess = locate_counts(conditional.log_density, initial)
            self._inner.start_from(*guess, conditional, tuning)
        else:
            self._inner.start(initial, conditional, False)

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Cloud:
        spread = retained + self._whole * (conditional.rng.random(retained.shape) - 0.5)
        auxiliary = self._inner.draw_auxiliary(spread, conditional)
        cloud = self._inner.propose(spread, auxiliary, conditional)
        self._spread = cloud.points
        rounded = np.where(self._whole[..., None], np.rint(cloud.points), cloud.points)
        rounded[:, :, 0] = retained
        too_large = (self._whole[..., None] & ~(np.abs(rounded) < 2.0**53)).any(axis=1)
        rounded = np.where(too_large[:, None], retained[..., None], rounded)
        return Cloud(rounded, np.where(too_large, -np.inf, cloud.log_correction), cloud.slot)

    def learn(self, outcome: Outcome, conditional: Conditional) -> None:
        spread = np.where(outcome.weights[:, None] > 0, self._spread, self._spread[..., :1])
        self._inner.learn(replace(outcome, points=spread, value=spread[..., 0]), conditional)

    def finish_tuning(self, conditional: Conditional) -> None:
        self._inner.finish_tuning(conditional)
