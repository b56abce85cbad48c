"""Make a move from its plan."""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.store import Densities
from pymc_miis.kernel import Cloud
from pymc_miis.native.random import Random
from pymc_miis.native.simd import WIDTH
from pymc_miis.samplers.base.gradient import AlongPath, GradientCache
from pymc_miis.samplers.base.move import Carry, Move, Proposer, Stay
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.plans import FieldPlan, MovePlan
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.samplers.custom.callbacks import UserProposer
from pymc_miis.samplers.discrete.counts import Counts
from pymc_miis.samplers.discrete.enumeration import Enumeration, Redraw, Window
from pymc_miis.samplers.discrete.forward_backward import ForwardBackward
from pymc_miis.samplers.discrete.spike_and_slab import Flips, SpikeAndSlab
from pymc_miis.samplers.hmc.trajectory import WindowedHMC
from pymc_miis.samplers.importance.independence import IndependenceProposal
from pymc_miis.samplers.importance.laplace import LaplaceFit
from pymc_miis.samplers.importance.laplace_transport import LaplaceTransport
from pymc_miis.samplers.importance.random_walk import RandomWalk
from pymc_miis.samplers.latent_gaussian.approximation import Approximation
from pymc_miis.samplers.latent_gaussian.joint_update import JointUpdate
from pymc_miis.samplers.latent_gaussian.split_hmc import SplitHMC
from pymc_miis.structure.transforms import saturation_limits
from pymc_miis.sweep.blocks import gradient_for


class Builder:
    """Makes the moves of one chain, whose flat state is `state`."""

    def __init__(self, densities: Densities, options: Options, state: NDArray) -> None:
        self._joint, self._marginal = densities, densities.marginal
        self._options, self._state = options, state
        self._fields: dict[FieldPlan, Approximation] = {}

    def move(self, plan: MovePlan, random: Random, followers: Sequence[Move] = ()) -> Move:
        if plan.proposal in ("trajectory", "orbit"):
            return self._path(plan, random)
        if plan.proposal == "enumeration" and (plan.field or plan.tables):
            return self._joint_draw(plan, random)
        # Only the default proposal for continuous values runs with labels summed out.
        densities = self._marginal if plan.proposal == "fitted" else self._joint
        graph, target = densities.graph, densities.target(plan.elements)
        carried = [x.cloud.elements.reshape(-1) for x in followers]
        carried += [np.setdiff1d(plan.field.members, plan.elements)] if plan.field else []
        elements = np.concatenate([plan.elements[0], *carried])[None] if carried else plan.elements
        cloud = self._cloud(elements, random, plan.n_particles)
        target.density.forget()
        view = Conditional(target, self._state, plan.n_particles, self._options.scheme, random)
        proposers: dict[str, Callable[..., Proposer]] = {
            "fitted": functools.partial(IndependenceProposal, prior=self._joint.prior_draws),
            "random walk": RandomWalk,
            "enumeration": Enumeration,
            "window": Window,
            "counts": functools.partial(Counts, prior=densities.prior_draws),
            "scripted": UserProposer,
        }
        proposer = proposers[plan.proposal](cloud, view, **plan.settings)
        if plan.field:
            joint = densities.target(plan.field.members[None])
            field, turns = self._field(plan.field), not plan.field.precision.sites
            return Move(
                proposer, JointUpdate(cloud, field, plan.elements.size, joint, turns), graph
            )
        if followers:
            return Move(
                proposer, self._follow(plan, cast(IndependenceProposal, proposer), followers), graph
            )
        is_summed = plan.proposal != "counts" and target.names[0] in self._marginal.graph.summed
        stay = (Redraw if is_summed else Stay)(cloud, target)
        return Move(proposer, stay, graph, view, self._options.kernel)

    def _cloud(self, elements: NDArray, random: Random, count: int) -> Cloud:
        edges = saturation_limits(self._joint.graph, elements)
        return Cloud(self._state, elements, edges, random, count)

    def _path(self, plan: MovePlan, random: Random) -> Move:
        graph, cloud = self._marginal.graph, self._cloud(plan.elements, random, plan.n_particles)
        gradient = gradient_for(graph, graph.names_of(plan.elements))
        assert gradient is not None
        field = plan.field and self._field(plan.field)
        path = SplitHMC(cloud, gradient, field) if field else WindowedHMC(cloud, gradient)
        return Move(path, AlongPath(cloud, path.gradient), graph)

    def probe(self, plan: MovePlan, random: Random) -> GradientCache | None:
        """Return what takes a trajectory's gradient without it, if that is fused."""
        graph = self._marginal.graph
        gradient = gradient_for(graph, graph.names_of(plan.elements))
        if gradient is None or gradient.native is None:
            return None
        return GradientCache(self._cloud(plan.elements, random, 2), gradient)

    def _follow(
        self, plan: MovePlan, leader: IndependenceProposal, followers: Sequence[Move]
    ) -> LaplaceTransport:
        densities, parts = self._marginal, []
        for move in followers:
            fit = cast(LaplaceFit, cast(IndependenceProposal, move.proposer).fit)
            parts.append(
                (fit.frozen, densities.carried(move.view.target.elements, plan.elements[0]))
            )
        joint = densities.target(leader.cloud.elements.astype(int))
        return LaplaceTransport(leader.cloud, joint, leader.fit, parts)

    def _joint_draw(self, plan: MovePlan, random: Random) -> Move:
        densities, graph = self._joint, self._joint.graph
        cloud, carry = self._cloud(plan.elements, random, plan.n_particles), cast(Carry, None)
        if plan.tables:
            carry = ForwardBackward(
                cloud, densities.target(plan.elements[::2]), densities.values(plan.tables)
            )
        elif plan.field:
            joint = densities.target(np.append(plan.elements, plan.field.members)[None])
            inside = self._cloud(joint.elements, random, WIDTH)
            bearing = JointUpdate(inside, self._field(plan.field), plan.elements.size, joint)
            flips = Flips(inside, plan.settings["low"][:, 0])
            carry = SpikeAndSlab(cloud, joint, Move(flips, bearing, graph))
        return Move(Enumeration(cloud, None, **plan.settings), carry, graph)

    def _field(self, plan: FieldPlan) -> Approximation:
        if plan not in self._fields:
            densities = self._marginal
            atoms, joint = densities.atoms(plan.precision), densities.target(plan.members[None])
            joint.density.forget()
            self._fields[plan] = Approximation(
                densities.graph, plan, atoms, joint.density, self._state
            )
        return self._fields[plan]
