"""Claim the few wide integers that many rows read together."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move, Stay
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.change_points.mixture import Placements
from pymc_miis.samplers.discrete.strategy import Tabulate
from pymc_miis.structure import support
from pymc_miis.structure.blocks import smallest

_MOST_POINTS, _MOST_REALS = 10, 16
_MANY_ROWS = 16
_FEW_PLACEMENTS = 512  # which are better listed and summed out
_N_PARTICLES = 32


@dataclass(frozen=True, eq=False)
class PlacementsPlan(MovePlan):
    low: NDArray
    high: NDArray

    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        target = builder.joint.target(self.elements)
        view = builder.conditional(target, self.n_particles, random)
        proposer = Placements(cloud, target, self.low, self.high)
        return Move(proposer, Stay(cloud, target), target.graph, view)


class ChangePoints(Strategy):
    name = "change_points"
    shortcut = Shortcut.SEARCHES

    def claim(self, problem: Problem, names: list[str]) -> list[list[str]]:
        return [_change_points(problem, names)]

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        graph = problem.graph
        if _change_points(problem, names) != names:
            raise NotApplicable("only some of them are read together")
        singly = Tabulate().plan_block(problem, names, peers)
        near = graph.names_of(singly.neighbours)
        reals = [x for x in problem.options.names if x in near and not graph.is_discrete(x)]
        integers, carried = graph.elements(names), smallest(graph, reals, _MOST_REALS)
        count = problem.options.n_particles or _N_PARTICLES
        update = PlacementsPlan(np.append(integers, carried)[None], count, *_ranges(graph, names))
        return replace(
            singly,
            strategy=self.name,
            label="placements",
            traits=Traits(discrete=True, drawn_jointly=True, switching=bool(carried.size)),
            n_particles=count,
            groups=[(0, integers[None])],
            updates=[update],
            tied_by=self.name,
            companions=singly.updates,
        )


def _change_points(problem: Problem, names: list[str]) -> list[str]:
    graph = problem.graph
    if not problem.options.is_free or graph.black_box_names:
        raise NotApplicable("they have the user's own moves, or a black box")
    small = [x for x in names if graph.is_discrete(x) and graph.unknowns[x].size <= _MOST_POINTS]
    found = [name for name in small if _n_readers(graph, [name]) >= _MANY_ROWS]
    # A loop's many variables are no change points, and their ranges are slow to find.
    found = [
        name
        for name in (found if len(found) <= 2 * _MOST_POINTS else ())
        if support.has_many_states(graph, name) and not support.has_fixed_total(graph, name)
    ]
    if not 2 <= graph.elements(found).size <= _MOST_POINTS or _n_readers(graph, found) < _MANY_ROWS:
        raise NotApplicable("they are not a few wide integers that many rows read together")
    low, high = _ranges(graph, found)
    if np.prod(high - low + 1.0) <= _FEW_PLACEMENTS and not problem.forces(ChangePoints()):
        raise NotApplicable("their placements are few enough to list")
    return found


def _n_readers(graph: ModelGraph, names: list[str]) -> int:
    """Count the rows that read all the elements of some variables."""
    elements, matrix = graph.elements(names), graph.incidence_by_column
    reads = matrix[:, elements] + matrix[:, graph.dependence.hub_of[elements]]
    return int(np.count_nonzero(reads.astype(int).sum(axis=1) == elements.size))


def _ranges(graph: ModelGraph, names: list[str]) -> tuple[NDArray, NDArray]:
    """Say where to search. An end that depends on another point is that of all the points."""
    elements = graph.elements(names)
    low, high = (x[elements] for x in support.state_ranges(graph, names))
    ends = np.append(low, high)
    if not (np.isfinite(low).any() and np.isfinite(high).any()):
        ends = np.append(ends, [0, 2 * _n_readers(graph, names)])
    ends = np.append(ends[np.isfinite(ends)], graph.start[elements])
    low, high = np.fmax(low, ends.min() - len(low)), np.fmin(high, ends.max() + len(low))
    return low.astype(int), high.astype(int)
