"""Offer NUTS, as the baseline, for any region that has a gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_miis.adaptation.newton import LARGEST_FITTED_GROUP
from pymc_miis.density.gradient import gradient_for
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.blocks import backend_of
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.hamiltonian import HamiltonianPlan
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import BlockPlan, Candidate, Region
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.nuts.metric import MetricCovariance
from pymc_miis.samplers.nuts.proposer import NoUTurn
from pymc_miis.structure.blocks import gibbs_groups
from pymc_miis.structure.transforms import angle_elements

_PARTICLES = 8  # segments of an orbit; more would lie too near each other to add anything


@dataclass(frozen=True, eq=False)
class NUTSPlan(HamiltonianPlan):
    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        is_angle = angle_elements(builder.joint.graph)[self.elements[0]]
        proposer = NoUTurn(cloud, self.gradient(builder), is_angle, builder.options)
        covariance = MetricCovariance(proposer.metric, proposer.gradient.elements)
        return proposer.as_move(builder.marginal.graph, covariance)


class NUTS(Strategy):
    name = "nuts"
    joint_label = "trajectory"
    parts = ("low_rank",)
    shortcut = Shortcut.GRADIENT

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan | None:
        """Take a block whose groups are too large for a fit. It then has no updates of its own."""
        graph = problem.graph
        if problem.options.kernel is not None:
            raise NotApplicable("a kernel was given")
        if any(map(graph.is_discrete, names)):
            raise NotApplicable("they are discrete")
        coupling = problem.coupling(names)
        if gibbs_groups(coupling).sizes.max() <= LARGEST_FITTED_GROUP:
            return None
        if gradient_for(graph, names) is None:
            raise NotApplicable("they have no gradient")
        return BlockPlan(
            names,
            self.name,
            "trajectory",
            Traits(replaceable=True),
            problem.options.n_particles or _PARTICLES,
            groups=coupling.together().batches(),
            updates=[],
            culprits=coupling.culprits(),
            backend=backend_of(graph, names),
            neighbours=np.empty(0, int),
        )

    def plan_region(
        self, problem: Problem, region: Region, blocks: Sequence[BlockPlan]
    ) -> list[Candidate]:
        own = [blocks[number] for number in region.blocks]
        is_required = not all(block.updates for block in own)
        if not (is_required or problem.options.adapt or problem.forces(self)):
            return []
        # Segments come by halving, and each block's record must have room for them.
        room = min(_PARTICLES, *(block.n_particles for block in own))
        move = NUTSPlan(region.elements[None], 2 ** int(np.log2(room)))
        return [Candidate(self.name, [move], is_baseline=True, is_required=is_required)]
