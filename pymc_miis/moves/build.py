"""Make a move from its plan."""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.store import Densities
from pymc_miis.kernel import Cloud
from pymc_miis.moves.counts import Counts
from pymc_miis.moves.enumeration import Enumeration
from pymc_miis.moves.fitted import Fitted
from pymc_miis.moves.follow import Follow
from pymc_miis.moves.following import FollowingFit
from pymc_miis.moves.move import Move, Proposer, Stay
from pymc_miis.moves.scripted import Scripted
from pymc_miis.moves.trajectory import AlongPath, Trajectory
from pymc_miis.moves.walk import Walk
from pymc_miis.native.random import Random
from pymc_miis.plan.blocks import gradient_for
from pymc_miis.plan.data import MovePlan
from pymc_miis.plan.options import Options
from pymc_miis.proposals.base import Conditional
from pymc_miis.structure.transforms import transform_edges


class Builder:
    """Makes the moves of one chain, whose flat state is `state`."""

    def __init__(self, densities: Densities, options: Options, state: NDArray) -> None:
        self._densities, self._options, self._state = densities, options, state

    def move(self, plan: MovePlan, random: Random, followers: Sequence[Move] = ()) -> Move:
        densities, graph, elements = self._densities, self._densities.graph, plan.elements
        if followers:
            elements = np.hstack([elements, *(x.cloud.elements.reshape(1, -1) for x in followers)])
        cloud = Cloud(
            self._state, elements, transform_edges(graph, elements), random, plan.n_particles
        )
        if plan.proposal == "trajectory":
            gradient = gradient_for(graph, graph.names_of(elements))
            assert gradient is not None
            path = Trajectory(cloud, gradient)
            return Move(path, AlongPath(cloud, path.slope), graph)
        target = densities.target(plan.elements)
        target.density.forget()
        view = Conditional(target, self._state, plan.n_particles, self._options.scheme, random)
        proposers: dict[str, Callable[..., Proposer]] = {
            "fitted": Fitted,
            "random walk": Walk,
            "enumeration": Enumeration,
            "counts": functools.partial(Counts, prior=densities.prior_draws),
            "scripted": Scripted,
        }
        proposer = proposers[plan.proposal](cloud, view, **plan.settings)
        if not followers:
            return Move(proposer, Stay(cloud, target), graph, view, self._options.kernel)
        parts = []
        for move in followers:
            fit = cast(FollowingFit, cast(Fitted, move.proposer).fit)
            parts.append(
                (fit.frozen, densities.carried(move.view.target.elements, plan.elements[0]))
            )
        carry = Follow(cloud, densities.target(elements), cast(Fitted, proposer).fit, parts)
        return Move(proposer, carry, graph)
