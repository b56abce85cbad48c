"""The paper's random walk (Algorithm 5)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.kernel import Cloud, Outcome
from pymc_miis.proposals import quadratic, schemes, transport
from pymc_miis.proposals.base import Conditional, Proposal
from pymc_miis.proposals.fits import MomentFit, ends_window
from pymc_miis.proposals.fitted import first_guess

_FIRST_WINDOW = 24


class Walk(Proposal):
    """Draws xi around the current value, and the particles around xi, from one normal law.

    As eta(xi | x) = q(x | xi), the weights are the target density alone.
    """

    grouped = True

    def __init__(self, covariance: NDArray | None = None) -> None:
        self._covariance = covariance

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        if self._covariance is not None:
            self._axes = np.linalg.cholesky(self._covariance)[None]
            self._root = np.linalg.inv(self._axes).swapaxes(1, 2)
        else:
            self.start_from(*first_guess(initial, conditional, tuning), conditional, tuning)

    def start_from(
        self, centre: NDArray, root: NDArray, conditional: Conditional, tuning: bool
    ) -> None:
        self._fit = MomentFit(centre, root)
        self._scale = np.full(len(centre), 1.7 / centre.shape[1] ** 0.5)
        self._iteration = self._since_refit = 0
        self._set_axes()

    def _set_axes(self) -> None:
        self._root = self._fit.root / self._scale[:, None, None]
        self._axes = quadratic.axes_of(self._root)

    def draw_auxiliary(self, current: NDArray, conditional: Conditional) -> NDArray:
        noise = conditional.rng.standard_normal((*current.shape, 1))
        return current + (self._axes @ noise)[..., 0]

    def log_auxiliary(self, auxiliary: Any, points: NDArray, conditional: Conditional) -> NDArray:
        return -0.5 * (transport.whiten(points, auxiliary, self._root) ** 2).sum(axis=1)

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Cloud:
        scheme, count = conditional.scheme or "stratified", conditional.n_particles
        own = transport.whiten(retained[..., None], auxiliary, self._root)[..., 0]
        self._offsets = self._axes @ schemes.normals(scheme, own, count, conditional.rng)
        self._independent = scheme == "independent"
        points = auxiliary[..., None] + self._offsets
        points[:, :, 0] = retained
        return Cloud(points, np.zeros((len(points), count)), conditional.first_slot)

    def own_controls(self) -> NDArray:
        """Return y - xi, and the sum of the fresh particles' offsets from xi."""
        fresh = self._offsets[..., 1:].sum(axis=2) * self._independent
        return np.stack([self._offsets[..., 0], fresh], axis=-1)

    def learn(self, outcome: Outcome, conditional: Conditional) -> None:
        if self._covariance is not None:
            return
        self._iteration += 1
        self._since_refit += 1
        size = conditional.shape[1]
        whitened = transport.whiten(outcome.points, self._fit.centre, self._fit.root)
        self._fit.observe(whitened, outcome.weights, 0.05 + outcome.leaving * 2 / size)
        # Barker's rule (N = 2) does best when it moves about a sixth of the time.
        wanted = 0.65 * (1 - 1 / conditional.n_particles) ** 1.7
        self._scale *= np.exp((outcome.leaving - wanted) / np.sqrt(self._since_refit + 10))
        if self._iteration >= _FIRST_WINDOW and ends_window(self._iteration):
            self._fit.refit(conditional, self._iteration)
            self._since_refit //= 2
        self._set_axes()
