"""The default proposal for continuous groups: a heavy-tailed fit, with local moves if needed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.kernel import Cloud, Outcome
from pymc_miis.proposals import quadratic, schemes, transport
from pymc_miis.proposals.base import Conditional, Proposal
from pymc_miis.proposals.fits import FollowingFit, MomentFit, ends_window
from pymc_miis.proposals.locate import locate
from pymc_miis.proposals.warp import Warp, fit_warp

LARGEST_FITTED_GROUP = 40
_LARGEST_LOCATED_BLACK_BOX = 12
_FIRST_MOMENT_WINDOW, _FIRST_JUDGEMENT = 12, 24
_WARP_FROM, _WARP_AT, _WARPED_QUALITY, _WARPED_TAIL = 32, 128, 0.75, 0.7
_LARGEST_WARPED_GROUP, _MOST_KEPT = 12, 10_000  # the latter in numbers kept from each update
# Below each `quality` of its fit, local moves take this share of a group's updates.
_LOCAL_SHARES = {0.75: 0.25, 0.5: 0.5, 0.15: 0.9}


def first_guess(
    initial: NDArray, conditional: Conditional, tuning: bool
) -> tuple[NDArray, NDArray]:
    """Return a centre and precision root: located if that is affordable, and otherwise unit."""
    n_groups, size = initial.shape
    costly = conditional.target.density.is_black_box
    if tuning and size <= (_LARGEST_LOCATED_BLACK_BOX if costly else LARGEST_FITTED_GROUP):
        return locate(conditional.log_density, initial, np.isfinite(conditional.edge))
    return initial.copy(), np.tile(np.eye(size), (n_groups, 1, 1))


class Fitted(Proposal):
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

    grouped = True

    def __init__(self, follows: bool = True, local: bool = True) -> None:
        self._follows, self._local = follows, local

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        self.start_from(*first_guess(initial, conditional, tuning), conditional, tuning)

    def start_from(
        self, centre: NDArray, root: NDArray, conditional: Conditional, tuning: bool
    ) -> None:
        (n_groups, size), target = centre.shape, conditional.target
        follows = tuning and self._follows and target.follows_others
        self.fit: MomentFit | FollowingFit
        if follows and not target.moving.is_black_box and size <= LARGEST_FITTED_GROUP:
            self.fit = FollowingFit(centre, root, conditional)
        else:
            self.fit = MomentFit(centre, root)
        self._scale, self._tail = 1.1, 0.3 / size
        self._step = np.full(n_groups, min(0.7, 1.5 / size**0.5))
        self._set_local_share(np.full(n_groups, 0.4))
        self.iteration, self._radii = 0, np.zeros(transport.N_BINS)
        self._tries, self._successes, self._local_tries = np.zeros((3, n_groups))
        self._previous = centre
        self._warp: Warp | None = None
        self._seen: list[tuple[NDArray, NDArray]] = []

    def _set_local_share(self, share: NDArray) -> None:
        self._local_share = share if self._local and share.any() else None

    @property
    def quality(self) -> NDArray:
        """Each group's chance that a global move leaves its value, relative to a perfect fit."""
        return (self._successes + 0.1) / (self._tries + 0.2)

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Cloud:
        rng, count = conditional.rng, conditional.n_particles
        scheme = conditional.scheme or "stratified"
        self._around = centre, root = self.fit.current(conditional)
        warp = self._warp
        own = retained if warp is None else warp.forward(retained[..., None])[..., 0]
        own = transport.to_normal(own, centre, root, self._scale, self._tail)
        self._steps_taken = None
        if self._local_share is None:
            normal = schemes.half_normals(scheme, own, count, rng)
        else:
            # Some steps are much shorter than the tuned one, for the corners where it fails.
            choice, size = rng.random((2, len(own)))
            shorter = self._step * np.exp(-2.5 * size**3)
            self._steps_taken = np.where(choice < self._local_share, shorter, 1.0)
            step = self._steps_taken[:, None]
            memory = np.sqrt(1 - step**2)
            middle = memory * (memory * own + step * rng.standard_normal(own.shape))
            normal = schemes.normals(scheme, (own - middle) / step, count, rng)
            normal = middle[..., None] + step[..., None] * normal
        points, correction = transport.from_normal(
            normal, count, centre, root, self._scale, self._tail
        )
        points = points if warp is None else warp.backward(points)
        points[:, :, 0] = retained  # exactly, so that rounding never moves a chain that stays
        if warp is not None:
            # The part of the fit beyond the warp's range is proposed too, but has no weight.
            exists = np.isfinite(points).all(axis=1)
            points = np.where(exists[:, None], points, np.nan)
            correction = np.where(exists, correction - warp.log_slope(points), -np.inf)
        return Cloud(points, correction, conditional.first_slot)

    def learn(self, outcome: Outcome, conditional: Conditional) -> None:
        self.iteration += 1
        points, weights = outcome.points, outcome.weights
        success = np.minimum(outcome.leaving / (1 - 1 / conditional.n_particles), 1)
        steps = np.ones(len(points)) if self._steps_taken is None else self._steps_taken
        is_local = steps < 1
        self._tries += ~is_local
        self._successes += success * ~is_local
        if self._steps_taken is not None:
            self._local_tries += is_local
            change = is_local * (success - 0.55) * 2 / np.sqrt(self._local_tries + 4)
            self._step = np.clip(self._step * np.exp(change), 1e-8, 0.9)
        # The radii of a few thousand groups say enough about two numbers.
        if isinstance(self.fit, MomentFit) or self.iteration % (1 + len(points) // 64) == 0:
            warped = points if self._warp is None else self._warp.forward(points)
            whitened = transport.whiten(warped, *self._around)
            squares = (whitened**2).sum(axis=1)
            self._radii += transport.radius_histogram(squares, weights, points.shape[1])
        if isinstance(self.fit, MomentFit):
            moved_between = (points[:, :, 0] != self._previous).any(axis=1)
            information = (outcome.weight_ess - 1) / 2 * steps**2 + 0.05 + 0.5 * moved_between
            self.fit.observe(whitened, weights, information)
            self._previous = outcome.value
            small = points.shape[1] <= _LARGEST_WARPED_GROUP and points.size <= _MOST_KEPT
            if self._follows and small and _WARP_FROM < self.iteration <= _WARP_AT:
                self._seen.append((points, weights))
        else:
            self.fit.observe_mean((points @ weights[..., None])[..., 0])
        if ends_window(self.iteration):
            self._refit(conditional)
        if self.iteration == _WARP_AT and self._seen:
            self._try_warp()

    def _try_warp(self) -> None:
        """Fit anew on a warped scale, if the fit is good enough for its particles to judge by."""
        points, weights = (np.concatenate(x, axis=-1) for x in zip(*self._seen, strict=True))
        self._seen = []
        self._warp = fit_warp(points, weights) if self.quality.min() > _WARPED_QUALITY else None
        if self._warp is not None:
            warped, shares = self._warp.forward(points), weights[:, None] / (_WARP_AT - _WARP_FROM)
            centre = (warped * shares).sum(axis=2)
            offsets = (warped - centre[..., None]) * np.sqrt(shares)
            axes = np.linalg.qr(offsets.swapaxes(1, 2), mode="r").swapaxes(1, 2)
            self.fit = MomentFit(centre, quadratic.root_of(axes))
            self._tail = _WARPED_TAIL / centre.shape[1]
            self._radii[:] = 0.0

    def finish_tuning(self, conditional: Conditional) -> None:
        # A short last window would replace a good fit with a noisy one.
        last = next((n for n in range(self.iteration, 0, -1) if ends_window(n)), self.iteration)
        if self.iteration > 1.15 * last:
            self._refit(conditional)

    def _refit(self, conditional: Conditional) -> None:
        follows = isinstance(self.fit, FollowingFit)
        if follows or self.iteration >= _FIRST_MOMENT_WINDOW:
            self.fit.refit(conditional, self.iteration)
        if self.iteration >= _FIRST_JUDGEMENT:
            quality = self.quality
            shares = [share * (quality < limit) for limit, share in _LOCAL_SHARES.items()]
            self._set_local_share(np.max(shares, axis=0))
            gaussian = self.fit.is_exact and conditional.target.static is None
            lightest = 0.0 if gaussian else 0.06 if follows else 0.2
            # A skewed target has far tails that warm-up has not seen, and heavy ones cost little.
            lightest = lightest if self._warp is None else _WARPED_TAIL
            if self._radii.any():
                scale, self._tail = transport.choose_shape(
                    self._radii, conditional.shape[1], lightest
                )
                # Moments are fitted anew, so the old radii no longer tell their scale.
                self._scale = scale if follows else 1.05
        for count in (self._radii, self._tries, self._successes, self._local_tries):
            count *= 0.4
