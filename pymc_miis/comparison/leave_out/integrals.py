"""Integrate many small densities at many draws, each relative to its value at the draw.

A density maps points (draw, group, coordinate, point) to logs (draw, group, point).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.newton import find_mode
from pymc_miis.adaptation.optimiser import finite_or_lowest
from pymc_miis.structure.labels import joint_states

LogDensity = Callable[[NDArray], NDArray]

# Newton steps (from three on, rounds of a safe search), pairs of particles, and the mean relative
# variance that is low enough. The first rung has no heavy tails, so it is for near-Gaussians alone.
_RUNGS = ((1, 1, 0.002), (2, 2, 0.01), (2, 4, 0.02), (2, 12, 0.03), (3, 16, 0.03), (8, 64, 0.0))
_WORST_NOISE = 6.0  # times that mean, for all but a hundredth of the groups
_MOST_STATES, _FIRST_MARGIN, _EDGE_MASS = 2048, 16, 1e-7


def _log_mean(logs: NDArray) -> NDArray:
    highest = np.maximum(logs.max(axis=-1), -1e300)
    return highest + np.log(np.exp(logs - highest[..., None]).mean(axis=-1))


class Sampled:
    """Importance sampling around each density's Laplace approximation, in mirrored pairs.

    The estimate is unbiased. For a divisor its reciprocal is so, as the draw is then one of the
    particles, and the search for the mode starts from a point that does not depend on it. Any bias
    would add up over the rows.

    The first density and `values` are a pilot, which sets the effort. `bounded` marks log scales.

    Attributes
    ----------
    n_points
        How many an integral takes.
    """

    def __init__(
        self,
        density: LogDensity,
        values: NDArray,
        bounded: NDArray,
        is_divisor: bool,
        rng: np.random.Generator,
    ) -> None:
        self._bounded, self._is_divisor, self._rng = bounded, is_divisor, rng
        self._stencil = quadratic.star(values.shape[2], True)
        modes, roots = self._modes(density, values, None, 30)
        typical = np.argsort(np.linalg.slogdet(roots)[1], axis=0)[len(roots) // 2]
        self._start, self._axes = np.median(modes, axis=0), roots[typical, np.arange(len(typical))]
        for self._n_steps, self._n_pairs, bearable in _RUNGS:
            # Fresh particles around the true modes estimate the same integrals.
            gaps = self(density, values) - self._estimate(density, values, modes, roots, False)
            noise = np.fmin(2 * np.tanh(gaps / 2) ** 2, 2).mean(axis=0)
            if noise.mean() < bearable and np.quantile(noise, 0.99) < _WORST_NOISE * bearable:
                break
        each = self._stencil.points.shape[1]
        each = each if self._n_steps <= 2 else 3 * (each + 8)
        self.n_points = self._n_steps * each + 2 * self._n_pairs + 1

    def _modes(
        self, density: LogDensity, values: NDArray, axes: NDArray | None, n_rounds: int
    ) -> tuple[NDArray, NDArray]:
        *batch, size = values.shape

        def flat(points: NDArray) -> NDArray:
            return density(points.reshape(*batch, size, -1)).reshape(len(points), -1)

        root = None if axes is None else np.tile(quadratic.root_of(axes), (len(values), 1, 1))
        bounded = np.tile(self._bounded, (len(values), 1))
        mode = find_mode(flat, values.reshape(-1, size), bounded, root, n_rounds)
        return mode.centre.reshape(values.shape), quadratic.axes_of(mode.root).reshape(
            *batch, size, size
        )

    def _newton_step(
        self, density: LogDensity, values: NDArray, longest: float
    ) -> tuple[NDArray, NDArray]:
        """Move by at most `longest` sds. Where there is no peak, stay, with the pilot's axes."""
        size, logs = values.shape[2], density(self._stencil.place(values, self._axes))
        fits = self._stencil.fit(logs).reshape(-1, self._stencil.solver.shape[1])
        gradient, precision = quadratic.unpack(fits, size)
        change = _inverse_roots(precision)
        white = change.swapaxes(1, 2) @ gradient[..., None]
        lengths = np.sqrt((white * white).sum(axis=1, keepdims=True))
        step = change @ white / np.maximum(lengths / longest, 1)
        is_sound = np.isfinite(step).all(axis=1, keepdims=True)
        step, change = np.where(is_sound, step, 0.0), np.where(is_sound, change, np.eye(size))
        step, change = (x.reshape(*values.shape, -1) for x in (step, change))
        return values + (self._axes @ step)[..., 0], self._axes @ change

    def _estimate(
        self, density: LogDensity, values: NDArray, centres: NDArray, axes: NDArray, keeps: bool
    ) -> NDArray:
        """If it `keeps` the values, they are among the particles."""
        size, centres, values = values.shape[2], centres[..., None], values[..., None]
        white = self._rng.standard_normal((*centres.shape[:3], self._n_pairs))
        if keeps:
            gaps = values - centres
            white[..., :1] = gaps / axes if size == 1 else np.linalg.solve(axes, gaps)
        # A ratio is bounded if its divisor's proposal has light tails, and its numerator's heavy.
        if self._is_divisor or self._n_pairs == 1:
            log_proposals = -((white * white).sum(axis=2) + size * np.log(2 * np.pi)) / 2
        else:
            degrees = 2.0 + 2 * size
            white *= np.sqrt(degrees / self._rng.chisquare(degrees, white[:, :, :1].shape))
            log_proposals = _log_student((white * white).sum(axis=2), size, degrees)
        offsets = axes @ white
        points = np.concatenate([centres + offsets, centres - offsets, values], axis=3)
        logs = finite_or_lowest(density(points))
        log_volumes = np.log(np.abs(axes[..., 0, 0])) if size == 1 else np.linalg.slogdet(axes)[1]
        return _log_mean(logs[..., :-1] - np.tile(log_proposals, 2)) + log_volumes - logs[..., -1]

    def __call__(self, density: LogDensity, values: NDArray) -> NDArray:
        centres = np.tile(self._start, (len(values), 1, 1))
        if self._n_steps == 2:
            # From a flat tail, a whole step would land far beyond the peak.
            centres, _ = self._newton_step(density, centres, 1 + np.sqrt(values.shape[2]))
        if self._n_steps <= 2:
            centres, axes = self._newton_step(density, centres, np.inf)
        else:
            centres, axes = self._modes(density, centres, self._axes, self._n_steps)
        return self._estimate(density, values, centres, axes, self._is_divisor)


