"""Make the plan, by offering each block and each region to the strategies in turn."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.distributions import is_distribution
from pymc_miis.density.gradient import gradient_for
from pymc_miis.density.store import Densities
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.samplers.base.blocks import refuse_discrete
from pymc_miis.samplers.base.options import Options, main_component
from pymc_miis.samplers.base.plans import BlockPlan, Candidate, Plan, Region
from pymc_miis.samplers.base.strategy import NotApplicable, Obstructed, Problem, Strategy
from pymc_miis.samplers.registry import STRATEGIES
from pymc_miis.structure import support
from pymc_miis.structure.blocks import choose_blocks
from pymc_miis.structure.groups import neighbours

Offer = TypeVar("Offer")


def make_plan(densities: Densities, options: Options) -> Plan:
    return _Planner(Problem(densities, options)).plan()


class _Planner:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._graph, self._options = problem, problem.graph, problem.options
        self._switches = problem.options.switches
        # Without gradients a candidate just never starts, which keeps the layout of the stats.
        given_up = self._graph.without - {Shortcut.GRADIENT}
        usable = [x for x in STRATEGIES if x.shortcut not in given_up]
        self._strategies = sorted(usable, key=lambda strategy: not problem.forces(strategy))
        self._reasons: dict[str, dict[str, None]] = {x.name: {} for x in usable}
        self._obstacles: dict[str, str] = {}

    def plan(self) -> Plan:
        blocks = self._blocks()
        names, problem = self._options.names, self._problem.marginal
        offers = {x.name: self._ask(x, names, x.accompany, problem) for x in self._allowed()}
        beside = {name: moves for name, moves in offers.items() if moves}
        # What those moves mix, more rounds of a region's own would not.
        swapped = [x.elements[0] for moves in beside.values() for x in moves]
        regions = [
            self._with_candidates(_given(region, swapped), blocks)
            for members in self._replaceable(blocks)
            for region in self._regions(members, blocks)
        ]
        plan = Plan([self._with_obstacle(block) for block in blocks], regions, beside)
        self._check_forced(plan)
        return plan

    def _ask(
        self,
        strategy: Strategy,
        names: list[str],
        stage: Callable[..., Offer | None],
        *arguments: Any,
    ) -> Offer | None:
        try:
            return stage(*arguments)
        except NotApplicable as reason:
            self._decline(strategy.name, names, str(reason))
            if isinstance(reason, Obstructed):
                self._obstacles |= dict.fromkeys(reason.names, reason.advice)
            return None

    def _with_obstacle(self, block: BlockPlan) -> BlockPlan:
        found = [self._obstacles[name] for name in block.names if name in self._obstacles]
        return replace(block, obstacle=found[0]) if found else block

    def _decline(self, strategy: str, names: list[str], reason: str) -> None:
        self._reasons[strategy][f"For {', '.join(names)}: {reason}."] = None

    def _allowed(self) -> list[Strategy]:
        return [x for x in self._strategies if x.name not in self._switches.forbidden]

    def _check_forced(self, plan: Plan) -> None:
        used = {name for block in plan.blocks for name in (block.strategy, block.tied_by)}
        used |= {candidate.strategy for candidate in plan.candidates} | plan.beside.keys()
        # One that the fallback has given up has no reasons, and has been warned of.
        for name in (x for x in self._switches.forced if x in self._reasons and x not in used):
            why = (
                " ".join(self._reasons[name]) or "The step has no block of the kind that it takes."
            )
            raise ValueError(
                f"The strategy {name!r} cannot apply to this model. {why} Leave it out of "
                "strategies, and the step will choose."
            )

    # Blocks

    def _blocks(self) -> list[BlockPlan]:
        """Plan the discrete blocks first, since the continuous ones may move without them."""
        graph, problem = self._graph, self._problem
        given, rest = self._given_blocks()
        blocks = given + self._chosen_blocks(problem, rest)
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
            blocks += self._chosen_blocks(marginal, self._continuous(rest))
            plans = [self._block(marginal, block, block) for block in blocks if block]
            # Summed labels are drawn afresh before any other update reads them.
            plans += sorted(discrete.values(), key=lambda block: not block.is_summed)
        _report_splits(given, plans)
        return plans

    def _chosen_blocks(self, problem: Problem, names: list[str]) -> list[list[str]]:
        claimed: list[list[str]] = []
        for strategy in self._allowed():
            claimed += self._ask(strategy, names, strategy.claim, problem, names) or []
            names = [name for name in names if not any(name in block for block in claimed)]
        return choose_blocks(problem.graph, names) + claimed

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
        plan = self._first_plan(problem, names, peers)
        integers = [name for name in names if self._graph.is_discrete(name)]
        if plan.traits.local and integers:
            # Local moves alone would never reach a spike or a second mode of an integer.
            plain = Problem(problem.densities, replace(problem.options, walk=False))
            plan = replace(plan, companions=self._block(plain, integers, integers).updates)
        return plan

    def _first_plan(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        allowed = self._allowed()
        for strategy in allowed + [x for x in self._strategies if x not in allowed]:
            plan = self._ask(strategy, names, strategy.plan_block, problem, names, peers)
            if plan is None:
                continue
            # A forbidden strategy may still lay out the record of a block that joint moves take.
            is_replaceable = (
                plan.traits.replaceable and plan.updates and problem.options.kernel is None
            )
            if strategy in allowed or is_replaceable:
                return plan
            if not plan.traits.replaceable or plan.updates:
                break
        raise _nothing_left(names, strategy.name)

    def _tie(self, discrete: dict[tuple[str, ...], BlockPlan], given: list[list[str]]) -> None:
        """Replace the plans of the discrete blocks that can move with the continuous unknowns."""
        continuous = self._continuous(self._sampled())
        # A block that was given without a continuous variable is meant to move alone.
        free = [key for key in discrete if list(key) not in given and continuous]
        for strategy in self._allowed():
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
        for block in (x for x in blocks if x.backend == "black box" and not x.traits.replaceable):
            for name in (x.name for x in self._strategies if x.joint_label):
                self._decline(name, block.names, "a black box reads them")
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
        elements = graph.elements(names)
        outside = graph.names_of(neighbours(graph, elements)) - graph.summed
        yield Region(members, names, elements, bool(is_coupled), bool(outside))

    def _with_candidates(self, region: Region, blocks: list[BlockPlan]) -> Region:
        arguments = (self._problem.marginal, region, blocks)
        offers = (self._ask(x, region.names, x.plan_region, *arguments) for x in self._allowed())
        candidates = [candidate for offer in offers for candidate in offer or []]
        own = {blocks[number].strategy for number in region.blocks if blocks[number].updates}
        if own.isdisjoint(self._switches.forbidden) and not self._switches.forced:
            return replace(region, candidates=candidates)
        return self._as_switched(region, candidates, own)

    def _as_switched(self, region: Region, candidates: list[Candidate], own: set[str]) -> Region:
        """Leave a region only what is forced in it, if anything is, and nothing forbidden."""
        forced, usable = self._switches.forced, []
        allows_updates = own.isdisjoint(self._switches.forbidden)
        for candidate in candidates:
            is_relied_on = candidate.strategy in forced or not allows_updates
            if is_relied_on and not candidate.can_run(self._problem.densities):
                self._decline(candidate.strategy, region.names, "they have no gradient")
            else:
                usable.append(candidate)
        if binding := [x for x in usable if x.is_binding]:
            for other in (x for x in usable if not x.is_binding):
                self._decline(other.strategy, region.names, "they must follow some indicators")
            return replace(region, candidates=binding, allows_updates=False)
        wanted = [x for x in usable if x.strategy in forced]
        is_own_forced = not own.isdisjoint(forced)
        if wanted or is_own_forced:
            usable = wanted or [x for x in usable if x.is_required]
            allows_updates &= is_own_forced
        region = replace(region, candidates=usable, allows_updates=allows_updates)
        if not region.compositions:
            raise _nothing_left(region.names, min(own))
        return region


def _given(region: Region, elements: list[NDArray]) -> Region:
    is_shared = any(np.isin(x, region.elements).any() for x in elements)
    return replace(region, is_conditional=region.is_conditional or is_shared)


def _nothing_left(names: list[str], forbidden: str) -> ValueError:
    return ValueError(
        f"Without the strategy {forbidden!r}, nothing can sample {', '.join(names)}. Leave it out "
        "of strategies."
    )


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
