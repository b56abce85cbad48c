"""The plans of a field's moves, and how each is built."""

from dataclasses import dataclass

import numpy as np

from pymc_miis.density.evaluator import Evaluator
from pymc_miis.graph.model import ModelGraph
from pymc_miis.native.random import Random
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.hamiltonian import HamiltonianPlan
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import MovePlan
from pymc_miis.samplers.importance.independence import IndependenceProposal
from pymc_miis.samplers.latent_gaussian.analysis.precision import Precision
from pymc_miis.samplers.latent_gaussian.approximation import Approximation, FieldPlan
from pymc_miis.samplers.latent_gaussian.joint_update import JointUpdate
from pymc_miis.samplers.latent_gaussian.split_hmc import FieldCovariance, SplitHMC


def atoms_of(graph: ModelGraph, precision: Precision) -> Evaluator:
    """Return the function from particles of a field's inputs to the atoms of its factors."""
    requests, start = [], 0
    for node, rows, _ in precision.factors.atoms:
        requests.append((node, rows, start + np.arange(rows.size)))
        start += rows.size
    return Evaluator(graph, precision.inputs, requests, start)


def approximation_of(builder: Builder, field: FieldPlan) -> Approximation:
    """Return the chain's one approximation of a field."""
    densities, precision = builder.marginal, field.precision

    def make() -> Approximation:
        atoms = densities.cached(precision, lambda: atoms_of(densities.graph, precision))
        joint = densities.target(field.members[None]).density
        return Approximation(
            densities.graph, field, atoms, joint, builder.state, builder.options.switches
        )

    return builder.shared(field, make)


@dataclass(frozen=True, eq=False)
class SplitHMCPlan(HamiltonianPlan):
    field: FieldPlan

    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        field = approximation_of(builder, self.field)
        proposer = SplitHMC(cloud, self.gradient(builder), field)
        return proposer.as_move(builder.marginal.graph, FieldCovariance(field))


@dataclass(frozen=True, eq=False)
class HyperparameterPlan(MovePlan):
    field: FieldPlan

    def build(self, builder: Builder, random: Random) -> Move:
        densities, members = builder.marginal, self.field.members
        carried = np.setdiff1d(members, self.elements)
        cloud = builder.cloud(np.append(self.elements, carried)[None], self.n_particles, random)
        view = builder.conditional(densities.target(self.elements), self.n_particles, random)
        proposer = IndependenceProposal.of_leaders(cloud, view, builder)
        joint = densities.target(members[None])
        field = approximation_of(builder, self.field)
        carry = JointUpdate(cloud, field, self.elements.size, joint)
        return Move(proposer, carry, densities.graph)


@dataclass(frozen=True, eq=False)
class CarriesField(MovePlan):
    """A block's update under which a field follows. The field's own moves must then always run."""

    field: FieldPlan
