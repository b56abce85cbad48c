"""The plan: data that says which moves a chain may run. All chains share it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.gradient import gradient_for
from pymc_miis.density.store import Densities
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move


@dataclass(frozen=True, eq=False)
class MovePlan:
    """One call of the kernel, on independent groups of equal size. Each algorithm has a subclass.

    Attributes
    ----------
    elements
        Shape (group, coordinate): the places in the flat state that the proposal moves.
    colour
        Moves of one colour are independent, and may run side by side.
    states
        The particles, as (group, coordinate, particle), if they are the same at every update.
    pulled
        The variables whose conditional mean the move estimates, in the stat "pull".
    has_gradient
        Whether the move takes the gradient in its elements, which is then recorded as a control.
    """

    elements: NDArray
    n_particles: int
    _: KW_ONLY
    colour: int = 0
    states: NDArray | None = None
    pulled: tuple[str, ...] = ()
    has_gradient: ClassVar[bool] = False

    def build(self, builder: Builder, random: Random) -> Move:
        """Make the move for one chain."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """Variables whose particles are recorded together, and their Gibbs updates.

    Attributes
    ----------
    strategy, label
        The name of the strategy that made it, and what the stats call its proposal.
    groups
        Pairs of a colour and of elements, in the order of `updates`.
    updates
        There are none if the block is too large for any but a joint move.
    culprits
        The terms that tie its elements together.
    backend
        "fused", "pytensor" or "black box": the slowest that it needs.
    neighbours
        The other unknowns that its conditional reads.
    tied_by
        The strategy by which it moves together with the continuous unknowns, if one does that.
    is_summed
        Whether the continuous unknowns move with it summed out.
    prelude
        A move that runs just before the updates, and is not recorded.
    companions
        Moves that run at the start of each sweep, and are not recorded.
    obstacle
        What keeps a strategy from it that it seems to need, as a sentence.
    """

    names: list[str]
    strategy: str
    label: str
    traits: Traits
    n_particles: int
    groups: list[tuple[int, NDArray]]
    updates: list[MovePlan]
    culprits: list[str]
    backend: str
    neighbours: NDArray
    tied_by: str | None = None
    is_summed: bool = False
    prelude: MovePlan | None = None
    companions: list[MovePlan] = field(default_factory=list)
    obstacle: str = ""

    @property
    def has_traps(self) -> bool:
        """Whether warm-up checks if its discrete values are trapped."""
        return self.traits.trappable and self.backend != "black box"

    @property
    def elements(self) -> NDArray:
        return np.concatenate([elements.reshape(-1) for _, elements in self.groups])

    @property
    def colours(self) -> NDArray:
        return np.concatenate([np.full(len(elements), x) for x, elements in self.groups])

    @property
    def sizes(self) -> NDArray:
        return np.concatenate([np.full(*elements.shape) for _, elements in self.groups])


@dataclass(frozen=True, eq=False)
class Candidate:
    """Joint moves that together update a whole region, and that warm-up may switch on.

    Where they replace the blocks' own updates, the last of the moves is recorded in their place.

    Attributes
    ----------
    cost
        The least nanoseconds that they can take. Warm-up does not start what could never win.
    is_baseline
        Whether the others must beat them. They may run beside any other, and are never dropped.
    is_required
        Whether the blocks' updates leave something out without them.
    is_binding
        Whether nothing may replace them.
    is_exact
        Whether the graph proves that they make independent draws.
    seeks_modes
        Whether they may reach modes that the others miss. They then get a trial at any cost.
    roles
        What some variables are to them, for the table that a step shows.
    """

    strategy: str
    moves: list[MovePlan]
    cost: float = 0.0
    _: KW_ONLY
    is_baseline: bool = False
    is_required: bool = False
    is_binding: bool = False
    is_exact: bool = False
    seeks_modes: bool = False
    roles: Mapping[str, str] = field(default_factory=dict)

    def can_run(self, densities: Densities) -> bool:
        """Build the gradients that the moves take, which is slow, and say whether there are any."""
        graph = densities.marginal.graph
        needed = (graph.names_of(move.elements) for move in self.moves if move.has_gradient)
        return all(gradient_for(graph, names) is not None for names in needed)


class Composition(NamedTuple):
    """Moves that together cover a region: some candidates, and perhaps its blocks' updates."""

    candidates: tuple[int, ...]
    has_updates: bool


@dataclass(frozen=True, eq=False)
class Region:
    """Blocks of continuous unknowns, for which warm-up chooses among the same candidates.

    Attributes
    ----------
    names, elements
        Those of all the blocks, in the model's order.
    is_coupled
        Whether any two of its unknowns may depend on each other.
    is_conditional
        Whether they depend on any unknown outside it, or on an order that another move chooses.
    allows_updates
        Whether the blocks' own updates may run at all.
    """

    blocks: list[int]
    names: list[str]
    elements: NDArray
    is_coupled: bool
    is_conditional: bool
    candidates: list[Candidate] = field(default_factory=list)
    allows_updates: bool = True

    @cached_property
    def compositions(self) -> list[Composition]:
        """All the ways to sample it, in the order that breaks a tie: structure, then simplicity."""
        candidates = list(enumerate(self.candidates))
        baseline = tuple(n for n, x in candidates if x.is_baseline)
        plain = [n for n, x in candidates if not (x.is_baseline or x.seeks_modes)]
        rivals = [Composition((n,), False) for n in plain]
        if self.allows_updates:
            rivals.append(Composition(tuple(n for n, x in candidates if x.is_required), True))
        rivals += [Composition((n,), False) for n, x in candidates if x.seeks_modes]
        beside = [Composition((*baseline, *x.candidates), x.has_updates) for x in rivals]
        found = rivals + [Composition(baseline, False)] * bool(baseline)
        found += [x for x in beside if len(set(x.candidates)) == len(x.candidates)]
        binding = {n for n, x in candidates if x.is_binding}
        return [x for x in dict.fromkeys(found) if binding <= set(x.candidates)]


@dataclass(frozen=True, eq=False)
class Plan:
    """A sweep runs the companions, the candidates that are switched on, and the blocks' updates.

    Attributes
    ----------
    beside
        By strategy, the companions that belong to no block.
    """

    blocks: list[BlockPlan]
    regions: list[Region]
    beside: Mapping[str, list[MovePlan]] = field(default_factory=dict)

    @property
    def candidates(self) -> list[Candidate]:
        return [candidate for region in self.regions for candidate in region.candidates]

    @property
    def joint_moves(self) -> list[MovePlan]:
        return [move for candidate in self.candidates for move in candidate.moves]

    def hidden_from(self, block: BlockPlan) -> set[str]:
        """Name the variables whose values mean nothing beside the particles of `block`."""
        if block.traits.switching:
            return {name for x in self.blocks if not x.traits.discrete for name in x.names}
        later = self.blocks[self.blocks.index(block) + 1 :]
        return {name for x in later if x.is_summed for name in x.names}
