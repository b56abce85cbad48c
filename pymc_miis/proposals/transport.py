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

from pymc_miis.native.arrays import exp_in_place, log_in_place

N_BINS, _LOWEST_LOG_RADIUS, _BIN_WIDTH = 96, -2.0, 0.0625
_TAILS = np.array([0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1.0])  # times 1 / d
_SCALES = np.exp(np.linspace(-0.5, 0.8, 27))


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
def to_normal(x: NDArray, centre: NDArray, root: NDArray, scale: float, tail: float) -> NDArray:
    """Invert the map at one point per group."""
    n_groups, size = x.shape
    z, product = np.empty_like(x), np.full(n_groups, 1e-300)
    factor = np.exp(tail * (size + 2) / 2) / scale
    for group in range(n_groups):
        for i in range(size):
            total = 0.0
            for j in range(i, size):
                total += root[group, j, i] * (x[group, j] - centre[group, j])
            z[group, i] = total * factor
            product[group] += tail * z[group, i] ** 2
    # Newton's method for w exp(w) = product, where w = tail * r^2. Four steps reach full precision.
    w, work = np.empty(n_groups), np.empty(n_groups)
    for group in range(n_groups):
        work[group] = 1 + product[group]
    log_in_place(work)
    for group in range(n_groups):
        w[group] = work[group] if product[group] > 1e-8 else product[group]
    for _ in range(4):
        for group in range(n_groups):
            work[group] = product[group] / w[group]
        log_in_place(work)
        for group in range(n_groups):
            w[group] *= (1 + work[group]) / (1 + w[group])
    for group in range(n_groups):
        shrink = np.sqrt(w[group] / product[group])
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
    squares, offset = np.zeros((n_groups, given)), np.empty((size, given))
    stretch, slope = np.empty_like(squares), np.empty_like(squares)
    for group in range(n_groups):
        for i in range(size):
            for n in range(given):
                squares[group, n] += z[group, i, n] ** 2
        for n in range(given):
            stretch[group, n] = tail * (squares[group, n] - size - 2) / 2
            slope[group, n] = 1 + tail * squares[group, n]
    exp_in_place(stretch)
    log_in_place(slope)
    mirrored = count - given
    for group in range(n_groups):
        for i in range(size - 1, -1, -1):
            inverse, middle = 1 / root[group, i, i], centre[group, i]
            for n in range(given):
                total = scale * z[group, i, n] * stretch[group, n]
                for j in range(np.uint64(i + 1), np.uint64(size)):
                    total -= root[group, j, i] * offset[j, n]
                offset[i, n] = total * inverse
                x[group, i, n] = middle + offset[i, n]
                if mirrored:
                    x[group, i, np.uint64(n + given)] = middle - offset[i, n]
        for n in range(given):
            correction[group, n] = (1 + size * tail) * squares[group, n] / 2 + slope[group, n]
            if mirrored:
                correction[group, np.uint64(n + given)] = correction[group, n]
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
    variance[lightest > _TAILS] = np.inf
    tail, scale = np.unravel_index(variance.argmin(), variance.shape)
    return float(_SCALES[scale]), float(_TAILS[tail]) / size
