"""One kind of move: a proposal and a carry, around the kernel.

The *proposal* says where the particles of some unknowns come from. The *carry* says what other
unknowns do for each particle, and evaluates the density there. Each gives the compiled sweep a
list of calls, and warm-up a few Python methods.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import PYTHON_CALL_COST, density_cost
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Target, check_density
from pymc_miis.graph.model import ModelGraph
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, callback
from pymc_miis.native.structs import Stateful, Struct
from pymc_miis.samplers.base.gradient import GradientCache, Preconditioner
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.structure.transforms import integer_elements

_NEGLIGIBLE = 40.0  # a fall of the log density beyond which no run could tell


class Proposer(Struct):
    """Fills the first coordinates of a cloud's points, its slots and its log correction."""

    cloud: Cloud
    iteration: int  # the updates that it has learnt from

    def __init__(self, cloud: Cloud) -> None:
        self.cloud = cloud

    @property
    def n_modes(self) -> int:
        return 1

    def explore(self, carry: "Carry") -> None:
        """Look for separated modes. Warm-up calls this once the chain has settled."""

    def scout(self, origin: NDArray) -> bool:
        """Look for a mode past the initial point. Jump to a far heavier one, and say so."""
        return False

    def misses_mode(self) -> bool:
        """Say whether it has seen a mode that the chain does not visit."""
        return False

    def may_miss_tails(self) -> bool:
        """Say whether it relies on a fit that warm-up found poor, with no baseline beside it."""
        return False

    def start(self, state: NDArray, learns: bool) -> None:
        """Prepare for the first update. Unless it `learns`, `state` is the initial point."""

    def initialise(self, carry: "Carry") -> bool:
        """Jump to the bulk of the conditional if the state is far from it, and say if it was."""
        return False

    def calls(self) -> list[Call]:
        raise NotImplementedError

    def closing_calls(self) -> list[Call]:
        """Return what runs after the pick."""
        return []

    def learning_calls(self) -> list[Call]:
        """Return what runs after those, in warm-up."""
        return []

    def watching_calls(self) -> list[Call]:
        """Return what runs once in each sweep of warm-up, even one that skips the update."""
        return []

    def refit(self, is_last: bool) -> None:
        """Use what has been learnt, as a window ends. Nothing is tuned after the last one."""

    def freeze(self) -> None:
        """Get ready for the first kept draw, however much of warm-up there has been."""

    def may_be_far(self) -> bool:
        """Say whether the updates so far give reason to `initialise` again."""
        return False

    def cost(self) -> float:
        """Estimate the nanoseconds of an update."""
        return 0.0

    def reporting_calls(self, flag: NDArray) -> list[Call]:
        """Return what sets `flag[0]` if the last update diverged."""
        return []

    def limit(self, cost: float) -> None:
        """Keep the coming updates within about `cost`, if their length can be chosen."""

    def divergence_rate(self) -> float:
        """Return the share of warm-up's late updates that met a place they could not enter."""
        return 0.0


class Carry(Struct):
    """Fills a cloud's log density, and any coordinates that the proposal left."""

    cloud: Cloud
    keeps_modes = False  # whether the modes of `carried_density` stay put as the chain moves
    is_costly = False  # whether it calls a black box

    def calls(self) -> list[Call]:
        return []

    def refit(self) -> None:
        """Warm-up calls this as a window ends."""

    def log_density(self, points: NDArray) -> NDArray:
        """Evaluate the density, from Python, at points of all of the cloud's coordinates."""
        raise NotImplementedError

    def carried_density(self, points: NDArray) -> NDArray:
        """Evaluate it at points of the proposal's coordinates alone, with the rest carried."""
        return self.log_density(points)

    def jump(self, point: NDArray) -> None:
        """Set the proposal's coordinates of the state, and carry the rest."""
        self.cloud.state[self.cloud.elements] = point

    def verify(self) -> bool:
        """Check a fused density at the last particles. If it is wrong, PyTensor takes over."""
        raise NotImplementedError

    def cost(self) -> float:
        return 0.0


class Stay(Carry):
    """The other unknowns stay as they are: plain MIIS within Gibbs."""

    def __init__(self, cloud: Cloud, target: Target) -> None:
        self.cloud, self._density, self._meter = cloud, target.density, target.graph.meter
        self.keeps_modes, self.is_costly = target.stands_alone, target.density.is_black_box
        self._evaluation = Evaluation(target.density, cloud.state, cloud.points, cloud.log_density)

    def calls(self) -> list[Call]:
        return [self._evaluation.evaluate]

    def log_density(self, points: NDArray) -> NDArray:
        self._meter.add(PYTHON_CALL_COST + density_cost(self._density.cost, points.shape[2]))
        return self._density(self.cloud.state, points)

    def verify(self) -> bool:
        agrees = self._density.verify(self.cloud.state, self.cloud.points)
        self._evaluation.unbind()
        return agrees

    def cost(self) -> float:
        return density_cost(self._density.cost, self.cloud.points.shape[2])


