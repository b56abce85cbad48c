"""One update of the block."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.initialisation import far_rise
from pymc_miis.adaptation.optimiser import finite_or_lowest
from pymc_miis.density.store import Prior
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, callback
from pymc_miis.native.state import Copied
from pymc_miis.samplers.base.designs import is_mirrored
from pymc_miis.samplers.base.move import Carry, Proposer
from pymc_miis.samplers.base.proposal import Conditional
from pymc_miis.samplers.black_box.calls import Calls
from pymc_miis.samplers.black_box.flow import Flow
from pymc_miis.samplers.black_box.local import LocalSteps
from pymc_miis.samplers.black_box.loss import Batch
from pymc_miis.samplers.black_box.mixture import Mixture, Mode, log_sum_exp
from pymc_miis.samplers.black_box.modes import N_PRIOR_DRAWS
from pymc_miis.samplers.black_box.supply import Particles, Supply
from pymc_miis.samplers.black_box.warm_up import WarmUp

_LOCAL_STEPS = 3  # for each particle, so that a useless fit wastes a quarter of the calls
_BENT_REACH = 5.0  # along a log scale, where a far start only overflows


@dataclass
class _Memory:
    """All that changes. `held` is the retained particle and its mirror image, if they are known."""

    supply: Supply
    local: LocalSteps
    warm_up: WarmUp | None = None
    held: Particles | None = None
    particles: Particles | None = None
    fits_badly: bool = False


class TransportProposer(Proposer):
    """Fills the cloud whole, densities included.

    The chain carries the label of the component that its point came from. A fresh pair shares a
    label, and is mirrored in that component's latent space. So the retained particle's mirror image
    is the one that it came with, and costs no call.

    Parameters
    ----------
    can_look_ahead
        Whether the black boxes read no unknown outside the block.
    """

    def __init__(self, cloud: Cloud, view: Conditional, prior: Prior, can_look_ahead: bool) -> None:
        super().__init__(cloud)
        self._view, self._prior, self._can_look_ahead = view, prior, can_look_ahead
        self._target, self._elements = view.target, view.target.elements[0]
        self._is_mirrored = is_mirrored(view.scheme or "antithetic", view.n_particles)
        self._memory = Copied(None)
        self.start(self._target.graph.start, learns=False)

    @property
    def _own(self) -> _Memory:
        return self._memory.value

    @property
    def mixture(self) -> Mixture:
        return self._own.supply.mixture

    @property
    def n_modes(self) -> int:
        return sum(not mode.is_patch for mode in self.mixture.modes)

    def use(self, mixture: Mixture) -> None:
        self._own.supply, self._own.held = self._supply_of(mixture), None

    def _supply_of(self, mixture: Mixture) -> Supply:
        count = self._view.n_particles - 1 - self._is_mirrored
        return Supply(mixture, count, self._is_mirrored)

    def _calls(self, state: NDArray) -> Calls:
        return Calls(self._target, state, self.mixture.modes[0].plain.centre)

    def start(self, state: NDArray, learns: bool) -> None:
        size = len(self._elements)
        flow = Flow(state[self._elements], np.eye(size))
        supply = self._supply_of(Mixture((Mode(flow, flow, 0.0),)))
        self._memory.value = _Memory(supply, LocalSteps(size))
        if learns:
            self._begin_warm_up()

    def calls(self) -> list[Call]:
        return [self._propose]

    def closing_calls(self) -> list[Call]:
        return [self._hold]

    def learning_calls(self) -> list[Call]:
        return [self._learn]

    # The update

    @callback
    def _propose(self) -> None:
        own, rng, calls = self._own, self._view.rng, self._calls(self.cloud.state)
        self._origin = self.cloud.state[self._elements]
        if own.warm_up is not None and own.warm_up.needs_no_chain:
            return self._rest(own.warm_up.newest_batch)
        point, workers = calls.confined(self._origin), self._target.workers
        load = workers.full_load if workers and self._can_look_ahead else 0
        fresh = own.supply.take(rng, calls, load)
        if own.held is None or not np.array_equal(own.held.points[0], point):
            own.held = self._labelled(point)
        log_densities = calls(np.vstack([own.held.points, fresh.points]), point)
        n_held = len(own.held.points)
        log_weight = log_densities[0] - own.held.log_proposals[0]
        log_weights = log_densities[n_held:] - fresh.log_proposals
        log_level = float(log_sum_exp(finite_or_lowest(log_weights)))
        n_steps = _LOCAL_STEPS * self._view.n_particles
        arguments = self.mixture, calls, rng, own.warm_up is not None
        reached = own.local.walk(point, log_weight, log_level, n_steps, *arguments)
        if reached is not point:
            own.held = self._labelled(reached)
            log_densities[:n_held] = calls(own.held.points, reached)
        own.particles = Particles(*map(np.concatenate, zip(own.held, fresh, strict=True)))
        self._fill(own.particles.points, log_densities, own.particles.log_proposals)

    def _labelled(self, point: NDArray) -> Particles:
        """Draw the label given the point, which is a Gibbs step."""
        mixture, points = self.mixture, point[None]
        labels = mixture.draw_labels(mixture.log_parts(points)[0], 1, self._view.rng)
        if self._is_mirrored:
            mirrored = mixture.from_latent(labels, -mixture.to_latent(labels, points))
            points, labels = np.vstack([points, mirrored]), np.repeat(labels, 2)
        return Particles(points, labels, mixture.log_density(points))

    def _fill(self, points: NDArray, log_densities: NDArray, log_proposals: NDArray) -> None:
        cloud = self.cloud
        cloud.points[0], cloud.log_density[0] = points.T, log_densities
        # A point that has overflowed has no density under the proposal either.
        cloud.log_correction[0] = np.where(log_proposals > -np.inf, -log_proposals, -np.inf)

    @callback
    def _hold(self) -> None:
        own, pick = self._own, int(self.cloud.pick[0])
        if own.particles is not None:
            rows = [pick, pick ^ 1][: 1 + self._is_mirrored]
            own.held = Particles(*(x[rows] for x in own.particles))
        self.cloud.moved[0] = not np.array_equal(self.cloud.state[self._elements], self._origin)

    # Warm-up

    def _rest(self, paid_for: Batch | None) -> None:
        """Make no call. Pick among points that have been paid for, or else stay."""
        count, self._own.particles = self._view.n_particles, None
        if paid_for is not None and (alive := np.flatnonzero(paid_for[1] > -np.inf)).size:
            rows = self._view.rng.choice(alive, count)
            return self._fill(*(x[rows] for x in paid_for))
        self._fill(self._origin[None], np.zeros(count), np.where(np.arange(count), np.inf, 0.0))

    @callback
    def _learn(self) -> None:
        warm_up, particles = self._own.warm_up, self._own.particles
        if warm_up is not None and warm_up.is_surveying:
            self._survey(warm_up)
        elif warm_up is not None and particles is not None:
            warm_up.add(particles.points, self.cloud.log_density[0], particles.log_proposals)

    def _begin_warm_up(self) -> None:
        state, rng, draws = self.cloud.state, self._view.rng, None
        start = state[self._elements]
        # Modes that move with the other unknowns cannot be mapped beforehand.
        if self._target.stands_alone:
            draws = self._prior(self._elements, N_PRIOR_DRAWS, state, rng).T
            draws = np.where(np.isfinite(draws), draws, start)
            reach = np.where(np.isfinite(self._view.limit[0]), _BENT_REACH, np.inf)
            draws = np.clip(draws, start - reach, start + reach)
        self._own.warm_up = WarmUp(state.copy(), start, draws, int(rng.integers(2**63)))

    def _survey(self, warm_up: WarmUp) -> None:
        """Go on with the survey, and move the chain to any better point that it finds."""
        if (better := warm_up.survey_on(self._calls(warm_up.state))) is not None:
            self.cloud.state[self._elements] = better
        if not warm_up.is_surveying:
            self.use(warm_up.mixture)

    def may_be_far(self) -> bool:
        return not self._target.stands_alone

    def initialise(self, carry: Carry) -> bool:
        """Say whether the survey has jumped. Begin another if the other unknowns have."""
        warm_up, held = self._own.warm_up, self._own.held
        if warm_up is None or self._target.stands_alone:
            return False
        has_jumped, warm_up.has_jumped = warm_up.has_jumped, False
        if not warm_up.is_surveying and held is not None:
            latent = self.mixture.modes[0].plain.to_latent(held.points[:1])[0]
            if (latent**2).sum() / 2 > far_rise(latent.size) or self.cloud.weight_ess[0] < 1.1:
                self._begin_warm_up()
        return has_jumped

    def refit(self, is_last: bool) -> None:
        if (warm_up := self._own.warm_up) is not None and warm_up.refit():
            self.use(warm_up.mixture)

    def freeze(self) -> None:
        """However short warm-up was, the search for modes is finished."""
        warm_up, self._own.warm_up = self._own.warm_up, None
        if warm_up is not None:
            while not warm_up.has_fit:
                self._survey(warm_up)
            if warm_up.mixture is not self.mixture:
                self.use(warm_up.mixture)
            self._own.fits_badly = warm_up.has_failed

    def may_miss_tails(self) -> bool:
        return self._own.fits_badly
