"""Offer particle Gibbs: for a series of counts, and for a real one that may have several modes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_miis.adaptation.newton import LARGEST_FITTED_GROUP
from pymc_miis.density.gradient import gradient_for
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import BlockPlan, Candidate, MovePlan, Region
from pymc_miis.samplers.base.strategy import NotApplicable, Obstructed, Problem, Strategy
from pymc_miis.samplers.importance.strategy import ImportancePlan
from pymc_miis.samplers.nuts.strategy import NUTSPlan
from pymc_miis.samplers.series.analysis import paths
from pymc_miis.samplers.series.analysis.paths import Family, Path
from pymc_miis.samplers.series.analysis.stages import Stages
from pymc_miis.samplers.series.analysis.tape import Unprovable
from pymc_miis.samplers.series.likelihood import Likelihood, given_values
from pymc_miis.samplers.series.modes import Valleys, may_have_modes
from pymc_miis.samplers.series.parameter_update import FilterEach, NoisyProposal, ParameterUpdate
from pymc_miis.samplers.series.path_update import ConditionalSMC, EqualPaths
from pymc_miis.structure.blocks import smallest
from pymc_miis.structure.groups import neighbours
from pymc_miis.structure.support import has_many_states

_N_PATHS = 16
_MOST_LEADERS = 12
_N_FILTERS, _N_LONG_FILTERS, _LONG = 8, 4, 400  # in an update of the parameters; stages


def _likelihood(builder: Builder, stages: Stages, random: Random) -> Likelihood:
    return builder.shared(
        stages, lambda: Likelihood(builder.marginal, stages, builder.state, random)
    )


@dataclass(frozen=True, eq=False)
class PathPlan(MovePlan):
    stages: Stages
    has_rivals: bool = False

    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        target = builder.marginal.target(self.elements)
        likelihood = _likelihood(builder, self.stages, random)
        view = builder.conditional(target, self.n_particles, random)
        carry = EqualPaths(cloud, likelihood, target)
        valleys = Valleys(cloud) if self.has_rivals else None
        return Move(ConditionalSMC(cloud, likelihood, valleys), carry, target.graph, view)


@dataclass(frozen=True, eq=False)
class ParameterPlan(MovePlan):
    stages: Stages

    def build(self, builder: Builder, random: Random) -> Move:
        densities, stages = builder.marginal, self.stages
        members = np.append(self.elements, stages.elements)[None]
        cloud, joint = builder.cloud(members, self.n_particles, random), densities.target(members)
        view = builder.conditional(densities.target(self.elements), self.n_particles, random)
        proposer = NoisyProposal.of_leaders(cloud, view, builder)
        given = given_values(densities, stages, self.elements[0])
        carry = FilterEach(cloud, joint, _likelihood(builder, stages, random), given)
        return ParameterUpdate(proposer, carry, joint)


class ParticleGibbs(Strategy):
    name = "particle_gibbs"
    joint_label = "series"
    parts = ("marginal",)
    shortcut = Shortcut.SERIES

    def claim(self, problem: Problem, names: list[str]) -> list[list[str]]:
        if not any(map(problem.graph.is_discrete, names)):
            return []
        path = self._counted_path(problem, names)
        integers = list(filter(problem.graph.is_discrete, path.names))
        problem.densities.cached((self.name, *integers), lambda: path)
        return [integers]

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan | None:
        graph = problem.graph
        if not graph.is_discrete(names[0]):
            return None
        path = self._counted_path(problem, names)
        if not set(names) <= set(path.names):
            raise NotApplicable("only some of them form a series")
        stages, count = path.stages, min(problem.options.n_particles or _N_PATHS, _N_PATHS)
        return BlockPlan(
            names,
            self.name,
            "series",
            Traits(discrete=True, drawn_jointly=True, switching=len(path.names) > len(names)),
            count,
            groups=[(0, graph.elements(names)[None])],
            updates=[PathPlan(stages.elements[None], count, stages)],
            culprits=problem.coupling(names).culprits(),
            backend="fused",
            neighbours=neighbours(graph, stages.elements),
            tied_by=self.name,
            companions=_parameter_moves(problem, path, problem.options.names),
        )

    def plan_region(
        self, problem: Problem, region: Region, blocks: Sequence[BlockPlan]
    ) -> list[Candidate]:
        graph = problem.graph
        _check_options(problem)
        if any(block.strategy == self.name for block in blocks):
            return []
        if not (core := paths.real_series(graph, region.names, problem.forces(self))):
            raise NotApplicable("their largest variables form no series")
        if any(blocks[number].backend == "black box" for number in region.blocks):
            raise NotApplicable("a black box reads them")
        joint = problem.densities.target(region.elements[None])
        elements = graph.elements([name for family in core for name in family])
        if not (problem.forces(self) or may_have_modes(joint, elements)):
            raise NotApplicable("each state has one mode, which a gradient serves better")
        path = _path(problem, core, region.names)
        moves = _parameter_moves(problem, path, region.names)
        if others := [name for name in region.names if name not in path.names]:
            moves.append(_given_the_path(graph, others))
        count = min(_N_PATHS, *(blocks[number].n_particles for number in region.blocks))
        moves.append(PathPlan(path.stages.elements[None], count, path.stages, has_rivals=True))
        roles = dict.fromkeys(path.names, "series") | dict.fromkeys(others, "parameters")
        return [Candidate(self.name, moves, seeks_modes=True, roles=roles)]

    def _counted_path(self, problem: Problem, names: list[str]) -> Path:
        _check_options(problem)
        graph = problem.graph

        def find() -> Path:
            if not (core := paths.counted_series(graph, names, problem.forces(self))):
                raise NotApplicable("they are no counts that depend on each other")
            reals = [name for name in problem.options.names if not graph.is_discrete(name)]
            return _path(problem, core, [x for x in graph.unknowns if x in names or x in reals])

        return problem.densities.cached((self.name, *names), find)


def _check_options(problem: Problem) -> None:
    if not problem.options.is_free:
        raise NotApplicable("its proposals are its own, and are fitted in warm-up")
    if problem.options.backend != "auto" or Shortcut.ANALYSIS in problem.graph.without:
        raise NotApplicable("its filter is built from fused terms")


def _path(problem: Problem, core: list[Family], others: list[str]) -> Path:
    try:
        path = paths.find_path(problem.graph, core, others)
    except Unprovable as reason:
        advice = (
            f"No particle filter runs on it, as {reason}. If it is a series, write each step as "
            "arithmetic on the last few states and on running sums."
        )
        raise Obstructed(str(reason), [x for family in core for x in family], advice) from None
    if not (path.is_sequential or problem.forces(ParticleGibbs())):
        raise NotApplicable("they act all at once, and not one after another")
    return path


def _parameter_moves(problem: Problem, path: Path, names: list[str]) -> list[MovePlan]:
    """The smallest of the variables that the path's rows read move with it summed out."""
    graph, stages = problem.graph, path.stages
    read = frozenset().union(*(node.variables for node, _ in stages.given)) - set(path.names)
    able = [
        x for x in names if x in read and (not graph.is_discrete(x) or has_many_states(graph, x))
    ]
    leaders = smallest(graph, able, _MOST_LEADERS)
    if not (leaders.size and problem.options.switches.allows("particle_gibbs.marginal")):
        return []
    count = _N_FILTERS if len(stages.elements) <= _LONG else _N_LONG_FILTERS
    count *= min(-(-leaders.size // 3), 3)  # weights get uneven as the dimension grows
    return [ParameterPlan(leaders[None], count, stages)]


def _given_the_path(graph: ModelGraph, names: list[str]) -> MovePlan:
    elements = graph.elements(names)[None]
    if elements.size > _MOST_LEADERS and gradient_for(graph, names) is not None:
        return NUTSPlan(elements, 8)
    if elements.size > LARGEST_FITTED_GROUP:
        raise NotApplicable("too many parameters have no gradient")
    return ImportancePlan(elements, 8)
