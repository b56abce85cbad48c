"""The plain updates of discrete unknowns, given all others: enumeration, or a table of counts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.blocks import backend_of, gibbs_block
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.discrete.counts import Counts
from pymc_miis.samplers.discrete.enumeration import Enumeration, Redraw
from pymc_miis.structure import support
from pymc_miis.structure.blocks import FEW_JOINT_STATES
from pymc_miis.structure.groups import Grouping
from pymc_miis.structure.labels import joint_states

_MOST_STATES_IN_ALL = 4096


class _States:
    """The range of each element of a discrete block, and the groups in which to update it."""

    def __init__(self, problem: Problem, names: list[str]) -> None:
        graph = problem.graph
        if not all(map(graph.is_discrete, names)):
            raise NotApplicable("they are continuous")
        for name in (name for name in names if support.has_fixed_total(graph, name)):
            raise ValueError(
                f"The counts of {name!r} have a fixed total, so no one of them can move alone. "
                f"Pass proposal={{{name}: pm.Multinomial.dist(n, p)}}, or write the counts as "
                "a chain of Binomials or as Categorical labels."
            )
        self.low, self.high = support.state_ranges(graph, names)
        self._is_costly = backend_of(graph, names) == "black box"
        self.coupling = coupling = problem.coupling(names)
        self.grouping = coupling.groups()
        if self.grouping.sizes.max() > 1 and not self.are_few():
            self.grouping = self.singly()

    def singly(self) -> Grouping:
        return self.coupling.colours() or self.coupling.slices(1)

    def most(self) -> float:
        """Return the largest number of joint states that a group has."""
        lengths = (self.high - self.low + 1)[self.grouping.elements]
        log_counts = np.bincount(self.grouping.group, np.log(lengths))
        return float(np.exp(min(log_counts.max(), 50)))

    def are_few(self) -> bool:
        affordable = 0 if self._is_costly else _MOST_STATES_IN_ALL / self.grouping.sizes.size
        return self.most() < max(FEW_JOINT_STATES, affordable) + 0.5


@dataclass(frozen=True, eq=False)
class RangePlan(MovePlan):
    """`low` and `high` give the range of each element, by group and coordinate."""

    low: NDArray
    high: NDArray


@dataclass(frozen=True, eq=False)
class EnumerationPlan(RangePlan):
    def __post_init__(self) -> None:
        states, _ = joint_states(self.low, self.high, self.n_particles)
        object.__setattr__(self, "states", states)

    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        target = builder.joint.target(self.elements)
        view = builder.conditional(target, self.n_particles, random)
        is_summed = target.names[0] in builder.marginal.graph.summed
        carry = Redraw(cloud, target) if is_summed else None
        return builder.gibbs_update(Enumeration(cloud, self.low, self.high), view, carry)


class Enumerate(Strategy):
    name = "enumeration"
    shortcut = None

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        states = _States(problem, names)
        are_labels = all(support.is_unordered(problem.graph, name) for name in names)
        if not (states.are_few() or are_labels):
            raise NotApplicable("they have too many states")

        def update(target: Target, count: int) -> MovePlan:
            elements = target.elements
            return EnumerationPlan(elements, count, states.low[elements], states.high[elements])

        return gibbs_block(
            problem,
            names,
            self.name,
            update,
            traits=Traits(discrete=True, enumerated=True, trappable=True),
            grouping=states.grouping,
            n_particles=max(round(states.most()), 1),
        )


@dataclass(frozen=True, eq=False)
class CountsPlan(RangePlan):
    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        view = builder.conditional(builder.joint.target(self.elements), self.n_particles, random)
        proposer = Counts(cloud, view, self.low, self.high, builder.joint.prior_draws)
        return builder.gibbs_update(proposer, view)


class Tabulate(Strategy):
    name = "counts"
    shortcut = None

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        states = _States(problem, names)
        are_single = states.grouping.sizes.max() == 1

        def update(target: Target, count: int) -> MovePlan:
            elements = target.elements
            return CountsPlan(elements, count, states.low[elements], states.high[elements])

        return gibbs_block(
            problem,
            names,
            self.name,
            update,
            traits=Traits(discrete=True, trappable=True),
            grouping=states.grouping if are_single else states.singly(),
        )
