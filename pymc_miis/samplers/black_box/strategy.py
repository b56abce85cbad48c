"""Give the unknowns that enter a black box without a gradient a block of their own."""

from dataclasses import dataclass

from pymc_miis import _compat
from pymc_miis.density.gradient import gradient_for
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native.calls import Call
from pymc_miis.native.random import Random
from pymc_miis.samplers.base.blocks import gibbs_block
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move, Stay
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.black_box.update import TransportProposer
from pymc_miis.structure.blocks import MANY_GROUPS
from pymc_miis.structure.groups import neighbours

LARGEST_BLOCK = 100  # beyond this, one Hessian costs more than a default warm-up may
_MOST_GUESTS = 8  # unknowns outside the black boxes that may share their block


class _Evaluated(Stay):
    """The proposer has evaluated the density itself."""

    def calls(self) -> list[Call]:
        return []


@dataclass(frozen=True, eq=False)
class TransportPlan(MovePlan):
    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        target = builder.marginal.target(self.elements)
        view = builder.conditional(target, self.n_particles, random)
        names = set(target.names)
        is_whole = all(x <= names for x in _inputs_by_box(target.graph) if x & names)
        proposer = TransportProposer(cloud, view, builder.joint.prior_draws, is_whole)
        return builder.gibbs_update(proposer, view, _Evaluated(cloud, target))


class Transport(Strategy):
    name = "transport"
    shortcut = Shortcut.MAPS

    def claim(self, problem: Problem, names: list[str]) -> list[list[str]]:
        """Join the inputs of black boxes that share any.

        A few other unknowns, such as the scales of the noise, join them too if the block then
        depends on nothing else. That costs no call, and its posterior can be mapped once for all.
        """
        graph, blocks = problem.graph, list[set[str]]()
        free = {x for x in names if not graph.is_discrete(x) and x not in problem.options.proposals}
        for inputs in (x & free for x in _inputs_by_box(graph)):
            if inputs and self._refusal(problem, _ordered(graph, inputs)) is None:
                connected = _connected(graph, inputs)
                is_whole = connected <= free and self._has_room(problem, _ordered(graph, connected))
                block = connected if is_whole else inputs
                block = block.union(*(x for x in blocks if x & block))
                blocks = [x for x in blocks if not x & block] + [block]
        return [_ordered(graph, block) for block in blocks]

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        if (reason := self._refusal(problem, names)) is not None:
            raise NotApplicable(reason)
        if not self._has_room(problem, names):
            raise NotApplicable("many of them enter no black box")
        return gibbs_block(
            problem,
            names,
            self.name,
            lambda target, count: TransportPlan(target.elements, count),
            grouping=problem.coupling(names).together(),
        )

    def _has_room(self, problem: Problem, names: list[str]) -> bool:
        graph, boxed = problem.graph, set().union(*_inputs_by_box(problem.graph))
        guests = graph.elements([x for x in names if x not in boxed])
        is_welcome = guests.size <= _MOST_GUESTS or problem.forces(self)
        return is_welcome and graph.elements(names).size <= LARGEST_BLOCK

    def _refusal(self, problem: Problem, names: list[str]) -> str | None:
        graph, options = problem.graph, problem.options
        if not any(inputs.intersection(names) for inputs in _inputs_by_box(graph)):
            return "they enter no black box"
        if any(map(graph.is_discrete, names)):
            return "they are discrete"
        if options.kernel is not None or options.walk or not options.adapt:
            return "it needs a step that adapts, with the default proposals and no kernel"
        if graph.elements(names).size > LARGEST_BLOCK:
            return f"they are more than {LARGEST_BLOCK}"
        if problem.forces(self):
            return None
        if problem.coupling(names).groups().sizes.size >= MANY_GROUPS and len(names) == 1:
            return "they fall into many independent groups"
        if gradient_for(graph, names) is not None:
            return "they have a gradient"
        return None


def _inputs_by_box(graph: ModelGraph) -> list[set[str]]:
    """Name, for each black box, the unknowns that it reads."""
    if "box inputs" not in graph.functions:
        outputs = _compat.black_box_outputs(graph.black_boxes)
        graph.functions["box inputs"] = [graph.names_behind(output) for output in outputs]
    return graph.functions["box inputs"]


def _connected(graph: ModelGraph, names: set[str]) -> set[str]:
    while more := graph.names_of(neighbours(graph, graph.elements(sorted(names)))) - graph.summed:
        names = names | more
    return names


def _ordered(graph: ModelGraph, names: set[str]) -> list[str]:
    return [name for name in graph.unknowns if name in names]
