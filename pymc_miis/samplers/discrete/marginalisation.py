"""Sum discrete unknowns out of the density on which the continuous ones move.

This is a partially collapsed Gibbs sampler (van Dyk and Park, 2008). It is valid because the labels
are drawn afresh, given the continuous unknowns, before anything reads them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_miis.adaptation.initialisation import SMALL_JITTER
from pymc_miis.density.evaluator import Values
from pymc_miis.graph.nodes import Node
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.graph.substitution import Unsubstitutable
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.discrete.enumeration import Enumeration, Redraw, Window
from pymc_miis.samplers.discrete.forward_backward import ForwardBackward
from pymc_miis.samplers.discrete.marginal_model import FEW_STATES, forward_messages, summed_out
from pymc_miis.samplers.discrete.strategy import EnumerationPlan
from pymc_miis.structure.labels import Reading, Tables
from pymc_miis.structure.support import MOST_CHAIN_STATES, state_ranges
from pymc_miis.structure.transforms import integer_elements

LARGEST_TABLE = 60_000  # rows times states; beyond, a particle takes over 100 microseconds


def window_width(n_rows: int) -> int:
    """Sum over as many states as are cheap. Fewer than 16 are hardly freer than one."""
    width = min(LARGEST_TABLE // (3 * n_rows), 1024)
    return width if width >= 16 else 0


class _SumOut(Strategy):
    shortcut = Shortcut.LABELS

    def tie(
        self, problem: Problem, block: BlockPlan, continuous: list[str], others: Sequence[BlockPlan]
    ) -> BlockPlan:
        graph = problem.marginal.graph
        if any(other.tied_by and not other.is_summed for other in others):
            raise NotApplicable("the continuous unknowns move with other integers already")
        if block.backend != "fused":
            raise NotApplicable("the sum is built from fused terms, and theirs are not fused")
        if not np.isin(graph.elements(continuous), block.neighbours).any():
            raise NotApplicable("no continuous unknown depends on them")
        # That would need the product of the two tables.
        if not graph.names_of(block.neighbours).isdisjoint(graph.summed):
            raise NotApplicable("they share a row with labels that are summed out already")
        self._check(block)
        reading = Reading(graph, block.names)
        if not (reading.is_sparse and reading.has_children):
            raise NotApplicable("no row reads them beside their prior, or one reads too many")
        if not _is_translated_rightly(problem, block):
            raise NotApplicable("their fused terms differ from PyMC's own")
        try:
            tables, plan = self._tabulate(problem, reading, block)
            problem.densities.sum_out(summed_out(graph, reading, tables))
        except Unsubstitutable:
            raise NotApplicable("an opaque Op or a scan reads them") from None
        return replace(plan, is_summed=True, tied_by=self.name)

    def _check(self, block: BlockPlan) -> None:
        """Raise what is plain without reading the terms."""
        raise NotImplementedError

    def _tabulate(
        self, problem: Problem, reading: Reading, block: BlockPlan
    ) -> tuple[Tables, BlockPlan]:
        """Return the tables to sum over, and the plan that draws the block afresh."""
        raise NotImplementedError


def _is_translated_rightly(problem: Problem, block: BlockPlan) -> bool:
    """Compare the terms with PyMC's own, before a sum is built on them."""
    graph = problem.graph
    target = problem.densities.target(block.updates[0].elements)
    shift = SMALL_JITTER * np.cos(np.arange(graph.size))
    state = np.where(integer_elements(graph), graph.start, graph.start + shift)
    low, high = (x[target.elements, None] for x in state_ranges(graph, block.names))
    points = np.clip(state[target.elements, None] + np.array([0, 1, -1, 2]), low, high)
    return not target.wrong_terms(state, points)


@dataclass(frozen=True, eq=False)
class _WindowPlan(MovePlan):
    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        target = builder.joint.target(self.elements)
        view = builder.conditional(target, self.n_particles, random)
        window = Window(cloud)
        move = builder.gibbs_update(window, view, Redraw(cloud, target))
        move.opening = [window.open]
        return move


class Marginalisation(_SumOut):
    """For groups of labels that are independent given the continuous unknowns."""

    name = "marginalisation"

    def _check(self, block: BlockPlan) -> None:
        if block.colours.any():
            raise NotApplicable("rows tie them to each other")

    def _tabulate(
        self, problem: Problem, reading: Reading, block: BlockPlan
    ) -> tuple[Tables, BlockPlan]:
        if not block.traits.enumerated:
            return self._over_windows(reading, block)
        count = block.n_particles
        if count > FEW_STATES and reading.n_rows * count > LARGEST_TABLE:
            raise NotApplicable(f"their rows times their states exceed {LARGEST_TABLE:,}")
        low, high = state_ranges(problem.graph, block.names)
        tables = []
        for size in np.unique(block.sizes):
            groups = np.vstack([x for _, x in block.groups if x.shape[1] == size])
            tables.append(reading.of_groups(groups, low[groups], high[groups], count))
        return Tables(block.names, tables), block

    def _over_windows(self, reading: Reading, block: BlockPlan) -> tuple[Tables, BlockPlan]:
        """An integer with too many states is summed over a window, which warm-up lays around it."""
        if not (width := window_width(reading.n_rows)):
            raise NotApplicable("too many rows read them to sum over a window of states")
        tables = Tables(block.names, [reading.of_windows(width)])
        return tables, replace(block, prelude=_WindowPlan(block.elements[:, None], width))


@dataclass(frozen=True, eq=False)
class _ChainPlan(EnumerationPlan):
    own: Node
    pairs: Node

    def build(self, builder: Builder, random: Random) -> Move:
        densities, graph = builder.joint, builder.joint.graph

        def tables() -> Values:
            return Values(graph, [forward_messages(graph, self.own, self.pairs), self.pairs])

        cloud = builder.cloud(self.elements, self.n_particles, random)
        values = densities.cached(self, tables)
        carry = ForwardBackward(cloud, densities.target(self.elements[::2]), values)
        return Move(Enumeration(cloud, self.low, self.high), carry, densities.graph)


class HiddenMarkov(_SumOut):
    """For labels that rows tie to their neighbours only. The whole path is drawn at once."""

    name = "forward_backward"

    def _check(self, block: BlockPlan) -> None:
        if not block.traits.enumerated:
            raise NotApplicable("they have too many states")
        # Short sequences can be enumerated too, but beyond a few states that costs more.
        are_many = block.sizes.max() > 2 and block.n_particles > FEW_STATES
        if not (block.colours.any() or are_many):
            raise NotApplicable("they are independent, or have few enough joint states to list")

    def _tabulate(
        self, problem: Problem, reading: Reading, block: BlockPlan
    ) -> tuple[Tables, BlockPlan]:
        low, high = state_ranges(problem.graph, block.names)
        count = int((high - low)[block.elements].max()) + 1
        if count > MOST_CHAIN_STATES:
            raise NotApplicable(f"they have more than {MOST_CHAIN_STATES} states")
        if (order := reading.path()) is None:
            raise NotApplicable("rows do not tie them into chains of the first order")
        tables = reading.of_chain(order, low, high)
        assert tables.pairs is not None
        path = reading.elements[order, None]
        plan = replace(
            block,
            strategy=self.name,
            label="chain",
            traits=Traits(discrete=True, enumerated=True, drawn_jointly=True),
            n_particles=count,
            groups=[(0, path)],
            updates=[_ChainPlan(path, count, low[path], high[path], tables.own[0], tables.pairs)],
        )
        return tables, plan
