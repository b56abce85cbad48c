"""The paper's kernel T, which runs before the other particles are drawn and after the pick."""

import copy
from typing import Protocol

from numpy.typing import NDArray

from pymc_miis.native.calls import Call, callback
from pymc_miis.native.state import Copied
from pymc_miis.samplers.base.move import Carry, Move, Proposer
from pymc_miis.samplers.base.proposal import Conditional, Kernel


class Auxiliary(Protocol):
    """The variable xi of a proposal that has one. T is reversible given xi."""

    @property
    def draw_auxiliary(self) -> Call: ...

    def log_auxiliary(self, points: NDArray) -> NDArray | float: ...


class WithTransition(Move):
    def __init__(
        self,
        proposer: Proposer,
        carry: Carry,
        view: Conditional,
        transition: Kernel,
        auxiliary: Auxiliary | None = None,
    ) -> None:
        super().__init__(proposer, carry, view.target.graph, view)
        self._transition = Copied(copy.deepcopy(transition))
        self._auxiliary = auxiliary

    def update_calls(self) -> list[Call]:
        first = [self._auxiliary.draw_auxiliary] if self._auxiliary else []
        return [*first, self._transit, *super().update_calls(), self._transit]

    def _log_density(self, points: NDArray) -> NDArray:
        log_auxiliary = self._auxiliary.log_auxiliary(points) if self._auxiliary else 0.0
        return self.view.log_density(points) + log_auxiliary

    @callback
    def _transit(self) -> None:
        state, elements = self.cloud.state, self.cloud.elements
        state[elements] = self._transition.value.move(state[elements], self._log_density, self.view)
