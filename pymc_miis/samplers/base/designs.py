"""Independent, antithetic and stratified designs, given the retained particle in slot 0.

Each design is symmetric in its particles, so the retained one can always take slot 0. In a
mirrored design, particle ``n + N/2`` is the reflection of particle ``n``. A stratified design is
a Latin hypercube; for an even N of four or more it is also mirrored, unless it is "layered".
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native import batched
from pymc_miis.native.calls import inner, routine
from pymc_miis.native.random import Random, normal_quantiles, uniform
from pymc_miis.native.structs import Floats, Floats2, Struct

SCHEMES = ("independent", "antithetic", "stratified")


def is_mirrored(scheme: str, n_particles: int) -> bool:
    return scheme in ("antithetic", "stratified") and n_particles % 2 == 0 and n_particles >= 4


class Design(Struct):
    """Draws the rest of each column of `values`, whose first row is that of the retained particle.

    Only the first `given` rows are drawn. Any others are their mirror images.
    """

    values: Floats2
    given: int
    n_filled: int  # the rows that the last draw of normals has filled
    stratified: int
    random: Random
    _strata: Floats
    _work: Floats

    def __init__(self, scheme: str, count: int, n_columns: int, random: Random) -> None:
        self.values, self.random = np.zeros((count, n_columns)), random
        self.given = count // 2 if is_mirrored(scheme, count) else count
        self.stratified = scheme in ("stratified", "layered")
        self._strata, self._work = np.zeros(count), np.zeros(count * n_columns)

    @routine
    def _draw_uniforms(self) -> int:
        draw_uniforms(self)
        return 0

    def uniforms(self, retained: NDArray) -> NDArray:
        """Return values in (0, 1) with the shape of `retained` and a last axis of particles."""
        self.values[0] = retained.reshape(-1)
        self._draw_uniforms()
        return self.values.T.reshape(*retained.shape, -1).copy()


@inner
def _draw_given(design: Design) -> None:
    values, count, strata, random = design.values, design.given, design._strata, design.random
    folded, width = count < len(values), 1 / count
    for column in range(values.shape[1]):
        if not design.stratified:
            for n in range(1, count):
                values[n, column] = uniform(random)
            continue
        # The retained particle keeps the stratum it lies in; the others share out the rest.
        # Pairs are stratified by their distance from the middle.
        own = values[0, column]
        own = 2 * min(own, 1 - own) if folded else own
        for n in range(count):
            strata[n] = n
        strata[min(int(own * count), count - 1) if own > 0 else 0] = 0.0
        for n in range(1, count):
            # The whole part of a scaled draw makes a choice, and its fraction is again uniform.
            scaled = uniform(random) * (count - n)
            other, rest = np.uint64(n + int(scaled)), scaled - np.floor(scaled)
            stratum, strata[other] = strata[other], strata[n]
            if folded:
                upper = 1.0 if rest >= 0.5 else 0.0
                area = (stratum + 2 * rest - upper) * width / 2
                values[n, column] = upper + (1 - 2 * upper) * area
            else:
                values[n, column] = (stratum + rest) * width


@inner
def draw_uniforms(design: Design) -> None:
    _draw_given(design)
    flat, size = design.values.reshape(-1), design.given * design.values.shape[1]
    for place in range(len(flat) - size):
        flat[np.uint64(size + place)] = 1 - flat[place]


@inner
def draw_normals(design: Design) -> None:
    """Do the same with standard normals, but leave the mirror images to `mirror`."""
    first, kept = design.values[0], design._work[: design.values.shape[1]]
    batched.copy(kept, first)
    if design.stratified:
        for column in range(len(first)):
            first[column] = math.erfc(-first[column] * math.sqrt(0.5)) / 2
    _draw_given(design)
    batched.copy(first, kept)
    normal_quantiles(design.values[1 : design.given].reshape(-1), design._work)
    design.n_filled = design.given


@inner
def mirror(design: Design) -> None:
    flat, size = design.values.reshape(-1), design.given * design.values.shape[1]
    for place in range(len(flat) - size):
        flat[np.uint64(size + place)] = -flat[place]
    design.n_filled = len(design.values)
