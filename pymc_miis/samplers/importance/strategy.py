"""The default for continuous blocks, and the paper's random walk."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.newton import LARGEST_FITTED_GROUP
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.blocks import gibbs_block
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.importance.independence import IndependenceProposal
from pymc_miis.samplers.importance.random_walk import RandomWalk
from pymc_miis.structure.blocks import gibbs_groups

_SLICE_SIZE = 8  # of a group that is too large to fit whole


@dataclass(frozen=True, eq=False)
class ImportancePlan(MovePlan):
    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        view = builder.conditional(builder.marginal.target(self.elements), self.n_particles, random)
        is_free = builder.options.kernel is None
        proposer = IndependenceProposal(
            cloud, view, True, is_free, builder.joint.prior_draws, builder.options.switches
        )
        return builder.gibbs_update(proposer, view)


class Importance(Strategy):
    name = "importance"
    parts = ("laplace", "manly", "mixture", "pcn", "tails")
    shortcut = None

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        if any(map(problem.graph.is_discrete, names)):
            raise NotApplicable("they are discrete")
        coupling = problem.coupling(names)
        if problem.options.kernel is not None:
            grouping = coupling.groups()
        elif (grouping := gibbs_groups(coupling)).sizes.max() > LARGEST_FITTED_GROUP:
            grouping = coupling.slices(_SLICE_SIZE)
        return gibbs_block(
            problem,
            names,
            self.name,
            lambda target, count: ImportancePlan(target.elements, count),
            label="fitted",
            traits=Traits(replaceable=True),
            grouping=grouping,
        )


@dataclass(frozen=True, eq=False)
class WalkPlan(MovePlan):
    covariance: NDArray | None

    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        view = builder.conditional(builder.joint.target(self.elements), self.n_particles, random)
        proposer = RandomWalk(cloud, view, self.covariance)
        move = builder.gibbs_update(proposer, view)
        move.offsets = proposer.offsets
        return move


class Walk(Strategy):
    name = "random_walk"
    shortcut = None

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        if not problem.options.walk:
            raise NotApplicable("it runs only as the step MIISRandomWalk")
        coupling, covariance = problem.coupling(names), problem.options.covariance
        if covariance is not None:
            covariance = checked_covariance(covariance, coupling.elements.size)
        return gibbs_block(
            problem,
            names,
            self.name,
            lambda target, count: WalkPlan(target.elements, count, covariance),
            label="random walk",
            traits=Traits(local=True),
            grouping=None if covariance is None else coupling.together(),
        )


def checked_covariance(covariance: Any, size: int) -> NDArray:
    """Return a full matrix from a matrix, a vector of variances or one variance."""
    remedy = f"Pass a symmetric, positive definite {size} by {size} matrix, or omit cov to tune it."
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"cov is not an array of numbers. {remedy}") from None
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size):
        raise ValueError(
            f"cov has shape {matrix.shape}, and the block has {size} unconstrained values. {remedy}"
        )
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-12):
        raise ValueError(f"cov is not finite and symmetric, so not positive definite. {remedy}")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(f"cov is not positive definite. {remedy}") from None
    return matrix
