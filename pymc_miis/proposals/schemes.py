"""Independent, antithetic and stratified designs, given the retained particle in column 0.

Each design is symmetric in its particles, so the retained one can always take slot 0. In a
mirrored design, particle ``n + N/2`` is the reflection of particle ``n``. A stratified design is
a Latin hypercube; for an even N of four or more it is also mirrored.
"""

import math

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pymc_miis.native.arrays import normal_distance_in_place

SCHEMES = ("independent", "antithetic", "stratified")


def is_mirrored(scheme: str, n_particles: int) -> bool:
    return scheme != "independent" and n_particles % 2 == 0 and n_particles >= 4


@numba.njit(cache=True, nogil=True, error_model="numpy")
def stratify(retained: NDArray, draws: NDArray) -> NDArray:
    """Turn rows of uniform `draws` into one value per stratum, given the value in column 0."""
    count = draws.shape[1]
    strata, width = np.empty(count), 1 / count
    for row in range(len(draws)):
        # The retained particle keeps the stratum it lies in; the others share out the rest.
        for n in range(count):
            strata[n] = n
        own = min(int(retained[row] * count), count - 1) if retained[row] > 0 else 0
        strata[0], strata[own] = own, 0
        draws[row, 0] = retained[row]
        for n in range(1, count):
            # The whole part of a scaled draw shuffles, and its fraction is again uniform.
            scaled = draws[row, n] * (count - n)
            other = np.uint64(n + int(scaled))
            stratum, strata[other] = strata[other], strata[n]
            draws[row, n] = (stratum + (scaled - np.floor(scaled))) * width
    return draws


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _stratified_pairs(retained: NDArray, draws: NDArray) -> NDArray:
    """Return normals whose sizes are stratified over the pairs, each with a random sign."""
    folded, signs = np.empty(len(retained)), np.empty(draws.size)
    flat = draws.reshape(-1)
    for row in range(len(draws)):
        folded[row] = math.erfc(abs(retained[row]) * math.sqrt(0.5))
    for place in range(flat.size):
        upper = 1.0 if flat[place] >= 0.5 else 0.0
        signs[place], flat[place] = 2 * upper - 1, 2 * flat[place] - upper
    stratify(folded, draws)
    for place in range(flat.size):
        flat[place] = max(0.5 * flat[place], 1e-21)
    normal_distance_in_place(flat)
    for place in range(flat.size):
        flat[place] *= signs[place]
    return draws


def uniforms(scheme: str, retained: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Return values in (0, 1) with the shape of `retained` and a last axis of particles."""
    flat, mirrored = retained.reshape(-1), is_mirrored(scheme, count)
    draws = rng.random((flat.size, count // 2 if mirrored else count))
    if scheme == "stratified" and mirrored:
        half = stratify(2 * np.minimum(flat, 1 - flat), draws) / 2
        draws = np.where(rng.random(half.shape) < 0.5, half, 1 - half)
    elif scheme == "stratified":
        draws = stratify(np.ascontiguousarray(flat), draws)
    draws[:, 0] = flat
    return (np.hstack([draws, 1 - draws]) if mirrored else draws).reshape(*retained.shape, count)


def half_normals(scheme: str, retained: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Do as `normals`, but leave out the mirror images."""
    flat, mirrored = retained.reshape(-1), is_mirrored(scheme, count)
    shape = (flat.size, count // 2 if mirrored else count)
    if scheme != "stratified":
        draws = rng.standard_normal(shape)
    elif mirrored:
        draws = _stratified_pairs(flat, rng.random(shape))
    else:
        draws = ndtri(stratify(ndtr(flat), rng.random(shape)))
    draws[:, 0] = flat
    return draws.reshape(*retained.shape, shape[1])


def normals(scheme: str, retained: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Return standard normals with the shape of `retained` and a last axis of particles."""
    draws = half_normals(scheme, retained, count, rng)
    return draws if draws.shape[-1] == count else np.concatenate([draws, -draws], axis=-1)
