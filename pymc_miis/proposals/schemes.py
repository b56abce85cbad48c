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

SCHEMES = ("independent", "antithetic", "stratified")


def is_mirrored(scheme: str, n_particles: int) -> bool:
    return scheme != "independent" and n_particles % 2 == 0 and n_particles >= 4


@numba.njit(cache=True, nogil=True, error_model="numpy")
def stratify(retained: NDArray, draws: NDArray) -> NDArray:
    """Turn rows of uniform `draws` into one value per stratum, given the value in column 0."""
    count = draws.shape[1]
    strata = np.empty(count, np.int64)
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
            other = n + int(scaled)
            strata[n], strata[other] = strata[other], strata[n]
            draws[row, n] = (strata[n] + scaled - int(scaled)) / count
    return draws


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _tail_areas(retained: NDArray, draws: NDArray) -> tuple[NDArray, NDArray]:
    """Return one-sided tail areas, stratified over the pairs, and a random sign for each."""
    folded, signs = np.empty(len(retained)), np.empty_like(draws)
    for row in range(len(draws)):
        folded[row] = math.erfc(abs(retained[row]) * math.sqrt(0.5))
        for n in range(draws.shape[1]):
            upper = draws[row, n] >= 0.5
            signs[row, n] = 2.0 * upper - 1.0
            draws[row, n] = 2.0 * draws[row, n] - upper
    areas = stratify(folded, draws)
    for row in range(len(draws)):
        for n in range(draws.shape[1]):
            areas[row, n] = max(0.5 * areas[row, n], 1e-300)
    return areas, signs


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
        draws, signs = _tail_areas(flat, rng.random(shape))
        np.multiply(ndtri(draws, out=draws), signs, out=draws)
    else:
        draws = ndtri(stratify(ndtr(flat), rng.random(shape)))
    draws[:, 0] = flat
    return draws.reshape(*retained.shape, shape[1])


def normals(scheme: str, retained: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Return standard normals with the shape of `retained` and a last axis of particles."""
    draws = half_normals(scheme, retained, count, rng)
    return draws if draws.shape[-1] == count else np.concatenate([draws, -draws], axis=-1)
