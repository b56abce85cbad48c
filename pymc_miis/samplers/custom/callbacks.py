"""A proposal that is written in Python, as callbacks."""

import copy

from numpy.typing import NDArray

from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, callback
from pymc_miis.native.state import Copied
from pymc_miis.samplers.base.move import Proposer
from pymc_miis.samplers.base.proposal import Conditional, Proposal

CALLBACK_COST = 150_000.0


class UserProposer(Proposer):
    unsaved = ("_auxiliary",)

    def __init__(
        self, cloud: Cloud, view: Conditional, template: Proposal, has_kernel: bool
    ) -> None:
        self.cloud, self._view = cloud, view
        self.proposal = Copied(copy.deepcopy(template))
        self._has_kernel = has_kernel

    def start(self, state: NDArray, learns: bool) -> None:
        self.proposal.value.start(state[self.cloud.elements], self._view, learns)

    def log_auxiliary(self, points: NDArray) -> NDArray | float:
        return self.proposal.value.log_auxiliary(self._auxiliary, points, self._view)

    def calls(self) -> list[Call]:
        # Under a kernel, the move draws the auxiliary variable itself, before the kernel runs.
        return [self._propose] if self._has_kernel else [self.draw_auxiliary, self._propose]

    def learning_calls(self) -> list[Call]:
        return [self._tune]

    def cost(self) -> float:
        return CALLBACK_COST

    @callback
    def draw_auxiliary(self) -> None:
        current = self.cloud.state[self.cloud.elements]
        self._auxiliary = self.proposal.value.draw_auxiliary(current, self._view)

    @callback
    def _propose(self) -> None:
        cloud = self.cloud
        found = self.proposal.value.propose(
            cloud.state[cloud.elements], self._auxiliary, self._view
        )
        cloud.points[...], cloud.log_correction[...], cloud.slot[...] = found

    @callback
    def _tune(self) -> None:
        self.proposal.value.tune(self.cloud.points.copy(), self.cloud.weights.copy(), self._view)
