"""The default proposal for continuous groups: a heavy-tailed fit, with local moves if needed."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.costs import proposal_cost
from pymc_miis.adaptation.initialisation import far_rise
from pymc_miis.adaptation.optimiser import FIRST_SCALE, LARGEST_FITTED_GROUP, first_guess
from pymc_miis.adaptation.schedule import FADING, FEWEST_TRIES
from pymc_miis.density.store import Prior
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine, run
from pymc_miis.native.random import fill_normal, uniform
from pymc_miis.native.structs import Floats, Floats2, Floats3
from pymc_miis.samplers.base import designs
from pymc_miis.samplers.base.designs import Design
from pymc_miis.samplers.base.move import Carry, Proposer
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.samplers.base.switches import Switches
from pymc_miis.samplers.importance import manly as warp
from pymc_miis.samplers.importance import mixture as modes
from pymc_miis.samplers.importance import tukey as transport
from pymc_miis.samplers.importance.laplace import LaplaceFit
from pymc_miis.samplers.importance.manly import Manly, particles_kept_for_warp
from pymc_miis.samplers.importance.mixture import ModeMixture
from pymc_miis.samplers.importance.mode_search import N_PRIOR_STARTS, ModeSearch, search_budget
from pymc_miis.samplers.importance.moments import GaussianFit, MomentFit
from pymc_miis.samplers.importance.tukey import MOMENT_WIDENING, TukeyH
from pymc_miis.structure.transforms import relabellings, transformed_elements

LOST_QUALITY = 0.25  # a fit this poor may be far from the bulk
WARPED_TAIL = 0.7
LOOSE_SCALE = 0.35  # a log scale with a larger sd tends to have an exponential tail towards zero
FIRST_SHAPE = 24  # updates before the radii say more than the first shape
FIRST_LOCAL_SHARE = 0.4  # until then, the fit may be bad
LOCAL_SUCCESS = 0.55  # near the best for the distance moved
FIRST_WARP = 96  # updates that it takes to tell a skewness of a quarter from none
WARPED_QUALITY = 0.7  # worse particles are too uneven to judge skewness by


def first_local_step(size: int) -> float:
    return min(0.7, 1.5 / size**0.5)


def local_shares(quality: NDArray) -> NDArray:
    """Return the share of local moves. They blunt the controls, so a good fit makes none."""
    return np.select([quality < 0.15, quality < 0.5, quality < 0.75], [0.9, 0.5, 0.25], 0.0)


class FittedProposer(Proposer):
    """What the proposals that are shaped by a `GaussianFit` share."""

    fit: GaussianFit
    design: Design
    normal: Floats3  # the design's values, as (particle, coordinate, group)
    placed: Floats3  # the particles on the scale of the fit

    def __init__(self, cloud: Cloud, view: Conditional) -> None:
        (n_groups, size), count = view.shape, view.n_particles
        self.cloud, self._view = cloud, view
        self.design = Design(view.scheme or "stratified", count, n_groups * size, cloud.random)
        self.normal = self.design.values.reshape(count, size, n_groups)
        self.placed = np.zeros((n_groups, size, count))
        self._has_arrived = False

    def start(self, state: NDArray, learns: bool) -> None:
        n_groups, size = self._view.shape
        unit = np.tile(np.eye(size) / (FIRST_SCALE if learns else 1), (n_groups, 1, 1))
        self.fit.reset(state[self._view.target.elements], unit, state)

    def initialise(self, carry: Carry) -> bool:
        view, state, elements = self._view, self.cloud.state, self._view.target.elements
        costly, least = view.target.density.is_black_box, far_rise(elements.shape[1])
        start, root = state[elements], self.fit.typical_root()
        plain = ~transformed_elements(view.target.graph)[elements].any(axis=0)
        found = first_guess(carry.carried_density, start, view.limit, costly, root, plain)
        if (far := found.rise > least).any() or not self._has_arrived:
            if far.any():
                carry.jump(np.where(far[:, None], found.centre, state[elements]))
            self.restart(found.centre, found.root)
        self._has_arrived = True
        return bool(far.any())

    def restart(self, centre: NDArray, root: NDArray) -> None:
        self.fit.reset(centre, root, self.cloud.state)

    def cost(self) -> float:
        return self.fit.cost() + proposal_cost(*self.placed.shape)


class IndependenceProposal(FittedProposer):
    """Particles from the family in `transport`, around a fit that warm-up chooses.

    A local move is the same update with an auxiliary variable. On the normal scale, with
    ``memory**2 + step**2 = 1``, it draws ``xi = memory * z + step * e`` and then particles from xi
    in the same way. That step is reversible for the standard normal, so eta(xi | x) / q(x | xi)
    is one over the fitted density, as it is for a global move (``step = 1``).

    Parameters
    ----------
    follows
        Whether the fit may follow the other blocks.
    local
        Whether to make local moves. They must be off under a kernel, which would need eta itself.
    """

    transport: TukeyH
    warp: Manly
    modes: ModeMixture
    _into_first_mode: Call
    _out_of_first_mode: Call
    has_local_moves: int
    _local_share: Floats
    _step: Floats
    _steps_taken: Floats
    _middle: Floats2
    _tries: Floats
    _successes: Floats
    _local_tries: Floats
    _previous: Floats  # the first coordinate of the last pick

    def __init__(
        self,
        cloud: Cloud,
        view: Conditional,
        follows: bool,
        local: bool,
        prior: Prior,
        switches: Switches,
    ) -> None:
        super().__init__(cloud, view)
        self._prior, self.modes = prior, ModeMixture(cloud, self.normal[0], self.placed)
        (n_groups, size), target, count = view.shape, view.target, view.n_particles
        follows = follows and target.follows_others and size <= LARGEST_FITTED_GROUP
        self._may_mix = local
        self._switches, local = switches, local and switches.allows("importance.pcn")
        if follows and not target.moving.is_black_box and switches.allows("importance.laplace"):
            self.fit, n_kept = LaplaceFit(cloud, target), 0
            self.placed = cloud.points
        else:
            self.fit = MomentFit(self.placed, cloud.weights)
            n_kept = particles_kept_for_warp(n_groups, size, count)
        self.transport, self.warp = TukeyH(n_groups, size, count), Manly(n_groups, size, n_kept)
        self._local_share, self._step, self._steps_taken, self._previous = np.ones((4, n_groups))
        self._tries, self._successes, self._local_tries = np.zeros((3, n_groups))
        self._middle, self._local = np.zeros((size, n_groups)), local
        self._make_local_moves_afresh()

    def _make_local_moves_afresh(self) -> None:
        self._step[...] = first_local_step(self._view.shape[1])
        self._local_share[...], self.has_local_moves = FIRST_LOCAL_SHARE, self._local
        self._tries[...] = self._successes[...] = self._local_tries[...] = 0.0

    def restart(self, centre: NDArray, root: NDArray) -> None:
        super().restart(centre, root)
        self._make_local_moves_afresh()
        self.warp.forget()
        self.modes.forget()
        self.transport.radii[...] = 0.0

    @property
    def quality(self) -> NDArray:
        """Each group's chance that a global move leaves its value, relative to a perfect fit."""
        return (self._successes + 0.1) / (self._tries + 0.2)

    @property
    def n_modes(self) -> int:
        return int(self.modes.count)

    def explore(self, carry: Carry) -> None:
        view, state = self._view, self.cloud.state
        (n_groups, size), graph, elements = view.shape, view.target.graph, view.target.elements
        if not (self._may_mix and self.fit.stands_still and carry.keeps_modes):
            return
        costly, cost = carry.is_costly, carry.cost() / view.n_particles
        if not (budget := search_budget(n_groups, size, cost, costly)):
            return
        draws = self._prior(elements.reshape(-1), N_PRIOR_STARTS, state, view.rng)
        hints = np.dstack([draws.reshape(n_groups, size, -1), graph.start[elements][..., None]])
        search = ModeSearch(carry.carried_density, np.isfinite(view.limit), view.rng, budget)
        swaps = relabellings(graph, elements)
        found = search.run(state[elements], self.fit.typical_root(), hints, swaps)
        if found is not None and self._switches.allows("importance.mixture"):
            carry.jump(np.where(found.has_left[:, None], found.centres[:, 0], state[elements]))
            self.restart(found.centres[:, 0], found.roots[:, 0])
            self.modes.adopt(found)

    def may_be_far(self) -> bool:
        return self.n_modes == 1 and bool(
            np.any((self.quality < LOST_QUALITY) & (self._tries >= 1))
        )

    def calls(self) -> list[Call]:
        if self.n_modes > 1:
            self._into_first_mode, self._out_of_first_mode = self.modes.forward, self.modes.backward
        return [*self.fit.calls(), self._propose]

    def learning_calls(self) -> list[Call]:
        return [*self.fit.learning_calls(), self._observe]

    @routine
    def _propose(self) -> int:
        cloud, fit, normal, placed = self.cloud, self.fit, self.normal, self.placed
        count, size, n_groups = normal.shape
        own, centre, state, elements = normal[0], fit.centre, cloud.state, cloud.elements
        for i in range(size):
            for group in range(n_groups):
                value = state[elements[group, i]]
                own[i, group] = (
                    warp.forward(self.warp, group, i, value) if self.warp.is_on else value
                )
        if self.modes.count > 1:
            run(self._into_first_mode)
        for i in range(size):
            batched.add_multiple(own[i], np.float64(-1), centre[i])
        batched.whiten(own, fit.root)
        transport.to_normal(self.transport, own)
        given = count if self.has_local_moves else self.design.given
        if self.has_local_moves:
            _draw_locally(self)
        else:
            designs.draw_normals(self.design)
        transport.from_normal(self.transport, normal[:given])
        for n in range(given):
            batched.unwhiten(normal[n], fit.root)
        corrections, found = cloud.log_correction, self.transport.log_correction
        for group in range(n_groups):
            for n in range(given):
                corrections[group, n] = found[n, group]
            for n in range(count - given):
                corrections[group, np.uint64(given + n)] = found[n, group]
            for i in range(size):
                for n in range(given):
                    placed[group, i, n] = centre[i, group] + normal[n, i, group]
                for n in range(count - given):
                    placed[group, i, np.uint64(given + n)] = centre[i, group] - normal[n, i, group]
        points = cloud.points
        if self.warp.is_on:
            warp.backward(self.warp, placed, cloud)
        elif self.modes.count > 1:
            run(self._out_of_first_mode)
        elif points.ctypes.data != placed.ctypes.data:
            batched.copy(points.reshape(-1)[: placed.size], placed.reshape(-1))
        for group in range(n_groups):
            for i in range(size):
                # Exactly, so that rounding never moves a chain that stays.
                points[group, i, 0] = state[elements[group, i]]
            if not abs(corrections[group, 0]) < np.inf:
                # The value is too far from the fit for doubles. It would have all the weight.
                for n in range(count):
                    corrections[group, n] = -np.inf if n else 0.0
        return 0

    @routine
    def _observe(self) -> int:
        cloud, (count, size, n_groups) = self.cloud, self.normal.shape
        self.iteration += 1
        for group in range(n_groups):
            success = min(cloud.leaving[group] / (1 - 1 / count), 1.0)
            step = self._steps_taken[group] if self.has_local_moves else 1.0
            if step < 1:
                self._local_tries[group] += 1
                change = (success - LOCAL_SUCCESS) * 2 / (self._local_tries[group] + 4) ** 0.5
                self._step[group] = min(max(self._step[group] * math.exp(change), 1e-8), 0.9)
            else:
                self._tries[group] += 1
                self._successes[group] += success
            moved_between = cloud.points[group, 0, 0] != self._previous[group]
            self._previous[group] = cloud.points[group, 0, cloud.pick[group]]
            fresh = (cloud.weight_ess[group] - 1) / 2 * step**2
            self.fit.information[group] += fresh + 0.05 + 0.5 * moved_between
        # The radii of a few thousand groups say enough about two numbers.
        given, stride = count if self.has_local_moves else self.design.given, 1 + n_groups // 64
        for group in range(self.iteration % stride, n_groups, stride):
            for n in range(count):
                weight = cloud.weights[group, n]
                transport.note_radius(self.transport, n % given, group, size, weight)
        warp.remember(self.warp, cloud)
        modes.remember(self.modes, cloud)
        return 0

    def _has_loose_scale(self) -> bool:
        spread = np.linalg.norm(quadratic.axes_of(self.fit.typical_root()), axis=2)
        return bool((spread[np.isfinite(self._view.limit)] > LOOSE_SCALE).any())

    def refit(self, is_last: bool) -> None:
        fit, size, quality = self.fit, self._view.shape[1], self.quality
        fit.refit(self.iteration)
        self.modes.refit()
        if self._tries.mean() >= FEWEST_TRIES:
            self._local_share[...] = local_shares(quality)
            self.has_local_moves = self._local and bool(self._local_share.any())
        if (
            self.iteration >= FIRST_SHAPE
            and self.transport.radii.any()
            and self._switches.allows("importance.tails")
        ):
            # A skewed target has far tails that warm-up has not seen, and heavy ones cost little.
            is_skewed = self.warp.is_on or (fit.stands_still and self._has_loose_scale())
            lightest = WARPED_TAIL if is_skewed else fit.lightest_tail
            self.transport.choose_shape(size, lightest)
            if not fit.keeps_its_widening:
                self.transport.scale = MOMENT_WIDENING
        for count in (self.transport.radii, self._tries, self._successes, self._local_tries):
            count *= FADING
        ready = self.warp.is_ready and self.n_modes == 1 and self.iteration >= FIRST_WARP
        wanted = ready and not self.warp.is_on and quality.min() > WARPED_QUALITY
        if (
            wanted
            and self._switches.allows("importance.manly")
            and (found := self.warp.fit()) is not None
        ):
            fit.reset(*found, self.cloud.state)
            self.transport.tail = WARPED_TAIL / size
            self.transport.radii[...] = 0.0


@inner
def _draw_locally(fitted: IndependenceProposal) -> None:
    normal, middle, steps, random = (
        fitted.normal,
        fitted._middle,
        fitted._steps_taken,
        fitted.cloud.random,
    )
    count, size, n_groups = normal.shape
    fill_normal(random, middle.reshape(-1), normal[1].reshape(-1))
    for group in range(n_groups):
        step = 1.0
        if uniform(random) < fitted._local_share[group]:
            # Some steps are much shorter than the tuned one, for the corners where it fails.
            step = fitted._step[group] * math.exp(-2.5 * uniform(random) ** 3)
        steps[group], memory = step, np.sqrt(1 - step**2)
        for i in range(size):
            middle[i, group] = memory * (memory * normal[0, i, group] + step * middle[i, group])
            normal[0, i, group] = (normal[0, i, group] - middle[i, group]) / step
    designs.draw_normals(fitted.design)
    designs.mirror(fitted.design)
    for n in range(count):
        for i in range(size):
            for group in range(n_groups):
                normal[n, i, group] = middle[i, group] + steps[group] * normal[n, i, group]
