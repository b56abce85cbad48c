"""What a plan needs to make its move for one chain."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.density.store import Densities
from pymc_miis.kernel import Cloud
from pymc_miis.native.random import Random
from pymc_miis.samplers.base.move import Carry, Move, Proposer, Stay
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.samplers.base.transition import WithTransition
from pymc_miis.structure.transforms import saturation_limits

Made = TypeVar("Made")


class Builder:
    """Serves the moves of one chain, whose flat state is `state`.

    Attributes
    ----------
    joint, marginal
        The densities of the model as it is, and with its summed labels taken out.
    """

    def __init__(self, densities: Densities, options: Options, state: NDArray) -> None:
        self.joint, self.marginal = densities, densities.marginal
        self.options, self.state = options, state
        self._shared: dict[Hashable, Any] = {}

    def cloud(self, elements: NDArray, count: int, random: Random) -> Cloud:
        limits = saturation_limits(self.joint.graph, elements)
        return Cloud(self.state, elements, limits, random, count)

    def conditional(self, target: Target, count: int, random: Random) -> Conditional:
        return Conditional(target, self.state, count, self.options.scheme, random)

    def gibbs_update(
        self, proposer: Proposer, view: Conditional, carry: Carry | None = None
    ) -> Move:
        """Return the move under which the other unknowns stay, with the user's kernel if any."""
        carry = carry or Stay(proposer.cloud, view.target)
        if self.options.kernel is not None:
            return WithTransition(proposer, carry, view, self.options.kernel)
        return Move(proposer, carry, view.target.graph, view)

    def shared(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return the chain's one object for `key`, which several of its moves use."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]
