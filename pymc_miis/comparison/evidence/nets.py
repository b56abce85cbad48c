"""Randomised quasi-Monte Carlo: independent digital shifts of one Sobol net (L'Ecuyer, 2018).

Each point is uniform, so means stay unbiased. The copies are independent, so their spread gives an
error, which for a few smooth dimensions is far below that of independent points.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

_FEWEST_COPIES = 32
_MOST_DIMENSIONS, _BITS = 64, 30  # further dimensions are independent


def layout(count: int) -> tuple[int, int]:
    """Split about `count` points into copies of a net. Return their number and its size."""
    size = 2 ** int(np.log2(max(count // _FEWEST_COPIES, 1)))
    return max(count // size, _FEWEST_COPIES), size


def uniforms(
    shape: tuple[int, int], n_dimensions: int, most: int, rng: np.random.Generator
) -> Iterator[NDArray]:
    """Yield the points of a `layout` as rows, copy by copy and at `most` so many at a time."""
    (n_copies, size), n_even = shape, min(n_dimensions, _MOST_DIMENSIONS)
    net = (qmc.Sobol(n_even, bits=_BITS, seed=rng).random(size) * 2**_BITS).astype(int)
    shifts = rng.integers(2**_BITS, size=(n_copies, n_even))
    for first in range(0, n_copies * size, most):
        copies, places = np.divmod(np.arange(first, min(first + most, n_copies * size)), size)
        rest = rng.integers(2**_BITS, size=(len(places), n_dimensions - n_even))
        yield (np.hstack([net[places] ^ shifts[copies], rest]) + 0.5) / 2**_BITS
