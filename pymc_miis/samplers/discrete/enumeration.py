"""The particles are all of a group's joint states, so the pick is an exact Gibbs draw."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import proposal_cost
from pymc_miis.density.conditional import Target
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.arrays import log_in_place
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.random import uniform
from pymc_miis.native.structs import Floats, Floats2, Floats3
from pymc_miis.samplers.base.move import Proposer, Stay
from pymc_miis.structure.labels import joint_states

_NEAR_EDGE = 4.0  # sds from an integer's mean; with an edge so near, every sweep shifts the grid


class Enumeration(Proposer):
    """`low` and `high` give the range of each element, by group and coordinate."""

    states: Floats3
    _low: Floats2
    _strides: Floats2

    def __init__(self, cloud: Cloud, low: NDArray, high: NDArray) -> None:
        self.cloud, self._low, lengths = cloud, low, high - low + 1
        self._strides = np.cumprod(lengths, axis=1) / lengths
        self.states, exists = joint_states(low, high, cloud.points.shape[2])
        cloud.log_correction[~exists] = -np.inf

    def calls(self) -> list[Call]:
        return [self._propose]

    def cost(self) -> float:
        return proposal_cost(*self.states.shape) / 2

    @routine
    def _propose(self) -> int:
        cloud, low, strides = self.cloud, self._low, self._strides
        batched.copy(cloud.points.reshape(-1), self.states.reshape(-1))
        for group in range(len(low)):
            number = 0.0
            for i in range(low.shape[1]):
                offset = cloud.state[cloud.elements[group, i]] - low[group, i]
                number += offset * strides[group, i]
            cloud.slot[group] = min(max(int(number), 0), cloud.points.shape[2] - 1)
        return 0


class Window(Proposer):
    """All the integers of a window: a cell of a grid, which warm-up lays around each one's bulk.

    `open` replaces each integer by the centre of its cell, which all the others there share. So
    other unknowns may move with the cell summed out, after which this move draws from it.

    Integers that rise together could hardly cross a fixed edge one by one, and the chain would miss
    the tail beyond it. So some sweeps shift the whole grid, by a distance that ignores the state.
    An edge may then cut the bulk, so their share falls with Chebyshev's bound on that tail.
    """

    _origins: Floats
    _shift: float
    _shifted_share: float
    _totals: Floats2  # of each integer and its square
    _count: float

    def __init__(self, cloud: Cloud) -> None:
        self.cloud, self._origins = cloud, np.zeros(len(cloud.slot))
        self._totals = np.zeros((2, len(cloud.slot)))

    def start(self, state: NDArray, learns: bool) -> None:
        self._lay_grid(state[self.cloud.elements[:, 0]])
        self._shifted_share = 0.0 if learns else 1.0

    def refit(self, is_last: bool) -> None:
        if self._count:
            means, squares = self._totals / self._count
            self._lay_grid(means)
            room = self._origins + self.cloud.points.shape[2] - means
            self._shifted_share = _NEAR_EDGE**2 * np.max((squares - means**2) / room**2)
        self._totals[...] = self._count = 0.0

    def _lay_grid(self, centres: NDArray) -> None:
        origins = np.rint(centres) - self.cloud.points.shape[2] // 2
        self._origins[...] = np.where(centres >= 0, np.maximum(origins, 0), origins)

    def calls(self) -> list[Call]:
        return [self._propose]

    def learning_calls(self) -> list[Call]:
        return [self._observe]

    @routine
    def open(self) -> int:
        cloud, width = self.cloud, self.cloud.points.shape[2]
        is_shifted = uniform(cloud.random) < self._shifted_share
        self._shift = np.floor(uniform(cloud.random) * width) if is_shifted else 0.0
        for group in range(len(cloud.slot)):
            cloud.state[cloud.elements[group, 0]] = _first(self, group) + width // 2
        return 0

    @routine
    def _propose(self) -> int:
        for group in range(len(self._origins)):
            first = _first(self, group)
            for n in range(self.cloud.points.shape[2]):
                self.cloud.points[group, 0, n] = first + n
        return 0

    @routine
    def _observe(self) -> int:
        self._count += 1
        for group in range(len(self._origins)):
            value = self.cloud.state[self.cloud.elements[group, 0]]
            self._totals[0, group] += value
            self._totals[1, group] += value * value
        return 0


@inner
def _first(window: Window, group: int) -> float:
    cloud, origin = window.cloud, window._origins[group] + window._shift
    width = cloud.points.shape[2]
    return origin + np.floor((cloud.state[cloud.elements[group, 0]] - origin) / width) * width


class Redraw(Stay):
    """For labels that were summed out, whose last value the other unknowns may now rule out."""

    def verify(self) -> bool:
        return self.verify_at(self.cloud.points)

    def verify_at(self, points: NDArray) -> bool:
        if not self._density.verify(self.cloud.state, points):
            # This is no refusal: the step goes on without the sum.
            raise RuntimeError(
                "The other variables move with these labels summed out, and that sum rests on "
                'fused terms that differ from PyMC\'s own. Pass backend="pytensor".'
            )
        return True

    def calls(self) -> list[Call]:
        return [*super().calls(), self._forget]

    @routine
    def _forget(self) -> int:
        forget_impossible(self.cloud)
        return 0


@inner
def forget_impossible(cloud: Cloud) -> None:
    """Let a state that is possible stand as the retained one."""
    densities, slots = cloud.log_density, cloud.slot
    for group in range(len(slots)):
        for n in range(0 if densities[group, slots[group]] > -np.inf else densities.shape[1]):
            if densities[group, n] + cloud.log_correction[group, n] > -np.inf:
                slots[group] = n


class JointDraw(Redraw):
    """A carry that draws all the groups jointly.

    It leaves their picks, and in place of the log densities each one's chances, which the kernel
    then only records.
    """

    def __init__(self, cloud: Cloud, target: Target) -> None:
        self.cloud, self._density, cloud.is_drawn = cloud, target.density, True

    def drawing_calls(self) -> list[Call]:
        raise NotImplementedError

    def calls(self) -> list[Call]:
        return [*self.drawing_calls(), self._take_logs]

    @routine
    def _take_logs(self) -> int:
        log_in_place(self.cloud.log_density)
        forget_impossible(self.cloud)
        return 0
