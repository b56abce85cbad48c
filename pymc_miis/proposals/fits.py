"""Two ways to get the centre and precision root of a proposal.

Neither reads the block's current value. They use the other blocks and what warm-up froze.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Density
from pymc_miis.proposals import quadratic
from pymc_miis.proposals.base import Conditional

_MOST_NEWTON_STEPS, _FIRST_REACH, _LARGEST_PAIRED = 10, 4.0, 4
_SCATTER_FROM, _FADING = 40, 0.6


def ends_window(iteration: int) -> bool:
    """Say whether tuning refits now: after 1, 2, 3, 4, 6, 8, 12, 16, 24, ... updates."""
    return iteration // (iteration & -iteration) in (1, 3)


class MomentFit:
    """The weighted mean and covariance of the particles in warm-up, with old windows fading.

    The fit moves towards them only as far as they differ from it by more than their noise, so a
    good first guess survives a short warm-up.
    """

    is_exact = False

    def __init__(self, centre: NDArray, root: NDArray) -> None:
        self.centre, self.root = centre, root
        self._first, self._second = np.zeros_like(centre), np.zeros_like(root)
        self._total, self._information = 0.0, np.zeros(len(centre))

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
        if not self._total:
            return
        size, count = self.centre.shape[1], self._information + 1e-9
        mean, second, unit = self._first / self._total, self._second / self._total, np.eye(size)
        signal = ((second - unit) ** 2).sum(axis=(1, 2)) + 2 * (mean**2).sum(axis=1)
        share = np.clip(
            1 - 1.5 * size * (size + 3) / (count * signal), 0, count / (count + size + 2)
        )
        shift = share[:, None] * mean
        blend = unit + share[:, None, None] * (second - unit) - _outer(shift, shift)
        axes, change = quadratic.axes_of(self.root), np.linalg.cholesky(blend)
        self.centre = self.centre + np.einsum("gij,gj->gi", axes, shift)
        self.root = quadratic.root_of(axes @ change)
        # Express what has been seen in the new frame.
        into = self.root.swapaxes(1, 2) @ axes
        covariance = into @ (second - _outer(mean, mean)) @ into.swapaxes(1, 2)
        mean = np.einsum("gij,gj->gi", into, mean - shift)
        self._total, self._information = _FADING * self._total, _FADING * self._information
        self._first, self._second = (
            self._total * mean,
            self._total * (covariance + _outer(mean, mean)),
        )


def _outer(left: NDArray, right: NDArray) -> NDArray:
    return left[:, :, None] * right[:, None, :]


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
        # A density is far from quadratic in a coordinate that its transform exponentiates.
        self._longest_step = np.where(np.isfinite(conditional.edge), 1.0, np.inf)
        self._last_root = root
        self._clear()
        self._freeze(conditional, 0)

    def _clear(self) -> None:
        self._means, self._roots = np.zeros_like(self.anchor), np.zeros_like(self.root)
        self._log_scales, self._count = np.zeros_like(self.anchor), 0

    def _freeze(self, conditional: Conditional, iteration: int) -> None:
        """Fix the frame, and the part of the fit that will not be made again."""
        target, size = conditional.target, self.anchor.shape[1]
        self._frame, self._axes = self.root, quadratic.axes_of(self.root)
        axes = self._axes
        if self._diagonal:
            widths = np.linalg.norm(axes, axis=2)[..., None]
            self._frame, self._axes = np.eye(size) / widths, np.eye(size) * widths
        self.offsets = self._axes @ self.design.points
        self._points = self.anchor[..., None] + self.offsets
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
        self._static_slopes = None  # how the static gradient falls as the centre moves
        if target.static is not None:
            self._static_slopes = self._frame @ quadratic.unpack(self._frozen, size)[1]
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
        centre, points, size = self.anchor, self._points, self.anchor.shape[1]
        for attempt in range(_MOST_NEWTON_STEPS):
            coefficients = self.design.fit(moving(state, points)) + self._frozen
            if attempt and self._static_slopes is not None:
                coefficients[:, :size] -= ((centre - self.anchor)[:, None] @ self._static_slopes)[
                    :, 0
                ]
            reach = np.inf if self.is_exact else _FIRST_REACH * 2**attempt * size**0.5
            peak, root, length = quadratic.newton(
                coefficients, centre, self._frame, self._diagonal, self.root, reach
            )
            if self.is_exact or (length.sum() < 1.5 * centre.size and length.max() < 16 * size):
                break
            centre = np.clip(peak, centre - self._longest_step, centre + self._longest_step)
            points = centre[..., None] + self.offsets
        self._last_root = root
        return peak, root

    def step_from(self, starts: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        """Take one Newton step for each of several settings of the other blocks.

        `starts` is (group, setting, coordinate), and `values` the moving density at `offsets` from
        those, as (group, setting, point). The results have a row for each group and setting.
        """
        n_groups, count, size = starts.shape
        coefficients = self.design.fit(values.reshape(n_groups * count, -1))
        by_group = coefficients.reshape(n_groups, count, -1)
        by_group += self._frozen[:, None]
        if self._static_slopes is not None:
            by_group[..., :size] -= (starts - self.anchor[:, None]) @ self._static_slopes
        reach = np.inf if self.is_exact else 2 * _FIRST_REACH * size**0.5
        rows = starts.reshape(-1, size)
        return quadratic.newton(coefficients, rows, self._frame, self._diagonal, self.root, reach)[
            :2
        ]

    def observe_mean(self, mean: NDArray) -> None:
        self._means += mean
        # Scales are averaged in logs, so that the neck of a funnel does not take over.
        scales = np.diagonal(self._last_root, axis1=1, axis2=2)
        self._roots += self._last_root / scales[..., None]
        self._log_scales += np.log(scales)
        self._count += 1

    def refit(self, conditional: Conditional, iteration: int) -> None:
        if self._count:
            self.anchor = self._means / self._count
            self.root = (
                self._roots / self._count * np.exp(self._log_scales / self._count)[..., None]
            )
            self._clear()
            self._freeze(conditional, iteration)
