"""The plan: plain data that says which moves a chain may run, and nothing of how."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class MovePlan:
    """One call of the kernel, on independent groups of equal size.

    Attributes
    ----------
    proposal : {"fitted", "random walk", "enumeration", "counts", "trajectory", "scripted"}
    elements
        Shape (group, coordinate): the places in the flat state that the proposal moves.
    settings
        What only this kind of proposal needs.
    followers
        The block that follows each particle, or None if everything else stays.
    cost
        A guess of the nanoseconds of an update, for a move that warm-up may leave out.
    """

    proposal: str
    elements: NDArray
    n_particles: int
    colour: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
    followers: int | None = None
    cost: float = 0.0


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """Variables whose particles are recorded together.

    A block too large for a fitted proposal has groups but no passes, and a trajectory moves it.
    """

    names: list[str]
    kind: str
    n_particles: int
    groups: list[tuple[int, NDArray]]  # (colour, elements), in the order of the passes
    passes: list[MovePlan]
    culprits: list[str]  # the terms that tie its elements together
    backend: str  # "fused", "pytensor" or "black box": the slowest that it needs
    neighbours: NDArray  # the other unknowns that its conditional reads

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
class Territory:
    """Blocks of continuous unknowns, and the further moves among which warm-up chooses for them.

    The trajectory may replace the blocks' passes, and then stands in for them in the record.
    """

    blocks: list[int]
    extras: list[int]
    trajectory: int | None


@dataclass(frozen=True, eq=False)
class Plan:
    """A sweep runs those of `extras` that are switched on, and then the blocks' passes."""

    step: str
    blocks: list[BlockPlan]
    extras: list[MovePlan]
    required: list[int]  # the extras that are always on
    territories: list[Territory]