def _log_student(squares: NDArray, size: int, degrees: float) -> NDArray:
    constant = special.gammaln((degrees + size) / 2) - special.gammaln(degrees / 2)
    constant -= size / 2 * np.log(degrees * np.pi)
    return constant - (degrees + size) / 2 * np.log1p(squares / degrees)


def _inverse_roots(precisions: NDArray) -> NDArray:
    """Return upper axes of the covariances, with NaN where there are none. LAPACK would raise."""
    size, lower, inverse = precisions.shape[1], *np.zeros((2, *precisions.shape))
    for i in range(size):
        rest = precisions[:, i:, i] - np.einsum("nij,nj->ni", lower[:, i:, :i], lower[:, i, :i])
        lower[:, i:, i] = rest / np.sqrt(np.where(rest[:, :1] > 1e-8, rest[:, :1], np.nan))
        inverse[:, i] = np.eye(size)[i] - np.einsum("nk,nkj->nj", lower[:, i, :i], inverse[:, :i])
        inverse[:, i] /= lower[:, i, i, None]
    return inverse.swapaxes(1, 2)


class Enumerated:
    """Sums over integers between `low` and `high`, or over a window that holds the pilot's mass.

    Of a group with too many joint states, only the first coordinates move.
    """

    def __init__(self, density: LogDensity, values: NDArray, low: NDArray, high: NDArray) -> None:
        margin = _FIRST_MARGIN
        while True:
            ends = (
                np.maximum(low, values.min(axis=0) - margin),
                np.minimum(high, values.max(axis=0) + margin),
            )
            counts = np.cumprod(ends[1] - ends[0] + 1, axis=1).max(axis=0)
            size = int((counts <= _MOST_STATES).sum())
            self.n_points = int(counts[size - 1]) if size else 1
            self._states, self._exists = joint_states(
                ends[0][:, :size], ends[1][:, :size], self.n_points
            )
            is_cut = [
                ((self._states == x[:, :size, None]) & (x != y)[:, :size, None]).any(axis=1)
                for x, y in zip(ends, (low, high), strict=True)
            ]
            masses = special.softmax(self._logs(density, values)[..., :-1], axis=2)
            if not (masses * (is_cut[0] | is_cut[1])).max() > _EDGE_MASS:
                return
            margin *= 2

    def _logs(self, density: LogDensity, values: NDArray) -> NDArray:
        points = np.repeat(values[..., None], self.n_points + 1, axis=3)
        points[:, :, : self._states.shape[1], :-1] = self._states
        logs = finite_or_lowest(density(points))
        logs[..., :-1] = np.where(self._exists, logs[..., :-1], -np.inf)
        return logs

    def __call__(self, density: LogDensity, values: NDArray) -> NDArray:
        logs = self._logs(density, values)
        return _log_mean(logs[..., :-1]) + np.log(self.n_points) - logs[..., -1]
