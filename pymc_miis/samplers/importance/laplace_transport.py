"""The carry under which a hierarchy's latent values follow its global ones.

Alternating between the two is slow wherever they are tightly linked: in a funnel, in a
non-centred model with strong data, or between an intercept and its effects. Here each group's
latent value is held fixed *in units of its fitted conditional*::

    x(theta) = centre(theta) + root(theta)^-T e,    e = root(theta_0)^T (x - centre(theta_0))

That is a change of variables, so the density of theta given e is the joint density at x(theta)
times the Jacobian, whatever the fit. With a good fit it is nearly the marginal density.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.choice import CHEAP_MOVE
from pymc_miis.adaptation.costs import FREE_PARTICLES, density_cost, fit_cost
from pymc_miis.adaptation.quadratic import Newton, axes_of
from pymc_miis.density.conditional import Density, Target
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine, run
from pymc_miis.native.random import Random
from pymc_miis.native.structs import Floats, Floats2, Floats3, Places2, Struct
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Carrying, Move, Stay
from pymc_miis.samplers.base.plans import BlockPlan, Candidate, MovePlan, Region
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.importance.independence import IndependenceProposal
from pymc_miis.samplers.importance.laplace import NEWTON_REACH, FrozenPart, LaplaceFit, NewtonStep
from pymc_miis.samplers.importance.moments import GaussianFit
from pymc_miis.structure.blocks import MANY_GROUPS, global_elements

LINEARISING_STEPS = 4  # enough for Newton's method to settle from the anchor
MOST_LEADERS = 20  # more are too many for one fitted proposal


def carried_particle_count(each: float) -> int:
    return next((n for n in (16, 12) if n * each < FREE_PARTICLES), 8)


class Follower(Struct):
    """Carries some groups, whose particles are `points`, along with the cloud's first rows."""

    cloud: Cloud
    points: Floats3
    _elements: Places2
    _probe: NewtonStep
    _newton: Newton
    _step: Call
    # A linear guess of the centre, from which one Newton step is enough.
    _origin: Floats
    _middle: Floats2
    _slopes: Floats3
    _residual: Floats2

    def __init__(
        self, cloud: Cloud, n_leaders: int, first: int, frozen: FrozenPart, density: Density
    ) -> None:
        (size, n_groups), count = frozen.anchor.shape, cloud.points.shape[2]
        rows = slice(first, first + n_groups * size)
        self.cloud, self.points = cloud, cloud.points[0, rows].reshape(n_groups, size, count)
        self._elements = cloud.elements[0, rows].reshape(n_groups, size)
        self._probe = NewtonStep(frozen, density, cloud.state, count, n_leaders)
        self._newton, self._step = self._probe.newton, self._probe.linked()
        self._origin, self._slopes = np.zeros(n_leaders), np.zeros((n_leaders, size, n_groups))
        self._middle, self._residual = frozen.anchor.copy(), np.zeros((size, count * n_groups))

    def linearise(self, origin: NDArray, widths: NDArray) -> None:
        probe, (n_groups, size, count) = self._probe, self.points.shape
        probe.adopt(2 * NEWTON_REACH)
        arms = np.diag(widths)
        settings, centres = origin[:, None] + np.hstack([0 * arms[:, :1], arms, -arms]), []
        for first in range(0, settings.shape[1], count):
            chosen = np.minimum(first + np.arange(count), settings.shape[1] - 1)
            probe.passengers[...] = settings[:, chosen, None]
            self._newton.peak[...] = np.tile(probe.frozen.anchor, count)
            for _ in range(1 if probe.frozen.is_exact else LINEARISING_STEPS):
                self._newton.start[...] = self._newton.peak
                self._step()
            centres.append(self._newton.peak.reshape(size, count, n_groups).swapaxes(0, 1).copy())
        middle, (above, below) = (
            centres[0][0],
            np.split(np.vstack(centres)[1 : settings.shape[1]], 2),
        )
        self._origin[...], self._middle[...] = origin, middle
        self._slopes[...] = (above - below) / (2 * widths[:, None, None])

    def cost(self) -> float:
        return self._probe.cost() * 1.5

    @routine
    def carry(self) -> int:
        cloud, newton, points, residual = self.cloud, self._newton, self.points, self._residual
        settings, passengers, state = cloud.points[0], self._probe.passengers, cloud.state
        n_groups, size, count = points.shape
        for n in range(count):
            for i in range(size):
                start = newton.start[i][n * n_groups : (n + 1) * n_groups]
                batched.copy(start, self._middle[i])
                for k in range(len(passengers)):
                    batched.add_multiple(
                        start, settings[k, n] - self._origin[k], self._slopes[k, i]
                    )
            for k in range(len(passengers)):
                for point in range(passengers.shape[2]):
                    passengers[k, n, point] = settings[k, n]
        if run(self._step):
            return 1
        centre, root = newton.peak, newton.root
        for i in range(size):
            for group in range(n_groups):
                own = 0.0
                for j in range(i, size):
                    own += root[j, i, group] * (state[self._elements[group, j]] - centre[j, group])
                for n in range(count):
                    residual[i, np.uint64(n * n_groups + group)] = own
        batched.unwhiten(residual, root)
        for n in range(count):
            ratio, log_jacobian = 1.0, 0.0
            for group in range(n_groups):
                row = np.uint64(n * n_groups + group)
                for i in range(size):
                    moved = centre[i, row] + residual[i, row]
                    points[group, i, n] = moved if n else state[self._elements[group, i]]
                    ratio *= root[i, i, group] / root[i, i, row]
                if not 1e-50 < ratio < 1e50:
                    ratio, log_jacobian = 1.0, log_jacobian + math.log(ratio)
            log_jacobian += math.log(ratio)
            if n:
                cloud.log_correction[0, n] += log_jacobian if log_jacobian < np.inf else -np.inf
        return 0