class Move(Stateful):
    """A proposal and a carry. What builds it may set the attributes, for the sweep to record.

    Attributes
    ----------
    opening
        What must run as each sweep begins.
    gradient, preconditioner
        The gradient that the move takes, and a covariance to multiply it by.
    offsets
        An array (group, coordinate, 2) that each update fills with values of mean zero.
    """

    def __init__(
        self, proposer: Proposer, carry: Carry, graph: ModelGraph, view: Conditional | None = None
    ) -> None:
        self.cloud, self.proposer, self.carry = proposer.cloud, proposer, carry
        self._graph, self._view = graph, view
        self.opening: list[Call] = []
        self.gradient: GradientCache | None = None
        self.preconditioner: Preconditioner | None = None
        self.offsets: NDArray | None = None
        self.checked_at = 0  # the sweep at which its density was last compared with PyTensor's
        self.is_initialising = False  # if so, the retained density does not say where mass is
        self.cloud.on_trouble = self._look_closer

    def update_calls(self) -> list[Call]:
        proposer = self.proposer
        return [
            *proposer.calls(),
            *self.carry.calls(),
            self.cloud.update,
            *proposer.closing_calls(),
        ]

    def calls(self, learning: bool) -> list[Call]:
        calls = self.update_calls()
        return calls + self.proposer.learning_calls() if learning else calls

    @property
    def view(self) -> Conditional:
        """The conditional distribution, which every update of a block has."""
        assert self._view is not None
        return self._view

    def __str__(self) -> str:
        return ", ".join(map(repr, sorted(self._graph.names_of(self.cloud.elements))))

    def start(self, state: NDArray, learns: bool) -> None:
        self.proposer.start(state, learns)
        self.carry.refit()

    def initialise(self) -> bool:
        far = self.proposer.initialise(self.carry)
        self.carry.refit()
        return far

    def refit(self, is_last: bool = False) -> None:
        self.proposer.refit(is_last)
        self.carry.refit()

    def cost(self) -> float:
        return self.proposer.cost() + self.carry.cost()

    @callback
    def _look_closer(self) -> None:
        """Raise, unless every infinity is an overflow in a region that holds no mass."""
        cloud, groups = self.cloud, np.arange(len(self.cloud.slot))
        density, correction = cloud.log_density.copy(), cloud.log_correction
        retained = cloud.points[groups, :, cloud.slot]
        if not np.isfinite(own := density[groups, cloud.slot]).all():
            self._refuse(retained)
        inside = (np.abs(cloud.points) < cloud.limit[..., None]).all(axis=1)
        uncovered = ~(correction < np.inf) & np.isfinite(density) & inside
        if uncovered.any() or not np.isfinite(correction[groups, cloud.slot]).all():
            raise ValueError(
                f"The proposal for {self} has no finite density at a value that the chain "
                "holds or that it proposed. Use a proposal that covers the variable's whole "
                "support."
            )
        infinite = (density == np.inf) & (correction > -np.inf) & (not self.is_initialising)
        while (suspects := infinite.any(axis=1)).any():
            first = np.where(suspects, infinite.argmax(axis=1), cloud.slot)
            infinite[groups, first] = False
            far = cloud.points[groups, :, first]
            if (guilty := suspects & self._has_mass_beside(far, retained, own)).any():
                self._refuse(np.where(guilty[:, None], far, retained))

    def _has_mass_beside(self, far: NDArray, near: NDArray, own: NDArray) -> NDArray:
        """Say whether the density stays high all the way from `near` to where it is infinite."""
        groups, falls = np.arange(len(far)), np.zeros(len(far), bool)
        is_integer = integer_elements(self._graph)[self.cloud.elements, None]
        for _ in range(4):
            points = near[..., None] + (far - near)[..., None] * np.linspace(0, 1, 16)
            points = np.where(is_integer, np.rint(points), points)
            values = self.carry.log_density(points)
            ends = np.isposinf(values) | (np.arange(16) == 15)
            first = np.maximum(ends.argmax(axis=1), 1)
            lowest = np.fmin.accumulate(values, axis=1)[groups, first - 1]
            falls |= lowest < own - _NEGLIGIBLE
            near, far = points[groups, :, first - 1], points[groups, :, first]
        return ~falls | is_integer.all(axis=(1, 2))

    def _refuse(self, point: NDArray) -> None:
        state = self.cloud.state.copy()
        state[self.cloud.elements] = point
        remedy = "Change the model so that its density is bounded and defined there."
        check_density(self._graph, state, "at a particle", remedy)
        raise ValueError(f"The log density of {self} is not finite. {remedy}")
