"""A heavy-tailed family reached from the standard normal by a map with a known inverse.

With z standard normal in d coordinates, r = |z| and precision ``root @ root.T``::

    x = centre + root^-T t,    t = scale * z * exp(tail * (r^2 - d - 2) / 2)

This is Tukey's h transform applied to the radius. The tails are polynomial with index 1 / tail,
so weights stay bounded on most targets, while antithetic and stratified designs act on z.
"""

import functools

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtr, chdtrc, lambertw

N_BINS, _LOWEST_LOG_RADIUS, _BIN_WIDTH = 96, -2.0, 0.0625
_TAILS = np.array([0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1.0])  # times 1 / d
_SCALES = np.exp(np.linspace(-0.5, 0.8, 27))


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
def to_normal(x: NDArray, centre: NDArray, root: NDArray, scale: float, tail: float) -> NDArray:
    """Invert the map at one point per group."""
    n_groups, size = x.shape
    z = np.empty_like(x)
    factor = np.exp(tail * (size + 2) / 2) / scale
    for group in range(n_groups):
        product = 0.0
        for i in range(size):
            total = 0.0
            for j in range(i, size):
                total += root[group, j, i] * (x[group, j] - centre[group, j])
            z[group, i] = total * factor
            product += tail * z[group, i] ** 2
        # Newton's method for w exp(w) = product, where w = tail * r^2.
        w = np.log1p(product)
        for _ in range(20 if product > 1e-300 else 0):
            change = w * (np.log(product / w) - w) / (1 + w)
            w += change
            if abs(change) < 1e-8 * w:
                break
        shrink = np.exp(-w / 2)
        for i in range(size):
            z[group, i] *= shrink
    return z


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
def from_normal(
    z: NDArray, count: int, centre: NDArray, root: NDArray, scale: float, tail: float
) -> tuple[NDArray, NDArray]:
    """Return the particles and minus their log density. Columns beyond z's are mirror images."""
    n_groups, size, given = z.shape
    x, correction = np.empty((n_groups, size, count)), np.empty((n_groups, count))
    stretch, offset = np.empty(given), np.empty((size, given))
    for group in range(n_groups):
        for n in range(given):
            square = 0.0
            for i in range(size):
                square += z[group, i, n] ** 2
            stretch[n] = scale * np.exp(tail * (square - size - 2) / 2)
            correction[group, n] = (1 + size * tail) * square / 2 + np.log(1 + tail * square)
        for i in range(size - 1, -1, -1):
            inverse = 1 / root[group, i, i]
            for n in range(given):
                total = z[group, i, n] * stretch[n]
                for j in range(i + 1, size):
                    total -= root[group, j, i] * offset[j, n]
                offset[i, n] = total * inverse
                x[group, i, n] = centre[group, i] + offset[i, n]
            for n in range(given, count):
                x[group, i, n] = centre[group, i] - offset[i, n - given]
        for n in range(given, count):
            correction[group, n] = correction[group, n - given]
    return x, correction


def whiten(points: NDArray, centre: NDArray, root: NDArray) -> NDArray:
    return root.swapaxes(1, 2) @ (points - centre[..., None])


def radius_histogram(squares: NDArray, weights: NDArray, size: int) -> NDArray:
    """Add up weights by the logarithm of the whitened radius."""
    place = (0.5 * np.log(squares / size + 1e-300) - _LOWEST_LOG_RADIUS) / _BIN_WIDTH
    bins = np.clip(place, 0, N_BINS - 1).astype(int)
    return np.bincount(bins.reshape(-1), weights.reshape(-1), N_BINS)


@functools.cache
def _inverse_bin_probabilities(size: int) -> NDArray:
    edges = size * np.exp(2 * (_LOWEST_LOG_RADIUS + _BIN_WIDTH * np.arange(1, N_BINS)))
    tail = _TAILS[:, None, None] / size
    squares = lambertw(tail * np.exp(tail * (size + 2)) * edges / _SCALES[:, None] ** 2).real / tail
    below = np.diff(chdtr(size, squares), prepend=0, append=1)
    above = -np.diff(chdtrc(size, squares), prepend=1, append=0)
    return 1 / np.maximum(np.where(np.cumsum(below, -1) < 0.5, below, above), 1e-12)


def choose_shape(histogram: NDArray, size: int, lightest: float) -> tuple[float, float]:
    """Return the (scale, tail) under which the radii seen have the least variable weights."""
    variance = _inverse_bin_probabilities(size) @ histogram**2
    variance[_TAILS < lightest] = np.inf
    tail, scale = np.unravel_index(variance.argmin(), variance.shape)
    return float(_SCALES[scale]), float(_TAILS[tail]) / size