class LaplaceTransport(Carrying, Stay):
    """The cloud's coordinates are the leaders, and then the groups of each of `parts` in turn.

    The retained particle must be in slot 0. `guide` is the leaders' own fit.
    """

    def __init__(
        self,
        cloud: Cloud,
        joint: Target,
        guide: GaussianFit,
        parts: Sequence[tuple[FrozenPart, Density]],
    ) -> None:
        super().__init__(cloud, joint)
        self._guide, self.followers = guide, []
        first = n_leaders = len(guide.centre)
        for frozen, density in parts:
            self.followers.append(Follower(cloud, n_leaders, first, frozen, density))
            first += frozen.anchor.size

    def calls(self) -> list[Call]:
        return [*(x.carry for x in self.followers), *super().calls()]

    def refit(self) -> None:
        widths = np.linalg.norm(axes_of(self._guide.typical_root())[0], axis=1)
        for follower in self.followers:
            follower.linearise(self._guide.centre[:, 0], widths)

    def cost(self) -> float:
        return super().cost() + sum(follower.cost() for follower in self.followers)


@dataclass(frozen=True, eq=False)
class _LeaderPlan(MovePlan):
    block: int

    def build(self, builder: Builder, random: Random) -> Move:
        densities, followers = builder.marginal, builder.updates[self.block]
        carried = [move.cloud.elements.reshape(-1) for move in followers]
        elements = np.concatenate([self.elements[0], *carried])[None]
        cloud = builder.cloud(elements, self.n_particles, random)
        view = builder.conditional(densities.target(self.elements), self.n_particles, random)
        leader = IndependenceProposal(
            cloud, view, False, True, builder.joint.prior_draws, builder.options.switches
        )
        parts = []
        for move in followers:
            fit = cast(LaplaceFit, cast(IndependenceProposal, move.proposer).fit)
            density = densities.carried(move.view.target.elements, self.elements[0])
            parts.append((fit.frozen, density))
        carry = LaplaceTransport(cloud, densities.target(elements.astype(int)), leader.fit, parts)
        move = Move(leader, carry, densities.graph)
        move.followers = {self.block: [follower.points for follower in carry.followers]}
        return move


class Transported(Strategy):
    name = "laplace_transport"
    shortcut = Shortcut.FIELDS

    def plan_region(
        self, problem: Problem, region: Region, blocks: Sequence[BlockPlan]
    ) -> list[Candidate]:
        if not problem.options.adapt:
            raise NotApplicable("it needs warm-up, and adapt is False")
        offers = (self._offer(problem, blocks, number) for number in region.blocks)
        return [candidate for candidate in offers if candidate]

    def _offer(
        self, problem: Problem, blocks: Sequence[BlockPlan], number: int
    ) -> Candidate | None:
        block = blocks[number]
        targets = [problem.densities.target(x.elements) for x in block.updates]
        if len(block.sizes) < MANY_GROUPS or block.colours.any() or block.backend == "black box":
            return None
        if not targets or not all(target.follows_others for target in targets):
            return None
        fitted = [x for x in blocks if x.traits.replaceable and x.updates]
        others = [
            x for x in fitted if x.backend != "black box" and len(x.elements) < len(block.elements)
        ]
        leaders = np.intersect1d(global_elements(problem.graph), block.neighbours)
        leaders = leaders[np.isin(leaders, np.concatenate([[], *(x.elements for x in others)]))]
        if not 0 < leaders.size <= MOST_LEADERS:
            return None
        each = 0.0
        for target in targets:
            n_groups, size = target.elements.shape
            units = target.density.cost + (1 + 2 * size) * target.moving.cost
            each += density_cost(units, 16) / 16 + 1.5 * fit_cost(16 * n_groups, size) / 16
        count = carried_particle_count(each)
        # Calls of PyTensor cost so much that this move always adds little to them.
        is_cheap = count * each < CHEAP_MOVE or problem.graph.backend == "pytensor"
        move = _LeaderPlan(leaders[None], count, number)
        return Candidate(
            self.name, [move], count * each, stands_alone=False, combines=True, is_cheap=is_cheap
        )
