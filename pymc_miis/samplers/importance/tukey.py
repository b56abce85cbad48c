"""Heavy tails by Tukey's h transformation (Goerg, 2015), applied to the radius.

With z standard normal in d coordinates, and r = |z|::

    t = scale * z * exp(tail * (r^2 - d - 2) / 2)

The tails are polynomial with index 1 / tail, so weights stay bounded on most targets, while
antithetic and stratified designs act on z. The inverse is Lambert's W.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtr, chdtrc, lambertw

from pymc_miis.native import batched
from pymc_miis.native.arrays import exp_in_place, log_in_place
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.structs import Floats, Floats2, Floats3
from pymc_miis.samplers.base.designs import Design
from pymc_miis.samplers.base.transform import Transform

_N_BINS, _LOWEST_LOG_RADIUS, _BIN_WIDTH = 96, -2.0, 0.0625
_SCALES = np.exp(np.linspace(-0.5, 0.8, 27))
# A tail is one of these over the group's size, which keeps the weights' variance level.
_TAILS = np.array([0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1.0])


class TukeyH(Transform):
    """Maps a design's values in place. Being the first map, it sets the cloud's `corrections`.

    Arrays have the axes (particle, coordinate, group), or some of them.
    """

    scale: float
    tail: float
    squares: Floats2  # r^2
    stretch: Floats2  # |t| / r
    log_correction: Floats2  # minus the log density of t
    radii: Floats  # the weights seen in warm-up, by the logarithm of |t|
    _design: Design
    _values: Floats3
    _corrections: Floats2

    def __init__(self, design: Design, corrections: NDArray) -> None:
        n_groups, count = corrections.shape
        self._design, self._corrections = design, corrections
        self._values = design.values.reshape(count, -1, n_groups)
        self.squares, self.stretch, self.log_correction = np.zeros((3, count, n_groups))
        # Too narrow costs far more than too wide.
        self.scale, self.tail = 1.1, 0.3 / self._values.shape[1]
        self.radii = np.zeros(_N_BINS)

    def choose_shape(self, lightest: float) -> None:
        """Take the scale and tail under which the radii seen have the least variable weights."""
        size = self._values.shape[1]
        variance = _inverse_bin_probabilities(size) @ self.radii**2
        variance[lightest > _TAILS] = np.inf
        tail, scale = np.unravel_index(variance.argmin(), variance.shape)
        self.scale, self.tail = float(_SCALES[scale]), float(_TAILS[tail]) / size

    def forward_calls(self) -> list[Call]:
        return [self._forward]

    def backward_calls(self) -> list[Call]:
        return [self._backward]

    @routine
    def _forward(self) -> int:
        to_normal(self, self._values[0])
        return 0

    @routine
    def _backward(self) -> int:
        n_filled, corrections, found = self._design.n_filled, self._corrections, self.log_correction
        from_normal(self, self._values[:n_filled])
        for group in range(len(corrections)):
            for n in range(n_filled):
                corrections[group, n] = found[n, group]
        return 0


@inner
def to_normal(tails: TukeyH, t: Floats2) -> None:
    """Invert the map, in place, at one point per group."""
    product, w, work = tails.squares[0], tails.stretch[0], tails.log_correction[0]
    factor = math.exp(tails.tail * (len(t) + 2) / 2) / tails.scale
    batched.squared_lengths(product, t)
    for group in range(len(w)):
        product[group] = tails.tail * factor**2 * product[group] + 1e-300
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
def from_normal(tails: TukeyH, z: Floats3) -> None:
    """Apply the map in place, and fill the first rows of its arrays."""
    count, size, n_groups = z.shape
    for n in range(count):
        batched.squared_lengths(tails.squares[n], z[n])
    squares, tail = tails.squares[:count].reshape(-1), tails.tail
    stretch = tails.stretch[:count].reshape(-1)
    correction = tails.log_correction[:count].reshape(-1)
    log_scale = math.log(tails.scale)
    for place in range(len(squares)):
        stretch[place] = log_scale + tail * (squares[place] - size - 2) / 2
        correction[place] = 1 + tail * squares[place]
    exp_in_place(stretch)
    log_in_place(correction)
    batched.add_multiple(correction, (1 + size * tail) / 2, squares)
    for n in range(count):
        for i in range(size):
            row, factors = z[n, i], tails.stretch[n]
            for group in range(n_groups):
                row[group] *= factors[group]


@inner
def observe(tails: TukeyH, weights: Floats2, iteration: int) -> None:
    """Add the particles' weights to the bins of their radii."""
    count, size, n_groups = tails._values.shape
    # The radii of a few thousand groups say enough about two numbers.
    stride = 1 + n_groups // 64
    for group in range(iteration % stride, n_groups, stride):
        for n in range(count):
            row = n % tails._design.n_filled
            square = tails.squares[row, group] * tails.stretch[row, group] ** 2
            place = (0.5 * math.log(square / size + 1e-300) - _LOWEST_LOG_RADIUS) / _BIN_WIDTH
            tails.radii[int(min(place, _N_BINS - 1.0)) if place > 0 else 0] += weights[group, n]


@functools.cache
def _inverse_bin_probabilities(size: int) -> NDArray:
    edges = size * np.exp(2 * (_LOWEST_LOG_RADIUS + _BIN_WIDTH * np.arange(1, _N_BINS)))
    tail, scales = _TAILS[:, None, None] / size, _SCALES[:, None]
    squares = lambertw(tail * np.exp(tail * (size + 2)) * edges / scales**2).real / tail
    below = np.diff(chdtr(size, squares), prepend=0, append=1)
    above = -np.diff(chdtrc(size, squares), prepend=1, append=0)
    return 1 / np.maximum(np.where(np.cumsum(below, -1) < 0.5, below, above), 1e-12)
