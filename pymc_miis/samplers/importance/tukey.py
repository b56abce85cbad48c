"""A heavy-tailed family reached from the standard normal by a map with a known inverse.

With z standard normal in d coordinates, r = |z| and precision ``root @ root.T``::

    x = centre + root^-T t,    t = scale * z * exp(tail * (r^2 - d - 2) / 2)

This is Tukey's h transform applied to the radius. The tails are polynomial with index 1 / tail,
so weights stay bounded on most targets, while antithetic and stratified designs act on z.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtr, chdtrc, lambertw

from pymc_miis.native import batched
from pymc_miis.native.arrays import exp_in_place, log_in_place
from pymc_miis.native.calls import inner
from pymc_miis.native.structs import Floats, Floats2, Floats3, Struct

FIRST_WIDENING, MOMENT_WIDENING = 1.1, 1.05  # too narrow costs far more than too wide
WIDENINGS = np.exp(np.linspace(-0.5, 0.8, 27))
# Tails are these over the group's size, which keeps the weights' variance level as that grows.
TAILS = np.array([0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1.0])
FIRST_TAIL = 0.3

_N_BINS, _LOWEST_LOG_RADIUS, _BIN_WIDTH = 96, -2.0, 0.0625


class TukeyH(Struct):
    """The map between z and t. Arrays have the axes (particle, coordinate, group), or some."""

    scale: float
    tail: float
    squares: Floats2  # r^2
    stretch: Floats2  # |t| / r
    log_correction: Floats2  # minus the log density of t
    radii: Floats  # the weights seen in warm-up, by the logarithm of |t|

    def __init__(self, n_groups: int, size: int, count: int) -> None:
        self.squares, self.stretch, self.log_correction = np.zeros((3, count, n_groups))
        self.scale, self.tail = FIRST_WIDENING, FIRST_TAIL / size
        self.radii = np.zeros(_N_BINS)

    def choose_shape(self, size: int, lightest: float) -> None:
        """Take the scale and tail under which the radii seen have the least variable weights."""
        variance = _inverse_bin_probabilities(size) @ self.radii**2
        variance[lightest > TAILS] = np.inf
        tail, scale = np.unravel_index(variance.argmin(), variance.shape)
        self.scale, self.tail = float(WIDENINGS[scale]), float(TAILS[tail]) / size


@inner
def to_normal(transport: TukeyH, t: Floats2) -> None:
    """Invert the map, in place, at one point per group."""
    product, w, work = transport.squares[0], transport.stretch[0], transport.log_correction[0]
    factor = math.exp(transport.tail * (len(t) + 2) / 2) / transport.scale
    batched.squared_lengths(product, t)
    for group in range(len(w)):
        product[group] = transport.tail * factor**2 * product[group] + 1e-300
        w[group] = 1 + product[group]
    # Newton's method for w exp(w) = product, where w = tail * r^2. Four steps reach full precision.
    log_in_place(w)
    for group in range(len(w)):
        w[group] = w[group] if product[group] > 1e-8 else product[group]
    for _ in range(4):
        for group in range(len(w)):
            work[group] = product[group] / w[group]
        log_in_place(work)
        for group in range(len(w)):
            w[group] *= (1 + work[group]) / (1 + w[group])
    for group in range(len(w)):
        w[group] = np.sqrt(product[group] / w[group]) / factor
    for i in range(len(t)):
        batched.divide(t[i], w)


@inner
def from_normal(transport: TukeyH, z: Floats3) -> None:
    """Apply the map in place, and fill the first rows of the transport's arrays."""
    count, size, n_groups = z.shape
    for n in range(count):
        batched.squared_lengths(transport.squares[n], z[n])
    squares, tail = transport.squares[:count].reshape(-1), transport.tail
    stretch = transport.stretch[:count].reshape(-1)
    correction = transport.log_correction[:count].reshape(-1)
    log_scale = math.log(transport.scale)
    for place in range(len(squares)):
        stretch[place] = log_scale + tail * (squares[place] - size - 2) / 2
        correction[place] = 1 + tail * squares[place]
    exp_in_place(stretch)
    log_in_place(correction)
    batched.add_multiple(correction, (1 + size * tail) / 2, squares)
    for n in range(count):
        for i in range(size):
            row, factors = z[n, i], transport.stretch[n]
            for group in range(n_groups):
                row[group] *= factors[group]


@inner
def note_radius(transport: TukeyH, n: int, group: int, size: int, weight: float) -> None:
    square = transport.squares[n, group] * transport.stretch[n, group] ** 2
    place = (0.5 * math.log(square / size + 1e-300) - _LOWEST_LOG_RADIUS) / _BIN_WIDTH
    transport.radii[int(min(place, _N_BINS - 1.0)) if place > 0 else 0] += weight


@functools.cache
def _inverse_bin_probabilities(size: int) -> NDArray:
    edges = size * np.exp(2 * (_LOWEST_LOG_RADIUS + _BIN_WIDTH * np.arange(1, _N_BINS)))
    tail, scales = TAILS[:, None, None] / size, WIDENINGS[:, None]
    squares = lambertw(tail * np.exp(tail * (size + 2)) * edges / scales**2).real / tail
    below = np.diff(chdtr(size, squares), prepend=0, append=1)
    above = -np.diff(chdtrc(size, squares), prepend=1, append=0)
    return 1 / np.maximum(np.where(np.cumsum(below, -1) < 0.5, below, above), 1e-12)
