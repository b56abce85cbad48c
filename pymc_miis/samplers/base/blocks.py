"""Lay out the Gibbs updates of a block: one for each colour, size of group and shard."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import (
    BLACK_BOX_PARTICLES,
    density_cost,
    particle_count,
    proposal_cost,
)
from pymc_miis.density.conditional import Target
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Opaque, contains
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.base.strategy import Problem
from pymc_miis.structure.groups import Coupling, Grouping

_SHARD_SIZE = 2048  # unknowns per update, so that its particles stay in the cache


def gibbs_block(
    problem: Problem,
    names: list[str],
    strategy: str,
    update: Callable[[Target, int], MovePlan],
    *,
    label: str | None = None,
    traits: Traits | None = None,
    coupling: Coupling | None = None,
    grouping: Grouping | None = None,
    n_particles: int | None = None,
) -> BlockPlan:
    """Plan a block, given what plans the `update` of some of its groups with so many particles.

    By default the groups are the block's conditionally independent parts.
    """
    traits = traits or Traits()
    coupling = coupling or problem.coupling(names)
    grouping = grouping or coupling.groups()
    coloured = [
        (colour, target)
        for colour, elements in grouping.batches()
        for target in _shards(problem, elements, traits)
    ]
    targets = [target for _, target in coloured]
    backend = _slowest_backend(targets)
    count = n_particles or problem.options.n_particles or _count(targets, backend, traits)
    return BlockPlan(
        names,
        strategy,
        label or strategy,
        traits,
        count,
        groups=[(colour, target.elements) for colour, target in coloured],
        updates=[replace(update(target, count), colour=colour) for colour, target in coloured],
        culprits=coupling.culprits(),
        backend=backend,
        neighbours=np.unique(np.concatenate([target.neighbours for target in targets])),
    )


def _shards(problem: Problem, elements: NDArray, traits: Traits) -> list[Target]:
    count = 1 if traits.user_defined else min(-(-elements.size // _SHARD_SIZE), len(elements))
    if 1 < count < len(elements):
        count += count % 2  # so that two threads get equal shares
    pieces = np.array_split(elements, count)
    # An opaque term would be evaluated whole for each shard.
    if count > 1 and not problem.densities.target(pieces[0]).density.is_fused:
        pieces = [elements]
    return [problem.densities.target(piece) for piece in pieces]


def _slowest_backend(targets: list[Target]) -> str:
    if any(target.density.is_black_box for target in targets):
        return "black box"
    return "fused" if all(target.density.is_fused for target in targets) else "pytensor"


def _count(targets: list[Target], backend: str, traits: Traits) -> int:
    if backend != "fused":
        return BLACK_BOX_PARTICLES
    size = sum(target.elements.size for target in targets)
    each = sum(density_cost(target.density.cost, 16) / 16 for target in targets)
    each += proposal_cost(size, 1, 16) / 16
    stands_alone = not traits.local and not any(target.follows_others for target in targets)
    return particle_count(each, stands_alone)


def backend_of(graph: ModelGraph, names: list[str]) -> str:
    """Name the slowest back end that the terms of some variables need, without building them."""
    if set(graph.readers(names)) & set(graph.black_box_names):
        return "black box"
    opaque = any(contains(term.node, Opaque, set(names)) for term in graph.terms)
    return "pytensor" if graph.backend == "pytensor" or opaque else "fused"


def refuse_discrete(graph: ModelGraph, names: list[str]) -> None:
    if any(map(graph.is_discrete, names)):
        raise ValueError(
            f"{names[0]!r} is discrete, and EIS and kernels move continuous values only. "
            "Leave it to the default proposal, in a step without a kernel."
        )
