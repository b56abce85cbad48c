"""Two ways to get the centre and precision root of a proposal.

Neither reads the block's current value. They use the other blocks and what warm-up froze.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph.density import Density
from pymc_miis.proposals import quadratic
from pymc_miis.proposals.base import Conditional

_MOST_NEWTON_STEPS, _FIRST_REACH, _LARGEST_PAIRED = 8, 4.0, 4
_SCATTER_FROM = 40


def ends_window(iteration: int) -> bool:
    """Say whether tuning refits now: after 1, 2, 3, 4, 6, 8, 12, 16, 24, ... updates."""
    return iteration // (iteration & -iteration) in (1, 3)


class MomentFit:
    """The weighted mean and covariance of the particles in warm-up, with old windows fading."""

    is_exact = False

    def __init__(self, centre: NDArray, root: NDArray) -> None:
        self.centre, self.root = centre, root
        self._memory = np.full(len(centre), 2.0 * centre.shape[1] + 6)
        self._clear()

    def _clear(self) -> None:
        self._first, self._second = np.zeros_like(self.centre), np.zeros_like(self.root)
        self._total, self._information = np.zeros((2, len(self.centre)))

    def current(self, conditional: Conditional) -> tuple[NDArray, NDArray]:
        return self.centre, self.root

    def observe(self, whitened: NDArray, weights: NDArray, information: NDArray) -> None:
        """Add particles, whitened by the fit, that are worth `information` independent draws."""
        size = whitened.shape[1]
        # Far particles count as if nearer, so that a target without a variance still gets a fit.
        limit = 6.0 * size + 30
        whitened = whitened * np.sqrt(limit / np.maximum((whitened**2).sum(axis=1), limit))[:, None]
        weighted = whitened * weights[:, None, :]
        self._first += weighted.sum(axis=2)
        self._second += weighted @ whitened.swapaxes(1, 2)
        self._total += 1
        self._information += information

    def refit(self, conditional: Conditional, iteration: int) -> None:
        if not self._total.all():
            return
        share = (self._information / (self._information + self._memory))[:, None]
        mean = share * self._first / self._total[:, None]
        second = share[..., None] * self._second / self._total[:, None, None]
        second += (1 - share[..., None]) * np.eye(mean.shape[1])
        covariance = second - mean[:, :, None] * mean[:, None, :]
        axes = quadratic.axes_of(self.root)
        self.centre = self.centre + np.einsum("gij,gj->gi", axes, mean)
        self.root = quadratic.root_of(axes @ np.linalg.cholesky(covariance))
        self._memory = np.maximum(0.4 * (self._memory + self._information), mean.shape[1] + 2)
        self._clear()


class FollowingFit:
    """A quadratic fit to the conditional density, made afresh for the other blocks' values.

    Terms that read only the block are fitted in warm-up. The rest are evaluated on a small design
    at each update, and Newton steps start from a frozen anchor. A Gaussian is matched exactly.
    """

    def __init__(self, anchor: NDArray, root: NDArray, conditional: Conditional) -> None:
        self.anchor, self.root, self.is_exact = anchor, root, False
        size, coupled = anchor.shape[1], conditional.target.couples_coordinates
        self.design = quadratic.star(size, coupled and size <= _LARGEST_PAIRED)
        self._diagonal = not coupled
        self._last_root = root
        self._clear()
        self._freeze(conditional, 0)

    def _clear(self) -> None:
        self._means, self._roots = np.zeros_like(self.anchor), np.zeros_like(self.root)
        self._count = 0

    def _freeze(self, conditional: Conditional, iteration: int) -> None:
        """Fix the frame, and the part of the fit that will not be made again."""
        target, size = conditional.target, self.anchor.shape[1]
        self._frame, self._axes = self.root, quadratic.axes_of(self.root)
        axes = self._axes
        if self._diagonal:
            widths = np.linalg.norm(axes, axis=2)[..., None]
            self._frame, self._axes = np.eye(size) / widths, np.eye(size) * widths
        self._offsets = self._axes @ self.design.points
        self.points = self.anchor[..., None] + self._offsets
        full = quadratic.star(size, True)
        row, column = np.tril_indices(size)
        self._frozen = np.zeros((len(axes), full.solver.shape[1]))
        if target.static is not None:
            design = quadratic.scatter(size) if iteration >= _SCATTER_FROM and size <= 12 else full
            fit = self._fit_where_finite(target.static, conditional.state, design, axes)
            gradient, precision = quadratic.unpack(fit, size)
            change = self.root.swapaxes(1, 2) @ self._axes
            self._frozen[:, :size] = np.einsum("gi,gij->gj", gradient, change)
            self._frozen[:, size:] = (change.swapaxes(1, 2) @ precision @ change)[:, row, column]
        self._static_precision = quadratic.unpack(self._frozen, size)[1]
        moving = self._fit_where_finite(target.moving, conditional.state, full, self._axes)
        if not self._diagonal and self.design is not full:
            self._frozen[:, size:] += moving[:, size:] * (row != column)
        far = 4 * quadratic.scatter(size).points[:, :4]
        found = target.moving(conditional.state, self.anchor[..., None] + self._axes @ far)
        error = np.ptp(found - moving @ quadratic.monomials(far), axis=1)
        self.is_exact = bool(np.all(error < 1e-5)) and (self._diagonal or self.design is full)

    def _fit_where_finite(
        self, density: Density, state: NDArray, design: quadratic.Design, axes: NDArray
    ) -> NDArray:
        """Fit on the design, or on a narrower one where that leaves the support."""
        size = axes.shape[1]
        fit = np.full((len(axes), design.solver.shape[1]), np.nan)
        for scale in (1.0, 0.3, 0.03):
            if not (missing := ~np.isfinite(fit).all(axis=1)).any():
                break
            narrow = design.fit(density(state, design.place(self.anchor, scale * axes)))
            narrow[:, size:] /= scale
            fit[missing] = narrow[missing] / scale
        return np.where(np.isfinite(fit).all(axis=1, keepdims=True), fit, 0.0)

    def current(self, conditional: Conditional) -> tuple[NDArray, NDArray]:
        moving, state = conditional.target.moving, conditional.state
        centre, points, size = self.anchor, self.points, self.anchor.shape[1]
        for attempt in range(_MOST_NEWTON_STEPS):
            coefficients = self.design.fit(moving(state, points)) + self._frozen
            if attempt and conditional.target.static is not None:
                shift = self._frame.swapaxes(1, 2) @ (centre - self.anchor)[..., None]
                coefficients[:, :size] -= (self._static_precision @ shift)[..., 0]
            reach = np.inf if self.is_exact else _FIRST_REACH * 2**attempt * size**0.5
            centre, root, length = quadratic.newton(
                coefficients, centre, self._frame, self._diagonal, self.root, reach
            )
            if self.is_exact or (length.sum() < 1.5 * centre.size and length.max() < 16 * size):
                break
            points = centre[..., None] + self._offsets
        self._last_root = root
        return centre, root

    def from_values(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Take one Newton step for each of several settings of the other blocks.

        `values` is the moving density at `points`, as (group, setting, point). The results have a
        row for each group and setting.
        """
        n_groups, count, n_points = values.shape
        coefficients = self.design.fit(values.reshape(-1, n_points)).reshape(n_groups, count, -1)
        coefficients += self._frozen[:, None]
        reach = np.inf if self.is_exact else 3 * _FIRST_REACH * self.anchor.shape[1] ** 0.5
        rows = coefficients.reshape(n_groups * count, -1)
        return quadratic.newton(rows, self.anchor, self._frame, self._diagonal, self.root, reach)[
            :2
        ]

    def observe_mean(self, mean: NDArray) -> None:
        self._means += mean
        self._roots += self._last_root
        self._count += 1

    def refit(self, conditional: Conditional, iteration: int) -> None:
        if self._count:
            self.anchor, self.root = self._means / self._count, self._roots / self._count
            self._clear()
            self._freeze(conditional, iteration)
