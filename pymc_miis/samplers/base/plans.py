"""The plan: plain data that says which moves a chain may run, and nothing of how."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.structure.labels import Tables
from pymc_miis.structure.precision import Precision


@dataclass(frozen=True, eq=False)
class FieldPlan:
    """A field, and the `members` that its moves' particles hold: itself, its scales and peers."""

    precision: Precision
    members: NDArray
    scales: NDArray  # those that it follows
    n_particles: int


@dataclass(frozen=True, eq=False)
class MovePlan:
    """One call of the kernel, on independent groups of equal size.

    Attributes
    ----------
    proposal : str
        "fitted", "random walk", "enumeration", "window", "counts", "trajectory", "orbit" or
        "scripted".
    elements
        Shape (group, coordinate): the places in the flat state that the proposal moves.
    settings
        What only this kind of proposal needs.
    followers
        The block that follows each particle, or None if everything else stays.
    field
        The field that an orbit moves, or that follows each particle.
    tables
        Those of a chain of labels, which is drawn whole.
    cost
        A guess of the nanoseconds of an update, for a move that warm-up may leave out.
    """

    proposal: str
    elements: NDArray
    n_particles: int
    colour: int = 0
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    followers: int | None = None
    cost: float = 0.0
    field: FieldPlan | None = None
    tables: Tables | None = None


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """Variables whose particles are recorded together.

    A block too large for a fitted proposal has groups but no passes, and a trajectory moves it.
    """

    names: list[str]
    kind: str
    n_particles: int
    groups: list[tuple[int, NDArray]]  # (colour, elements), in the order of the passes
    updates: list[MovePlan]
    culprits: list[str]  # the terms that tie its elements together
    backend: str  # "fused", "pytensor" or "black box": the slowest that it needs
    neighbours: NDArray  # the other unknowns that its conditional reads
    is_summed: bool = False  # whether the continuous unknowns move with it summed out
    window: MovePlan | None = None  # if so, but only over some states, the move that draws it

    @property
    def is_drawn_jointly(self) -> bool:
        """Whether its groups' weights are only their marginal chances under one joint draw."""
        return self.kind in ("chain", "selection")

    @property
    def is_discrete(self) -> bool:
        return self.is_drawn_jointly or self.kind in ("enumeration", "counts")

    @property
    def has_traps(self) -> bool:
        """Whether warm-up checks if its discrete values are trapped."""
        return self.kind in ("enumeration", "counts") and self.backend != "black box"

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
class Region:
    """Blocks of continuous unknowns, and the further moves among which warm-up chooses for them.

    The trajectory, or the moves of the fields together, may replace the blocks' passes. The last of
    those moves then stands in for them in the record. Warm-up starts with the fields, if there are
    any and the model is not one that suits the passes.
    """

    blocks: list[int]
    extras: list[int]
    trajectory: int | None
    fields: list[int]
    required: list[int]  # the extras without which the passes leave something out
    keeps_fields: bool = False  # whether some indicators need them
    suits_passes: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    """A sweep runs those of `extras` that are switched on, and then the blocks' passes."""

    step: str
    blocks: list[BlockPlan]
    extras: list[MovePlan]
    required: list[int]  # the extras of no territory, which are always on
    regions: list[Region]

    def hidden_from(self, block: BlockPlan) -> set[str]:
        """Name the variables whose values mean nothing beside the particles of `block`."""
        if block.kind == "selection":
            return {name for x in self.blocks if not x.is_discrete for name in x.names}
        earlier = self.blocks[: self.blocks.index(block) + 1]
        return {name for x in self.blocks if x.is_summed and x not in earlier for name in x.names}
