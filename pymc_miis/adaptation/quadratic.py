"""Fit a quadratic to a log density from its values at a few points, without derivatives.

A stencil lives in the coordinates u of a frame, ``x = centre + axes @ u``. Coefficients are the
gradient, then the lower triangle of the precision (minus the Hessian), row by row.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_miis.native import batched
from pymc_miis.native.calls import inner, routine
from pymc_miis.native.structs import Floats, Floats2, Floats3, Struct

# Differences over this span give the gradient and curvature averaged over a normal, to 5th order.
_SPAN = np.sqrt(3)


@dataclass(frozen=True)
class Stencil:
    points: NDArray  # (coordinate, point)
    solver: NDArray  # (point, coefficient)

    def place(self, centre: NDArray, axes: NDArray) -> NDArray:
        return centre[..., None] + axes @ self.points

    def fit(self, values: NDArray) -> NDArray:
        return (values - values[..., :1]) @ self.solver


def monomials(points: NDArray) -> NDArray:
    """Return, for points (coordinate, point), the functions that the coefficients multiply."""
    row, column = np.tril_indices(len(points))
    products = points[row] * points[column] * np.where(row == column, -0.5, -1.0)[:, None]
    return np.vstack([points, products])


def _stencil(points: NDArray) -> Stencil:
    regressors = np.vstack([np.ones(points.shape[1]), monomials(points)])
    solver = np.linalg.pinv(regressors)[:, 1:]
    return Stencil(points, np.where(np.abs(solver) < 1e-13, 0.0, solver))


@functools.cache
def star(size: int, pairs: bool) -> Stencil:
    """Return the centre, two points on each axis and, for the cross terms, two for each pair."""
    unit = np.eye(size)
    row, column = np.tril_indices(size if pairs else 0, -1)
    arms = _SPAN * np.hstack([unit, (unit[:, row] + unit[:, column]) / np.sqrt(2)])
    return _stencil(np.hstack([np.zeros((size, 1)), arms, -arms]))


@functools.cache
def scatter(size: int, at_least: int = 0) -> Stencil:
    """Return mirrored, evenly spread normal points, for a least-squares fit."""
    half = 8 * -(-max(at_least, 3 * size * (size + 1) // 2 + 2 * size) // 16)
    spread = ndtri(0.5 + qmc.LatinHypercube(size, scramble=False, seed=0).random(half).T / 2)
    spread *= np.random.default_rng(0).choice([-1, 1], spread.shape)
    spread = np.linalg.solve(np.linalg.cholesky(spread @ spread.T / half), spread)
    return _stencil(np.hstack([spread, -spread]))


def unpack(coefficients: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Return the gradient and the full precision matrix."""
    row, column = np.tril_indices(size)
    precision = np.empty((len(coefficients), size, size))
    precision[:, row, column] = precision[:, column, row] = coefficients[:, size:]
    return coefficients[:, :size], precision


def axes_of(root: NDArray) -> NDArray:
    """Return the axes in which the precision ``root @ root.T`` is the identity."""
    return np.ascontiguousarray(np.linalg.inv(root).swapaxes(1, 2))


def root_of(axes: NDArray) -> NDArray:
    """Return the lower precision root for the covariance ``axes @ axes.T``, without forming it."""
    upper = np.linalg.qr(np.linalg.inv(axes), mode="r")
    signs = np.sign(np.diagonal(upper, axis1=1, axis2=2))
    return np.ascontiguousarray(upper.swapaxes(1, 2) * signs[:, None, :])


def groups_last(array: NDArray) -> NDArray:
    return array.transpose(*range(1, array.ndim), 0)


def groups_first(array: NDArray) -> NDArray:
    return array.transpose(-1, *range(array.ndim - 1))


class Newton(Struct):
    """The peak and the precision root of many quadratics, with the quadratics as the last axis.

    Where one has no peak, each axis of its frame is taken on its own.
    """

    coefficients: Floats2
    start: Floats2  # the centre of the stencil
    frame: Floats3  # the lower root whose `axes_of` the coefficients refer to
    is_diagonal: int  # whether the frame is
    typical: Floats3  # the root that measures a step
    reach: float  # the longest step
    peak: Floats2
    root: Floats3
    length: Floats  # the squared length of the full step, by the quadratic's own root
    _factor: Floats3
    _work: Floats2

    def __init__(self, size: int, count: int) -> None:
        self.coefficients = np.zeros((size * (size + 3) // 2, count))
        self.start, self.peak, self._work = np.zeros((3, size, count))
        self.frame, self.typical, self.root, self._factor = np.zeros((4, size, size, count))
        self.length, self.reach = np.zeros(count), np.inf

    @routine
    def solve(self) -> int:
        _factorise(self)
        factor, frame, root, step = self._factor, self.frame, self.root, self.peak
        batched.clear(root.reshape(-1))
        for i in range(len(step)):
            batched.copy(step[i], self.coefficients[i])
            for k in range(i):
                batched.subtract_product(step[i], factor[i, k], step[k])
            batched.divide(step[i], factor[i, i])
            for k in range(i if self.is_diagonal else 0, i + 1):
                for j in range(k + 1):
                    batched.add_product(root[i, j], frame[i, k], factor[k, j])
        batched.squared_lengths(self.length, step)
        batched.unwhiten(step, root)
        batched.copy(self._work.reshape(-1), step.reshape(-1))
        batched.whiten(self._work, self.typical)
        shares, lengths, reach = factor[0, 0], self.length, self.reach
        batched.squared_lengths(shares, self._work)
        for row in range(len(shares)):
            known = shares[row] < np.inf
            lengths[row] = lengths[row] if known else 0.0
            shares[row] = min(reach / np.sqrt(shares[row] + 1e-300), 1.0) if known else 0.0
        for i in range(len(step)):
            peaks, starts = step[i], self.start[i]
            for row in range(len(shares)):
                peaks[row] = starts[row] + (shares[row] * peaks[row] if shares[row] else 0.0)
        return 0


@inner
def _factorise(newton: Newton) -> None:
    factor, coefficients, failed = newton._factor, newton.coefficients, newton.length
    size = place = len(factor)
    batched.clear(failed)
    for i in range(size):
        for j in range(i + 1):
            entry = factor[i, j]
            batched.copy(entry, coefficients[place])
            place += 1
            for k in range(j):
                batched.subtract_product(entry, factor[i, k], factor[j, k])
            if j < i:
                batched.divide(entry, factor[j, j])
        entry = factor[i, i]
        for row in range(len(entry)):
            failed[row] += 0.0 if (entry[row] > 1e-12) & (entry[row] < 1e200) else 1.0
            entry[row] = np.sqrt(entry[row])
    for row in range(len(failed)):
        for i in range(size if failed[row] else 0):
            for j in range(i):
                factor[i, j, row] = 0.0
            own = coefficients[size + i * (i + 3) // 2, row]
            factor[i, i, row] = np.sqrt(own) if 1e-12 < own < 1e200 else 1.0
