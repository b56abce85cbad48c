"""Make the plan, by offering each block and each region to the strategies in turn."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from pymc_miis.density.distributions import is_distribution
from pymc_miis.density.gradient import gradient_for
from pymc_miis.density.store import Densities
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.samplers.base.blocks import refuse_discrete
from pymc_miis.samplers.base.options import Options, main_component
from pymc_miis.samplers.base.plans import BlockPlan, Plan, Region
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.registry import STRATEGIES
from pymc_miis.structure import support
from pymc_miis.structure.blocks import choose_blocks

Offer = TypeVar("Offer")


def make_plan(densities: Densities, options: Options) -> Plan:
    return _Planner(Problem(densities, options)).plan()


class _Planner:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._graph, self._options = problem, problem.graph, problem.options
        self._strategies = [x for x in STRATEGIES if x.shortcut not in self._graph.without]

    def plan(self) -> Plan:
        blocks = self._blocks()
        regions = [
            self._with_candidates(region, blocks)
            for members in self._replaceable(blocks)
            for region in self._regions(members, blocks)
        ]
        return Plan(blocks, regions)

    def _ask(
        self,
        strategy: Strategy,
        names: list[str],
        stage: Callable[..., Offer | None],
        *arguments: Any,
    ) -> Offer | None:
        try:
            return stage(*arguments)
        except NotApplicable:
            return None

    # Blocks

    def _blocks(self) -> list[BlockPlan]:
        """Plan the discrete blocks first, since the continuous ones may move without them."""
        graph, problem = self._graph, self._problem
        given, rest = self._given_blocks()
        blocks = given + choose_blocks(graph, rest)
        parts = [(part, block) for block in blocks for part in self._parts(block)]
        discrete = {
            tuple(part): self._block(problem, part, block)
            for part, block in parts
            if self._options.is_free and graph.is_discrete(part[0])
        }
        self._tie(discrete, given)
        if problem.densities.marginal is problem.densities:
            plans = [discrete.get(tuple(x)) or self._block(problem, x, peers) for x, peers in parts]
        else:
            # With labels summed out, the continuous unknowns fall into other groups.
            marginal = problem.marginal
            blocks = [self._continuous(block) for block in given]
            blocks += choose_blocks(marginal.graph, self._continuous(rest))
            plans = [self._block(marginal, block, block) for block in blocks if block]
            # Summed labels are drawn afresh before any other update reads them.
            plans += sorted(discrete.values(), key=lambda block: not block.is_summed)
        _report_splits(given, plans)
        return plans

    def _continuous(self, names: list[str]) -> list[str]:
        return [name for name in names if not self._graph.is_discrete(name)]

    def _sampled(self) -> list[str]:
        return [name for name in self._options.names if self._graph.unknowns[name].size]

    def _given_blocks(self) -> tuple[list[list[str]], list[str]]:
        """Return the blocks that the user's arguments fix, and the other variables."""
        options, names = self._options, self._sampled()
        if Shortcut.ATOMS not in self._graph.without:
            support.refuse_atoms(self._graph, names)
        if not names:
            raise ValueError(
                "The variables have no elements to sample. Name at least one that has."
            )
        given = [[name for name in block if name in names] for block in options.blocks or []]
        rest = [name for name in names if not any(name in block for block in given)]
        # A distribution may depend on any other variable, so it keeps a block to itself.
        alone = [x for x in rest if is_distribution(main_component(options.proposals.get(x)))]
        given += [[name] for name in alone]
        return given, [name for name in rest if name not in alone]

    def _parts(self, block: list[str]) -> list[list[str]]:
        """Give variables that need different kinds of proposal an update each."""
        parts: dict[Any, list[str]] = {}
        for name in block:
            if (proposal := self._options.proposals.get(name)) is None:
                key: Any = self._graph.is_discrete(name) and not self._options.walk
            else:
                key = "distribution" if is_distribution(proposal) else id(proposal)
            parts.setdefault(key, []).append(name)
        return list(parts.values())

    def _block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        if problem.options.kernel is not None:
            refuse_discrete(self._graph, names)
        plans = (self._ask(x, names, x.plan_block, problem, names, peers) for x in self._strategies)
        plan = next(filter(None, plans))
        integers = [name for name in names if self._graph.is_discrete(name)]
        if plan.traits.local and integers:
            # Local moves alone would never reach a spike or a second mode of an integer.
            plain = Problem(problem.densities, replace(problem.options, walk=False))
            plan = replace(plan, companions=self._block(plain, integers, integers).updates)
        return plan

    def _tie(self, discrete: dict[tuple[str, ...], BlockPlan], given: list[list[str]]) -> None:
        """Replace the plans of the discrete blocks that can move with the continuous unknowns."""
        continuous = self._continuous(self._sampled())
        # A block that was given without a continuous variable is meant to move alone.
        free = [key for key in discrete if list(key) not in given and continuous]
        for strategy in self._strategies:
            for key in (key for key in free if not discrete[key].tied_by):
                block = discrete[key]
                others = [other for other in discrete.values() if other is not block]
                arguments = (self._problem, block, continuous, others)
                discrete[key] = self._ask(strategy, block.names, strategy.tie, *arguments) or block

    # Regions

    def _replaceable(self, blocks: list[BlockPlan]) -> list[list[int]]:
        """Join the blocks that the step chose itself. A joint move stays within a given one."""
        if self._options.kernel is not None:
            return []
        named = {name for block in self._options.blocks or [] for name in block}
        numbers = [number for number, block in enumerate(blocks) if block.traits.replaceable]
        given = [[number] for number in numbers if blocks[number].names[0] in named]
        chosen = [number for number in numbers if [number] not in given]
        return [*given, chosen] if chosen else given

    def _regions(self, members: list[int], blocks: list[BlockPlan]) -> Iterator[Region]:
        graph, own = self._problem.marginal.graph, [blocks[number] for number in members]
        names = [name for name in graph.unknowns if any(name in block.names for block in own)]
        needs_gradient = not all(block.updates for block in own)
        if len(own) > 1 and needs_gradient and gradient_for(graph, names) is None:
            # Some other block has no gradient, so each goes its own way.
            for number in members:
                yield from self._regions([number], blocks)
            return
        is_coupled = len(own) > 1 or own[0].sizes.max() > 1 or own[0].colours.any()
        yield Region(members, names, graph.elements(names), bool(is_coupled))

    def _with_candidates(self, region: Region, blocks: list[BlockPlan]) -> Region:
        arguments = (self._problem.marginal, region, blocks)
        offers = (self._ask(x, region.names, x.plan_region, *arguments) for x in self._strategies)
        return replace(region, candidates=[x for offer in offers for x in offer or []])


def _report_splits(given: list[list[str]], blocks: list[BlockPlan]) -> None:
    for names in given:
        parts = [x for x in blocks if x.names[0] in names]
        if len([x for x in parts if not x.is_summed]) > 1 and any(x.traits.discrete for x in parts):
            listed = " and ".join(str(x.names) for x in parts)
            warnings.warn(
                f"The block {names} is split into {listed}, which move in turn. Its integers move "
                "with the rest only if they can be summed out: on the default proposals and back "
                "end, without a black box, and if they are independent or form a chain.",
                stacklevel=2,
            )
