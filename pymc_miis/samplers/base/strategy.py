"""The one interface of a sampling algorithm. `samplers/registry.py` lists those that there are."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from pymc_miis.density.store import Densities
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.plans import BlockPlan, Candidate, MovePlan, Region
from pymc_miis.structure.groups import Coupling


class NotApplicable(Exception):
    """A strategy cannot sample these variables. The message says why, as a clause."""


class Obstructed(NotApplicable):
    """The variables `names` seem to need a strategy, but the model's form is in its way.

    `advice` is what `diagnose` says of them.
    """

    def __init__(self, reason: str, names: list[str], advice: str) -> None:
        super().__init__(reason)
        self.names, self.advice = names, advice


@dataclass(frozen=True)
class Problem:
    densities: Densities
    options: Options
    _couplings: dict[tuple[str, ...], Coupling] = field(default_factory=dict)

    @property
    def graph(self) -> ModelGraph:
        return self.densities.graph

    def forces(self, strategy: "Strategy") -> bool:
        """Say whether the user wants a strategy, even where it would not seem to pay."""
        return strategy.name in self.options.switches.forced

    def coupling(self, names: list[str]) -> Coupling:
        """Return what ties the elements of some variables together."""
        if (key := tuple(names)) not in self._couplings:
            self._couplings[key] = Coupling(self.graph, names)
        return self._couplings[key]

    @property
    def marginal(self) -> "Problem":
        """The same, without the labels that have been summed out so far."""
        return Problem(self.densities.marginal, self.options)


class Strategy:
    """One way to sample some blocks.

    A subclass overrides the stages of planning in which it takes part, most often one. Each returns
    a plan, or raises `NotApplicable`. The plans' own classes then build the moves.

    Attributes
    ----------
    name
        What users and tables call it.
    joint_label
        What the stats call its candidates, if they can replace a block's own updates.
    parts
        The special cases within it that can be forbidden on their own, for ablations.
    shortcut
        What the fallback gives up if the strategy fails. None marks those that it falls back on.
    """

    name: ClassVar[str]
    joint_label: ClassVar[str | None] = None
    parts: ClassVar[tuple[str, ...]] = ()
    shortcut: ClassVar[Shortcut | None] = Shortcut.STRATEGIES

    def claim(self, problem: Problem, names: list[str]) -> list[list[str]]:
        """Return blocks of `names` that it wants whole. The planner divides up the rest."""
        return []

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan | None:
        """Plan the Gibbs updates of `names`. The first strategy that can do so gets the block.

        `peers` are all the variables of the block that `names` were split from.
        """
        return None

    def tie(
        self, problem: Problem, block: BlockPlan, continuous: list[str], others: Sequence[BlockPlan]
    ) -> BlockPlan | None:
        """Plan a discrete block anew, so that it no longer holds the `continuous` ones in place.

        `others` are the plans of the other discrete blocks, as they stand.
        """
        return None

    def accompany(self, problem: Problem) -> list[MovePlan]:
        """Offer moves that run in every sweep, beside whatever updates the blocks."""
        return []

    def plan_region(
        self, problem: Problem, region: Region, blocks: Sequence[BlockPlan]
    ) -> list[Candidate]:
        """Offer joint moves for a region. `blocks` are all of the step's."""
        return []
