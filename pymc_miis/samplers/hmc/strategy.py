"""Offer Hamiltonian Monte Carlo for any coupled region that has a gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_miis.adaptation.costs import gradient_cost, hoped_steps, trajectory_cost
from pymc_miis.adaptation.newton import LARGEST_FITTED_GROUP
from pymc_miis.density.gradient import gradient_for
from pymc_miis.density.store import Densities
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.blocks import backend_of
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.hamiltonian import HamiltonianPlan
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import BlockPlan, Candidate, Region
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.hmc.metric import MetricCovariance
from pymc_miis.samplers.hmc.trajectory import PATH_PARTICLES, Trajectory
from pymc_miis.structure.blocks import gibbs_groups

_BLOCK_PARTICLES = 8  # room for the particles of any joint move that stands in, such as a field's


@dataclass(frozen=True, eq=False)
class TrajectoryPlan(HamiltonianPlan):
    def build(self, builder: Builder, random: Random) -> Move:
        function = self.gradient(builder.joint)
        assert function is not None
        proposer = Trajectory(
            builder.cloud(self.elements, self.n_particles, random),
            function,
            builder.options.switches,
        )
        covariance = MetricCovariance(proposer.metric, function.elements)
        return proposer.as_move(builder.marginal.graph, covariance)


@dataclass(frozen=True, eq=False)
class _Trajectories(Candidate):
    def confirmed_cost(self, densities: Densities) -> float:
        graph, elements = densities.marginal.graph, self.moves[0].elements
        if (gradient := gradient_for(graph, graph.names_of(elements))) is None:
            return np.inf
        return hoped_steps(elements.size) * gradient_cost(gradient.cost)


class HMC(Strategy):
    name = "hmc"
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
            problem.options.n_particles or _BLOCK_PARTICLES,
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
        may_pay = problem.options.adapt and region.is_coupled
        if not (is_required or may_pay or problem.forces(self)):
            return []
        # This guess spares most models the building of a gradient.
        units = max(
            sum(problem.densities.target(x.elements).density.cost for x in block.updates)
            for block in own
        )
        cost = trajectory_cost(units, region.elements.size)
        move = TrajectoryPlan(region.elements[None], PATH_PARTICLES)
        return [_Trajectories(self.name, [move], cost, combines=True, is_required=is_required)]
