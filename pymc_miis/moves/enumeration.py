"""The particles are all of a group's joint states, so the pick is an exact Gibbs draw."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis import tuning
from pymc_miis.kernel import Cloud
from pymc_miis.moves.move import Proposer
from pymc_miis.native import lanes
from pymc_miis.native.calls import Call, routine
from pymc_miis.native.structs import Floats2, Floats3
from pymc_miis.proposals.base import Conditional


class Enumeration(Proposer):
    """`low` and `high` give the range of each element, by group and coordinate."""

    states: Floats3
    _low: Floats2
    _strides: Floats2

    def __init__(self, cloud: Cloud, view: Conditional, low: NDArray, high: NDArray) -> None:
        self.cloud, self._low, lengths = cloud, low, high - low + 1
        self._strides = np.cumprod(lengths, axis=1) / lengths
        numbers = np.arange(cloud.points.shape[2])
        self.states = low[..., None] + numbers // self._strides[..., None] % lengths[..., None]
        cloud.log_correction[numbers >= lengths.prod(axis=1)[:, None]] = -np.inf

    def fixed_states(self) -> NDArray:
        return self.states

    def calls(self) -> list[Call]:
        return [self._propose]

    def cost(self) -> float:
        return tuning.proposal_cost(*self.states.shape) / 2

    @routine
    def _propose(self) -> int:
        cloud, low, strides = self.cloud, self._low, self._strides
        lanes.copy(cloud.points.reshape(-1), self.states.reshape(-1))
        for group in range(len(low)):
            number = 0.0
            for i in range(low.shape[1]):
                number += (cloud.state[cloud.elements[group, i]] - low[group, i]) * strides[
                    group, i
                ]
            cloud.slot[group] = min(max(int(number), 0), cloud.points.shape[2] - 1)
        return 0
